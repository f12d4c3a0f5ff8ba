//! A member of a group, on one connection. It tells the node which events the program has had.
//!
//! The node sends a batch only when the program is waiting for an event. The program has a moment to
//! take what it can, and the rest goes back, so a slow program keeps nothing from the other members.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::stream;
use mesh_event::internal::Item;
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

/// How long a batch waits for the program before the rest of it goes back.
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
    /// Whether its time is up.
    expired: bool,
}

#[derive(Default)]
struct State {
    batch: Option<Batch>,
    /// The program, if it is waiting for an item.
    waiting: Option<Waker>,
    /// Whether the node has been asked for a batch that has not come yet.
    asked: bool,
    leaving: bool,
    /// Why the stream has ended, if it has.
    ended: Option<Error>,
}

impl State {
    /// What the node should be told now, if anything.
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
struct Shared {
    state: Mutex<State>,
    /// Tells the task that there may be something to report.
    changed: Notify,
}

/// The program's end. Dropping it leaves the group.
pub(crate) struct Member {
    shared: Arc<Shared>,
    task: JoinHandle<Result<(), Error>>,
}

/// A stream on which a member has asked to join.
pub(crate) struct Joining {
    pub(crate) responses: Streaming<Delivery>,
    requests: mpsc::Sender<JoinRequest>,
}

impl Joining {
    /// `None` if the node is of a release that takes no reports.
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

    /// Call it once the first response has been read.
    pub(crate) fn into_member(self, connection: Arc<Connection>) -> Member {
        let shared = Arc::<Shared>::default();
        let task = tokio::spawn({
            let shared = shared.clone();
            async move {
                let outcome = self.talk(&shared).await.map_err(|error| connection.blame(error));
                let mut state = shared.state.lock();
                state.ended = Some(outcome.clone().err().unwrap_or_else(Error::ended));
                state.waiting.take().into_iter().for_each(Waker::wake);
                outcome
            }
        });
        Member { shared, task }
    }

    /// Takes batches and sends reports, until the member has left or the stream breaks.
    async fn talk(mut self, shared: &Shared) -> Result<(), Error> {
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
                    shared.receive(response.map_err(Error::of_status)?.ok_or_else(Error::ended)?)?;
                }
                () = shared.changed.notified() => {}
                () = sleep_until(expires.unwrap_or_else(Instant::now)), if expires.is_some() => {
                    shared.state.lock().batch.iter_mut().for_each(Batch::expire);
                }
            }
        }
    }

    /// The node ends the stream once it has stored the last report.
    async fn await_end(mut self) -> Result<(), Error> {
        let end = async {
            while self.responses.message().await.map_err(Error::of_status)?.is_some() {}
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

impl Shared {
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

impl Member {
    /// Shows the next item. Call [`take`](Self::take) before asking for another.
    pub(crate) fn poll_show(&self, cx: &mut Context<'_>) -> Poll<Result<Item, Error>> {
        let state = &mut *self.shared.state.lock();
        if let Some(error) = &state.ended {
            // The node deals the rest of the batch again.
            return Poll::Ready(Err(error.clone()));
        }
        if let Some(batch) = &mut state.batch {
            // A program that blocks the runtime keeps the task from noticing the time.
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

    /// The program has had the item that was shown last.
    pub(crate) fn take(&self) {
        if let Some(batch) = self.shared.state.lock().batch.as_mut().filter(|it| it.showing) {
            (batch.taken, batch.showing) = (batch.taken + 1, false);
            if batch.items.is_empty() {
                self.shared.changed.notify_one();
            }
        }
    }

    /// Leaves the group, and waits until the node knows what the program has had.
    pub(crate) async fn leave(mut self) -> Result<(), Error> {
        self.begin_leaving();
        (&mut self.task).await.unwrap_or_else(|_| Err(Error::ended()))
    }

    fn begin_leaving(&self) {
        self.shared.state.lock().leaving = true;
        self.shared.changed.notify_one();
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.begin_leaving();
    }
}

/// The last stored events that a member has had. Their report may be lost with a connection, and
/// they are then dealt again.
#[derive(Default)]
pub(crate) struct Recent {
    latest: VecDeque<EventId>,
    /// What `latest` held when the last connection broke.
    in_doubt: HashSet<EventId>,
}

impl Recent {
    /// Returns whether the member had `event` on an earlier connection. If not, it is remembered.
    pub(crate) fn repeats(&mut self, event: &Event) -> bool {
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
