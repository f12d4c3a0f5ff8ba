//! Keeps the routing table in step with the realm, and tells subscribers when they may have missed events.

use std::sync::Arc;

use bytes::Bytes;
use mesh_event::{Gap, GapCause};
use mesh_link::{Channel, EventReceiver, RemoteNode};
use mesh_realm::{Advert, Context, ProtocolHandler, Serving};
use mesh_wire::{NodeId, Pattern, Realm, Topic, scoped};

use crate::listener::{Listener, ListenerKind};
use crate::receive::LocalState;
use crate::table::distinct;

pub(crate) struct Handler {
    pub(crate) context: Context,
    pub(crate) local: Arc<LocalState>,
}

impl ProtocolHandler for Handler {
    fn receiver(&self, from: &RemoteNode) -> Option<Box<dyn EventReceiver>> {
        Some(self.local.receiver(from))
    }

    fn accept<'a>(&'a self, _frame: u8, body: Bytes, channel: &'a mut Channel) -> Serving<'a> {
        Box::pin(
            async move { crate::missed::serve(&self.context, &self.local, channel, &body).await },
        )
    }

    fn advert(&self, node: NodeId, advert: &Advert, present: bool) {
        self.local.table.write().set_remote(node, advert.pattern(), present);
    }

    fn access_changed(&self) {
        self.local.table.write().invalidate_caches();
    }

    fn adverts_missed(&self, origin: Option<NodeId>) {
        let (gap, access) =
            (Gap::from_parts(GapCause::Partition, origin, None), &self.local.access);
        let claims = origin.and_then(|id| access.claims_of(&id));
        self.local.table.read().report_to(&gap, |listener| {
            claims.as_ref().is_none_or(|claims| listener.could_receive_from(access, claims))
        });
    }

    fn route_interrupted(&self, gateway: NodeId, realm: &Realm) {
        let Some(names) = all_names_of(realm) else { return };
        let gap = Gap::from_parts(GapCause::Partition, Some(gateway), None);
        let is_concerned = |listener: &&Arc<Listener>| {
            let takes_gap = match &listener.kind {
                ListenerKind::Subscriber(actor) => actor.reads_realm(realm),
                // A gateway dispatches the live events that it brings in to groups, as its own.
                ListenerKind::OwnEvents => gateway == self.context.id(),
                // A gateway's routes would count the gap as a dropped event.
                ListenerKind::Gateway { .. } | ListenerKind::Imported => false,
            };
            takes_gap && listener.patterns.iter().any(|pattern| pattern.overlaps(&names))
        };
        let table = self.local.table.read();
        let mailboxes = distinct(table.all_listeners().filter(is_concerned));
        mailboxes.iter().for_each(|mailbox| mailbox.push_gap(gap.clone()));
    }

    fn watches_swept(&self) {
        let mut table = self.local.table.write();
        // Topics that are in use renew their watches as their routes are rebuilt.
        table.forget_all_routes();
        // Readers of other realms need the gateways' adverts, which say when events may have been lost.
        let is_foreign = |pattern: &Pattern| scoped::is_reserved(pattern.as_str());
        if table.subscribers().any(|listener| listener.patterns.iter().any(is_foreign))
            && let Ok(routes) = Topic::new("$realm")
            && !self.context.is_watching(&routes)
        {
            let context = self.context.clone();
            self.context.spawn(async move { _ = context.watch_routes().await });
        }
    }

    fn close(&self) {
        self.local.table.write().close();
    }
}

/// The wire pattern that covers every topic of another `realm`.
fn all_names_of(realm: &Realm) -> Option<Pattern> {
    scoped::pattern(false, Some(realm.as_str()), &Pattern::new("**").ok()?).ok()
}
