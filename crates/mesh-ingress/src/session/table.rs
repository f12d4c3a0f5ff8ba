//! The sessions of all clients of one realm on this node.

use std::sync::Arc;

use mesh_pubsub::PubSub;
use mesh_realm::Error;
use mesh_router::MailboxReceiver;
use mesh_rt::HashMap;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::feed::{Entry, Feed};
use super::tracker::Tracker;

/// One client's subscriptions.
pub(super) struct State {
    pub(super) entries: Vec<Entry>,
    /// There is a feed for each open stream, or else one that queues events for the next stream.
    pub(super) feeds: Vec<Feed>,
    /// While no stream is open: the queue of that one feed, and when the client was last active.
    pub(super) idle: Option<(MailboxReceiver, Instant)>,
}

/// What a stream has delivered. It is kept for a while after the stream ends, in case the client did not get it all.
struct Journal {
    owner: String,
    tracker: Arc<Mutex<Tracker>>,
    last_open: Instant,
}

#[derive(Default)]
pub(super) struct Table {
    pub(super) sessions: HashMap<String, State>,
    /// By the id of their stream.
    journals: HashMap<u64, Journal>,
}

impl Table {
    /// The session called `name`, which is made if it is new.
    pub(super) fn open(&mut self, pubsub: &PubSub, name: &str) -> Result<&mut State, Error> {
        let limit = pubsub.config().max_clients;
        if pubsub.handle().context().is_closed() {
            return Err(Error::Closed);
        } else if self.sessions.len() >= limit && !self.sessions.contains_key(name) {
            return Err(Error::too_many("clients on one node", limit));
        }
        Ok(self.sessions.entry(name.into()).or_insert_with(|| {
            let (feed, receiver) = Feed::open(pubsub.store(), &[]);
            State { entries: Vec::new(), feeds: vec![feed], idle: Some((receiver, Instant::now())) }
        }))
    }

    /// The tracker of an earlier `stream`, if it is still known and was opened by the client `owner`.
    pub(super) fn journal(&self, stream: u64, owner: &str) -> Option<Arc<Mutex<Tracker>>> {
        self.journals.get(&stream).filter(|it| it.owner == owner).map(|it| it.tracker.clone())
    }

    /// Remembers a stream's tracker, unless `limit` are remembered already.
    pub(super) fn add_journal(&mut self, owner: &str, tracker: Arc<Mutex<Tracker>>, limit: usize) {
        if self.journals.len() < limit {
            let stream = tracker.lock().stream;
            self.journals.insert(
                stream,
                Journal { owner: owner.into(), tracker, last_open: Instant::now() },
            );
        }
    }

    /// Ends the sessions that have had no stream since `cutoff`.
    pub(super) fn expire(&mut self, cutoff: Instant) {
        self.sessions
            .retain(|_, state| state.idle.as_ref().is_none_or(|(_, since)| *since > cutoff));
        let now = Instant::now();
        self.journals.retain(|_, journal| {
            if Arc::strong_count(&journal.tracker) > 1 {
                journal.last_open = now;
            }
            journal.last_open > cutoff
        });
    }

    /// Ends every session and its streams.
    pub(super) fn close(&mut self) {
        self.sessions
            .drain()
            .flat_map(|(_, state)| state.feeds)
            .for_each(|feed| feed.mailbox.close());
    }
}
