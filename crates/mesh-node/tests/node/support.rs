//! A realm of embedded nodes.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mesh_node::identity::{Authority, Request};
use mesh_node::{
    DirectoryMode, Event, Identity, MemberState, Node, NodeBuilder, PubSub, Subscription,
};

pub(crate) const BOTH_MODES: [DirectoryMode; 2] = [DirectoryMode::Gossip, DirectoryMode::Dht];

/// Fails a test that would otherwise hang. No passing test comes near it.
pub(crate) async fn bounded<T>(future: impl IntoFuture<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(90), future).await.expect("still waiting after 90 s")
}

pub(crate) async fn until(mut condition: impl FnMut() -> bool) {
    bounded(async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}

pub(crate) struct TestRealm {
    ca: Authority,
    mode: DirectoryMode,
    /// An address that takes packets and never answers.
    void: UdpSocket,
}

impl TestRealm {
    pub(crate) fn new(mode: DirectoryMode) -> Self {
        Self::named("com.acme", mode)
    }

    pub(crate) fn named(realm: &str, mode: DirectoryMode) -> Self {
        let ca = Authority::generate(&realm.parse().unwrap()).unwrap();
        Self { ca, mode, void: UdpSocket::bind("127.0.0.1:0").unwrap() }
    }

    pub(crate) fn identity(&self, name: &str) -> Identity {
        self.issue(Request::new(name.parse().unwrap()))
    }

    pub(crate) fn issue(&self, request: Request) -> Identity {
        self.ca.issue(&request).unwrap().identity().unwrap()
    }

    /// Waits are long, so that a busy test machine changes no outcome.
    pub(crate) fn builder(&self, name: &str) -> NodeBuilder {
        self.builder_of(self.identity(name))
    }

    pub(crate) fn builder_of(&self, identity: Identity) -> NodeBuilder {
        let patient = Duration::from_secs(60);
        Node::builder(identity)
            .directory(self.mode)
            .join_timeout(patient)
            .configure(|realm| (realm.confirm_timeout, realm.subscriber_stall) = (patient, patient))
            .configure_links(|links| {
                (links.stall_timeout, links.drain_timeout) = (patient, patient);
            })
    }

    /// A node that only those who have it as a seed can dial.
    pub(crate) fn hidden(&self, name: &str) -> NodeBuilder {
        self.builder(name)
            .advertise(self.void.local_addr().unwrap())
            .configure_links(|links| links.hole_punching = false)
    }

    /// Nodes that all joined through the first.
    pub(crate) async fn nodes<const N: usize>(&self) -> [Node; N] {
        self.nodes_with(|builder| builder).await
    }

    pub(crate) async fn nodes_with<const N: usize>(
        &self,
        change: impl Fn(NodeBuilder) -> NodeBuilder,
    ) -> [Node; N] {
        let mut nodes: Vec<Node> = Vec::new();
        for n in 0..N {
            let builder = change(self.builder(&format!("n{n}")));
            let builder = nodes
                .first()
                .into_iter()
                .fold(builder, |builder, seed| builder.seed(seed.local_address()));
            nodes.push(start(builder).await);
        }
        nodes.try_into().unwrap()
    }
}

pub(crate) async fn start(builder: NodeBuilder) -> Node {
    let node = bounded(Box::pin(builder.start())).await.unwrap();
    assert!(node.is_ready());
    node
}

pub(crate) async fn subscribe(node: &PubSub, pattern: &str) -> Subscription {
    let subscription = bounded(node.subscribe(pattern)).await.unwrap();
    assert!(subscription.confirmation().is_complete(), "{:?}", subscription.confirmation());
    subscription
}

pub(crate) async fn next(subscription: &mut Subscription) -> Event {
    bounded(subscription.recv()).await.unwrap().unwrap()
}

/// Publishes each number as text, padded to `size` bytes.
pub(crate) async fn publish_numbers(
    node: &PubSub,
    topic: &str,
    numbers: std::ops::Range<u64>,
    size: usize,
) {
    for number in numbers {
        bounded(node.publish(topic, format!("{number:size$}"))).await.unwrap();
    }
}

pub(crate) fn number(event: &Event) -> u64 {
    str::from_utf8(event.payload()).unwrap().trim().parse().unwrap()
}

pub(crate) async fn expect_numbers(subscription: &mut Subscription, numbers: std::ops::Range<u64>) {
    for expected in numbers {
        assert_eq!(number(&next(subscription).await), expected);
    }
}

pub(crate) fn state_of(node: &PubSub, name: &str) -> Option<MemberState> {
    node.members().iter().find(|member| member.name.as_str() == name).map(|member| member.state)
}

pub(crate) fn alive(node: &PubSub) -> usize {
    node.members().iter().filter(|member| member.state == MemberState::Alive).count()
}

/// Passes one node's packets to another, and the answers back, except while it is cut.
pub(crate) struct Wire {
    pub(crate) address: SocketAddr,
    cut: Arc<AtomicBool>,
}

impl Wire {
    pub(crate) async fn to(node: &Node) -> Self {
        let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let wire = Self { address: socket.local_addr().unwrap(), cut: Arc::default() };
        let (to, cut) = (node.local_address(), wire.cut.clone());
        tokio::spawn(async move {
            let (mut packet, mut dialler) = (vec![0; 65_536], to);
            while let Ok((len, from)) = socket.recv_from(&mut packet).await {
                dialler = if from == to { dialler } else { from };
                if !cut.load(Relaxed) {
                    let onward = if from == to { dialler } else { to };
                    let _ = socket.send_to(&packet[..len], onward).await;
                }
            }
        });
        wire
    }

    pub(crate) fn cut(&self, cut: bool) {
        self.cut.store(cut, Relaxed);
    }
}
