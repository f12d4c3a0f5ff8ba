//! Carries out what the control plane's state machine asks for, and tells the protocols of each change.

use std::sync::Arc;
use std::time::Instant;

use mesh_auth::Rules;
use mesh_directory::{Advert, Control, Output, Prefix};
use mesh_link::Links;
use mesh_wire::{NodeId, WireError};
use parking_lot::{MutexGuard, ReentrantMutex};

use crate::access::Access;
use crate::clock::Clock;
use crate::control::{CLOCK, ControlPlane, State};
use crate::error::Error;
use crate::exchange::Exchanges;
use crate::gateways::{GatewayRoutes, ROUTE, RouteAdvert};
use crate::lifecycle::Lifecycle;
use crate::member::Member;
use crate::protocol::Protocol;
use crate::registry::Registry;

pub(crate) struct Dispatcher {
    pub(crate) control: Arc<ControlPlane>,
    pub(crate) registry: Arc<Registry>,
    pub(crate) lifecycle: Arc<Lifecycle>,
    pub(crate) access: Arc<Access>,
    pub(crate) clock: Arc<Clock>,
    pub(crate) links: Links,
    pub(crate) gateways: Arc<GatewayRoutes>,
    pub(crate) exchanges: Arc<Exchanges>,
    /// Held while protocols are notified, so that they see changes one at a time and in order. It is
    /// taken before the control plane's lock, and is reentrant so that a handler can use its context.
    pub(crate) order: ReentrantMutex<()>,
}

impl Dispatcher {
    /// Carries out all outputs, and then tells new protocols of the members and adverts. Returns the state
    /// machine's next deadline.
    pub(crate) fn flush(&self) -> Instant {
        let _order = self.order.lock();
        loop {
            let mut state = self.control.state.lock();
            if let Some(output) = state.control.poll(Instant::now()) {
                self.apply(state, output);
            } else if let Some(protocol) = self.registry.next_newcomer() {
                self.catch_up(state, &protocol);
            } else {
                return state.control.next_timeout();
            }
        }
    }

    /// Tells `protocol` of the present members and adverts. `state` must have no outputs left, or the
    /// protocol would hear of those twice.
    fn catch_up(&self, state: MutexGuard<'_, State>, protocol: &Protocol) {
        let others = state.control.members().filter(|it| it.id() != self.access.node_id());
        let members: Vec<_> = others.filter(|it| it.state().is_live()).map(Member::new).collect();
        let adverts: Vec<_> = (state.control.adverts())
            .filter(|(_, advert)| protocol.advert_kinds.contains(&advert.kind()))
            .map(|(node, advert)| (node, advert.clone()))
            .collect();
        drop(state);
        for member in members.iter().take_while(|_| self.registry.is_open()) {
            protocol.handler.member_up(member);
        }
        for (node, advert) in adverts.iter().take_while(|_| self.registry.is_open()) {
            protocol.handler.advert(*node, advert, true);
        }
    }

    /// Adds a protocol, and tells it of the members and adverts that this node already knows.
    pub(crate) fn register(&self, protocol: Protocol) -> Result<(), Error> {
        self.registry.add(protocol)?;
        if self.order.is_owned_by_current_thread() {
            // A handler is registering it. A flush from here would overtake the notification that is under way.
            self.control.wake.notify_one();
        } else if self.lifecycle.has_started() {
            self.flush();
        }
        Ok(())
    }

    /// Gives an envelope to the protocol that has registered for it, or else to the control plane.
    pub(crate) fn envelope(
        &self,
        kind: mesh_wire::Protocol,
        from: NodeId,
        payload: &[u8],
    ) -> Result<(), WireError> {
        let _order = self.order.lock();
        match self.registry.find(|it| it.envelopes == Some(kind)) {
            Some(handler) => handler.envelope(from, payload),
            None => self.control.state.lock().control.handle(Instant::now(), kind, from, payload),
        }
    }

    /// Ends the node's tasks, and closes and drops its protocols. That breaks the cycle between each handler
    /// and the context that it holds.
    pub(crate) fn close(&self) {
        self.lifecycle.closing.cancel();
        self.lifecycle.begin_leaving();
        self.control.close();
        // The lock waits for a notification that is under way, so none follows a handler's `close`. It is
        // released first, since a handler may drop the last handle of another realm, which has such a lock too.
        let order = self.order.lock();
        let handlers = self.registry.close();
        drop(order);
        handlers.iter().for_each(|handler| handler.close());
    }

    /// Puts `rules` in force. With `None`, it applies the present ones to a certificate that has changed.
    pub(crate) fn set_rules(&self, rules: Option<Arc<Rules>>) {
        let _order = self.order.lock();
        self.control.input(|control, _| {
            self.access.set_rules(rules);
            control.review_views();
        });
        self.access_changed();
    }

    pub(crate) fn access_changed(&self) {
        let _order = self.order.lock();
        self.registry.for_each(|it| it.handler.access_changed());
        self.access.announce_change();
    }

    /// Stops watching the prefixes that have not been used since the last call.
    pub(crate) fn sweep_watches(&self) {
        let _order = self.order.lock();
        let mut state = self.control.state.lock();
        let unused = self.control.watches.lock().sweep();
        unwatch(&mut state.control, unused.iter().flatten());
        drop(state);
        if unused.is_some() {
            self.registry.for_each(|it| it.handler.watches_swept());
        }
    }

    /// Takes in a gateway's advert, which may be this node's own, or its withdrawal.
    pub(crate) fn set_route(&self, route: RouteAdvert, present: bool) {
        if let Some(realm) = present.then(|| self.gateways.newly_interrupted(&route)).flatten() {
            let _order = self.order.lock();
            self.registry.for_each(|it| it.handler.route_interrupted(route.node, &realm));
        }
        self.gateways.set(route, present);
    }

    /// Releases `state` before it calls any protocol.
    fn apply(&self, mut state: MutexGuard<'_, State>, output: Output) {
        match output {
            Output::Send { to, protocol, payload, path } => {
                // The links count what they drop, and the protocols allow for loss.
                self.links.send(to, protocol, payload, path);
            }
            Output::MemberUp { id, address, boot } => {
                self.links.set_member(id, &address, boot);
                let member = state.control.member(&id).map(Member::new);
                self.update_peer(state, id);
                if let Some(member) = member {
                    self.registry.for_each_current(|it| it.handler.member_up(&member));
                }
            }
            Output::MemberChanged { id } => self.update_peer(state, id),
            Output::MemberDown { id, died } => {
                // Whoever holds the gateways' routes may ask for the members, so the two locks must not nest here.
                drop(state);
                self.gateways.member_down(id);
                if self.access.peer_gone(&id) {
                    self.access_changed();
                }
                self.links.remove_member(id, died);
                self.registry.for_each_current(|it| it.handler.member_down(id));
                self.exchanges.member_down(id);
            }
            Output::Seek(id) => self.links.seek(id),
            Output::Overlay { peers, keep_all } => self.links.set_overlay(&peers, keep_all),
            Output::Neighbourhood(neighbourhood) => self.links.set_neighbourhood(neighbourhood),
            Output::Advert { node, advert, present } => {
                drop(state);
                self.apply_advert(node, &advert, present);
            }
            Output::Confirmed { token, confirmation } => {
                if let Some(done) = state.confirming.remove(&token) {
                    let _ = done.send(confirmation);
                }
            }
            Output::Watched { prefix, found } => {
                let waiting = state.watching.remove(&prefix).unwrap_or_default();
                let mut evicted = None;
                match found {
                    true => evicted = self.control.watches.lock().insert(prefix),
                    false => unwatch(&mut state.control, [&prefix]),
                }
                unwatch(&mut state.control, evicted.iter().flatten());
                drop(state);
                if evicted.is_some() {
                    self.registry.for_each(|it| it.handler.watches_swept());
                }
                waiting.into_iter().for_each(|done| _ = done.send(found));
            }
            Output::OutOfTouch(node) => {
                drop(state);
                self.registry.for_each(|it| it.handler.adverts_missed(node));
            }
            Output::Ready => self.lifecycle.set_ready(),
            Output::BootRaised(boot) => drop(self.lifecycle.boot.send_replace(boot)),
            _ => {}
        }
    }

    fn update_peer(&self, state: MutexGuard<'_, State>, id: NodeId) {
        let is_changed = state.control.member(&id).is_some_and(|it| self.access.set_peer(it));
        drop(state);
        if is_changed {
            self.access_changed();
        }
    }

    fn apply_advert(&self, node: NodeId, advert: &Advert, present: bool) {
        match advert.kind() {
            ROUTE => {
                let is_gateway = self.access.claims_of(&node).is_some_and(|it| it.is_gateway());
                self.set_route(RouteAdvert::decode(node, advert), present && is_gateway);
            }
            CLOCK => {
                if let Some(time) = advert.detail().first_chunk() {
                    self.clock.observe(u64::from_le_bytes(*time));
                }
            }
            _ => {}
        }
        self.registry.for_each_current(|protocol| {
            if protocol.advert_kinds.contains(&advert.kind()) {
                protocol.handler.advert(node, advert, present);
            }
        });
    }
}

fn unwatch<'a>(control: &mut Control, prefixes: impl IntoIterator<Item = &'a Prefix>) {
    prefixes.into_iter().for_each(|prefix| control.unwatch(Instant::now(), prefix));
}
