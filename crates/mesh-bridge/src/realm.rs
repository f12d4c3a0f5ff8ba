//! One of a gateway's realms, and how names are spelled in it.

use mesh_gateway::{Name, NamePattern};
use mesh_identity::Identity;
use mesh_pubsub::PubSub;
use mesh_wire::scoped::{self, Scoped};
use mesh_wire::{Pattern, Realm, Topic};
use tokio::sync::watch;

use crate::Error;
use crate::realm_handle::RealmHandle;

/// A realm that the gateway has joined, and so one end of routes.
///
/// For a partner, this is the private realm of the federation link, not the partner's own. That
/// works because every name of another realm is spelled on the wire with its realm.
#[derive(Debug, Clone)]
pub(crate) struct JoinedRealm {
    pub(crate) identity: Identity,
    pub(crate) handle: RealmHandle,
    /// This is false while the circuit to a partner is open.
    pub(crate) up: watch::Sender<bool>,
}

impl JoinedRealm {
    pub(crate) fn new(identity: &Identity, realm: &PubSub) -> Result<Self, Error> {
        let handle = RealmHandle::new(realm).map_err(|error| Error::Invalid(error.to_string()))?;
        Ok(Self { identity: identity.clone(), handle, up: watch::Sender::new(true) })
    }

    /// Whether the node has joined the realm, and any circuit to it is closed.
    pub(crate) fn is_up(&self) -> bool {
        *self.up.borrow() && self.handle.realm().is_ready()
    }

    /// Whether this is the private realm of a link to a partner.
    pub(crate) fn is_link(&self) -> bool {
        self.identity.claims().home() != self.home()
    }

    fn home(&self) -> &Realm {
        self.handle.realm().realm()
    }

    /// How a topic or queue called `name` is spelled on the wire here, or `None` if that is too
    /// long.
    pub(crate) fn to_wire(&self, name: &Name, queue: bool) -> Option<Topic> {
        scoped::topic(queue, Some(name.realm()).filter(|realm| *realm != self.home()), name.topic())
            .ok()
    }

    /// The full name that a topic on the wire stands for, or `None` if it stands for none.
    pub(crate) fn name_of(&self, wire: &Topic) -> Option<Name> {
        let scoped = Scoped::of(wire.as_str());
        let realm = if scoped.is_foreign() { scoped.realm()? } else { self.home().clone() };
        Some(Name::new(realm, Topic::new(scoped.name).and_then(scoped::plain).ok()?))
    }

    /// The patterns on the wire that match `all`, as topics or as queues.
    pub(crate) fn patterns(&self, all: &[NamePattern], queue: bool) -> Vec<Pattern> {
        let spell = |names: &NamePattern| {
            let realms = Some(names.realms.as_str()).filter(|realms| self.home() != *realms);
            scoped::pattern(queue, realms, &names.topics).ok()
        };
        all.iter().filter_map(spell).collect()
    }
}
