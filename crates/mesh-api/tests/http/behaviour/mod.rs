//! One suite of subscription and group behaviour, run against the embedded node, the SDK and SSE.
//!
//! Each test has three nodes, and publishes through another node than the one that it reads at.

/// Makes three tests of each function that takes a [`Kind`].
macro_rules! for_each_kind {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use super::Kind;

            #[tokio::test(flavor = "multi_thread")]
            async fn embedded() {
                Box::pin(super::$test(Kind::Embedded)).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn sdk() {
                Box::pin(super::$test(Kind::Sdk)).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn sse() {
                Box::pin(super::$test(Kind::Sse)).await;
            }
        }
    )*};
}

mod groups;
mod subscriptions;

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::future::try_join_all;
use mesh_auth::Grant;
use mesh_client::{Client, Event, Gap, Message, Options, Qos, Receipt, Start};
use mesh_identity::Authority;
use serde_json::{Value, json};

use crate::support::*;

/// The size of each event's payload.
const PAYLOAD: usize = 1024;
/// What the SSE client lets the node send ahead of its reading.
const SSE_CLIENT_WINDOW: usize = 64 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Kind {
    Embedded,
    Sdk,
    Sse,
}

impl Kind {
    /// The most events that a member can take from its group without its program having had them.
    fn window(self) -> usize {
        match self {
            Self::Embedded | Self::Sdk => 0,
            Self::Sse => (SSE_CLIENT_WINDOW + (16 << 10)) / PAYLOAD,
        }
    }
}

/// Three nodes with storage, each with its API.
struct Cluster {
    kind: Kind,
    ca: Arc<Authority>,
    /// Holds `ca.pem`, which the SDK reads again when it fails over.
    trust: tempfile::TempDir,
    nodes: [Option<Site>; 3],
    /// Each node's data folder, which outlives the node.
    disks: [tempfile::TempDir; 3],
}

impl Cluster {
    async fn new(kind: Kind) -> Self {
        let ca = Arc::new(Authority::generate(&"com.acme".parse().unwrap()).unwrap());
        let disks = [(); 3].map(|()| tempfile::tempdir().unwrap());
        let trust = tempfile::tempdir().unwrap();
        let mut cluster = Self { kind, ca, trust, nodes: Default::default(), disks };
        for at in 0..3 {
            cluster.start(at).await;
        }
        std::fs::copy(cluster.node(0).path("id/ca.pem"), cluster.trust.path().join("ca.pem"))
            .unwrap();
        cluster
    }

    fn node(&self, at: usize) -> &Site {
        self.nodes[at].as_ref().unwrap()
    }

    /// Starts a node, and waits until all running nodes know each other.
    async fn start(&mut self, at: usize) {
        let address = |site: &Site| {
            let members = site.realm.members();
            members.into_iter().find(|member| member.id == site.realm.id()).unwrap().address
        };
        let seeds = self.nodes.iter().flatten().map(address).collect();
        let mut site = Site::in_realm(self.ca.clone(), &format!("n{at}"), |_, realm| {
            (realm.seeds, realm.storage.dir) = (seeds, Some(self.disks[at].path().into()));
            // Waits are long, so that a busy machine changes no outcome.
            realm.confirm_timeout = Duration::from_secs(30);
            realm.subscriber_stall = Duration::from_secs(30);
        })
        .await;
        site.window = Some(SSE_CLIENT_WINDOW as u32);
        bounded(site.realm.ready()).await.unwrap();
        self.nodes[at] = Some(site);
        let running: Vec<_> = self.nodes.iter().flatten().collect();
        let knows_all = |site: &&Site| {
            let members = site.realm.members();
            running.iter().all(|other| {
                members.iter().any(|it| it.state.is_live() && it.address == address(other))
            })
        };
        until(|| running.iter().all(knows_all)).await;
    }

    /// Stops a node in good order. Its disk stays.
    async fn stop(&mut self, at: usize) {
        let Site { server, realm, .. } = self.nodes[at].take().unwrap();
        bounded(server.shutdown()).await;
        bounded(realm.shutdown()).await;
    }

    /// Stops a node without telling the others, and gives it an empty disk.
    async fn destroy(&mut self, at: usize) {
        bounded(self.nodes[at].take().unwrap().server.shutdown()).await;
        self.disks[at] = tempfile::tempdir().unwrap();
    }

    async fn publish(
        &self,
        at: usize,
        numbers: Range<u64>,
        change: impl Fn(Message) -> Message,
    ) -> Vec<Receipt> {
        let mut acks = Vec::new();
        for number in numbers {
            let message = Message::new("t.x", format!(r#""{number:0$}""#, PAYLOAD - 2)).unwrap();
            acks.push(self.node(at).realm.publish_pipelined(change(message)).await.unwrap());
        }
        bounded(try_join_all(acks)).await.unwrap()
    }

    /// Stores the numbers through node `at`, with the given number of replicas.
    async fn store(&self, at: usize, numbers: Range<u64>, replicas: u8) -> Vec<Receipt> {
        self.publish(at, numbers, |message| message.qos(Qos::AtLeastOnce).replicas(replicas)).await
    }

    /// Stores `earlier` and then `later` through node `at`. Returns the time of the first of `later`.
    async fn store_around(&self, at: usize, earlier: Range<u64>, later: Range<u64>) -> SystemTime {
        self.store(at, earlier, 1).await;
        self.store(at, later, 1).await[0].timestamp()
    }

    async fn subscribe(&self, at: usize, start: Start) -> Reader {
        self.reader(at, None, start).await
    }

    async fn join(&self, at: usize, start: Start) -> Reader {
        self.reader(at, Some("g"), start).await
    }

    async fn reader(&self, at: usize, group: Option<&str>, start: Start) -> Reader {
        let site = self.node(at);
        match self.kind {
            Kind::Embedded => {
                let subscribe = site.realm.subscribe("t.*").start(start);
                let subscribe = group.into_iter().fold(subscribe, |it, name| it.group(name));
                Reader::Embedded(Box::new(bounded(subscribe.into_future()).await.unwrap()))
            }
            Kind::Sdk => {
                // It fails over to the next node.
                let nodes = (at..at + 3).filter_map(|at| self.nodes[at % 3].as_ref());
                let options = Options::new().token(&site.admin).ca(self.trust.path());
                let client = Client::connect(nodes.map(|it| it.server.url()), options).await;
                let subscribe = client.unwrap().subscribe("t.*").start(start);
                let subscribe = group.into_iter().fold(subscribe, |it, name| it.group(name));
                Reader::Sdk(Box::new(bounded(subscribe.into_future()).await.unwrap()))
            }
            Kind::Sse => {
                let mut body = json!({ "topic": "t.*", "group": group });
                match start {
                    Start::Now => {}
                    Start::Beginning => body["from"] = "start".into(),
                    Start::Time(time) => {
                        body["from"] = humantime::format_rfc3339_micros(time).to_string().into();
                    }
                    Start::Cursor(cursor) => body["cursor"] = cursor.to_string().into(),
                    other => panic!("{other:?}"),
                }
                let client = format!("reader-{}", rand::random::<u64>());
                let token = site.token(Grant::new(&client).unwrap().admin());
                let answer = site.call(&token, "POST /api/v1/subscriptions", body).await;
                let id = answer.json["id"].as_str().unwrap().into();
                Reader::Sse { stream: site.stream(&token, "").await, at, token, id }
            }
        }
    }

    /// Ends `reader`, and goes on at node `at` from where it was.
    async fn resume(&self, at: usize, reader: Reader) -> Reader {
        let cursor = match &reader {
            Reader::Embedded(events) => events.cursor().clone(),
            Reader::Sdk(events) => events.cursor().clone(),
            Reader::Sse { stream, token, .. } => {
                let query = format!("?topic=t.*&since={}", stream.id);
                let stream = self.node(at).stream(token, &query).await;
                return Reader::Sse { stream, at, token: token.clone(), id: String::new() };
            }
        };
        self.subscribe(at, Start::Cursor(cursor)).await
    }

    /// Ends `reader` in good order. Its node sends it nothing afterwards.
    async fn leave(&self, reader: Reader) {
        match reader {
            Reader::Embedded(events) => drop(events),
            Reader::Sdk(events) => bounded(events.close()).await.unwrap(),
            Reader::Sse { at, token, id, .. } => {
                let line = format!("DELETE /api/v1/subscriptions/{id}");
                assert_eq!(self.node(at).call(&token, &line, "").await.status, 204);
            }
        }
    }
}

/// A subscription of one [`Kind`].
enum Reader {
    Embedded(Box<mesh_pubsub::Subscription>),
    Sdk(Box<mesh_client::Subscription>),
    Sse { stream: Sse, at: usize, token: String, id: String },
}

impl Reader {
    /// The next event's number, or the next gap's cause. Safe to cancel.
    async fn item(&mut self) -> Result<u64, String> {
        let plain = |item: Option<Result<Event, Gap>>| match item.unwrap() {
            Ok(event) => Ok(serde_json::from_slice::<Value>(event.payload()).unwrap()),
            Err(gap) => Err(gap.cause.as_str().to_owned()),
        };
        let payload = match self {
            Self::Embedded(events) => plain(bounded(events.recv()).await)?,
            Self::Sdk(events) => plain(bounded(events.recv()).await)?,
            Self::Sse { stream, .. } => {
                let (name, data) = stream.message().await;
                let mut data: Value = serde_json::from_str(&data).unwrap();
                if name == "gap" {
                    return Err(data["cause"].as_str().unwrap().into());
                }
                data["payload"].take()
            }
        };
        Ok(payload.as_str().unwrap().trim().parse().unwrap())
    }

    /// The next `count` numbers, among which there must be no gap.
    async fn take(&mut self, count: usize) -> Vec<u64> {
        let mut numbers = Vec::new();
        while numbers.len() < count {
            numbers.push(self.item().await.unwrap());
        }
        numbers
    }

    async fn expect(&mut self, numbers: Range<u64>) {
        for number in numbers {
            assert_eq!(self.item().await, Ok(number));
        }
    }
}
