//! Tells every node of events that have turned up late, in this node's log or in one that it exports.
//!
//! A node that is away or silent at that moment is told when it is back, for as long as this node runs.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use futures_util::future::join_all;
use mesh_wire::{NodeId, Pattern};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::base::node::Base;
use crate::locate::locator::Locator;
use crate::read::feeds::Feeds;
use crate::wire::notice::{PassedOver, Report};

/// The most notices that are kept for nodes that return. The oldest is forgotten first.
const MAX_NOTICES: usize = 64;

pub(crate) struct LateNotices {
    base: Arc<Base>,
    locator: Arc<Locator>,
    feeds: Arc<Feeds>,
    sent: Mutex<VecDeque<Sent>>,
}

struct Sent {
    notice: PassedOver,
    topics: Vec<Pattern>,
    /// The nodes that have confirmed it.
    told: BTreeSet<NodeId>,
}

impl LateNotices {
    pub(crate) fn new(base: &Arc<Base>, locator: &Arc<Locator>, feeds: &Arc<Feeds>) -> Self {
        let sent = Mutex::default();
        Self { base: base.clone(), locator: locator.clone(), feeds: feeds.clone(), sent }
    }

    /// Tells the readers of `topics` here at once, and those at live nodes in the background. `on_told` is called
    /// with each node that has confirmed or has died. The result is ready when all have, and need not be awaited.
    pub(crate) fn announce(
        self: &Arc<Self>,
        notice: PassedOver,
        topics: Vec<Pattern>,
        on_told: Box<dyn Fn(NodeId) + Send + Sync>,
    ) -> oneshot::Receiver<()> {
        let mut sent = self.sent.lock();
        if sent.len() == MAX_NOTICES {
            sent.pop_front();
        }
        sent.push_back(Sent { notice, topics: topics.clone(), told: BTreeSet::new() });
        drop(sent);
        self.feeds.report_passed_over(self.base.id, notice, &topics);
        on_told(self.base.id);

        let (notices, (done, all_told)) = (self.clone(), oneshot::channel());
        self.base.context.spawn(async move {
            let tell = async |node| {
                notices.tell(node, notice, &topics).await;
                on_told(node);
            };
            join_all(notices.base.context.live_members().into_iter().map(tell)).await;
            drop(done);
        });
        all_told
    }

    /// Tells a node that has come up of the notices that it has not confirmed.
    pub(crate) async fn catch_up(&self, node: NodeId) {
        let missed: Vec<_> = (self.sent.lock().iter())
            .filter(|sent| !sent.told.contains(&node))
            .map(|sent| (sent.notice, sent.topics.clone()))
            .collect();
        for (notice, topics) in missed {
            self.tell(node, notice, &topics).await;
        }
    }

    async fn tell(&self, node: NodeId, notice: PassedOver, topics: &[Pattern]) {
        let Some(claims) = self.base.access.claims_of(&node) else { return };
        // A tenant's node must not learn the names of other tenants' topics.
        let late_topics =
            topics.iter().filter_map(|it| self.base.access.confine(&claims, it)).collect();
        let report = Report { passed_over: Some(notice), late_topics, ..Report::default() };
        if self.locator.report_to(node, report).await {
            let mut sent = self.sent.lock();
            sent.iter_mut()
                .filter(|it| it.notice == notice)
                .for_each(|it| _ = it.told.insert(node));
        }
    }
}
