//! Tells every node of events that have turned up late, in this node's log or in one that it exports.
//!
//! A node that is away or silent at that moment is told when it is back, for as long as this node runs.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use futures_util::future::join_all;
use mesh_wire::NodeId;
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
    /// Each notice, with the nodes that have confirmed it.
    sent: Mutex<VecDeque<(PassedOver, BTreeSet<NodeId>)>>,
}

impl LateNotices {
    pub(crate) fn new(base: &Arc<Base>, locator: &Arc<Locator>, feeds: &Arc<Feeds>) -> Self {
        let sent = Mutex::default();
        Self { base: base.clone(), locator: locator.clone(), feeds: feeds.clone(), sent }
    }

    /// Tells the readers here at once, and those at the live nodes in the background. `on_told` is called with
    /// each node that has confirmed or has died. The result is ready when all have, and need not be awaited.
    pub(crate) fn announce(
        self: &Arc<Self>,
        notice: PassedOver,
        on_told: Box<dyn Fn(NodeId) + Send + Sync>,
    ) -> oneshot::Receiver<()> {
        let mut sent = self.sent.lock();
        if sent.len() == MAX_NOTICES {
            sent.pop_front();
        }
        sent.push_back((notice, BTreeSet::new()));
        drop(sent);
        self.feeds.report_passed_over(self.base.id, notice);
        on_told(self.base.id);

        let (notices, (done, all_told)) = (self.clone(), oneshot::channel());
        self.base.context.spawn(async move {
            let tell = async |node| {
                notices.tell(node, notice).await;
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
            .filter_map(|(notice, told)| (!told.contains(&node)).then_some(*notice))
            .collect();
        for notice in missed {
            self.tell(node, notice).await;
        }
    }

    async fn tell(&self, node: NodeId, notice: PassedOver) {
        let report = Report { passed_over: Some(notice), ..Report::default() };
        if self.locator.report_to(node, report).await {
            let mut sent = self.sent.lock();
            sent.iter_mut()
                .filter(|(it, _)| *it == notice)
                .for_each(|(_, told)| _ = told.insert(node));
        }
    }
}
