//! One of a gateway's realms, as the gateway uses it.
//!
//! All names here are [wire names](mesh_wire::scoped), so a name may be another realm's, or a queue's. The realm's
//! rules apply throughout. What the gateway reads is checked as for this node, and what it brings in is checked as
//! for a gateway of the realm that it [comes from](RealmHandle::acting_for).
//!
//! Live events are published as this node's own. Stored events are served as the log of a
//! [derived](mesh_wire::NodeId::derived) origin. A reader takes each such log from one gateway, which it chooses by a
//! hash, and can go on at another gateway from the sequence that it has reached.

use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use mesh_auth::Action;
use mesh_event::delivery::Item;
use mesh_log::Source;
use mesh_pubsub::{Call, Error, Isolation, Provider, PubSub, Start};
use mesh_realm::access::Party;
use mesh_realm::clock::ClockOffset;
use mesh_realm::{Advert, AdvertGuard, Operations, RouteAdvert, RouteGuard};
use mesh_router::{Listener, ListenerGuard, ListenerKind, Mailbox, MailboxReceiver, Missed};
use mesh_store::{Batch, Exports, LateRange, LateRanges, LostEnd, Pull};
use mesh_wire::{Headers, NodeId, Pattern, Realm, Topic};
use tokio::sync::watch;

/// The events that a gateway reads.
#[derive(Debug)]
pub(crate) struct EventReader {
    reader: MailboxReceiver,
    _interest: ReaderPatterns,
    handle: RealmHandle,
}

/// Keeps the patterns of a [`EventReader`] in this node's routing table, and advertised to the other nodes.
#[derive(Debug)]
pub(crate) struct ReaderPatterns {
    _held: (ListenerGuard, Vec<AdvertGuard>),
}

impl EventReader {
    /// Makes a reader of live events listen to `patterns` as well, for as long as the result
    /// is kept. An event that matches both the old patterns and the new comes once.
    pub(crate) fn also_listen(
        &self,
        patterns: Vec<Pattern>,
    ) -> impl Future<Output = Result<ReaderPatterns, Error>> + use<> {
        let (handle, mailbox) = (self.handle.clone(), self.reader.mailbox().clone());
        async move { handle.listen(patterns, false, Start::Now, &mailbox).await }
    }

    /// Keeps `interest` in place of the one that it had. What is queued stays.
    pub(crate) fn switch_to(&mut self, interest: ReaderPatterns) {
        self._interest = interest;
    }

    /// The next event or gap, or `None` once the node has shut down. Duplicates are not dropped.
    #[inline]
    pub(crate) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Item>> {
        self.reader.poll_next(cx)
    }

    /// Waits for one item, and takes up to `limit`. Empty once the node has shut down. Safe to cancel.
    pub(crate) async fn recv_many(&mut self, limit: usize) -> Vec<Item> {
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
pub(crate) struct RealmHandle(PubSub);

impl RealmHandle {
    /// Fails unless the node has the role `gateway` and storage, and is not strictly isolated.
    pub(crate) fn new(realm: &PubSub) -> Result<Self, Error> {
        let lack = match () {
            () if !realm.handle().context().identity().claims().is_gateway() => {
                "a certificate with the role; issue one with `--role gateway`"
            }
            () if realm.handle().context().access().isolation() == Isolation::Strict => {
                "`isolation: gateway`"
            }
            () if realm.store().own_log().is_none() => "a data_dir",
            () => return Ok(Self(realm.as_gateway(realm.realm().clone()))),
        };
        Err(Error::Config(format!("a gateway of realm {} needs {lack}", realm.realm())))
    }

    /// A handle for what comes from `realm`. The rules may select by that realm.
    pub(crate) fn acting_for(&self, realm: &Realm) -> Self {
        Self(self.0.as_gateway(realm.clone()))
    }

    /// The ordinary handle, which acts as this gateway too.
    pub(crate) fn realm(&self) -> &PubSub {
        &self.0
    }

    /// The realm's rules, which say whose tenant a topic is.
    pub(crate) fn rules(&self) -> Arc<mesh_auth::Rules> {
        self.0.handle().context().access().rules()
    }

    /// The timestamp that the realm would give an event now.
    pub(crate) fn now(&self) -> u64 {
        self.0.handle().context().clock().now()
    }

    /// The clock that the realm's retention goes by.
    pub(crate) fn clock(&self) -> mesh_log::Clock {
        self.0.store().config().log.clock.clone().unwrap_or_default()
    }

    /// The certificate of a member, present or departed.
    pub(crate) fn claims_of(&self, node: &NodeId) -> Option<mesh_identity::Claims> {
        self.0.handle().context().access().claims_of(node)
    }

    /// On a federation link, says whether to exchange anything with a partner's gateway. At first none is approved.
    pub(crate) fn approve(&self, node: NodeId, approved: bool) {
        if self.0.handle().context().approve_partner(node, approved) {
            self.0.store().resync_with(node);
        }
    }

    /// Tries once to link to the node at `host:port`.
    pub(crate) async fn dial(&self, address: &str) -> Result<NodeId, mesh_link::LinkError> {
        self.0.handle().context().links().dial(address).await
    }

    /// Subscribes to the events that are `stored`, or else to those that are not.
    pub(crate) async fn subscribe(
        &self,
        patterns: Vec<Pattern>,
        stored: bool,
        start: Start,
    ) -> Result<EventReader, Error> {
        let reader = self.0.router().open_mailbox();
        let interest = self.listen(patterns, stored, start, reader.mailbox()).await?;
        Ok(EventReader { reader, _interest: interest, handle: self.clone() })
    }

    async fn listen(
        &self,
        patterns: Vec<Pattern>,
        stored: bool,
        start: Start,
        mailbox: &Arc<Mailbox>,
    ) -> Result<ReaderPatterns, Error> {
        let store = self.0.store();
        let kind = ListenerKind::Gateway { actor: self.0.handle().actor().clone(), stored };
        let now = if stored { store.cursor_if_now(&start, &patterns).await } else { None };
        let listening =
            store.listen(Listener::new(patterns.clone(), mailbox.clone(), kind), start, now);
        let (mut adverts, mut confirmations) = (Vec::new(), Vec::new());
        for pattern in patterns {
            let advert = self.0.handle().context().advertise(Advert::subscription(pattern))?;
            confirmations.push(
                advert.confirmed_since(listening.listener().begins_now().filter(|_| stored))?,
            );
            adverts.push(advert);
        }
        store.replay(&listening);
        join_all(confirmations).await.into_iter().try_for_each(|confirmed| confirmed.map(drop))?;
        Ok(ReaderPatterns { _held: (listening, adverts) })
    }

    /// The sources with events that match and are stamped after `since`, and how far each goes, by what
    /// the nodes with storage say within a second.
    pub(crate) async fn sources(&self, patterns: &[Pattern], since: u64) -> Vec<(Source, u64)> {
        self.0.store().find_sources(patterns, since).await
    }

    /// The logs whose origins are gone, and whose last events for `patterns` no copy has.
    pub(crate) async fn lost_ends(&self, patterns: &[Pattern]) -> Vec<LostEnd> {
        let ends = patterns.iter().map(|pattern| self.0.store().find_lost_ends(pattern, None));
        let ends: Vec<_> = stream::iter(ends.collect::<Vec<_>>()).buffered(8).collect().await;
        ends.into_iter().flatten().collect()
    }

    /// See [`mesh_store::Store::late_ranges`].
    pub(crate) fn late_ranges(&self) -> LateRanges {
        self.0.store().late_ranges()
    }

    /// See [`mesh_store::Store::announce_late`].
    pub(crate) fn announce_late(&self, derived: Source, range: LateRange, topics: Vec<Pattern>) {
        self.0.store().announce_late(derived, range, topics);
    }

    /// Has the realm's subscribers ask again how far the derived sources go.
    pub(crate) fn announce_exports(&self) {
        self.0.store().announce_exports();
    }

    /// One batch from the best holder that [`sources`](Self::sources) or a reader has found, if one answers.
    pub(crate) async fn read(&self, pull: Pull) -> Option<Batch> {
        let mut batch = self.0.store().read_known(pull).await?;
        batch
            .records
            .retain(|record| self.0.handle().actor().allows(Action::Subscribe, &record.topic));
        Some(batch)
    }

    /// How far the clock that stamps the events of `source` is from this node's, if that is known.
    pub(crate) fn clock_offset(&self, source: Source) -> Option<ClockOffset> {
        self.0.handle().context().clock().skews().of(&source)
    }

    /// Fails unless the rules let this gateway bring in events on `topic`.
    pub(crate) fn may_publish(&self, topic: &Topic) -> Result<(), Error> {
        self.0.handle().actor().check(Action::Publish, topic)
    }

    /// Like [`may_publish`](Self::may_publish), but a refusal is not counted or listed as a denial.
    pub(crate) fn would_publish(&self, topic: &Topic) -> bool {
        self.0.handle().actor().allows(Action::Publish, topic)
    }

    /// Lists among this realm's recent denials that the route to or from `other` stopped something on `name`.
    pub(crate) fn note_denial(
        &self,
        (party, other): (Party, &Realm),
        operation: &str,
        name: &Topic,
        reason: &str,
        count: u64,
    ) {
        self.0.handle().context().access().record_route_denial(
            (party, other),
            operation,
            name,
            reason,
            count,
        );
    }

    /// Whether any subscriber wants `topic`, here or elsewhere.
    pub(crate) async fn is_wanted(&self, topic: &Topic) -> Result<bool, Error> {
        self.0.router().is_wanted(topic).await
    }

    /// See [`mesh_router::Router::report_missed`].
    pub(crate) async fn report_missed(&self, missed: Missed) {
        self.0.router().report_missed(missed).await;
    }

    /// See [`mesh_router::Router::missed_notices`].
    pub(crate) fn missed_notices(&self) -> tokio::sync::broadcast::Receiver<Arc<Missed>> {
        self.0.router().missed_notices()
    }

    /// Publishes at QoS 0.
    #[inline]
    pub(crate) async fn publish(
        &self,
        topic: &Topic,
        headers: &Headers,
        payload: &Bytes,
    ) -> Result<(), Error> {
        self.0
            .router()
            .publish(self.0.handle().actor(), topic.as_str(), headers, payload)
            .await
            .map(drop)
    }

    /// Sets what answers for derived sources. It is dropped when the node shuts down.
    pub(crate) fn export(&self, exports: Option<Arc<dyn Exports>>) {
        self.0.store().set_exports(exports);
    }

    /// Sets the function that tells a trace, for each route from this realm, whether a topic would cross, and why.
    pub(crate) fn explain_with<F>(&self, explain: impl Fn(Topic) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Vec<(bool, String)>> + Send + 'static,
    {
        self.0.tracer().explain_with(explain);
    }

    /// Tells the nodes that want any of `topics` that the derived `source` now goes to `through`.
    pub(crate) async fn announce(
        &self,
        source: Source,
        through: u64,
        topics: impl IntoIterator<Item = &Topic>,
    ) -> Result<(), Error> {
        let mut distinct = mesh_rt::HashSet::default();
        distinct.extend(topics);
        for topic in &distinct {
            self.0.router().ensure_route(topic).await?;
        }
        self.0.store().announce_derived(source, through, distinct.into_iter());
        Ok(())
    }

    /// See [`mesh_realm::Handle::advertise_route`].
    pub(crate) fn advertise(
        &self,
        pattern: Pattern,
        operations: Operations,
        note: &[u8],
    ) -> Result<RouteGuard, Error> {
        self.0.handle().advertise_route(pattern, operations, note)
    }

    /// The live gateways' adverts. In DHT mode, call it at least every 15 minutes to hear of new gateways.
    pub(crate) async fn routes(&self) -> Result<Vec<RouteAdvert>, Error> {
        self.0.handle().context().watch_routes().await?;
        Ok(self.0.handle().context().gateways().current().iter().cloned().collect())
    }

    /// Tells when [`routes`](Self::routes) or [`queues`](Self::queues) may have changed.
    pub(crate) fn changes(&self) -> Changes {
        Changes(self.0.handle().context().gateways().watch(), self.0.rpc().queue_changes())
    }

    /// The queues that can be reached from this realm, and the nodes that take their calls.
    pub(crate) async fn queues(&self) -> Result<Vec<(Topic, NodeId)>, Error> {
        self.0.rpc().queues(true).await
    }

    /// Takes the calls to procedures, or to queues.
    pub(crate) async fn serve(&self, pattern: Pattern) -> Result<Provider, Error> {
        self.0.rpc().serve_wire(self.0.handle(), pattern).await
    }

    /// Calls a procedure, or sends to a queue.
    pub(crate) fn call(&self, name: Topic, payload: Bytes) -> Call {
        self.0.rpc().call_wire(self.0.handle(), name, payload)
    }
}

/// See [`RealmHandle::changes`].
#[derive(Debug)]
pub(crate) struct Changes(watch::Receiver<mesh_realm::Routes>, mesh_rpc::QueueChanges);

impl Changes {
    /// Waits until there has been a change since the last call. Safe to cancel.
    pub(crate) async fn next(&mut self) {
        tokio::select! {
            Ok(()) = self.0.changed() => {}
            () = self.1.changed() => {}
        }
    }
}
