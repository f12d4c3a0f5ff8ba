//! Hands newly synced records to one follower, from memory.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::Record;

/// One item of a [`Follower`]'s stream.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Followed {
    /// The records of one commit, own and copied, in the order in which they were stored.
    Records(Vec<Record>),
    /// The follower fell [too far](crate::Config::follow_bytes) behind, and commits were left out here.
    /// They can be read from the log. Every commit that is synced after this item was received appears
    /// later in the stream.
    Lagged,
}

/// Receives every commit from [`Log::follow`](crate::Log::follow) on. It never slows the log.
#[derive(Debug)]
pub struct Follower(pub(crate) Arc<Feed>);

impl Follower {
    /// The next item, or `None` once the log is closed or has another follower. Cancel-safe.
    pub async fn recv(&mut self) -> Option<Followed> {
        loop {
            {
                let mut backlog = self.0.backlog.lock();
                if let Some((item, weight)) = backlog.items.pop_front() {
                    backlog.bytes -= weight;
                    return Some(item);
                }
                if backlog.ended {
                    return None;
                }
            }
            self.0.changed.notified().await;
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Feed {
    backlog: Mutex<Backlog>,
    changed: Notify,
}

#[derive(Debug, Default)]
struct Backlog {
    items: VecDeque<(Followed, usize)>,
    bytes: usize,
    ended: bool,
}

impl Feed {
    pub(crate) fn push(&self, records: Vec<Record>, limit: usize) {
        let weight = records.iter().map(Record::weight).sum();
        let mut backlog = self.backlog.lock();
        if backlog.bytes == 0 || backlog.bytes + weight <= limit {
            backlog.bytes += weight;
            backlog.items.push_back((Followed::Records(records), weight));
        } else if !matches!(backlog.items.back(), Some((Followed::Lagged, _))) {
            backlog.items.push_back((Followed::Lagged, 0));
        }
        drop(backlog);
        self.changed.notify_one();
    }

    pub(crate) fn end(&self) {
        self.backlog.lock().ended = true;
        self.changed.notify_one();
    }
}
