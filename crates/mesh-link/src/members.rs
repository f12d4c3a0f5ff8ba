//! What the layer above has said about the realm's members: who they are, where they can be
//! dialled, and which of them this node keeps links to.

use std::collections::{BTreeMap, BTreeSet};

use mesh_wire::NodeId;
use parking_lot::Mutex;
use tokio::sync::watch;

/// How many dead peers are remembered. Beyond it a random one makes room, so that a long run of
/// departures does not push out all of those lost to one partition.
pub(crate) const MAX_REMEMBERED: usize = 32;

/// The address of each of some nodes.
pub(crate) type Addresses = BTreeMap<NodeId, String>;

/// The members of one realm.
pub(crate) struct Members {
    state: Mutex<State>,
    /// Signalled when a member is removed or the overlay is set.
    changes: watch::Sender<()>,
}

#[derive(Default)]
struct State {
    live: Addresses,
    /// Peers that died, and are dialled now and then in case they were only cut off.
    dead: Vec<(NodeId, String)>,
    overlay: BTreeSet<NodeId>,
    /// Whether direct links outside the overlay are also kept while idle.
    keep_all: bool,
}

impl Members {
    pub(crate) fn new(changes: watch::Sender<()>) -> Self {
        Self { state: Mutex::default(), changes }
    }

    pub(crate) fn insert(&self, id: NodeId, address: &str) {
        let mut state = self.state.lock();
        state.live.insert(id, address.into());
        state.dead.retain(|(dead, _)| *dead != id);
    }

    /// Removes a member, and remembers its address if it `died`. Returns whether it was a member.
    pub(crate) fn remove(&self, id: NodeId, died: bool) -> bool {
        let mut state = self.state.lock();
        let Some(address) = state.live.remove(&id) else { return false };
        if died {
            if state.dead.len() == MAX_REMEMBERED {
                state.dead.swap_remove(rand::random_range(..MAX_REMEMBERED));
            }
            state.dead.push((id, address));
        }
        self.changes.send_replace(());
        true
    }

    pub(crate) fn set_overlay(&self, members: &[NodeId], keep_all: bool) {
        let mut state = self.state.lock();
        (state.overlay, state.keep_all) = (members.iter().copied().collect(), keep_all);
        self.changes.send_replace(());
    }

    pub(crate) fn contains(&self, id: &NodeId) -> bool {
        self.state.lock().live.contains_key(id)
    }

    /// A member's address, and whether the member is in the overlay.
    pub(crate) fn address(&self, id: &NodeId) -> Option<(String, bool)> {
        let state = self.state.lock();
        Some((state.live.get(id)?.clone(), state.overlay.contains(id)))
    }

    /// The member with the lowest id that is not below `lowest`.
    pub(crate) fn first_from(&self, lowest: NodeId) -> Option<NodeId> {
        self.state.lock().live.range(lowest..).next().map(|(id, _)| *id)
    }

    /// Whether a direct link to `id` is kept open while it is idle.
    pub(crate) fn keeps_link_to(&self, id: &NodeId) -> bool {
        let state = self.state.lock();
        state.keep_all || state.overlay.contains(id)
    }

    /// The dead peer whose turn it is. Consecutive turns go round all of them.
    pub(crate) fn dead_peer(&self, turn: usize) -> Option<(NodeId, String)> {
        let state = self.state.lock();
        turn.checked_rem(state.dead.len()).map(|at| state.dead[at].clone())
    }

    /// Remembers as dead those of `peers` that are not members, as far as there is room.
    pub(crate) fn remember(&self, peers: Addresses) {
        let State { live, dead, .. } = &mut *self.state.lock();
        dead.extend(peers.into_iter().filter(|(id, _)| !live.contains_key(id)));
        dead.truncate(MAX_REMEMBERED);
    }

    /// Chooses the peers to store for the next start, among those whose address is `storable`.
    ///
    /// The overlay comes first, so that nodes do not all store the same few. Other members follow,
    /// and then peers that died in this run. `unseen` holds the stored peers that have not been
    /// members since the start: this call updates it, and leaves those peers out.
    pub(crate) fn to_store(&self, unseen: &mut Addresses, storable: fn(&str) -> bool) -> Addresses {
        let State { live, dead, overlay, .. } = &*self.state.lock();
        unseen.retain(|id, _| !live.contains_key(id));
        let near = overlay.iter().filter_map(|id| live.get_key_value(id));
        let others = live.iter().filter(|(id, _)| !overlay.contains(id));
        let dead = dead.iter().filter(|(id, _)| !unseen.contains_key(id));
        let dead = dead.map(|(id, address)| (id, address));
        let all = near.chain(others).chain(dead).filter(|(_, address)| storable(address));
        all.take(MAX_REMEMBERED).map(|(id, address)| (*id, address.clone())).collect()
    }
}
