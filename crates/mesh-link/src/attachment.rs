//! The options with which a realm is attached to an endpoint.

use std::fmt;
use std::sync::Arc;

use mesh_wire::Realm;

use crate::handler::LinkHandler;
use crate::hello::Features;

/// What [`Endpoint::attach`](crate::Endpoint::attach) needs to know about a realm.
pub struct Attachment {
    pub(crate) realm: Realm,
    pub(crate) features: Features,
    pub(crate) boot: u64,
    pub(crate) handler: Option<Arc<dyn LinkHandler>>,
}

impl Attachment {
    /// A realm with no features, whose incoming events are discarded.
    pub fn new(realm: Realm) -> Self {
        Self { realm, features: Features::default(), boot: 0, handler: None }
    }

    /// Sets the flags announced in handshakes.
    pub fn features(mut self, features: Features) -> Self {
        self.features = features;
        self
    }

    /// Sets the node's boot count, which grows with each restart. A peer that is told of a higher
    /// count through [`Links::set_member`](crate::Links::set_member) retires the link.
    pub fn boot(mut self, boot: u64) -> Self {
        self.boot = boot;
        self
    }

    /// Sets the handler that takes incoming events and channels.
    pub fn handler(mut self, handler: Arc<dyn LinkHandler>) -> Self {
        self.handler = Some(handler);
        self
    }
}

impl fmt::Debug for Attachment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Attachment").field("realm", &self.realm).finish_non_exhaustive()
    }
}
