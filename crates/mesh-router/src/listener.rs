//! One entry of the routing table on this node.

use std::sync::Arc;

use mesh_auth::Action;
use mesh_event::Cursor;
use mesh_event::delivery::LogKey;
use mesh_identity::Claims;
use mesh_realm::access::{Access, Actor};
use mesh_rt::HashMap;
use mesh_wire::{NodeId, Pattern, TenantId, Topic, scoped};
use tokio::sync::SetOnce;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::mailbox::Mailbox;

/// Which of the events that match its patterns a listener takes.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum ListenerKind {
    /// Those that the actor may read.
    Subscriber(Arc<Actor>),
    /// Those that the actor may read, for a gateway. It listens to stored and to live events separately.
    Gateway {
        /// The gateway.
        actor: Arc<Actor>,
        /// Whether it takes the stored events, or else the others.
        stored: bool,
    },
    /// Those that are published through this node, in order to dispatch them to a group.
    OwnEvents,
    /// The stored ones that gateways bring in, in order to dispatch them to a group.
    Imported,
}

/// Patterns whose events go to one mailbox. Give it to [`Router::listen`](crate::Router::listen).
///
/// The router delivers live events to it. The fields about stored events are for `mesh-store`, which delivers
/// those to the same listeners.
#[derive(Debug)]
#[non_exhaustive]
pub struct Listener {
    /// The table sets this. Later listeners have greater ids.
    pub id: u64,
    /// [Wire names](mesh_wire::scoped). Only a gateway's listener has more than one.
    pub patterns: Vec<Pattern>,
    /// Where its events go.
    pub mailbox: Arc<Mailbox>,
    /// Which of the matching events it takes.
    pub kind: ListenerKind,
    /// Where it begins among stored events.
    pub start: Cursor,
    /// Whether that is before the moment of subscribing.
    pub replays: bool,
    /// Whether it asked for the oldest event that is kept, so that what retention has removed is no gap.
    pub seeks_oldest: bool,
    /// When it was made.
    pub created: Instant,
    /// How far its history has been delivered in each log, once the logs have been merged by time.
    pub merged: SetOnce<HashMap<LogKey, u64>>,
    /// Cancelled when it leaves the table.
    pub gone: CancellationToken,
}

impl Listener {
    /// Makes a listener that asks for no history.
    pub fn new(patterns: Vec<Pattern>, mailbox: Arc<Mailbox>, kind: ListenerKind) -> Self {
        Self {
            id: 0,
            patterns,
            mailbox,
            kind,
            start: Cursor::default(),
            replays: false,
            seeks_oldest: false,
            created: Instant::now(),
            merged: SetOnce::new(),
            gone: CancellationToken::new(),
        }
    }

    /// The time of subscribing, if it begins there.
    pub fn begins_now(&self) -> Option<u64> {
        (!self.replays).then_some(self.start.since)
    }

    /// Whether events of the node with `claims` could reach it, so that their loss concerns it.
    pub fn could_receive_from(&self, access: &Access, claims: &Claims) -> bool {
        self.patterns.iter().any(|pattern| access.may_report_loss(claims, self.tenant(), pattern))
    }

    /// Whether an event that matches one of `topics` could reach it, so that its loss concerns it.
    pub fn could_receive_on(&self, access: &Access, topics: &[Pattern]) -> bool {
        let rules = access.rules();
        let mut own = self.patterns.iter().filter_map(|pattern| match self.tenant() {
            Some(tenant) => scoped::confine(pattern, rules.prefix_of(tenant)?),
            None => Some(pattern.clone()),
        });
        own.any(|wanted| topics.iter().any(|lost| lost.overlaps(&wanted)))
    }

    /// Whether the rules let it have events on `topic`.
    pub fn allows(&self, topic: &Topic) -> bool {
        match &self.kind {
            ListenerKind::Subscriber(actor) | ListenerKind::Gateway { actor, .. } => {
                actor.allows(Action::Subscribe, topic)
            }
            ListenerKind::OwnEvents | ListenerKind::Imported => true,
        }
    }

    /// The tenant of its subscriber.
    pub fn tenant(&self) -> Option<&TenantId> {
        match &self.kind {
            ListenerKind::Subscriber(actor) => actor.tenant(),
            _ => None,
        }
    }

    /// Whether it takes other nodes' events.
    pub fn is_subscriber(&self) -> bool {
        !matches!(self.kind, ListenerKind::OwnEvents)
    }

    /// Whether it takes the events that are `stored`, or those that are not.
    pub(crate) fn takes_kind(&self, stored: bool) -> bool {
        match self.kind {
            ListenerKind::Gateway { stored: taken, .. } => taken == stored,
            ListenerKind::Imported => stored,
            _ => true,
        }
    }

    /// Whether it takes stored events of `origin`.
    pub fn reads(&self, origin: NodeId) -> bool {
        self.start.reads(origin)
            && self.takes_kind(true)
            && (origin.is_derived() || !matches!(self.kind, ListenerKind::Imported))
    }

    /// Whether one of its patterns matches `topic`, and the rules let it have that.
    pub fn takes_topic(&self, topic: &Topic) -> bool {
        self.patterns.iter().any(|pattern| pattern.matches(topic)) && self.allows(topic)
    }
}
