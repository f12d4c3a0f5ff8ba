//! The channels that are open on this node, each with its roster of subscriptions.

use std::collections::BTreeMap;
use std::sync::Arc;

use mesh_auth::ChannelName;
use mesh_realm::Error;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::authorizer::Participant;
use crate::error::ChannelError;
use crate::outbound::Outbound;

/// The most channels that may be open on one node.
const MAX_OPEN: usize = 65_536;

/// What an open channel's publisher shares with the tasks that serve its subscribers.
pub(crate) struct ChannelState {
    pub(crate) publisher: Arc<Participant>,
    /// The key is the id of the subscription's slot, so the oldest comes first.
    pub(crate) roster: Mutex<BTreeMap<u64, Arc<Outbound>>>,
    pub(crate) closed: CancellationToken,
}

#[derive(Default)]
pub(crate) struct ChannelTable(Mutex<BTreeMap<ChannelName, Arc<ChannelState>>>);

impl ChannelTable {
    /// Opens the channel of `publisher`, with an empty roster.
    pub(crate) fn open(
        &self,
        publisher: Arc<Participant>,
    ) -> Result<Arc<ChannelState>, ChannelError> {
        let (name, mut open) = (publisher.config.name.clone(), self.0.lock());
        if open.contains_key(&name) {
            return Err(ChannelError::AlreadyOpen(name));
        }
        if open.len() == MAX_OPEN {
            return Err(Error::too_many("open channels", MAX_OPEN).into());
        }
        let state = Arc::new(ChannelState {
            publisher,
            roster: Mutex::default(),
            closed: CancellationToken::new(),
        });
        open.insert(name, state.clone());
        Ok(state)
    }

    pub(crate) fn get(&self, name: &ChannelName) -> Option<Arc<ChannelState>> {
        self.0.lock().get(name).cloned()
    }

    /// Frees the channel's name, and ends its subscriptions.
    pub(crate) fn close(&self, state: &ChannelState) {
        self.0.lock().remove(&state.publisher.config.name);
        state.closed.cancel();
    }
}
