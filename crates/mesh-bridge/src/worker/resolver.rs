//! A cache of what a route decides about each topic on the wire.

use std::sync::Arc;

use mesh_gateway::{Crossing, Decision, Denial, Feed, Name, Route};
use mesh_rt::HashMap;
use mesh_wire::Topic;
use parking_lot::RwLock;

use crate::realm::JoinedRealm;

/// A cache with this many verdicts is emptied.
const MAX_VERDICTS: usize = 65_536;

/// What becomes of the events on one wire topic of the near side.
#[derive(Debug)]
pub(crate) enum Verdict {
    Denied(Name, Denial),
    Crosses(Arc<ResolvedRoute>),
    Feeds(Name, Arc<[Feed]>),
}

/// A route applied to one topic that crosses.
#[derive(Debug)]
pub(crate) struct ResolvedRoute {
    pub(crate) crossing: Crossing,
    /// The topic on the wire of the far side.
    pub(crate) wire: Topic,
}

impl ResolvedRoute {
    /// An event's offset on the far side. Where several topics cross under one name their offsets
    /// would collide, so the offset is then made from the sequence.
    pub(crate) fn offset(&self, sequence: u64, offset: u64) -> u64 {
        if self.crossing.keeps_offsets() { offset } else { sequence.saturating_sub(1) }
    }
}

/// Asks a route about wire topics, and remembers the answers.
#[derive(Debug)]
pub(crate) struct Resolver {
    route: Arc<Route>,
    near: JoinedRealm,
    far: JoinedRealm,
    verdicts: RwLock<HashMap<Topic, Arc<Verdict>>>,
}

impl Resolver {
    pub(super) fn new(route: Arc<Route>, near: JoinedRealm, far: JoinedRealm) -> Self {
        Self { route, near, far, verdicts: RwLock::default() }
    }

    /// The verdict on a topic of the near side, or `None` if the topic stands for no name.
    pub(crate) fn verdict(&self, wire: &Topic) -> Option<Arc<Verdict>> {
        if let Some(known) = self.verdicts.read().get(wire) {
            return Some(known.clone());
        }
        let name = self.near.name_of(wire)?;
        let verdict = Arc::new(match self.route.decide(&name) {
            Decision::Denied(why) => Verdict::Denied(name, why),
            Decision::Feeds(feeds) => Verdict::Feeds(name, feeds.into()),
            Decision::Crosses(crossing) => match self.far.to_wire(crossing.name(), false) {
                Some(wire) => Verdict::Crosses(Arc::new(ResolvedRoute { crossing, wire })),
                None => Verdict::Denied(name, Denial::BadName),
            },
            _ => Verdict::Denied(name, Denial::NotAllowed),
        });
        let mut verdicts = self.verdicts.write();
        if verdicts.len() >= MAX_VERDICTS {
            verdicts.clear();
        }
        verdicts.insert(wire.clone(), verdict.clone());
        Some(verdict)
    }

    /// Forgets all verdicts. They cache this gateway's signatures on translations, which must be made
    /// again when it has a new certificate.
    pub(crate) fn clear(&self) {
        self.verdicts.write().clear();
    }
}
