use std::time::Duration;

use mesh_bridge::{Gateway, Policy, RouteStatus, audit};
use mesh_identity::{Authority, Identity, Request};
use mesh_link::Endpoint;
use mesh_pubsub::{Config, Event, Isolation, Message, PubSub, Qos, Start, Subscription};
use serde_json::Value;
use tempfile::TempDir;

/// Fails a test that would otherwise hang. No passing test comes near it.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(120);

pub(crate) async fn bounded<T>(work: impl IntoFuture<Output = T>) -> T {
    tokio::time::timeout(TIMEOUT, Box::pin(work.into_future())).await.expect("it took too long")
}

pub(crate) async fn until(mut condition: impl AsyncFnMut() -> bool) {
    bounded(async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    })
    .await;
}

/// A policy with one route, from `a` to `b`.
pub(crate) fn policy(settings: &str) -> Policy {
    let route = format!("{{from_realm: a, to_realm: b, {settings}}}");
    Policy::parse(&format!("gateway: {{realms: [a, b], policies: [{route}]}}")).unwrap()
}

/// A gateway, and one member of each of its realms.
pub(crate) struct Bridged {
    pub(crate) gateway: Gateway,
    pub(crate) a: PubSub,
    pub(crate) b: PubSub,
    /// The gateway's node in each realm.
    ends: Vec<(Identity, PubSub)>,
    data: TempDir,
}

impl Bridged {
    pub(crate) async fn start(settings: &str) -> Self {
        let (data, mut ends, mut members) = (tempfile::tempdir().unwrap(), Vec::new(), Vec::new());
        for name in ["a", "b"] {
            let (ca, mut seeds) =
                (Authority::generate(&name.parse().unwrap()).unwrap(), Vec::new());
            for (role, nodes) in [("gateway", &mut ends), ("member", &mut members)] {
                let request = Request::new(role.parse().unwrap()).role(role);
                let identity = ca.issue(&request).unwrap().identity().unwrap();
                let (address, identities) = ("127.0.0.1:0".parse().unwrap(), [identity.clone()]);
                let endpoint = Endpoint::bind(address, &identities, Default::default()).unwrap();
                let mut config = Config::default();
                (config.seeds, config.isolation) = (seeds.clone(), Isolation::Gateway);
                config.confirm_timeout = TIMEOUT;
                config.storage.dir = Some(data.path().join(name).join(role));
                let realm = bounded(PubSub::start(&endpoint, &identity, config)).await.unwrap();
                bounded(realm.ready()).await.unwrap();
                seeds.push(endpoint.local_address().to_string());
                nodes.push((identity, realm));
            }
        }
        until(async || ends.iter().chain(&members).all(|(_, node)| node.members().len() == 2))
            .await;
        let gateway = bounded(Gateway::start(policy(settings), &ends, data.path())).await.unwrap();
        bounded(gateway.ready()).await;
        Self { gateway, a: members[0].1.clone(), b: members[1].1.clone(), ends, data }
    }

    /// Starts a new gateway on the data of one that has been shut down.
    pub(crate) async fn start_again(&mut self, settings: &str) {
        let start = Gateway::start(policy(settings), &self.ends, self.data.path());
        self.gateway = bounded(start).await.unwrap();
        bounded(self.gateway.ready()).await;
    }

    pub(crate) fn status(&self) -> RouteStatus {
        self.gateway.routes().remove(0)
    }

    /// Publishes a stored event in `a`.
    pub(crate) async fn store(&self, topic: &str, payload: &str) {
        let message = Message::new(topic, payload.to_owned()).unwrap().qos(Qos::AtLeastOnce);
        bounded(self.a.publish_message(message)).await.unwrap();
    }

    /// Subscribes in `b` to names of `realm`, stored events included.
    pub(crate) async fn subscribe(&self, realm: &str, pattern: &str) -> Subscription {
        bounded(self.b.subscribe(pattern).realm(realm).start(Start::Beginning)).await.unwrap()
    }

    /// Verifies the audit trail, and returns its entries of one kind.
    pub(crate) fn audited(&self, kind: &str) -> Vec<Value> {
        let dir = self.data.path().join("audit");
        audit::verify(&dir, None, |_, _| {}).unwrap();
        let (lines, _) = audit::Tail::open(&dir, 10_000).unwrap();
        let entries = lines.iter().map(|line| serde_json::from_str::<Value>(line).unwrap());
        entries.filter(|entry| entry["kind"] == kind).collect()
    }
}

/// The next event. Gaps are skipped, since a restart of a route may have lost live events.
pub(crate) async fn next(subscription: &mut Subscription) -> Event {
    loop {
        if let Ok(event) = bounded(subscription.recv()).await.unwrap() {
            return event;
        }
    }
}

pub(crate) fn json(payload: &[u8]) -> Value {
    serde_json::from_slice(payload).unwrap()
}
