//! The protocols that are registered with one realm.

use std::sync::Arc;

use parking_lot::RwLock;

use crate::error::Error;
use crate::protocol::{Protocol, ProtocolHandler, REFUSED_FRAME};

/// The envelopes that the control plane takes itself.
const CONTROL_ENVELOPES: [mesh_wire::Protocol; 3] =
    [mesh_wire::Protocol::SWIM, mesh_wire::Protocol::KAD, mesh_wire::Protocol::DIRECTORY];

/// The protocols in the order of their registration, or `None` once the node has closed.
///
/// Handlers are called on a copy of the list, so that they run with no lock of the registry held.
pub(crate) struct Registry(RwLock<Option<Arc<[Protocol]>>>);

impl Default for Registry {
    fn default() -> Self {
        Self(RwLock::new(Some(Arc::default())))
    }
}

impl Registry {
    pub(crate) fn add(&self, new: Protocol) -> Result<(), Error> {
        let mut protocols = self.0.write();
        let known = protocols.as_deref().ok_or(Error::Closed)?;
        let taken = |what: String, by: &str| {
            Err(Error::Config(format!("protocol {:?} cannot take {what}: {by} has that", new.name)))
        };
        if new.frames.contains(&REFUSED_FRAME) {
            return taken(format!("frame type {REFUSED_FRAME}"), "the realm");
        } else if let Some(kind) = new.envelopes.filter(|kind| CONTROL_ENVELOPES.contains(kind)) {
            return taken(format!("the envelopes of {kind:?}"), "the realm");
        }
        for other in known {
            let by = format!("protocol {:?}", other.name);
            if let Some(frame) = new.frames.iter().find(|frame| other.frames.contains(frame)) {
                return taken(format!("frame type {frame}"), &by);
            } else if let Some(kind) = new.envelopes.filter(|kind| other.envelopes == Some(*kind)) {
                return taken(format!("the envelopes of {kind:?}"), &by);
            } else if new.events && other.events {
                return taken("live events".into(), &by);
            }
        }
        *protocols = Some(known.iter().cloned().chain([new]).collect());
        Ok(())
    }

    /// The handler of the first protocol that `fits`.
    pub(crate) fn find(
        &self,
        fits: impl Fn(&Protocol) -> bool,
    ) -> Option<Arc<dyn ProtocolHandler>> {
        self.0.read().as_deref()?.iter().find(|it| fits(it)).map(|it| it.handler.clone())
    }

    pub(crate) fn for_each(&self, call: impl FnMut(&Protocol)) {
        let protocols = self.0.read().clone();
        protocols.as_deref().into_iter().flatten().for_each(call);
    }

    /// Closes the protocols, the latest first, since each may rest on earlier ones. Dropping them breaks the
    /// cycle between a handler and the context that it holds.
    pub(crate) fn close(&self) {
        let protocols = self.0.write().take();
        protocols.as_deref().into_iter().flatten().rev().for_each(|it| it.handler.close());
    }
}
