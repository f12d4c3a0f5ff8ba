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
use futures_util::future::join_all;
use mesh_auth::Action;
use mesh_event::delivery::Item;
use mesh_log::Source;
use mesh_realm::access::Party;
pub use mesh_realm::clock::ClockOffset;
use mesh_realm::{Advert, AdvertGuard};
pub use mesh_realm::{Operations, RouteAdvert, RouteGuard as Posted};
use mesh_router::{Listener, ListenerGuard, ListenerKind, Mailbox, MailboxReceiver};
pub use mesh_store::{
    Allowance, Batch, Copies, Exports, Hole, Loss, Pull, Want, cursor_at, record_of, restamp,
};
use mesh_wire::{Headers, NodeId, Pattern, Realm, Topic};
use tokio::sync::watch;

use crate::{Call, Error, Isolation, Provider, PubSub, Start};

/// The tenants that share the node's disk in `realm`.
pub fn tenants(realm: &PubSub) -> mesh_log::Tenants {
    realm.store().config().log.tenants.clone()
}

/// Has queues count against tenants' quotas. `bytes` gives what they hold under a prefix.
pub fn count_queues(realm: &PubSub, bytes: impl Fn(&Topic) -> u64 + Send + Sync + 'static) {
    realm.store().count_queues(bytes);
}

/// `None` if the queue `name` is under no quota of bytes.
pub async fn allowance(realm: &PubSub, name: &Topic) -> Option<Allowance> {
    realm.store().allowance(name).await
}

/// The events that a gateway reads.
pub struct Tap {
    reader: MailboxReceiver,
    _interest: Interest,
    port: Port,
}

/// What a [`Tap`] listens to: its place in this node's routing table, and its adverts to the others.
pub struct Interest {
    _held: (ListenerGuard, Vec<AdvertGuard>),
}

impl Tap {
    /// Makes a tap of events that are not stored listen to `patterns` as well, for as long as the result
    /// is kept. An event that matches both the old patterns and the new comes once.
    pub fn also_listen(
        &self,
        patterns: Vec<Pattern>,
    ) -> impl Future<Output = Result<Interest, Error>> + use<> {
        let (port, mailbox) = (self.port.clone(), self.reader.mailbox().clone());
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

/// A gateway's handle on one of its realms. Clones share it.
#[derive(Debug, Clone)]
pub struct Port(PubSub);

impl Port {
    /// Fails unless the node has the role `gateway` and storage, and is not strictly isolated.
    pub fn new(realm: &PubSub) -> Result<Self, Error> {
        let lack = match () {
            () if !realm.context().identity().claims().is_gateway() => {
                "a certificate with the role; issue one with `--role gateway`"
            }
            () if realm.context().access().isolation() == Isolation::Strict => {
                "`isolation: gateway`"
            }
            () if realm.store().own_log().is_none() => "a data_dir",
            () => return Ok(Self(realm.as_gateway(realm.realm().clone()))),
        };
        Err(Error::Config(format!("a gateway of realm {} needs {lack}", realm.realm())))
    }

    /// The port for what comes from `realm`, which the rules may select by.
    pub fn from_realm(&self, realm: &Realm) -> Self {
        Self(self.0.as_gateway(realm.clone()))
    }

    /// The ordinary handle, acting as this does.
    pub fn realm(&self) -> &PubSub {
        &self.0
    }

    /// The realm's rules, which say whose tenant a topic is.
    pub fn rules(&self) -> Arc<mesh_auth::Rules> {
        self.0.context().access().rules()
    }

    /// The timestamp that the realm would give an event now.
    pub fn now(&self) -> u64 {
        self.0.context().clock().now()
    }

    /// The clock that the realm's retention goes by.
    pub fn clock(&self) -> mesh_log::Clock {
        self.0.store().config().log.clock.clone().unwrap_or_default()
    }

    /// The certificate of a member, present or departed.
    pub fn claims_of(&self, node: &NodeId) -> Option<mesh_identity::Claims> {
        self.0.context().access().claims_of(node)
    }

    /// On a federation link: says whether to exchange anything with a partner's gateway. At first, not.
    pub fn approve(&self, node: NodeId, approved: bool) {
        if self.0.context().approve_partner(node, approved) {
            self.0.store().meet_again(node);
        }
    }

    /// Tries once to link to the node at `host:port`.
    pub async fn dial(&self, address: &str) -> Result<NodeId, mesh_link::LinkError> {
        self.0.context().links().dial(address).await
    }

    /// Subscribes to the events that are `stored`, or else to those that are not.
    pub async fn tap(
        &self,
        patterns: Vec<Pattern>,
        stored: bool,
        start: Start,
    ) -> Result<Tap, Error> {
        let reader = self.0.router().open_mailbox();
        let interest = self.listen(patterns, stored, start, reader.mailbox()).await?;
        Ok(Tap { reader, _interest: interest, port: self.clone() })
    }

    async fn listen(
        &self,
        patterns: Vec<Pattern>,
        stored: bool,
        start: Start,
        mailbox: &Arc<Mailbox>,
    ) -> Result<Interest, Error> {
        let store = self.0.store();
        let kind = ListenerKind::Gateway { actor: self.0.actor().clone(), stored };
        let now = if stored { store.cursor_if_now(&start, &patterns).await } else { None };
        let listening =
            store.listen(Listener::new(patterns.clone(), mailbox.clone(), kind), start, now);
        let (mut adverts, mut confirmations) = (Vec::new(), Vec::new());
        for pattern in patterns {
            let advert = self.0.context().advertise(Advert::subscription(pattern))?;
            confirmations.push(
                advert.confirmed_since(listening.listener().begins_now().filter(|_| stored))?,
            );
            adverts.push(advert);
        }
        store.replay(&listening);
        join_all(confirmations).await.into_iter().try_for_each(|confirmed| confirmed.map(drop))?;
        Ok(Interest { _held: (listening, adverts) })
    }

    /// The sources with events that match and are stamped after `since`, and how far each goes, by what
    /// the nodes with storage say within a second.
    pub async fn sources(&self, patterns: &[Pattern], since: u64) -> Vec<(Source, u64)> {
        self.0.store().find_sources(patterns, since).await
    }

    /// One batch from the best holder that [`sources`](Self::sources) or a tap has found, if one answers.
    pub async fn read(&self, pull: Pull) -> Option<Batch> {
        let mut batch = self.0.store().read_known(pull).await?;
        batch.records.retain(|record| self.0.actor().allows(Action::Subscribe, &record.topic));
        Some(batch)
    }

    /// How far the clock that stamps the events of `source` is from this node's, if that is known.
    pub fn clock_offset(&self, source: Source) -> Option<ClockOffset> {
        self.0.context().clock().skews().of(&source)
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
        self.0.context().access().record_route_denial(
            (party, other),
            operation,
            name,
            reason,
            count,
        );
    }

    /// Whether any subscriber wants `topic`, here or elsewhere.
    pub async fn is_wanted(&self, topic: &Topic) -> Result<bool, Error> {
        self.0.router().is_wanted(topic).await
    }

    /// Publishes at QoS 0.
    #[inline]
    pub async fn publish(
        &self,
        topic: &Topic,
        headers: &Headers,
        payload: &Bytes,
    ) -> Result<(), Error> {
        self.0.router().publish(self.0.actor(), topic.as_str(), headers, payload).await.map(drop)
    }

    /// Sets what answers for derived sources. It is dropped when the node shuts down.
    pub fn export(&self, exports: Option<Arc<dyn Exports>>) {
        self.0.store().set_exports(exports);
    }

    /// Sets what tells a trace, for each route from this realm, whether a topic would cross, and why.
    pub fn explain_with<F>(&self, explain: impl Fn(Topic) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Vec<(bool, String)>> + Send + 'static,
    {
        self.0.tracer().explain_with(explain);
    }

    /// Tells the nodes that want any of `topics` that the derived `source` now goes to `through`.
    pub async fn announce(
        &self,
        source: Source,
        through: u64,
        topics: impl IntoIterator<Item = &Topic>,
    ) -> Result<(), Error> {
        let mut distinct = foldhash::HashSet::default();
        distinct.extend(topics);
        for topic in &distinct {
            self.0.router().ensure_route(topic).await?;
        }
        self.0.store().announce_derived(source, through, distinct.into_iter());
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
        self.0.handle().advertise_route(pattern, operations, note)
    }

    /// The live gateways' adverts. In DHT mode, call it at least every 15 minutes to hear of new gateways.
    pub async fn routes(&self) -> Result<Vec<RouteAdvert>, Error> {
        self.0.context().watch_routes().await?;
        Ok(self.0.context().gateways().current().iter().cloned().collect())
    }

    /// Tells when [`routes`](Self::routes) or [`queues`](Self::queues) may have changed.
    pub fn changes(&self) -> Changes {
        Changes(self.0.context().gateways().watch(), self.0.rpc().queue_changes())
    }

    /// The queues that can be reached from this realm, and the nodes that take their calls.
    pub async fn queues(&self) -> Result<Vec<(Topic, NodeId)>, Error> {
        self.0.rpc().queues(true).await
    }

    /// Takes the calls to procedures, or to queues.
    pub async fn serve(&self, pattern: Pattern) -> Result<Provider, Error> {
        self.0.rpc().serve_wire(self.0.handle(), pattern).await
    }

    /// Calls a procedure, or sends to a queue.
    pub fn call(&self, name: Topic, payload: Bytes) -> Call {
        self.0.rpc().call_wire(self.0.handle(), name, payload)
    }
}

/// See [`Port::changes`].
#[derive(Debug)]
pub struct Changes(watch::Receiver<mesh_realm::Routes>, mesh_rpc::QueueChanges);

impl Changes {
    /// Waits for one since the last call. Safe to cancel.
    pub async fn next(&mut self) {
        tokio::select! {
            Ok(()) = self.0.changed() => {}
            () = self.1.changed() => {}
        }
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
