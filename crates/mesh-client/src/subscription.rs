//! Subscribing, and the stream of events that follows.

use std::collections::VecDeque;
use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::{Duration, UNIX_EPOCH};

use futures_core::Stream;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
use mesh_event::delivery::{Deduplicator, Item};
use mesh_proto::Delivery;
use mesh_proto::v1 as proto;
use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::Streaming;

use crate::connection::Connection;
use crate::connector::{Connector, is_transient};
use crate::group::{GroupMember, Joining, RecentEvents};
use crate::live_marks::LiveMarks;
use crate::{Confirmation, Cursor, Error, Event, Gap, GapCause, Pattern, Start};

/// Converts `start` to the fields `start` and `cursor` of a request.
pub(crate) fn start_fields(start: Start) -> (String, String) {
    match start {
        Start::Now => ("now".into(), String::new()),
        Start::Beginning => ("start".into(), String::new()),
        other => (String::new(), other.into_cursor(0).to_string()),
    }
}

/// Replaces a cursor that holds only a time with that time as `start`, since not every release
/// accepts a cursor for a group.
fn with_time(mut request: proto::SubscribeRequest) -> proto::SubscribeRequest {
    /// The end of the year 9999, after which RFC 3339 has no times.
    const LAST: u64 = 253_402_300_799_999_999;
    let cursor = request.cursor.parse::<Cursor>().ok();
    if let Some(Cursor { since, .. }) = cursor.filter(|it| *it == Cursor::after(it.since)) {
        let time = UNIX_EPOCH + Duration::from_micros(since.saturating_add(1).min(LAST));
        (request.start, request.cursor) =
            (humantime::format_rfc3339_micros(time).to_string(), String::new());
    }
    request
}

/// A subscription that has not been made yet. Set any options, then await it.
#[must_use = "nothing is subscribed to until this is awaited"]
pub struct Subscribe {
    connector: Arc<Connector>,
    request: proto::SubscribeRequest,
}

impl Subscribe {
    pub(crate) fn new(connector: Arc<Connector>, pattern: &str) -> Self {
        Self {
            connector,
            request: proto::SubscribeRequest {
                pattern: pattern.into(),
                compact: true,
                ..Default::default()
            },
        }
    }

    /// Begins with the stored events from an earlier point. The live events follow them, with none
    /// missed and none repeated.
    pub fn start(mut self, start: Start) -> Self {
        (self.request.start, self.request.cursor) = start_fields(start);
        self
    }

    /// Joins the group of all subscribers with the same pattern and this name. Each event goes to
    /// one of them.
    ///
    /// An event counts as taken once the subscription has yielded it; those that were not go to
    /// other members. Call [`close`](Subscription::close) before the program exits, or the last
    /// events may be delivered twice. Only the [`start`](Self::start) of a group's first member
    /// counts: a group that has had members before continues where it stopped.
    pub fn group(mut self, name: impl Into<String>) -> Self {
        self.request.group = name.into();
        self
    }

    /// Subscribes to the topics of another realm, or of the realms that match a pattern.
    pub fn realm(mut self, realm: impl AsRef<str>) -> Self {
        self.request.realm = realm.as_ref().into();
        self
    }
}

impl IntoFuture for Subscribe {
    type Output = Result<Subscription, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { connector, request } = self;
        Box::pin(async move {
            let pattern = Pattern::new(&request.pattern)?;
            let attempt = |connection| open(connection, request.clone());
            let Opened { source, confirmation, cursor } =
                connector.retry(connector.deadline(), Error::is_connection_error, attempt).await?;
            let (events, gap, deduplicator, recent, live_marks, error) = Default::default();
            Ok(Subscription {
                connector,
                request,
                pattern,
                source: Mutex::new(source),
                confirmation,
                cursor,
                events,
                gap,
                shown: None,
                deduplicator,
                recent,
                live_marks,
                had_stored: false,
                had_unstored: false,
                error,
            })
        })
    }
}

impl fmt::Debug for Subscribe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscribe").field("pattern", &self.request.pattern).finish_non_exhaustive()
    }
}

/// Where a subscription's events come from at the moment.
enum Source {
    Open(Box<Streaming<Delivery>>, Arc<Connection>),
    Member(GroupMember),
    Opening(BoxFuture<'static, Result<Opened, Error>>),
    Ended,
}

struct Opened {
    source: Source,
    confirmation: Confirmation,
    cursor: Cursor,
}

async fn open(
    connection: Arc<Connection>,
    mut request: proto::SubscribeRequest,
) -> Result<Opened, Error> {
    if !request.group.is_empty() {
        request = with_time(request);
        if let Some(mut joining) = Joining::open(&connection, request.clone()).await? {
            let (confirmation, cursor) =
                first_response(&connection, &mut joining.responses).await?;
            let source = Source::Member(joining.into_member(connection));
            return Ok(Opened { source, confirmation, cursor });
        }
    }
    let stream = connection.grpc().subscribe(request).await;
    let mut stream = stream.map_err(|status| connection.failed(status))?.into_inner();
    let (confirmation, cursor) = first_response(&connection, &mut stream).await?;
    Ok(Opened { source: Source::Open(Box::new(stream), connection), confirmation, cursor })
}

async fn first_response(
    connection: &Connection,
    stream: &mut Streaming<Delivery>,
) -> Result<(Confirmation, Cursor), Error> {
    let first = stream.message().await.map_err(|status| connection.failed(status))?;
    let first = first.ok_or_else(|| connection.record_error(Error::ended()))?;
    let (_, first) = first.read(Vec::new()).map_err(Error::protocol)?;
    let confirmation =
        first.subscribed.ok_or_else(|| Error::protocol("it confirmed no subscription"))?.into();
    Ok((confirmation, first.cursor.parse().map_err(Error::protocol)?))
}

/// The events that match a pattern, as a [`Stream`]. Dropping it unsubscribes.
///
/// Where events are missing, the stream yields a [`Gap`] and continues. When its connection breaks,
/// it resumes from its cursor on the next connection. Only stored events can be resumed, so it then
/// yields a gap, unless it has had events and all of them were stored. The stream ends only if the
/// nodes refuse to resume it; see [`error`](Self::error).
///
/// ```no_run
/// # async fn read(client: mesh_client::Client) -> Result<(), mesh_client::Error> {
/// let mut orders = client.subscribe("orders.*").start(mesh_client::Start::Beginning).await?;
/// while let Some(item) = orders.recv().await {
///     match item {
///         Ok(event) => println!("{}: {:?}", event.topic(), event.payload()),
///         Err(gap) => eprintln!("{gap}"),
///     }
/// }
/// # Ok(()) }
/// ```
pub struct Subscription {
    connector: Arc<Connector>,
    request: proto::SubscribeRequest,
    pattern: Pattern,
    /// Never locked: the mutex only makes this type `Sync`.
    source: Mutex<Source>,
    confirmation: Confirmation,
    cursor: Cursor,
    /// The events of the last response that are not yet yielded. Its `gap` follows them.
    events: VecDeque<Event>,
    gap: Option<Gap>,
    /// The item that was peeked at, and has not been yielded yet.
    shown: Option<Item>,
    deduplicator: Deduplicator,
    recent: RecentEvents,
    live_marks: LiveMarks,
    had_stored: bool,
    /// Whether any event has come that a new connection could not bring again.
    had_unstored: bool,
    error: Option<Error>,
}

impl Subscription {
    /// The next event or gap, or `None` once the subscription has ended. Safe to cancel.
    pub async fn recv(&mut self) -> Option<Result<Event, Gap>> {
        poll_fn(|cx| self.poll_next_unpin(cx)).await
    }

    /// Like [`recv`](Self::recv), but leaves the item to be yielded next. Safe to cancel.
    ///
    /// In a group, an event is not taken until it is yielded. A program that peeks, does its work
    /// and then calls `recv` therefore loses no event if it dies in between. If the work takes over
    /// 10 s, the event is also given to another member.
    pub async fn peek(&mut self) -> Option<&Result<Event, Gap>> {
        if self.shown.is_none() {
            self.shown = poll_fn(|cx| self.poll_show(cx)).await;
        }
        self.shown.as_ref()
    }

    /// Unsubscribes. In a group, it waits until the node knows which events were yielded. If that
    /// fails, the last of them may be delivered again.
    ///
    /// Dropping the subscription does the same in the background, for as long as the runtime runs.
    pub async fn close(self) -> Result<(), Error> {
        match self.source.into_inner() {
            Source::Member(member) => member.leave().await,
            _ => Ok(()),
        }
    }

    /// The position after the last stored event that was yielded. A subscription that
    /// [starts](Subscribe::start) there, at any node, gets every stored event that this one has
    /// not. In a group, the cursor stays where the member began.
    pub fn cursor(&self) -> &Cursor {
        &self.cursor
    }

    /// The pattern that was subscribed to.
    pub fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    /// Whether the other nodes confirmed the subscription when it was made, or last resumed.
    pub fn confirmation(&self) -> &Confirmation {
        &self.confirmation
    }

    /// Why the stream has ended, if it has.
    pub fn error(&self) -> Option<&Error> {
        self.error.as_ref()
    }

    /// Starts subscribing again after the connection has broken.
    fn reopen(&mut self) -> Source {
        self.recent.connection_broke();
        self.live_marks.connection_broke();
        let (connector, mut request) = (self.connector.clone(), self.request.clone());
        // A subscription from "start" keeps that start until it has had a stored event, since a
        // cursor would report the events that retention has removed as a gap.
        if self.had_stored && request.group.is_empty() || request.start != "start" {
            request.cursor = self.cursor.to_string();
        }
        Source::Opening(Box::pin(async move {
            connector
                .retry(None::<Instant>, is_transient, |connection| {
                    open(connection, request.clone())
                })
                .await
        }))
    }

    /// Reads the next response, or finishes opening the next stream.
    fn poll_source(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        match self.source.get_mut() {
            Source::Open(stream, connection) => match ready!(stream.poll_next_unpin(cx)) {
                Some(Ok(response)) => {
                    let buffer = std::mem::take(&mut self.events).into();
                    let (events, rest) = response.read(buffer).map_err(Error::protocol)?;
                    self.connector.counters.received.fetch_add(events.len() as u64, Relaxed);
                    (self.events, self.gap) = (events.into(), rest.gap.map(Into::into));
                }
                end => {
                    let error =
                        end.and_then(Result::err).map_or_else(Error::ended, Error::from_status);
                    if !connection.record_error(error.clone()).is_connection_error() {
                        return Poll::Ready(Err(error));
                    }
                    // A group on a plain stream is at a node without `Join`, which does not
                    // redeliver the events that were in flight.
                    self.had_unstored |= !self.request.group.is_empty();
                    *self.source.get_mut() = self.reopen();
                }
            },
            Source::Member(member) => match ready!(member.poll_show(cx)) {
                Ok(Ok(event)) => {
                    self.connector.counters.received.fetch_add(1, Relaxed);
                    self.events.push_back(event);
                }
                Ok(Err(gap)) => self.gap = Some(gap),
                Err(error) if error.is_connection_error() => *self.source.get_mut() = self.reopen(),
                Err(error) => return Poll::Ready(Err(error)),
            },
            Source::Opening(opening) => {
                let Opened { source, confirmation, .. } = ready!(opening.poll_unpin(cx))?;
                (*self.source.get_mut(), self.confirmation) = (source, confirmation);
                let whole = self.had_stored && !self.had_unstored;
                self.gap = (!whole).then(|| Gap::new(GapCause::Link));
            }
            Source::Ended => {}
        }
        Poll::Ready(Ok(()))
    }

    /// Returns the next item that is not a duplicate. Call [`pass`](Self::pass) once the program
    /// has it.
    #[inline]
    fn poll_show(&mut self, cx: &mut Context<'_>) -> Poll<Option<Item>> {
        loop {
            if let Some(event) = self.events.pop_front() {
                match event.offset() {
                    Some(_) => self.had_stored = true,
                    None => self.had_unstored = true,
                }
                let repeats = !self.request.group.is_empty() && self.recent.is_duplicate(&event)
                    || event.offset().is_none() && self.live_marks.is_passed(event.id())
                    || event.stamp().is_some_and(|stamp| self.deduplicator.is_duplicate(&stamp));
                if !repeats {
                    return Poll::Ready(Some(Ok(event)));
                }
                self.pass(&Ok(event));
                self.connector.counters.duplicates.fetch_add(1, Relaxed);
            } else if let Some(gap) = self.gap.take() {
                self.connector.counters.gaps.fetch_add(1, Relaxed);
                return Poll::Ready(Some(Err(gap)));
            } else if self.error.is_some() {
                return Poll::Ready(None);
            } else if let Err(error) = ready!(self.poll_source(cx)) {
                (*self.source.get_mut(), self.error) = (Source::Ended, Some(error));
            }
        }
    }

    /// Moves past the item that was shown last.
    #[inline]
    fn pass(&mut self, item: &Item) {
        match (self.source.get_mut(), item) {
            (Source::Member(member), _) => member.take(),
            (_, Ok(event)) if self.request.group.is_empty() => self.cursor.advance(event),
            _ => {}
        }
    }
}

impl Stream for Subscription {
    type Item = Result<Event, Gap>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        let item = match this.shown.take() {
            Some(item) => Some(item),
            None => ready!(this.poll_show(cx)),
        };
        Poll::Ready(item.inspect(|item| this.pass(item)))
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").field("pattern", &self.pattern).finish_non_exhaustive()
    }
}
