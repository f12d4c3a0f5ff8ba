//! The protocols that are registered with one realm.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::RwLock;

use crate::error::Error;
use crate::protocol::{Protocol, ProtocolHandler, REFUSED_FRAME};

/// The envelopes that the control plane takes itself.
const CONTROL_ENVELOPES: [mesh_wire::Protocol; 3] =
    [mesh_wire::Protocol::SWIM, mesh_wire::Protocol::KAD, mesh_wire::Protocol::DIRECTORY];

struct Entry {
    protocol: Protocol,
    /// Whether it has been told of the members and adverts so far, and so is told of each change. This changes
    /// only under the dispatcher's ordering lock.
    is_current: AtomicBool,
}

/// The protocols in the order of their registration, or `None` once the node has closed.
///
/// Handlers are called on a copy of the list, so that they run with no lock of the registry held.
pub(crate) struct Registry(RwLock<Option<Arc<[Arc<Entry>]>>>);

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
        for other in known.iter().map(|entry| &entry.protocol) {
            let by = format!("protocol {:?}", other.name);
            if let Some(frame) = new.frames.iter().find(|frame| other.frames.contains(frame)) {
                return taken(format!("frame type {frame}"), &by);
            } else if let Some(kind) = new.envelopes.filter(|kind| other.envelopes == Some(*kind)) {
                return taken(format!("the envelopes of {kind:?}"), &by);
            } else if new.events && other.events {
                return taken("live events".into(), &by);
            }
        }
        let new = Arc::new(Entry { protocol: new, is_current: AtomicBool::new(false) });
        *protocols = Some(known.iter().cloned().chain([new]).collect());
        Ok(())
    }

    /// The handler of the first protocol that `fits`.
    pub(crate) fn find(
        &self,
        fits: impl Fn(&Protocol) -> bool,
    ) -> Option<Arc<dyn ProtocolHandler>> {
        let entries = self.0.read();
        let entry = entries.as_deref()?.iter().find(|entry| fits(&entry.protocol))?;
        Some(entry.protocol.handler.clone())
    }

    /// The oldest protocol that has not been told of the members and adverts yet. The caller must tell it.
    pub(crate) fn next_newcomer(&self) -> Option<Protocol> {
        let entries = self.0.read();
        let entry = entries.as_deref()?.iter().find(|entry| !entry.is_current.load(Relaxed))?;
        entry.is_current.store(true, Relaxed);
        Some(entry.protocol.clone())
    }

    /// Calls every protocol but the [newcomers](Self::next_newcomer).
    pub(crate) fn for_each_current(&self, mut call: impl FnMut(&Protocol)) {
        self.visit(&mut |entry| {
            if entry.is_current.load(Relaxed) {
                call(&entry.protocol);
            }
        });
    }

    pub(crate) fn for_each(&self, mut call: impl FnMut(&Protocol)) {
        self.visit(&mut |entry| call(&entry.protocol));
    }

    fn visit(&self, call: &mut dyn FnMut(&Entry)) {
        let entries = self.0.read().clone();
        // A handler may close the node, by dropping its last handle.
        entries
            .as_deref()
            .into_iter()
            .flatten()
            .take_while(|_| self.is_open())
            .for_each(|it| call(it));
    }

    pub(crate) fn is_open(&self) -> bool {
        self.0.read().is_some()
    }

    /// Refuses further protocols, and gives up the handlers. The latest comes first, since each may rest on
    /// earlier ones.
    pub(crate) fn close(&self) -> Vec<Arc<dyn ProtocolHandler>> {
        let entries = self.0.write().take();
        entries
            .as_deref()
            .into_iter()
            .flatten()
            .rev()
            .map(|it| it.protocol.handler.clone())
            .collect()
    }
}
