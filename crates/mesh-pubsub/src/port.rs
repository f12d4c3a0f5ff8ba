//! A realm as a gateway sees it. It is for `mesh-bridge`, and is not a stable interface.
//!
//! All names here are [wire names](mesh_wire::scoped), so one may be another realm's, or a queue's.
//!
//! Where events come from:
//! - [`Port::tap`] gives them as a subscription would, for several patterns at once. Stored ones come in
//!   the order of their sequences for each source, from the origin or else from its copies.
//! - [`Port::sources`] and [`Port::read`] read a source a batch at a time, for a pull that is passed on.
//!
//! Where they go:
//! - [`Port::publish`] sends one that is not stored, as this node's own.
//! - Stored ones are *served*, as the log of a [derived](mesh_wire::NodeId::derived) origin: give
//!   [`Port::export`] what answers for them, and [`Port::announce`] whatever is new. A reader takes each
//!   source from one gateway, chosen by a hash, and goes on at another from the sequence that it has
//!   reached. [`Copies`] is a log that can answer.
//! - [`Port::advertise`] tells members what they can get, and other gateways anything else.
//!
//! Calls are taken with [`Port::serve`] and made with [`Port::call`]; fail one with
//! [`Error::into_fault`]. The rules of the realm apply throughout: to what is tapped as to this node,
//! and to what is brought in as to a gateway of the realm that it [comes from](Port::from_realm).

use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use futures_util::stream::BoxStream;
use mesh_auth::{Action, Resource};
use mesh_event::internal::{Item, LogKey};
use mesh_log::Source;
use mesh_wire::{Headers, NodeId, Pattern, Realm, Topic};
use tokio::sync::watch;

use crate::access::recent::{Attempt, Party};
pub use crate::access::space::{Allowance, allowance, count_queues, tenants};
use crate::access::{Actor, resource_of};
pub use crate::clock::ClockOffset;
use crate::directory::Advert;
pub use crate::durable::{Batch, Copies, Hole, Loss, Pull, Want, blocking, record_of, restamp};
use crate::mailbox::{Mailbox, Reader};
use crate::subscription::{Advertised, Listening};
use crate::table::Reading;
use crate::{Call, Cursor, Error, Isolation, Provider, PubSub, Start};

/// What a gateway brings into a realm, of the events that are stored.
pub trait Exports: Send + Sync + 'static {
    /// The derived sources that may have events that match `patterns` and are stamped after `since`, and
    /// how far each goes. The asker waits 2 s.
    fn holdings(&self, patterns: Vec<Pattern>, since: u64) -> BoxFuture<'_, Vec<(Source, u64)>>;

    /// The batches for `pull`, or `None` if its source is not served here. The first comes at once, even if
    /// it is empty; it is the only one that is taken unless the pull follows. After one that reached the
    /// `end`, the next comes when there is more. If the stream ends, the reader asks again.
    fn open(&self, pull: Pull) -> BoxFuture<'_, Option<BoxStream<'static, Batch>>>;

    /// How far the clock that stamps the events of `source` is from this node's, if that is known.
    fn clock_offset(&self, source: Source) -> Option<ClockOffset>;
}

/// What members may do by a route.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Operations(pub u8);

impl Operations {
    /// Subscribe and replay.
    pub const EVENTS: Self = Self(1);
    /// Call.
    pub const CALLS: Self = Self(2);
    /// Send to a queue.
    pub const ENQUEUE: Self = Self(4);
    /// The gateway is cut off from the other realm, so it would allow more than it says.
    pub const DOWN: Self = Self(128);

    pub(crate) fn of(detail: &[u8]) -> Self {
        Self(detail.first().copied().unwrap_or(0))
    }

    /// Whether it has all of `other`.
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

/// One advert of a live gateway, which may be this node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RouteAdvert {
    /// The gateway.
    pub node: NodeId,
    /// See [`Port::advertise`].
    pub pattern: Pattern,
    /// What members may do with the names that match.
    pub operations: Operations,
    /// For other gateways.
    pub note: Bytes,
}

/// Keeps an advert in place.
pub struct Posted {
    advertised: Advertised,
    pattern: Pattern,
    detail: Bytes,
    port: Port,
}

impl Posted {
    /// Waits until the other nodes have it, as subscribing does.
    pub async fn confirmed(&self) -> Result<(), Error> {
        self.advertised.confirmed(&self.pattern, None)?.await.map(drop)
    }
}

impl Drop for Posted {
    fn drop(&mut self) {
        self.port.0.shared().set_route(self.port.0.id(), &self.pattern, &self.detail, false);
    }
}

/// The events that a gateway reads.
pub struct Tap {
    reader: Reader,
    _interest: Interest,
    port: Port,
}

/// What a [`Tap`] listens to: its place in this node's routing table, and its adverts to the others.
pub struct Interest {
    _held: (Listening, Vec<Advertised>),
}

impl Tap {
    /// Makes a tap of events that are not stored listen to `patterns` as well, for as long as the result
    /// is kept. An event that matches both the old patterns and the new comes once.
    pub fn also_listen(
        &self,
        patterns: Vec<Pattern>,
    ) -> impl Future<Output = Result<Interest, Error>> + use<> {
        let (port, mailbox) = (self.port.clone(), self.reader.mailbox.clone());
        async move { port.listen(patterns, false, Start::Now, &mailbox).await }
    }

    /// Keeps `interest` in place of the one that it had. What is queued stays.
    pub fn switch_to(&mut self, interest: Interest) {
        self._interest = interest;
    }

    /// The next event or gap, or `None` once the node has shut down. Doubles are not dropped.
    #[inline]
    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Item>> {
        self.reader.poll_next(cx)
    }

    /// Waits for one item, and takes up to `limit`. Empty once the node has shut down. Safe to cancel.
    pub async fn recv_many(&mut self, limit: usize) -> Vec<Item> {
        std::future::poll_fn(|cx| {
            let mut items = Vec::new();
            while items.len() < limit {
                match self.poll_next(cx) {
                    Poll::Ready(Some(item)) => items.push(item),
                    Poll::Pending if items.is_empty() => return Poll::Pending,
                    _ => break,
                }
            }
            Poll::Ready(items)
        })
        .await
    }
}

/// A cursor that is at `positions`, and at the oldest event of every other source.
pub fn cursor_at(positions: impl IntoIterator<Item = (Source, u64)>) -> Cursor {
    let positions =
        positions.into_iter().map(|(source, at)| (LogKey::new(&source.origin, source.epoch), at));
    Cursor { positions: positions.collect(), ..Cursor::default() }
}

/// A gateway's handle on one of its realms. Clones share it.
#[derive(Debug, Clone)]
pub struct Port(PubSub);

impl Port {
    /// Fails unless the node has the role `gateway` and storage, and is not strictly isolated.
    pub fn new(realm: &PubSub) -> Result<Self, Error> {
        let shared = realm.shared();
        let lack = match () {
            () if !shared.access.identity.claims().is_gateway() => {
                "a certificate with the role; issue one with `--role gateway`"
            }
            () if shared.access.isolation == Isolation::Strict => "`isolation: gateway`",
            () if shared.durable.storage.is_none() => "a data_dir",
            () => {
                return Ok(Self(
                    realm.acting(Actor::gateway(&shared.access, realm.realm().clone())),
                ));
            }
        };
        Err(Error::Config(format!("a gateway of realm {} needs {lack}", realm.realm())))
    }

    /// The port for what comes from `realm`, which the rules may select by.
    pub fn from_realm(&self, realm: &Realm) -> Self {
        Self(self.0.acting(Actor::gateway(&self.0.shared().access, realm.clone())))
    }

    /// The ordinary handle, acting as this does.
    pub fn realm(&self) -> &PubSub {
        &self.0
    }

    /// The realm's rules, which say whose tenant a topic is.
    pub fn rules(&self) -> Arc<mesh_auth::Rules> {
        self.0.shared().access.rules()
    }

    /// The timestamp that the realm would give an event now.
    pub fn now(&self) -> u64 {
        self.0.shared().local.clock.now()
    }

    /// The clock that the realm's retention goes by.
    pub fn clock(&self) -> mesh_log::Clock {
        self.0.shared().config.storage.log.clock.clone().unwrap_or_default()
    }

    /// The certificate of a member, present or departed.
    pub fn claims_of(&self, node: &NodeId) -> Option<mesh_identity::Claims> {
        self.0.shared().access.claims_of(node)
    }

    /// On a federation link: says whether to exchange anything with a partner's gateway. At first, not.
    pub fn approve(&self, node: NodeId, approved: bool) {
        let shared = self.0.shared();
        if shared.access.is_link && shared.access.approve(&node, approved) {
            shared.decisions_changed();
            shared.meet_again(node);
        }
    }

    /// Tries once to link to the node at `host:port`.
    pub async fn dial(&self, address: &str) -> Result<NodeId, mesh_link::LinkError> {
        self.0.shared().links.dial(address).await
    }

    /// Subscribes to the events that are `stored`, or else to those that are not.
    pub async fn tap(
        &self,
        patterns: Vec<Pattern>,
        stored: bool,
        start: Start,
    ) -> Result<Tap, Error> {
        let reader = self.0.shared().open_mailbox();
        let interest = self.listen(patterns, stored, start, &reader.mailbox).await?;
        Ok(Tap { reader, _interest: interest, port: self.clone() })
    }

    async fn listen(
        &self,
        patterns: Vec<Pattern>,
        stored: bool,
        start: Start,
        mailbox: &Arc<Mailbox>,
    ) -> Result<Interest, Error> {
        let shared = self.0.shared();
        let reading = Reading::Tap { actor: self.0.actor().clone(), stored };
        let now = if stored { shared.cursor_if_now(&start, &patterns).await } else { None };
        let listening =
            Listening::starting(shared, patterns.clone(), mailbox, reading, (start, now));
        let (mut adverts, mut confirmations) = (Vec::new(), Vec::new());
        for pattern in patterns {
            let advertised = Advertised::new(shared, Advert::subscription(pattern.clone()))?;
            confirmations
                .push(advertised.confirmed(&pattern, listening.begins_now().filter(|_| stored))?);
            adverts.push(advertised);
        }
        listening.find_history();
        join_all(confirmations).await.into_iter().try_for_each(|confirmed| confirmed.map(drop))?;
        Ok(Interest { _held: (listening, adverts) })
    }

    /// The sources with events that match and are stamped after `since`, and how far each goes, by what
    /// the nodes with storage say within a second.
    pub async fn sources(&self, patterns: &[Pattern], since: u64) -> Vec<(Source, u64)> {
        self.0.shared().find_sources(patterns, since).await
    }

    /// One batch from the best holder that [`sources`](Self::sources) or a tap has found, if one answers.
    pub async fn read(&self, pull: Pull) -> Option<Batch> {
        let mut batch = self.0.shared().read_known(pull).await?;
        batch.records.retain(|record| self.0.actor().allows(Action::Subscribe, &record.topic));
        Some(batch)
    }

    /// How far the clock that stamps the events of `source` is from this node's, if that is known.
    pub fn clock_offset(&self, source: Source) -> Option<ClockOffset> {
        self.0.shared().local.clock.skews.of(&source)
    }

    /// Whether the rules let this port bring in events on `topic`.
    pub fn may_publish(&self, topic: &Topic) -> Result<(), Error> {
        self.0.actor().check(Action::Publish, topic)
    }

    /// The same as a question, where a no is no denial.
    pub fn would_publish(&self, topic: &Topic) -> bool {
        self.0.actor().allows(Action::Publish, topic)
    }

    /// Lists among this realm's recent denials that the route to or from `other` stopped something on `name`.
    pub fn note_denial(
        &self,
        (party, other): (Party, &Realm),
        operation: &str,
        name: &Topic,
        reason: &str,
        count: u64,
    ) {
        let (who, wire) = (other.as_str(), name.as_str());
        let attempt = Attempt { party, who, tenant: None, action: operation, wire };
        self.0.shared().access.recent.note(&attempt, "gateway", count, || {
            format!("the gateway's policy does not let it cross ({reason})")
        });
    }

    /// Whether any subscriber wants `topic`, here or elsewhere.
    pub async fn is_wanted(&self, topic: &Topic) -> Result<bool, Error> {
        let shared = self.0.shared();
        shared.ensure_route(topic).await?;
        let table = shared.local.table.read();
        Ok(table
            .cached(topic.as_str())
            .is_none_or(|route| !route.peers.is_empty() || !route.mailboxes.is_empty()))
    }

    /// Publishes at QoS 0.
    #[inline]
    pub async fn publish(
        &self,
        topic: &Topic,
        headers: &Headers,
        payload: &Bytes,
    ) -> Result<(), Error> {
        self.0
            .shared()
            .publish(self.0.actor(), topic.as_str(), headers, payload, false)
            .await
            .map(drop)
    }

    /// Sets what answers for derived sources. It is dropped when the node shuts down.
    pub fn export(&self, exports: Option<Arc<dyn Exports>>) {
        let earlier = std::mem::replace(&mut *self.0.shared().crossings.exports.lock(), exports);
        drop(earlier);
        self.0.shared().announce_exports();
    }

    /// Sets what tells a trace, for each route from this realm, whether a topic would cross, and why.
    pub fn explain_with<F>(&self, explain: impl Fn(Topic) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Vec<(bool, String)>> + Send + 'static,
    {
        *self.0.shared().crossings.explainer.lock() =
            Some(Arc::new(move |topic| Box::pin(explain(topic))));
    }

    /// Tells the nodes that want any of `topics` that the derived `source` now goes to `through`.
    pub async fn announce(
        &self,
        source: Source,
        through: u64,
        topics: impl IntoIterator<Item = &Topic>,
    ) -> Result<(), Error> {
        let (shared, mut distinct) = (self.0.shared(), foldhash::HashSet::default());
        distinct.extend(topics);
        for topic in &distinct {
            shared.ensure_route(topic).await?;
        }
        shared.announce_derived(source, through, distinct.into_iter());
        Ok(())
    }

    /// Says that members may do `operations` with the names that match `pattern`. They are told that there
    /// is no route to a realm unless some pattern is of that realm. What is only for gateways goes under
    /// the pattern `$realm`, in a `note` of up to 500 bytes that every member can read.
    pub fn advertise(
        &self,
        pattern: Pattern,
        operations: Operations,
        note: &[u8],
    ) -> Result<Posted, Error> {
        if note.len() > 500 {
            return Err(Error::Invalid("a route's note can take at most 500 bytes"));
        }
        let (shared, detail) = (self.0.shared(), Bytes::from([&[operations.0], note].concat()));
        let advertised = Advertised::new(shared, Advert::route(pattern.clone(), detail.clone()))?;
        shared.set_route(shared.id, &pattern, &detail, true);
        Ok(Posted { advertised, pattern, detail, port: self.clone() })
    }

    /// The live gateways' adverts. In DHT mode, call it at least every 15 minutes to hear of new gateways.
    pub async fn routes(&self) -> Result<Vec<RouteAdvert>, Error> {
        self.0.shared().know_routes().await?;
        let advert = |(node, pattern, detail): &crate::crossing::Advertised| RouteAdvert {
            node: *node,
            pattern: pattern.clone(),
            operations: Operations::of(detail),
            note: detail.slice(detail.len().min(1)..),
        };
        Ok(self.0.shared().crossings.routes.borrow().keys().map(advert).collect())
    }

    /// Tells when [`routes`](Self::routes) or [`queues`](Self::queues) may have changed.
    pub fn changes(&self) -> Changes {
        let shared = self.0.shared();
        Changes(shared.crossings.routes.subscribe(), shared.calls.queues.subscribe())
    }

    /// The queues that can be reached from this realm, and the nodes that take their calls.
    pub async fn queues(&self) -> Result<Vec<(Topic, NodeId)>, Error> {
        self.0.shared().queues(true).await
    }

    /// Takes the calls to procedures, or to queues.
    pub async fn serve(&self, pattern: Pattern) -> Result<Provider, Error> {
        Provider::register(self.0.clone(), pattern).await
    }

    /// Calls a procedure, or sends to a queue.
    pub fn call(&self, name: Topic, payload: Bytes) -> Call {
        let sends = (resource_of(Action::Call, name.as_str()) == Resource::Queue)
            .then_some(Action::Publish);
        Call::to(self.0.clone(), Ok(name), sends, payload)
    }
}

/// See [`Port::changes`].
#[derive(Debug)]
pub struct Changes(
    watch::Receiver<std::collections::BTreeMap<crate::crossing::Advertised, usize>>,
    watch::Receiver<crate::calls::Queues>,
);

impl Changes {
    /// Waits for one since the last call. Safe to cancel.
    pub async fn next(&mut self) {
        tokio::select! {
            Ok(()) = self.0.changed() => {}
            Ok(()) = self.1.changed() => {}
            else => std::future::pending().await,
        }
    }
}

impl fmt::Debug for Posted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Posted").field(&self.pattern).finish()
    }
}

impl fmt::Debug for Interest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Interest").finish_non_exhaustive()
    }
}

impl fmt::Debug for Tap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tap").finish_non_exhaustive()
    }
}
