//! Stored events between embedded nodes.

mod absent;
mod access;
mod deletions;
mod idempotency;
mod merged;
mod reading;
mod recopy;
mod replicas;
mod rollback;
pub(crate) mod sharing;

use std::path::PathBuf;
use std::time::Duration;

use futures_util::future::try_join_all;
use mesh_node::{
    DirectoryMode, Gap, MemberState, Message, Node, NodeBuilder, PubSub, Qos, Receipt, Start,
    Subscription,
};

use crate::support::*;

/// A realm whose nodes have data folders.
pub(crate) struct Farm {
    pub(crate) realm: TestRealm,
    folder: tempfile::TempDir,
}

impl Farm {
    pub(crate) fn new(mode: DirectoryMode) -> Self {
        Self { realm: TestRealm::new(mode), folder: tempfile::tempdir().unwrap() }
    }

    pub(crate) fn dir(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn builder(&self, name: &str, seed: Option<&Node>) -> NodeBuilder {
        let builder = self.realm.builder(name).data_dir(self.dir(name));
        let builder =
            builder.configure_links(|links| links.drain_timeout = Duration::from_secs(10));
        seed.into_iter().fold(builder, |builder, seed| builder.seed(seed.local_address()))
    }

    pub(crate) async fn node(&self, name: &str, seed: Option<&Node>) -> Node {
        start(self.builder(name, seed)).await
    }

    /// `n0`, `n1` and so on, which all know each other.
    pub(crate) async fn nodes<const N: usize>(
        &self,
        change: impl Fn(NodeBuilder) -> NodeBuilder,
    ) -> [Node; N] {
        let mut nodes = Vec::new();
        for n in 0..N {
            nodes.push(start(change(self.builder(&format!("n{n}"), nodes.first()))).await);
        }
        until(|| nodes.iter().all(|node| alive(node) == N)).await;
        nodes.try_into().unwrap()
    }

    /// Copies a stopped node's data folder.
    pub(crate) fn copy(&self, from: &str, to: &str) {
        let _ = std::fs::remove_dir_all(self.dir(to));
        let mut copy = std::process::Command::new("cp");
        assert!(copy.arg("-r").arg(self.dir(from)).arg(self.dir(to)).status().unwrap().success());
    }

    /// Whether the payload of `number` is in a file of `log` at the node `name`.
    fn has(&self, name: &str, log: &str, number: u64) -> bool {
        let files = std::fs::read_dir(self.dir(name).join("realms/com.acme").join(log)).unwrap();
        let mut files = files.filter_map(|entry| std::fs::read(entry.unwrap().path()).ok());
        files.any(|bytes| String::from_utf8_lossy(&bytes).contains(&format!("{number:100}")))
    }

    /// Flips one bit in the middle of the stored payload `text`, in a stopped node's `log`.
    pub(crate) fn damage(&self, name: &str, log: &str, text: &str) {
        let files = std::fs::read_dir(self.dir(name).join("realms/com.acme").join(log)).unwrap();
        let mut hits = 0;
        for path in files.map(|entry| entry.unwrap().path()) {
            let mut bytes = std::fs::read(&path).unwrap();
            if let Some(at) = bytes.windows(text.len()).position(|window| window == text.as_bytes())
            {
                bytes[at + text.len() / 2] ^= 1;
                std::fs::write(path, bytes).unwrap();
                hits += 1;
            }
        }
        assert_eq!(hits, 1);
    }
}

pub(crate) fn numbered(topic: &str, number: u64) -> Message {
    Message::new(topic, format!("{number:100}")).unwrap().qos(Qos::AtLeastOnce)
}

/// Publishes with all in flight at once, and waits for every acknowledgement.
pub(crate) async fn store_with(
    node: &PubSub,
    topic: &str,
    numbers: std::ops::Range<u64>,
    replicas: u8,
) -> Vec<Receipt> {
    let mut acks = Vec::new();
    for number in numbers {
        acks.push(
            node.publish_pipelined(numbered(topic, number).replicas(replicas)).await.unwrap(),
        );
    }
    bounded(try_join_all(acks)).await.unwrap()
}

pub(crate) async fn store(
    node: &PubSub,
    topic: &str,
    numbers: std::ops::Range<u64>,
) -> Vec<Receipt> {
    store_with(node, topic, numbers, 1).await
}

async fn subscribe_at(node: &PubSub, pattern: &str, start: Start) -> Subscription {
    bounded(node.subscribe(pattern).start(start)).await.unwrap()
}

async fn gap(events: &mut Subscription) -> Gap {
    bounded(events.recv()).await.unwrap().unwrap_err()
}

/// The numbers on all pages, and the gaps among them.
async fn replay(node: &PubSub, pattern: &str) -> (Vec<u64>, Vec<Gap>) {
    let (mut start, mut numbers, mut gaps) = (Start::Beginning, Vec::new(), Vec::new());
    loop {
        let page = bounded(node.history(pattern).start(start).limit(70)).await.unwrap();
        numbers.extend(page.events.iter().map(number));
        gaps.extend(page.gaps);
        if !page.more {
            return (numbers, gaps);
        }
        start = Start::Cursor(page.cursor);
    }
}

fn impatient(builder: NodeBuilder) -> NodeBuilder {
    builder.configure(|realm| realm.storage.patience = Duration::from_millis(300))
}

/// Has `node` leave, and waits until the `others` know.
async fn stop(node: &Node, others: &[&Node]) {
    node.shutdown().await;
    until(|| {
        others.iter().all(|other| state_of(other, node.name().as_str()) == Some(MemberState::Left))
    })
    .await;
}

/// Waits until a replay at `node` gives exactly `numbers`, and no gap.
async fn until_whole(node: &PubSub, pattern: &str, numbers: std::ops::Range<u64>) {
    bounded(async {
        while replay(node, pattern).await != all(numbers.clone()) {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    })
    .await;
}

fn all(numbers: std::ops::Range<u64>) -> (Vec<u64>, Vec<Gap>) {
    (numbers.collect(), Vec::new())
}
