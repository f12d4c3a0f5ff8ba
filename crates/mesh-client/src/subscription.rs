//! Subscribing, and the stream of events that follows.

use std::collections::VecDeque;
use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use futures_core::Stream;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
use mesh_event::internal::Doubles;
use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::Streaming;

use crate::connection::Connection;
use crate::delivery::Delivery;
use crate::link::{Link, may_pass};
use crate::{Confirmation, Cursor, Error, Event, Gap, GapCause, Pattern, Start, proto};

/// The fields `start` and `cursor` of a request.
pub(crate) fn start_fields(start: Start) -> (String, String) {
    match start {
        Start::Now => ("now".into(), String::new()),
        Start::Beginning => ("start".into(), String::new()),
        other => (String::new(), other.into_cursor(0).to_string()),
    }
}

/// A subscription in the making. Await it, after setting any options.
#[must_use = "nothing is subscribed to until this is awaited"]
pub struct Subscribe {
    link: Arc<Link>,
    request: proto::SubscribeRequest,
}

impl Subscribe {
    pub(crate) fn new(link: Arc<Link>, pattern: &str) -> Self {
        Self {
            link,
            request: proto::SubscribeRequest {
                pattern: pattern.into(),
                compact: true,
                ..Default::default()
            },
        }
    }

    /// Begins with stored events from an earlier point. They flow into the live ones with none
    /// missed and none twice.
    pub fn start(mut self, start: Start) -> Self {
        (self.request.start, self.request.cursor) = start_fields(start);
        self
    }

    /// Shares the events with all that subscribe to the same pattern under this name: each event
    /// goes to one of them. Those on their way to a member whose connection breaks may be lost.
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
        let Self { link, request } = self;
        Box::pin(async move {
            let pattern = Pattern::new(&request.pattern)?;
            let attempt = |connection| open(connection, request.clone());
            let Opened { source, confirmation, cursor } =
                link.retry(link.deadline(), Error::is_of_connection, attempt).await?;
            let (events, gap, doubles, error) = Default::default();
            Ok(Subscription {
                link,
                request,
                pattern,
                source: Mutex::new(source),
                confirmation,
                cursor,
                events,
                gap,
                doubles,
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

enum Source {
    Open(Box<Streaming<Delivery>>, Arc<Connection>),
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
    request: proto::SubscribeRequest,
) -> Result<Opened, Error> {
    let failed = |status| connection.failed(status);
    let mut stream = connection.grpc().subscribe(request).await.map_err(failed)?.into_inner();
    let first =
        stream.message().await.map_err(failed)?.ok_or_else(|| connection.blame(Error::ended()))?;
    let (_, first) = first.read(Vec::new())?;
    let confirmation =
        first.subscribed.ok_or_else(|| Error::protocol("it confirmed no subscription"))?.into();
    let cursor = first.cursor.parse().map_err(Error::protocol)?;
    Ok(Opened { source: Source::Open(Box::new(stream), connection), confirmation, cursor })
}

/// The events that match a pattern, as a [`Stream`]. Dropping it unsubscribes.
///
/// Where events are missing, the stream holds a [`Gap`] and goes on. When its connection breaks, it
/// resumes from its cursor on the next. That brings back only stored events, so there is then a
/// gap, unless it is in no group, has had events, and all of them were stored. It ends only if the
/// nodes refuse it; see [`error`](Self::error).
pub struct Subscription {
    link: Arc<Link>,
    request: proto::SubscribeRequest,
    pattern: Pattern,
    /// Never locked: the mutex only makes this type `Sync`.
    source: Mutex<Source>,
    confirmation: Confirmation,
    cursor: Cursor,
    /// What is left of the last response.
    events: VecDeque<Event>,
    gap: Option<Gap>,
    doubles: Doubles,
    had_stored: bool,
    had_unstored: bool,
    error: Option<Error>,
}

impl Subscription {
    /// The next event or gap, or `None` once it has ended. Safe to cancel.
    pub async fn recv(&mut self) -> Option<Result<Event, Gap>> {
        poll_fn(|cx| self.poll_next_unpin(cx)).await
    }

    /// The place after the last stored event that this has yielded. A subscription that
    /// [starts](Subscribe::start) there, at any node, gets all that this one has not. In a
    /// group it stays where the member began.
    pub fn cursor(&self) -> &Cursor {
        &self.cursor
    }

    /// What was subscribed to.
    pub fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    /// Whether the other nodes had it when it was last made.
    pub fn confirmation(&self) -> &Confirmation {
        &self.confirmation
    }

    /// Why the stream has ended, if it has.
    pub fn error(&self) -> Option<&Error> {
        self.error.as_ref()
    }

    fn reopen(&self) -> Source {
        let (link, mut request) = (self.link.clone(), self.request.clone());
        // Unlike a cursor, "start" does not take what retention has removed for a gap.
        if self.had_stored || request.start != "start" {
            request.cursor = self.cursor.to_string();
        }
        Source::Opening(Box::pin(async move {
            link.retry(None::<Instant>, may_pass, |connection| open(connection, request.clone()))
                .await
        }))
    }

    /// Gets the next response, or the next stream.
    fn poll_source(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        match self.source.get_mut() {
            Source::Open(stream, connection) => match ready!(stream.poll_next_unpin(cx)) {
                Some(Ok(response)) => {
                    let (events, rest) = response.read(std::mem::take(&mut self.events).into())?;
                    self.link.counters.received.fetch_add(events.len() as u64, Relaxed);
                    (self.events, self.gap) = (events.into(), rest.gap.map(Into::into));
                }
                end => {
                    let error =
                        end.and_then(Result::err).map_or_else(Error::ended, Error::of_status);
                    if !connection.blame(error.clone()).is_of_connection() {
                        return Poll::Ready(Err(error));
                    }
                    *self.source.get_mut() = self.reopen();
                }
            },
            Source::Opening(opening) => {
                let Opened { source, confirmation, .. } = ready!(opening.poll_unpin(cx))?;
                (*self.source.get_mut(), self.confirmation) = (source, confirmation);
                let whole = self.had_stored && !self.had_unstored && self.request.group.is_empty();
                self.gap = (!whole).then(|| Gap::new(GapCause::Link));
            }
            Source::Ended => {}
        }
        Poll::Ready(Ok(()))
    }
}

impl Stream for Subscription {
    type Item = Result<Event, Gap>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        loop {
            if let Some(event) = this.events.pop_front() {
                *if event.offset().is_some() {
                    &mut this.had_stored
                } else {
                    &mut this.had_unstored
                } = true;
                if this.request.group.is_empty() {
                    this.cursor.advance(&event);
                }
                if event.stamp().is_none_or(|stamp| !this.doubles.repeats(&stamp)) {
                    return Poll::Ready(Some(Ok(event)));
                }
                this.link.counters.doubles.fetch_add(1, Relaxed);
            } else if let Some(gap) = this.gap.take() {
                this.link.counters.gaps.fetch_add(1, Relaxed);
                return Poll::Ready(Some(Err(gap)));
            } else if this.error.is_some() {
                return Poll::Ready(None);
            } else if let Err(error) = ready!(this.poll_source(cx)) {
                (*this.source.get_mut(), this.error) = (Source::Ended, Some(error));
            }
        }
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").field("pattern", &self.pattern).finish_non_exhaustive()
    }
}
