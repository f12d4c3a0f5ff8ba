//! The way of an event from a publisher to the queues of its subscribers and links.

use std::iter::once;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use mesh_link::OutgoingEvent;
use mesh_telemetry::{Step, span};
use mesh_wire::{Headers, Topic};

use crate::router::Router;
use crate::table::Route;
use mesh_auth::Action;
use mesh_event::delivery::EventSubject;
use mesh_event::{Event, EventId, Receipt};
use mesh_realm::Error;
use mesh_realm::access::Actor;

/// 1,024 payloads of this size, which is what a turn then publishes, still leave room in a queue.
const SMALL: usize = 256;

/// Whether an event has yet to be counted against its tenant's quotas.
#[derive(Clone, Copy)]
enum Charge {
    Due,
    Paid,
}

/// An event that has its number and time.
struct Stamped<'a> {
    sequence: u64,
    timestamp: u64,
    headers: &'a Headers,
    payload: &'a Bytes,
}

impl Stamped<'_> {
    #[inline]
    fn outgoing<'a>(&'a self, route: &'a Route) -> OutgoingEvent<'a> {
        OutgoingEvent::new(
            &route.subject.wire,
            self.sequence,
            self.timestamp,
            self.headers,
            self.payload,
        )
    }

    #[inline]
    fn event(&self, route: &Route) -> Event {
        Event::new(
            route.subject.clone(),
            self.sequence,
            self.timestamp,
            self.headers.clone(),
            self.payload.clone(),
        )
    }

    /// Offers the event to the route's peers, then its mailboxes, until one is full. Returns how
    /// many took it.
    #[inline]
    fn offer(&self, route: &Route) -> usize {
        let outgoing = self.outgoing(route);
        let sent = route.peers.iter().take_while(|peer| peer.try_send(&outgoing)).count();
        if sent < route.peers.len() {
            return sent;
        }
        let queued = route.mailboxes.iter();
        sent + queued
            .take_while(|mailbox| mailbox.try_push(1, || once(self.event(route))).is_ok())
            .count()
    }

    /// Gives the event to all but the first `done` of the route, waiting for room.
    async fn finish(&self, route: &Route, done: usize) {
        for peer in route.peers.iter().skip(done) {
            peer.send(&self.outgoing(route)).await;
        }
        for mailbox in route.mailboxes.iter().skip(done.saturating_sub(route.peers.len())) {
            mailbox.push(&mut vec![self.event(route)]).await;
        }
    }
}

impl Router {
    /// The span of publishing `message`, if it carries a trace.
    #[inline]
    pub fn publish_span(&self, message: &mesh_event::Message) -> Option<Box<tracing::Span>> {
        span(Step::Publish, &message.headers, self.context.realm(), &message.topic)
    }

    /// Signs `message`, if it asks for that and `actor` may publish it.
    #[inline]
    pub fn sign(&self, actor: &Actor, message: &mut mesh_event::Message) -> Result<(), Error> {
        if std::mem::take(&mut message.sign) {
            actor.check(Action::Publish, &message.topic)?;
            let (notary, mesh_event::Message { topic, headers, payload, .. }) =
                (self.context.identity().notary(), message);
            *headers =
                mesh_signature::sign(&*notary, self.context.realm(), topic, headers, payload)?;
        }
        Ok(())
    }

    /// Publishes a live event (QoS 0), and charges it to the quotas of the actor's tenant. If the topic's route is
    /// cached and its queues have room, this neither allocates nor waits.
    #[inline]
    pub fn publish(
        &self,
        actor: &Actor,
        topic: &str,
        headers: &Headers,
        payload: &Bytes,
    ) -> impl Future<Output = Result<Receipt, Error>> {
        self.send(actor, topic, headers, payload, Charge::Due)
    }

    /// Like [`publish`](Self::publish), for an event that the caller has already [charged](Actor::charge_all).
    #[inline]
    pub fn publish_prepaid(
        &self,
        actor: &Actor,
        topic: &str,
        headers: &Headers,
        payload: &Bytes,
    ) -> impl Future<Output = Result<Receipt, Error>> {
        self.send(actor, topic, headers, payload, Charge::Paid)
    }

    async fn send(
        &self,
        actor: &Actor,
        topic: &str,
        headers: &Headers,
        payload: &Bytes,
        charge: Charge,
    ) -> Result<Receipt, Error> {
        self.context.check_size(payload)?;
        let charge = |topic: &Topic| match charge {
            Charge::Due => actor.charge(Some(topic), payload.len()),
            Charge::Paid => Ok(()),
        };
        let stamp = || Stamped {
            sequence: self.published.fetch_add(1, Relaxed) + 1,
            timestamp: self.local.clock.now(),
            headers,
            payload,
        };
        let offered = self.table().cached(topic).map(|route| {
            actor.check_publish(&route.guard, &route.subject.wire)?;
            charge(&route.subject.wire)?;
            let event = stamp();
            let done = event.offer(route);
            let rest = done < route.peers.len() + route.mailboxes.len();
            Ok::<_, Error>((event, rest.then(|| (route.clone(), done))))
        });
        // The slow paths are boxed, to keep this future small for the fast one.
        let (event, rest) = match offered {
            Some(offered) => offered?,
            None => {
                let topic = Topic::new(topic)?;
                actor.check(Action::Publish, &topic)?;
                let route = Box::pin(self.route(topic)).await?;
                charge(&route.subject.wire)?;
                (stamp(), Some((route, 0)))
            }
        };
        if let Some((route, done)) = rest {
            Box::pin(event.finish(&route, done)).await;
        }
        // A publisher in a loop must let the tasks that carry its events run. With small events it
        // does so less often, so that each turn fills a write.
        if payload.len() > SMALL || event.sequence.is_multiple_of(8) {
            tokio::task::coop::consume_budget().await;
        }
        let id = EventId::new(self.context.id(), self.epoch, event.sequence);
        Ok(Receipt::new(id, event.timestamp, None, false, false))
    }

    /// Makes sure that the subscribers of `topic` are known, and that the node is not closed.
    pub async fn ensure_route(&self, topic: &Topic) -> Result<(), Error> {
        if self.table().cached(topic.as_str()).is_none() {
            Box::pin(self.route(topic.clone())).await?;
        }
        Ok(())
    }

    /// Whether any subscriber wants the live events of `topic`, here or on another node.
    pub async fn is_wanted(&self, topic: &Topic) -> Result<bool, Error> {
        self.ensure_route(topic).await?;
        let table = self.table();
        let route = table.cached(topic.as_str());
        Ok(route.is_none_or(|route| !route.peers.is_empty() || !route.mailboxes.is_empty()))
    }

    /// Finds the route of `topic`. In DHT mode, a prefix that is new here takes a look-up.
    async fn route(&self, topic: Topic) -> Result<Arc<Route>, Error> {
        let context = &self.context;
        loop {
            context.watch_topic(&topic).await?;
            let mut table = self.local.table.write();
            if table.closed {
                return Err(Error::Closed);
            }
            // A sweep may have dropped the watch since. One that comes after this check also drops the route.
            if context.is_watching(&topic) {
                let subject = EventSubject::new(context.realm(), topic, context.id(), self.epoch);
                return Ok(table.resolve(subject, context.links(), context.access()));
            }
        }
    }
}
