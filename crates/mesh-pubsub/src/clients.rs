//! The subscriptions of remote clients, which outlive the connections that read them.

use std::collections::BTreeMap;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use foldhash::HashMap;
use futures_core::Stream;
use futures_util::future::join_all;
use mesh_wire::{Pattern, Topic};
use tokio::time::Instant;

use crate::handle::Shared;
use crate::mailbox::{Mailbox, Reader};
use crate::subscription::{Advertised, Listening};
use crate::table::Filter;
use crate::{Confirmation, Error, Event, Gap, PubSub, Start};

/// One of a [`Client`]'s subscriptions.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClientSubscription {
    /// Names it among the client's own.
    pub id: String,
    /// What was subscribed to.
    pub pattern: Pattern,
}

struct Entry {
    pattern: Pattern,
    filter: Filter,
    _advertised: Advertised,
}

/// One mailbox, which takes the events of all of a client's subscriptions.
struct Feed {
    mailbox: Arc<Mailbox>,
    listening: HashMap<String, Listening>,
}

/// There is a feed for each open stream, or else one that is parked and waits for a stream.
struct Session {
    entries: BTreeMap<String, Entry>,
    feeds: Vec<Feed>,
    parked: Option<(Reader, Instant)>,
}

#[derive(Default)]
pub(crate) struct Sessions(HashMap<String, Session>);

impl Sessions {
    fn open(&mut self, shared: &Shared, name: &str) -> Result<&mut Session, Error> {
        let limit = shared.config.max_clients;
        if shared.closing.is_cancelled() {
            return Err(Error::Closed);
        } else if self.0.len() >= limit && !self.0.contains_key(name) {
            return Err(Error::TooMany { what: "clients on one node", limit });
        }
        Ok(self.0.entry(name.into()).or_insert_with(|| {
            let reader = shared.open_mailbox();
            let feed = Feed { mailbox: reader.mailbox.clone(), listening: HashMap::default() };
            Session {
                entries: BTreeMap::new(),
                feeds: vec![feed],
                parked: Some((reader, Instant::now())),
            }
        }))
    }

    /// Ends the sessions that have had no stream since `cutoff`.
    pub(crate) fn expire(&mut self, cutoff: Instant) {
        self.0
            .retain(|_, session| session.parked.as_ref().is_none_or(|(_, since)| *since > cutoff));
    }

    pub(crate) fn close(&mut self) {
        let feeds = self.0.drain().flat_map(|(_, session)| session.feeds);
        feeds.for_each(|feed| feed.mailbox.close());
    }
}

/// The subscriptions that this node keeps for one named client.
///
/// Events are queued from the moment of subscribing, whether or not a stream is open. The
/// subscriptions end [`client_linger`](crate::Config::client_linger) after the last stream closed.
#[derive(Debug, Clone)]
pub struct Client {
    pub(crate) realm: PubSub,
    pub(crate) name: String,
}

impl Client {
    /// Subscribes to the part of `pattern` that `allows` accepts, and waits for the other nodes to
    /// confirm. `allows` is as for [`Subscribe::filter`](crate::Subscribe::filter).
    pub async fn subscribe(
        &self,
        pattern: Pattern,
        start: Start,
        allows: impl Fn(&Topic) -> bool + Send + Sync + 'static,
    ) -> Result<(ClientSubscription, Confirmation), Error> {
        let shared = self.realm.shared();
        let id = format!("{:016x}", rand::random::<u64>());
        let confirmed = {
            let mut sessions = shared.sessions.lock();
            let session = sessions.open(shared, &self.name)?;
            let limit = shared.config.max_client_subscriptions;
            if session.entries.len() >= limit {
                return Err(Error::TooMany { what: "subscriptions of one client", limit });
            }
            let advertised = Advertised::new(shared, &pattern)?;
            let filter: Filter = Arc::new(allows);
            let mut confirmed = Vec::new();
            for feed in &session.feeds {
                let listening = Listening::new(
                    shared,
                    &pattern,
                    &feed.mailbox,
                    Some(filter.clone()),
                    start.clone(),
                );
                confirmed
                    .push(advertised.confirmed(&listening).map(|confirmed| (listening, confirmed)));
            }
            let (listening, confirmed): (Vec<_>, Vec<_>) =
                confirmed.into_iter().collect::<Result<_, _>>()?;
            for (feed, listening) in session.feeds.iter_mut().zip(listening) {
                feed.listening.insert(id.clone(), listening);
            }
            if let Some((_, since)) = &mut session.parked {
                *since = Instant::now();
            }
            let entry = Entry { pattern: pattern.clone(), filter, _advertised: advertised };
            session.entries.insert(id.clone(), entry);
            confirmed
        };
        // The last was asked for last, so it answers for all.
        let confirmation = join_all(confirmed).await.pop().unwrap_or(Err(Error::Closed))?;
        Ok((ClientSubscription { id, pattern }, confirmation))
    }

    /// Ends a subscription. Returns whether this client had it.
    pub fn unsubscribe(&self, id: &str) -> bool {
        let mut sessions = self.realm.shared().sessions.lock();
        let Some(session) = sessions.0.get_mut(&self.name) else { return false };
        session.feeds.iter_mut().for_each(|feed| drop(feed.listening.remove(id)));
        session.entries.remove(id).is_some()
    }

    /// This client's subscriptions.
    pub fn subscriptions(&self) -> Vec<ClientSubscription> {
        let sessions = self.realm.shared().sessions.lock();
        let entries = sessions.0.get(&self.name).into_iter().flat_map(|session| &session.entries);
        entries
            .map(|(id, entry)| ClientSubscription {
                id: id.clone(),
                pattern: entry.pattern.clone(),
            })
            .collect()
    }

    /// Opens a stream of all of this client's subscriptions, present and future, with each event
    /// once. It starts with what was queued while none was open. Streams that are open together
    /// each get every event.
    pub fn stream(&self) -> Result<ClientStream, Error> {
        let shared = self.realm.shared();
        let mut sessions = shared.sessions.lock();
        let session = sessions.open(shared, &self.name)?;
        if let Some((reader, _)) = session.parked.take() {
            return Ok(ClientStream { client: self.clone(), reader: Some(reader) });
        }
        let limit = shared.config.max_client_subscriptions;
        if session.feeds.len() >= limit {
            return Err(Error::TooMany { what: "streams of one client", limit });
        }
        let reader = shared.open_mailbox();
        let listening = session.entries.iter().map(|(id, Entry { pattern, filter, .. })| {
            (
                id.clone(),
                Listening::new(shared, pattern, &reader.mailbox, Some(filter.clone()), Start::Now),
            )
        });
        session
            .feeds
            .push(Feed { mailbox: reader.mailbox.clone(), listening: listening.collect() });
        Ok(ClientStream { client: self.clone(), reader: Some(reader) })
    }
}

/// The events of all of a [`Client`]'s subscriptions. It ends when the node shuts down.
pub struct ClientStream {
    client: Client,
    /// Taken only on drop.
    reader: Option<Reader>,
}

impl Stream for ClientStream {
    type Item = Result<Event, Gap>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut().reader.as_mut().map_or(Poll::Ready(None), |reader| reader.poll_next(cx))
    }
}

impl Drop for ClientStream {
    fn drop(&mut self) {
        let mut sessions = self.client.realm.shared().sessions.lock();
        let session = sessions.0.get_mut(&self.client.name);
        let Some((session, reader)) = session.zip(self.reader.take()) else { return };
        if session.feeds.len() == 1 {
            session.parked = Some((reader, Instant::now()));
        } else {
            session.feeds.retain(|feed| !Arc::ptr_eq(&feed.mailbox, &reader.mailbox));
        }
    }
}

impl fmt::Debug for ClientStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientStream").field("client", &self.client.name).finish_non_exhaustive()
    }
}
