//! One of a gateway's realms, and how names are spelled in it.

use mesh_gateway::{Name, Names};
use mesh_identity::Identity;
use mesh_pubsub::PubSub;
use mesh_pubsub::port::Port;
use mesh_wire::scoped::{self, Scoped};
use mesh_wire::{Pattern, Realm, Topic};
use tokio::sync::watch;

use crate::Error;

/// An end of routes. Its port need not be of the realm that the policy names: every name that is
/// not the port's own is spelled out with its realm.
#[derive(Debug, Clone)]
pub(crate) struct Side {
    pub(crate) identity: Identity,
    pub(crate) port: Port,
    /// Cleared while the circuit to a partner is open.
    pub(crate) up: watch::Sender<bool>,
}

impl Side {
    pub(crate) fn new(identity: &Identity, realm: &PubSub) -> Result<Self, Error> {
        let port = Port::new(realm).map_err(|error| Error::Invalid(error.to_string()))?;
        Ok(Self { identity: identity.clone(), port, up: watch::Sender::new(true) })
    }

    pub(crate) fn is_up(&self) -> bool {
        *self.up.borrow() && self.port.realm().is_ready()
    }

    /// Whether it is the private realm of a link to a partner.
    pub(crate) fn is_link(&self) -> bool {
        self.identity.claims().home() != self.home()
    }

    fn home(&self) -> &Realm {
        self.port.realm().realm()
    }

    /// `None` if the spelling is too long.
    pub(crate) fn wire(&self, name: &Name, queue: bool) -> Option<Topic> {
        scoped::topic(queue, Some(name.realm()).filter(|realm| *realm != self.home()), name.topic())
            .ok()
    }

    pub(crate) fn name(&self, wire: &Topic) -> Option<Name> {
        let scoped = Scoped::of(wire.as_str());
        let realm = if scoped.is_foreign() { scoped.realm()? } else { self.home().clone() };
        Some(Name::new(realm, Topic::new(scoped.name).and_then(scoped::plain).ok()?))
    }

    pub(crate) fn patterns(&self, all: &[Names], queue: bool) -> Vec<Pattern> {
        let spell = |names: &Names| {
            let realms = Some(names.realms.as_str()).filter(|realms| self.home() != *realms);
            scoped::pattern(queue, realms, &names.topics).ok()
        };
        all.iter().filter_map(spell).collect()
    }
}
