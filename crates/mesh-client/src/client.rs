//! The client, through which every operation starts.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use mesh_proto::convert::{self, ReceiptCodec};
use mesh_proto::v1 as proto;

use crate::connection::{Address, Connection};
use crate::connector::Connector;
use crate::publisher::Publisher;
use crate::{
    Ack, Call, Error, History, Message, NodeId, NodeName, Options, OtherRealm, Queue, QueueInfo,
    Realm, Receipt, Serve, Subscribe, Topic, Trace,
};

/// What a client has done since it connected.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Events that a node has accepted.
    pub published: u64,
    /// Stored events that were sent again on a new connection.
    pub resent: u64,
    /// Events that were refused, or that the client gave up on.
    pub failed: u64,
    /// Events that arrived for subscriptions, including duplicates.
    pub received: u64,
    /// Events that a subscription dropped because it had already yielded them.
    pub duplicates: u64,
    /// The same as [`duplicates`](Self::duplicates).
    #[deprecated(note = "use `duplicates`")]
    pub doubles: u64,
    /// Gaps in subscriptions.
    pub gaps: u64,
    /// Connections after the first.
    pub reconnects: u64,
}

/// What the client's node knows of one node of the realm.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// Its id.
    pub id: NodeId,
    /// Its name.
    pub name: NodeName,
    /// Where other nodes dial it.
    pub address: String,
    /// `alive`, `suspect`, `dead` or `left`.
    pub state: String,
    /// The `metadata` from its settings.
    pub metadata: BTreeMap<String, String>,
}

/// A client of one realm. Clones share its connection.
///
/// After the last clone is dropped, queued events are still sent for as long as the runtime runs.
/// Call [`flush`](Self::flush) first to wait for them. See the [crate's example](crate).
#[derive(Clone)]
pub struct Client {
    connector: Arc<Connector>,
    publisher: Arc<Publisher>,
    realm: Realm,
}

impl Client {
    /// Connects to the first of `urls` whose node is ready or, if none is, to the first that
    /// answers. It fails if none answers. After that, the client tries them in turn whenever it has
    /// no connection.
    pub async fn connect(
        urls: impl IntoIterator<Item = impl AsRef<str>>,
        options: Options,
    ) -> Result<Self, Error> {
        let addresses =
            urls.into_iter().map(|url| Address::parse(url.as_ref())).collect::<Result<_, _>>()?;
        let (connector, first) = Connector::open(addresses, options).await?;
        let connector = Arc::new(connector);
        Ok(Self {
            publisher: Arc::new(Publisher::start(connector.clone())),
            connector,
            realm: first.realm.clone(),
        })
    }

    /// The realm that the client's credential is for.
    pub fn realm(&self) -> &Realm {
        &self.realm
    }

    /// The node that the client is connected to, or `None` while it is reconnecting.
    pub fn node(&self) -> Option<NodeId> {
        self.connector.current().map(|connection| connection.node)
    }

    /// Sends an event to every subscriber of `topic`, at most once (QoS 0).
    ///
    /// It returns once the event is queued, and waits if 8 MiB are already queued. If the node
    /// refuses the event, or the connection breaks while it is being sent, the next
    /// [`flush`](Self::flush) fails.
    pub async fn publish(
        &self,
        topic: impl AsRef<str>,
        payload: impl Into<Bytes>,
    ) -> Result<(), Error> {
        self.publisher.send(topic.as_ref(), payload.into()).await
    }

    /// Publishes a [`Message`] with its options, and waits until what its QoS promises is done.
    pub async fn publish_message(&self, message: Message) -> Result<Receipt, Error> {
        self.publish_pipelined(message).await?.await
    }

    /// Queues `message` behind the earlier ones, and returns its acknowledgement to await later. It
    /// waits while 8,192 stored events or 8 MiB are unacknowledged.
    ///
    /// A stored event that is unacknowledged when the connection breaks is sent again, and
    /// subscribers drop the duplicate. An event at QoS 0 is not sent again.
    pub async fn publish_pipelined(&self, message: Message) -> Result<Ack, Error> {
        Ok(self.publisher.send_acknowledged(message).await)
    }

    /// Publishes all of the messages or, if one is refused, none. They follow everything that was
    /// queued before, and are not sent again if the connection breaks.
    pub async fn publish_all(&self, messages: Vec<Message>) -> Result<Vec<Receipt>, Error> {
        self.publisher.settled().await;
        let messages = &messages;
        let publish = |connection: Arc<Connection>| async move {
            messages
                .iter()
                .try_for_each(|message| connection.limits.check_size(message.payload.len()))?;
            let messages =
                messages.iter().map(|message| convert::message(message, None, false)).collect();
            let answer = connection.grpc().publish(proto::PublishRequest { messages }).await;
            Ok(answer.map_err(|status| connection.failed(status))?.into_inner())
        };
        let answer =
            self.connector.retry(self.connector.deadline(), Error::is_unsent, publish).await;
        let counter = if answer.is_ok() {
            &self.connector.counters.published
        } else {
            &self.connector.counters.failed
        };
        counter.fetch_add(messages.len() as u64, Relaxed);
        let mut receipts = ReceiptCodec::default();
        answer?
            .receipts
            .iter()
            .map(|receipt| receipts.read(receipt).map_err(Error::protocol))
            .collect()
    }

    /// Waits until every event queued so far has been accepted or has failed. Returns the first
    /// error, since the last flush, of an event given to [`publish`](Self::publish).
    pub async fn flush(&self) -> Result<(), Error> {
        self.publisher.flush().await
    }

    /// Subscribes to the topics that match `pattern`. Awaiting the result returns once the
    /// subscription is in force.
    pub fn subscribe(&self, pattern: impl AsRef<str>) -> Subscribe {
        Subscribe::new(self.connector.clone(), pattern.as_ref())
    }

    /// Reads a page of the stored events that match `pattern`, from whichever nodes hold them.
    pub fn history(&self, pattern: impl AsRef<str>) -> History {
        History::new(self.connector.clone(), pattern.as_ref())
    }

    /// Calls a procedure at one of its providers. If there is none, the call waits for one until
    /// its deadline.
    pub fn call(&self, procedure: impl AsRef<str>, payload: impl Into<Bytes>) -> Call {
        Call::new(self.connector.clone(), procedure.as_ref(), payload.into())
    }

    /// Provides the procedures whose names match `pattern`. Awaiting the result returns once the
    /// other nodes know of the provider.
    pub fn serve(&self, pattern: impl AsRef<str>) -> Serve {
        Serve::new(self.connector.clone(), pattern.as_ref())
    }

    /// Returns a handle on the queue of that name in the client's realm, whether or not it exists.
    pub fn queue(&self, name: impl AsRef<str>) -> Result<Queue, Error> {
        Ok(Queue::new(self.connector.clone(), Topic::new(name.as_ref())?))
    }

    /// Lists the queues whose names match `pattern` and that the client may use, sorted by realm and
    /// name.
    pub async fn list_queues(&self, pattern: impl AsRef<str>) -> Result<Vec<QueueInfo>, Error> {
        crate::queue::list(&self.connector, pattern.as_ref()).await
    }

    /// Lists the nodes of the realm, sorted by name.
    pub async fn members(&self) -> Result<Vec<Member>, Error> {
        let ask = |connection: Arc<Connection>| async move {
            connection
                .grpc()
                .members(proto::MembersRequest {})
                .await
                .map_err(|status| connection.failed(status))
        };
        let answer = self
            .connector
            .retry(self.connector.deadline(), Error::is_connection_error, ask)
            .await?;
        let member = |proto::Member { id, name, address, state, metadata }| {
            let (id, name) =
                (id.parse().map_err(Error::protocol)?, name.parse().map_err(Error::protocol)?);
            Ok(Member { id, name, address, state, metadata })
        };
        answer.into_inner().members.into_iter().map(member).collect()
    }

    /// Lists the other realms from which gateways bring something into this one, sorted by name.
    pub async fn other_realms(&self) -> Result<Vec<OtherRealm>, Error> {
        let ask = |connection: Arc<Connection>| async move {
            let answer = connection.grpc().other_realms(proto::OtherRealmsRequest {}).await;
            answer.map_err(|status| connection.failed(status))
        };
        let answer = self
            .connector
            .retry(self.connector.deadline(), Error::is_connection_error, ask)
            .await?;
        let realms = answer.into_inner().realms.into_iter();
        realms.map(|realm| OtherRealm::try_from(realm).map_err(Error::protocol)).collect()
    }

    /// Explains where an event on `topic` would go and why, without publishing anything. It needs
    /// the credential of an admin who belongs to no tenant.
    pub fn trace(&self, topic: impl AsRef<str>) -> Trace {
        Trace::new(self.connector.clone(), topic.as_ref())
    }

    /// The client's counters.
    #[expect(deprecated, reason = "the old field must still be filled in")]
    pub fn stats(&self) -> Stats {
        let counters = &self.connector.counters;
        let duplicates = counters.duplicates.load(Relaxed);
        Stats {
            published: counters.published.load(Relaxed),
            resent: counters.resent.load(Relaxed),
            failed: counters.failed.load(Relaxed),
            received: counters.received.load(Relaxed),
            duplicates,
            doubles: duplicates,
            gaps: counters.gaps.load(Relaxed),
            reconnects: counters.reconnects.load(Relaxed),
        }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("realm", &self.realm).field("node", &self.node()).finish()
    }
}
