//! Gateways between the realms `a` and `b`.

mod calls;
#[path = "../../../examples/gateways/cases/mod.rs"]
mod cases;
mod clocks;
mod events;
mod federation;
mod groups;
mod operation;
mod several;
mod storage;

use std::ops::Range;

use mesh_node::gateway::{Policy, RouteStatus, audit};
use mesh_node::{CrossingFault, Error, Node, NodeBuilder, Start, Subscription};
use serde_json::Value;

use self::cases::World;
use crate::support::{bounded, start};

#[tokio::test(flavor = "multi_thread")]
async fn the_saas_example() {
    bounded(Box::pin(cases::saas::run())).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_market_example() {
    bounded(Box::pin(cases::market::run())).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_edge_example() {
    bounded(Box::pin(cases::edge::run())).await.unwrap();
}

/// `settings` are those of the policy from `a` to `b`, and `more` is further policies.
fn text(settings: &str, more: &str) -> String {
    format!(
        "gateway: {{realms: [a, b], policies: [{{from_realm: a, to_realm: b, {settings}}}, {more}]}}"
    )
}

fn policy(settings: &str) -> Policy {
    Policy::parse(&text(settings, "")).unwrap()
}

/// A gateway, and a member on each side.
struct Pair {
    gateway: Node,
    a: Node,
    b: Node,
    world: World,
}

impl Pair {
    async fn new(settings: &str) -> Self {
        Self::with(World::new(&["a", "b"]).unwrap(), policy(settings), |node| node).await
    }

    async fn with(
        world: World,
        policy: Policy,
        change: impl Fn(NodeBuilder) -> NodeBuilder,
    ) -> Self {
        let gateway = start(change(world.gateway("gateway", policy, None).unwrap())).await;
        let a = start(change(world.member("a", "in-a", &gateway).unwrap())).await;
        let b = start(world.member("b", "in-b", &gateway).unwrap()).await;
        Self { gateway, a, b, world }
    }

    /// Subscribes in `b` to names of `a`, stored ones included.
    async fn subscribe(&self, pattern: &str) -> Subscription {
        bounded(self.b.subscribe(pattern).realm("a").start(Start::Beginning)).await.unwrap()
    }

    fn audited(&self, kind: &str) -> Vec<Value> {
        let lines = audit::Tail::open(&self.world.path("gateway/audit"), 100_000).unwrap().0;
        lines
            .iter()
            .map(|line| serde_json::from_str::<Value>(line).unwrap())
            .filter(|entry| entry["kind"] == kind)
            .collect()
    }
}

fn status(gateway: &Node) -> RouteStatus {
    gateway.gateway().unwrap().routes().remove(0)
}

async fn store(node: &Node, topic: &str, numbers: Range<u64>) {
    bounded(node.publish_all(numbers.map(|n| cases::stored(topic, n).unwrap()).collect()))
        .await
        .unwrap();
}

fn fault<T>(outcome: Result<T, Error>) -> CrossingFault {
    match outcome {
        Err(Error::Crossing(error)) => error.fault(),
        other => panic!("{:?}", other.map(drop)),
    }
}
