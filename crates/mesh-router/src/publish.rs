//! Puts a published event in the queues of its links and subscribers.

use std::iter::once;

use bytes::Bytes;
use mesh_event::Event;
use mesh_link::OutgoingEvent;
use mesh_wire::Headers;

use crate::table::Route;

/// An event that has its number and time.
pub(crate) struct StampedEvent<'a> {
    pub(crate) sequence: u64,
    pub(crate) timestamp: u64,
    pub(crate) headers: &'a Headers,
    pub(crate) payload: &'a Bytes,
}

impl StampedEvent<'_> {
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
    pub(crate) fn offer(&self, route: &Route) -> usize {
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
    pub(crate) async fn finish(&self, route: &Route, done: usize) {
        for peer in route.peers.iter().skip(done) {
            peer.send(&self.outgoing(route)).await;
        }
        for mailbox in route.mailboxes.iter().skip(done.saturating_sub(route.peers.len())) {
            mailbox.push(&mut vec![self.event(route)]).await;
        }
    }
}
