//! Queues among real nodes on loopback.

#![allow(clippy::unwrap_used)]

use std::time::Duration;

use mesh_identity::{Authority, Identity, Request};
use mesh_link::Endpoint;
use mesh_pubsub::PubSub;
use mesh_queue::{Config, Error, Job, Queue, QueueOptions, Queues, Sent, Storage};
use tempfile::TempDir;

/// Fails a test that would otherwise hang. No passing test comes near it.
const TIMEOUT: Duration = Duration::from_secs(60);

async fn bounded<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(2 * TIMEOUT, Box::pin(work)).await.expect("it took too long")
}

async fn until(mut condition: impl AsyncFnMut() -> bool) {
    bounded(async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    })
    .await;
}

struct Node {
    queues: Queues,
    realm: PubSub,
    identity: Identity,
    address: String,
    data: TempDir,
}

async fn start_queues(realm: &PubSub, data: &TempDir) -> Queues {
    let mut config = Config::default();
    config.forward_wait = TIMEOUT;
    let storage = Storage::open(data.path(), realm.id(), config).await.unwrap();
    Queues::start(realm.clone(), Some(storage))
}

impl Node {
    async fn start(identity: Identity, seeds: Vec<String>, data: TempDir) -> Self {
        let (address, identities) = ("127.0.0.1:0".parse().unwrap(), [identity.clone()]);
        let endpoint = Endpoint::bind(address, &identities, Default::default()).unwrap();
        let mut config = mesh_pubsub::Config::default();
        (config.seeds, config.confirm_timeout) = (seeds, TIMEOUT);
        let realm = bounded(PubSub::start(&endpoint, &identity, config)).await.unwrap();
        bounded(realm.ready()).await.unwrap();
        let (queues, address) =
            (start_queues(&realm, &data).await, endpoint.local_address().to_string());
        Self { queues, realm, identity, address, data }
    }

    fn jobs(&self) -> Queue {
        self.queues.queue("jobs").unwrap()
    }

    async fn waiting_in_outbox(&self) -> u64 {
        self.queues.list("jobs").await.unwrap().iter().map(|info| info.outbox).sum()
    }
}

/// A node that holds the queue `jobs`, and another that knows of it.
async fn host_and_user(options: QueueOptions) -> (Node, Node) {
    let ca = Authority::generate(&"com.example".parse().unwrap()).unwrap();
    let start = |name: &str, seeds| {
        let identity = ca.issue(&Request::new(name.parse().unwrap())).unwrap().identity().unwrap();
        bounded(Node::start(identity, seeds, tempfile::tempdir().unwrap()))
    };
    let host = start("host", Vec::new()).await;
    assert!(bounded(host.jobs().declare(options)).await.unwrap());
    let user = start("user", vec![host.address.clone()]).await;
    until(async || user.jobs().status().await.is_ok()).await;
    (host, user)
}

async fn receive(queue: &Queue, max: usize) -> Vec<Job> {
    bounded(queue.receive(max, TIMEOUT)).await.unwrap()
}

fn payloads(jobs: &[Job]) -> Vec<&str> {
    jobs.iter().map(|job| str::from_utf8(job.payload()).unwrap()).collect()
}

fn patient() -> QueueOptions {
    QueueOptions::new().visibility_timeout(Duration::from_secs(3600))
}

#[tokio::test(flavor = "multi_thread")]
async fn another_node_sends_in_order_and_each_message_goes_to_one_consumer() {
    let (host, user) = host_and_user(patient()).await;
    let sent = bounded(user.jobs().send_all(vec!["1".into(), "2".into(), "3".into()])).await;
    assert_eq!(sent.unwrap(), Sent::Enqueued);

    let (first, rest) = (receive(&user.jobs(), 1).await, receive(&host.jobs(), 9).await);
    assert_eq!((payloads(&first), payloads(&rest)), (vec!["1"], vec!["2", "3"]));
    assert_eq!(user.jobs().ack(&rest).await.unwrap(), 2);
    assert_eq!(user.jobs().ack(&rest).await.unwrap(), 0);
    let status = user.jobs().status().await.unwrap();
    assert_eq!((status.ready, status.in_flight), (0, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_message_comes_back_after_its_timeout_and_then_goes_to_the_dead_letter_queue() {
    let options =
        QueueOptions::new().visibility_timeout(Duration::from_millis(50)).max_deliveries(2);
    let (host, user) = host_and_user(options).await;
    host.jobs().send("poison").await.unwrap();
    for delivery in [1, 2] {
        assert_eq!(receive(&user.jobs(), 1).await[0].deliveries(), delivery);
    }
    assert_eq!(payloads(&receive(&host.queues.queue("jobs.dead").unwrap(), 1).await), ["poison"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_queue_refuses_a_send_and_the_outbox_does_not_keep_it() {
    let (host, user) = host_and_user(patient().max_messages(1)).await;
    bounded(user.jobs().send("1")).await.unwrap();
    assert!(matches!(bounded(user.jobs().send("2")).await, Err(Error::Full(_))));
    assert_eq!(user.waiting_in_outbox().await, 0);

    host.jobs().ack(&receive(&host.jobs(), 1).await).await.unwrap();
    bounded(user.jobs().send("3")).await.unwrap();
    assert_eq!(payloads(&receive(&host.jobs(), 9).await), ["3"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn sends_and_leases_outlive_restarts_of_both_nodes() {
    let (host, mut user) = host_and_user(patient()).await;
    bounded(user.jobs().send("leased")).await.unwrap();
    let leased = receive(&user.jobs(), 1).await;

    host.queues.shutdown().await;
    bounded(host.realm.shutdown()).await;
    until(async || matches!(user.jobs().status().await, Err(Error::Unavailable(_)))).await;
    for payload in ["1", "2"] {
        assert_eq!(bounded(user.jobs().send(payload)).await.unwrap(), Sent::Stored);
    }
    user.queues.shutdown().await;
    user.queues = start_queues(&user.realm, &user.data).await;
    assert_eq!(user.waiting_in_outbox().await, 2);

    let host = bounded(Node::start(host.identity, vec![user.address.clone()], host.data)).await;
    until(async || user.waiting_in_outbox().await == 0).await;
    assert_eq!(payloads(&receive(&host.jobs(), 9).await), ["1", "2"]);
    assert_eq!(host.jobs().ack(&leased).await.unwrap(), 1);
}
