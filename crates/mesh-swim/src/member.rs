//! One node of the realm, as this node sees it.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use mesh_wire::{NodeId, NodeName};
use serde::{Deserialize, Serialize};

use crate::record::{Claim, Profile};

/// What is believed of a member.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum State {
    /// It is not suspected of having failed.
    Alive,
    /// It failed a probe, and has a while to refute that.
    Suspect,
    /// It did not refute a suspicion in time.
    Dead,
    /// It said that it was leaving.
    Left,
}

impl State {
    /// Whether the member still counts: alive or suspect.
    pub fn is_live(self) -> bool {
        matches!(self, Self::Alive | Self::Suspect)
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Alive => "alive",
            Self::Suspect => "suspect",
            Self::Dead => "dead",
            Self::Left => "left",
        })
    }
}

/// A member's verified record, and its state here. Cheap to clone.
#[derive(Clone, PartialEq, Eq)]
pub struct Member {
    pub(crate) claim: Claim,
    pub(crate) profile: Arc<Profile>,
    pub(crate) state: State,
}

impl Member {
    /// Makes a member whose state is what its own claim says: alive, or left.
    pub(crate) fn new(claim: Claim, profile: Arc<Profile>) -> Self {
        Self { state: if claim.left { State::Left } else { State::Alive }, claim, profile }
    }

    /// The hash of its realm and name.
    pub fn id(&self) -> NodeId {
        self.claim.id
    }

    /// Its name in the realm.
    pub fn name(&self) -> &NodeName {
        &self.profile.name
    }

    /// Where it says that it can be dialled. Empty if it gave no address.
    pub fn address(&self) -> &str {
        &self.profile.address
    }

    /// Its boot count, which outranks any incarnation.
    pub fn boot(&self) -> u64 {
        self.claim.version.boot
    }

    /// Its incarnation, which rises within one boot with each refutation and each change of its
    /// record.
    pub fn incarnation(&self) -> u64 {
        self.claim.version.incarnation
    }

    /// What this node believes of it.
    pub fn state(&self) -> State {
        self.state
    }

    /// The opaque bytes that it published.
    pub fn metadata(&self) -> &Bytes {
        &self.profile.metadata
    }

    /// The credential that its record was verified with. It also serves to check the member's other
    /// signatures.
    pub fn credential(&self) -> &Bytes {
        &self.profile.credential
    }
}

impl fmt::Debug for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Member")
            .field("id", &self.id())
            .field("name", self.name())
            .field("address", &self.address())
            .field("boot", &self.boot())
            .field("incarnation", &self.incarnation())
            .field("state", &self.state)
            .finish_non_exhaustive()
    }
}
