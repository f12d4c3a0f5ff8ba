//! Nodes that record what reaches them, and a UDP path that can be cut.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use mesh_identity::{Authority, Identity, Request};
use mesh_link::{
    Attachment, Config, DeliveryFuture, Endpoint, EventReceiver, Features, Inbox, Incoming,
    IncomingEvents, LinkError, LinkEvent, LinkHandler, Links, OutgoingEvent, Peer, RemoteNode,
};
use mesh_wire::{Headers, NodeId, Topic};
use tokio::net::UdpSocket;
use tokio::sync::{broadcast, mpsc};
use tokio_util::task::AbortOnDropHandle;

/// Fails a test that would otherwise hang. No passing test comes near it.
pub(crate) async fn bounded<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(40), future).await.expect("still waiting after 40 s")
}

pub(crate) async fn until(mut condition: impl FnMut() -> bool) {
    bounded(async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
}

pub(crate) fn authority(realm: &str) -> Authority {
    Authority::generate(&realm.parse().unwrap()).unwrap()
}

pub(crate) fn identity(ca: &Authority, name: &str) -> Identity {
    ca.issue(&Request::new(name.parse().unwrap())).unwrap().identity().unwrap()
}

pub(crate) fn config(change: impl FnOnce(&mut Config)) -> Config {
    let mut config = Config::default();
    change(&mut config);
    config
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Seen {
    Event { from: NodeId, topic: Topic, sequence: u64, headers: Headers, payload: Bytes },
    Gap(u64),
}

/// Its channel is small, so a test that does not read it stalls the link.
#[derive(Clone)]
struct Recorder(mpsc::Sender<Seen>, NodeId);

impl LinkHandler for Recorder {
    fn admit(&self, claims: &mesh_identity::Claims) -> Result<(), String> {
        if claims.name().as_str() == "unwanted" {
            Err("there is no room for it".into())
        } else {
            Ok(())
        }
    }

    /// Echoes frames of up to 64 KiB.
    fn channel(&self, mut channel: mesh_link::Channel) {
        tokio::spawn(async move {
            while let Ok((kind, body)) = channel.receiver.recv(64 << 10).await {
                let _ = channel.sender.send(kind, body).await;
            }
        });
    }

    fn receiver(&self, from: &RemoteNode) -> Box<dyn EventReceiver> {
        Box::new(Recorder(self.0.clone(), from.claims().id()))
    }
}

impl EventReceiver for Recorder {
    fn deliver<'a>(&'a mut self, arrivals: &'a mut IncomingEvents) -> DeliveryFuture<'a> {
        Box::pin(async move {
            while let Some(arrival) = arrivals.take() {
                let seen = match arrival {
                    Incoming::Event(topic, event) => Seen::Event {
                        from: self.1,
                        topic: topic.clone(),
                        sequence: event.sequence,
                        headers: event.headers,
                        payload: event.payload,
                    },
                    Incoming::Gap(missed) => Seen::Gap(missed),
                    other => panic!("unexpected {other:?}"),
                };
                let _ = self.0.send(seen).await;
            }
        })
    }
}

pub(crate) struct Host {
    pub(crate) id: NodeId,
    pub(crate) address: String,
    pub(crate) endpoint: Endpoint,
    pub(crate) links: Links,
    pub(crate) inbox: Inbox,
    pub(crate) changes: broadcast::Receiver<LinkEvent>,
    seen: mpsc::Receiver<Seen>,
}

impl Host {
    pub(crate) fn new(ca: &Authority, name: &str) -> Self {
        Self::with(identity(ca, name), Config::default())
    }

    pub(crate) fn with(identity: Identity, config: Config) -> Self {
        Self::featuring(identity, config, Features::default())
    }

    pub(crate) fn featuring(identity: Identity, config: Config, features: Features) -> Self {
        let any = "127.0.0.1:0".parse().unwrap();
        let endpoint = Endpoint::bind(any, std::slice::from_ref(&identity), config).unwrap();
        Self::on(endpoint, &identity, features)
    }

    pub(crate) fn on(endpoint: Endpoint, identity: &Identity, features: Features) -> Self {
        let (id, realm) = (identity.claims().id(), identity.claims().realm().clone());
        let (sender, seen) = mpsc::channel(16);
        let attachment =
            Attachment::new(realm).features(features).handler(Arc::new(Recorder(sender, id)));
        let (links, inbox) = endpoint.attach(attachment).unwrap();
        let (address, changes) = (endpoint.local_address().to_string(), links.events());
        Self { id, address, endpoint, links, inbox, changes, seen }
    }

    /// The queue for `other`, which is dialled at its own address.
    pub(crate) fn peer(&self, other: &Host) -> Peer {
        self.peer_at(other, &other.address)
    }

    pub(crate) fn peer_at(&self, other: &Host, address: &str) -> Peer {
        self.links.set_member(other.id, address, 0);
        self.links.peer(other.id)
    }

    pub(crate) async fn next(&mut self) -> Seen {
        bounded(self.seen.recv()).await.unwrap()
    }

    /// Demands exactly these events, in order.
    pub(crate) async fn expect(&mut self, sequences: std::ops::Range<u64>) {
        for expected in sequences {
            match self.next().await {
                Seen::Event { sequence, .. } => assert_eq!(sequence, expected),
                gap => panic!("{gap:?} in place of event {expected}"),
            }
        }
    }

    /// Reads until events `0..count` are accounted for, each either seen or inside a gap of the
    /// right size and place. Returns those seen.
    pub(crate) async fn account_for(&mut self, count: u64) -> Vec<u64> {
        let (mut next, mut seen) = (0, Vec::new());
        while next < count {
            match self.next().await {
                Seen::Event { sequence, .. } => {
                    assert_eq!(sequence, next);
                    seen.push(sequence);
                    next += 1;
                }
                Seen::Gap(missed) => next += missed,
            }
        }
        assert_eq!(next, count);
        seen
    }

    pub(crate) fn saw_nothing(&self) -> bool {
        self.seen.is_empty()
    }

    pub(crate) async fn change<T>(&mut self, pick: impl Fn(LinkEvent) -> Option<T>) -> T {
        bounded(async {
            loop {
                if let Some(picked) = self.changes.recv().await.ok().and_then(&pick) {
                    return picked;
                }
            }
        })
        .await
    }

    pub(crate) async fn failure(&mut self) -> LinkError {
        self.change(
            |change| if let LinkEvent::Failed(_, error) = change { Some(error) } else { None },
        )
        .await
    }

    pub(crate) async fn disconnection(&mut self) -> LinkError {
        self.change(
            |change| {
                if let LinkEvent::Disconnected(_, error) = change { Some(error) } else { None }
            },
        )
        .await
    }
}

pub(crate) async fn send(peer: &Peer, sequences: std::ops::Range<u64>, size: usize) {
    let (topic, payload) = (Topic::new("test").unwrap(), Bytes::from(vec![b'x'; size]));
    for sequence in sequences {
        bounded(peer.send(&OutgoingEvent::new(&topic, sequence, 0, &Headers::new(), &payload)))
            .await;
    }
}

/// Passes one client's datagrams to a host and back, unless it is cut.
pub(crate) struct Wire {
    pub(crate) address: String,
    cut: Arc<AtomicBool>,
    _task: AbortOnDropHandle<()>,
}

impl Wire {
    pub(crate) async fn to(host: &Host) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let (address, server) =
            (socket.local_addr().unwrap().to_string(), host.endpoint.local_address());
        let cut = Arc::new(AtomicBool::new(false));
        let is_cut = cut.clone();
        let task = tokio::spawn(async move {
            let (mut buffer, mut client) = (vec![0; 65_536], None::<SocketAddr>);
            while let Ok((len, from)) = socket.recv_from(&mut buffer).await {
                if from != server {
                    client = Some(from);
                }
                let to = if from == server { client } else { Some(server) };
                if let Some(to) = to.filter(|_| !is_cut.load(Relaxed)) {
                    let _ = socket.send_to(&buffer[..len], to).await;
                }
            }
        });
        Self { address, cut, _task: AbortOnDropHandle::new(task) }
    }

    pub(crate) fn cut(&self, cut: bool) {
        self.cut.store(cut, Relaxed);
    }
}

pub(crate) async fn echo(channel: &mut mesh_link::Channel, body: Bytes) -> Result<(), LinkError> {
    channel.sender.send(7, body.clone()).await?;
    assert_eq!(bounded(channel.receiver.recv(body.len())).await?, (7, body));
    Ok(())
}
