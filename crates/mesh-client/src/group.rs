//! Membership of a group over one connection, which reports to the node the events that the program
//! has taken.
//!
//! The node sends a batch only when the program is waiting for an event. The program has a short
//! time to take what it can, and the rest is released, so that a slow program holds back no events
//! from the other members.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::stream;
use mesh_event::delivery::Item;
use mesh_proto::Delivery;
use mesh_proto::v1::join_request::Kind;
use mesh_proto::v1::{GroupReport, JoinRequest, SubscribeRequest};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until, timeout};
use tonic::{Code, Streaming};

use crate::connection::Connection;
use crate::{Error, Event, EventId};

/// How long the program has to take a batch's events before the rest are released.
const HOLD: Duration = Duration::from_millis(100);
/// How long the node has to answer a member that leaves.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(10);
/// The most stored events that are remembered, to recognise them after a failover.
const MAX_RECENT: usize = 4096;

struct Batch {
    items: VecDeque<Item>,
    expires: Instant,
    /// How many items the program has taken, and how many the node has been told of.
    taken: u32,
    reported: u32,
    /// Whether the program has been shown the next item, and has not taken it yet.
    showing: bool,
    /// Whether [`HOLD`] has passed, so that the remaining items were dropped.
    expired: bool,
}

#[derive(Default)]
struct Progress {
    batch: Option<Batch>,
    /// The program's waker, if it is waiting for an item.
    waiting: Option<Waker>,
    /// Whether the node has been asked for a batch that has not come yet.
    asked: bool,
    leaving: bool,
    /// Why the stream has ended, if it has.
    ended: Option<Error>,
}

impl Progress {
    /// Returns the report that is due to the node, if there is one, and records it as sent.
    fn report(&mut self) -> Option<GroupReport> {
        let mut report = GroupReport { leave: self.leaving, ..GroupReport::default() };
        if let Some(batch) = &mut self.batch {
            report.taken = batch.taken;
            report.release = batch.items.is_empty() && !batch.showing;
            if !report.release && !report.leave {
                let is_due = batch.expired && batch.reported < batch.taken;
                return is_due.then_some(report).inspect(|_| batch.reported = batch.taken);
            }
            self.batch = None;
        }
        report.more = self.waiting.is_some() && !self.asked && !self.leaving;
        self.asked |= report.more;
        (report.release || report.more || report.leave).then_some(report)
    }
}

#[derive(Default)]
struct Membership {
    state: Mutex<Progress>,
    /// Wakes the reporting task when there may be something to report.
    changed: Notify,
}

/// The program's handle on its membership. Dropping it leaves the group.
pub(crate) struct GroupMember {
    shared: Arc<Membership>,
    task: JoinHandle<Result<(), Error>>,
}

/// A stream on which a member has asked to join.
pub(crate) struct Joining {
    pub(crate) responses: Streaming<Delivery>,
    requests: mpsc::Sender<JoinRequest>,
}

impl Joining {
    /// Asks to join. Returns `None` if the node is of a release that has no `Join` method.
    pub(crate) async fn open(
        connection: &Connection,
        request: SubscribeRequest,
    ) -> Result<Option<Self>, Error> {
        let (requests, mut queued) = mpsc::channel(4);
        // The channel is new, so it has room.
        let _ = requests.try_send(JoinRequest { kind: Some(Kind::Subscribe(request)) });
        match connection.grpc().join(stream::poll_fn(move |cx| queued.poll_recv(cx))).await {
            Ok(response) => Ok(Some(Self { responses: response.into_inner(), requests })),
            Err(status) if status.code() == Code::Unimplemented => Ok(None),
            Err(status) => Err(connection.failed(status)),
        }
    }

    /// Starts the task that receives batches and sends reports. Call it once the first response has
    /// been read.
    pub(crate) fn into_member(self, connection: Arc<Connection>) -> GroupMember {
        let shared = Arc::<Membership>::default();
        let task = tokio::spawn({
            let shared = shared.clone();
            async move {
                let outcome =
                    self.exchange(&shared).await.map_err(|error| connection.record_error(error));
                let mut state = shared.state.lock();
                state.ended = Some(outcome.clone().err().unwrap_or_else(Error::ended));
                state.waiting.take().into_iter().for_each(Waker::wake);
                outcome
            }
        });
        GroupMember { shared, task }
    }

    /// Takes batches and sends reports, until the member has left or the stream breaks.
    async fn exchange(mut self, shared: &Membership) -> Result<(), Error> {
        loop {
            let report = shared.state.lock().report();
            if let Some(report) = report {
                // If the stream has broken, its responses say why.
                let _ = self.requests.send(JoinRequest { kind: Some(Kind::Report(report)) }).await;
                if report.leave {
                    return self.await_end().await;
                }
            }
            let expires =
                shared.state.lock().batch.as_ref().filter(|it| !it.expired).map(|it| it.expires);
            tokio::select! {
                response = self.responses.message() => {
                    shared.receive(response.map_err(Error::from_status)?.ok_or_else(Error::ended)?)?;
                }
                () = shared.changed.notified() => {}
                () = sleep_until(expires.unwrap_or_else(Instant::now)), if expires.is_some() => {
                    shared.state.lock().batch.iter_mut().for_each(Batch::expire);
                }
            }
        }
    }

    /// Waits for the node to end the stream, which it does once it has stored the last report.
    async fn await_end(mut self) -> Result<(), Error> {
        let end = async {
            while self.responses.message().await.map_err(Error::from_status)?.is_some() {}
            Ok(())
        };
        let late = |_| Error::Lost("the node did not answer a member that left its group".into());
        timeout(LEAVE_TIMEOUT, end).await.map_err(late)?
    }
}

impl Batch {
    fn expire(&mut self) {
        (self.items, self.expired) = (VecDeque::new(), true);
    }
}

impl Membership {
    fn receive(&self, delivery: Delivery) -> Result<(), Error> {
        let (events, rest) = delivery.read(Vec::new()).map_err(Error::protocol)?;
        let items = events.into_iter().map(Ok).chain(rest.gap.map(|gap| Err(gap.into()))).collect();
        let mut state = self.state.lock();
        if !std::mem::take(&mut state.asked) {
            return Err(Error::protocol("it sent a group's events that were not asked for"));
        }
        let expires = Instant::now() + HOLD;
        state.batch =
            Some(Batch { items, expires, taken: 0, reported: 0, showing: false, expired: false });
        state.waiting.take().into_iter().for_each(Waker::wake);
        Ok(())
    }
}

impl GroupMember {
    /// Returns the next item without counting it as taken. Call [`take`](Self::take) before asking
    /// for another.
    pub(crate) fn poll_show(&self, cx: &mut Context<'_>) -> Poll<Result<Item, Error>> {
        let state = &mut *self.shared.state.lock();
        if let Some(error) = &state.ended {
            // The rest of the batch is not yielded, since the node gives it to another member.
            return Poll::Ready(Err(error.clone()));
        }
        if let Some(batch) = &mut state.batch {
            // The expiry is checked here too, since a program that blocks the runtime keeps the
            // task's timer from firing.
            if batch.taken > 0 && Instant::now() >= batch.expires {
                batch.expire();
            }
            if let Some(item) = batch.items.pop_front() {
                batch.showing = true;
                return Poll::Ready(Ok(item));
            }
        }
        if state.waiting.replace(cx.waker().clone()).is_none() {
            self.shared.changed.notify_one();
        }
        Poll::Pending
    }

    /// Records that the program has taken the item that was shown last.
    pub(crate) fn take(&self) {
        if let Some(batch) = self.shared.state.lock().batch.as_mut().filter(|it| it.showing) {
            (batch.taken, batch.showing) = (batch.taken + 1, false);
            if batch.items.is_empty() {
                self.shared.changed.notify_one();
            }
        }
    }

    /// Leaves the group, and waits until the node knows which events the program has taken.
    pub(crate) async fn leave(mut self) -> Result<(), Error> {
        self.begin_leaving();
        (&mut self.task).await.unwrap_or_else(|_| Err(Error::ended()))
    }

    fn begin_leaving(&self) {
        self.shared.state.lock().leaving = true;
        self.shared.changed.notify_one();
    }
}

impl Drop for GroupMember {
    fn drop(&mut self) {
        self.begin_leaving();
    }
}

/// The latest stored events that a member has yielded. Their report may be lost when a connection
/// breaks, and the group then delivers them again.
#[derive(Default)]
pub(crate) struct RecentEvents {
    latest: VecDeque<EventId>,
    /// What `latest` held when the last connection broke.
    in_doubt: HashSet<EventId>,
}

impl RecentEvents {
    /// Returns whether the member yielded `event` on an earlier connection. If not, the event is
    /// remembered.
    pub(crate) fn is_duplicate(&mut self, event: &Event) -> bool {
        if event.offset().is_none() {
            return false;
        } else if self.in_doubt.contains(&event.id()) {
            return true;
        } else if self.latest.len() >= MAX_RECENT {
            self.latest.pop_front();
        }
        self.latest.push_back(event.id());
        false
    }

    pub(crate) fn connection_broke(&mut self) {
        self.in_doubt = self.latest.iter().copied().collect();
    }
}
