//! The addresses that one source suggests, and which of them are worth a dial.

use futures_util::future::join_all;
use mesh_wire::NodeId;

use crate::bootstrap::Bootstrap;
use crate::error::Refusal;

pub(super) const MAX_SUGGESTIONS: usize = 256;
/// The most dials in one round.
const AT_ONCE: usize = 8;

struct Suggestion {
    address: String,
    /// The node that answered at the address, or else the one that is said to be there.
    id: Option<NodeId>,
    /// The round in which it was last dialled, or 0.
    tried: u64,
    warned: bool,
}

#[derive(Default)]
pub(super) struct Suggestions {
    /// The suggestions, with the most preferred first.
    list: Vec<Suggestion>,
    round: u64,
}

impl Suggestions {
    /// Replaces the list, and keeps what is known of the addresses that stay.
    pub(super) fn set(&mut self, found: impl Iterator<Item = (String, Option<NodeId>)>) {
        let mut before = std::mem::take(&mut self.list);
        for (address, id) in found.take(MAX_SUGGESTIONS) {
            if self.list.iter().all(|listed| listed.address != address) {
                let kept = before
                    .iter()
                    .position(|old| old.address == address)
                    .map(|at| before.swap_remove(at));
                let kept = kept.unwrap_or(Suggestion { address, id, tried: 0, warned: false });
                self.list.push(Suggestion { id: id.or(kept.id), ..kept });
            }
        }
    }

    /// Dials a few of the addresses that may lead to a node that is needed, starting with those
    /// that were tried longest ago.
    pub(super) async fn dial(&mut self, bootstrap: &Bootstrap) {
        self.round += 1;
        let round = self.round;
        let wanted = |id: NodeId| id != bootstrap.local.id && bootstrap.needs_seed(&id);
        let mut due: Vec<_> =
            self.list.iter_mut().filter(|entry| entry.id.is_none_or(wanted)).collect();
        due.sort_by_key(|entry| entry.tried);
        join_all(due.into_iter().take(AT_ONCE).map(|entry| entry.dial(bootstrap, round))).await;
    }
}

impl Suggestion {
    async fn dial(&mut self, bootstrap: &Bootstrap, round: u64) {
        self.tried = round;
        match bootstrap.dialer.direct(&self.address, None).await {
            Ok(id) => (self.id, self.warned) = (Some(id), false),
            Err(error) if error.refusal() == Some(Refusal::Itself) => {
                self.id = Some(bootstrap.local.id);
            }
            Err(error) if !std::mem::replace(&mut self.warned, true) => {
                tracing::info!("cannot link to the node discovered at {}: {error}", self.address);
            }
            Err(_) => {}
        }
    }
}
