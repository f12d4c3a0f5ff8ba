//! Carries out what the control plane's state machine asks for, and tells the protocols of each change.

use std::sync::Arc;
use std::time::Instant;

use mesh_auth::Rules;
use mesh_directory::{Advert, Control, Output, Prefix};
use mesh_link::Links;
use mesh_wire::NodeId;
use parking_lot::ReentrantMutex;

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
    /// Held while outputs are carried out, so that protocols see them one at a time and in order. It is
    /// taken before the control plane's lock, and is reentrant so that a handler can use its context.
    pub(crate) order: ReentrantMutex<()>,
}

impl Dispatcher {
    /// Marks the node as started, at a moment when no protocol is being registered.
    pub(crate) fn start(&self) {
        let _order = self.order.lock();
        self.lifecycle.start();
    }

    /// Carries out all outputs. Returns the state machine's next deadline.
    pub(crate) fn flush(&self) -> Instant {
        self.flush_then(Control::next_timeout)
    }

    /// Carries out all outputs, and calls `read` at a moment when there are none left.
    fn flush_then<T>(&self, read: impl FnOnce(&Control) -> T) -> T {
        let _order = self.order.lock();
        loop {
            let mut state = self.control.state.lock();
            let Some(output) = state.control.poll(Instant::now()) else {
                return read(&state.control);
            };
            self.apply(state, output);
        }
    }

    /// Adds a protocol, and tells it of the members and adverts that this node already knows.
    pub(crate) fn register(&self, protocol: Protocol) -> Result<(), Error> {
        let _order = self.order.lock();
        if !self.lifecycle.has_started() {
            return self.registry.add(protocol);
        }
        let (members, adverts): (Vec<_>, Vec<_>) = self.flush_then(|control| {
            let others = control.members().filter(|it| it.id() != self.access.node_id());
            let adverts =
                control.adverts().filter(|(_, it)| protocol.advert_kinds.contains(&it.kind()));
            (
                others.filter(|it| it.state().is_live()).map(Member::new).collect(),
                adverts.map(|(node, advert)| (node, advert.clone())).collect(),
            )
        });
        let handler = protocol.handler.clone();
        self.registry.add(protocol)?;
        members.iter().for_each(|member| handler.member_up(member));
        adverts.iter().for_each(|(node, advert)| handler.advert(*node, advert, true));
        Ok(())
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
            self.registry.for_each(|it| it.handler.route_interrupted(route.node, &realm));
        }
        self.gateways.set(route, present);
    }

    /// Releases `state` before it calls any protocol.
    fn apply(&self, mut state: parking_lot::MutexGuard<'_, State>, output: Output) {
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
                    self.registry.for_each(|it| it.handler.member_up(&member));
                }
            }
            Output::MemberChanged { id } => self.update_peer(state, id),
            Output::MemberDown { id, died } => {
                self.gateways.member_down(id);
                let is_changed = self.access.peer_gone(&id);
                drop(state);
                if is_changed {
                    self.access_changed();
                }
                self.links.remove_member(id, died);
                self.registry.for_each(|it| it.handler.member_down(id));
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

    fn update_peer(&self, state: parking_lot::MutexGuard<'_, State>, id: NodeId) {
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
        self.registry.for_each(|protocol| {
            if protocol.advert_kinds.contains(&advert.kind()) {
                protocol.handler.advert(node, advert, present);
            }
        });
    }
}

fn unwatch<'a>(control: &mut Control, prefixes: impl IntoIterator<Item = &'a Prefix>) {
    prefixes.into_iter().for_each(|prefix| control.unwatch(Instant::now(), prefix));
}
