//! Lets a tombstone expire only once no node holds an older value of its key.
//!
//! Compaction works within one source, so a value that was set through another node would come back
//! when its tombstone went. The logs therefore keep expired tombstones. A node that holds some sends
//! them to every node with storage, each of those removes the older values from its own logs and
//! confirms, and only then are the tombstones removed. While a node is away, they stay.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::{StreamExt, stream};
use mesh_auth::Action;
use mesh_link::Channel;
use mesh_log::{Log, Query, Record, Rule, Source};
use mesh_wire::{NodeId, Pattern, Topic, codec};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use crate::protocol::{self, Failure, Kind, Pull};
use crate::store::Store;
use crate::{Storage, blocking};

/// Opens a channel. It has no body, since the first frame of a channel must be small.
pub(crate) const PURGE: u8 = 60;
/// [`Deletions`].
const DELETIONS: u8 = 61;
/// The answer: for each deletion in order, whether the node has nothing older of its key.
const PURGED: u8 = 62;

/// The most deletions in one request, and the most bytes. A log lists no more at once.
const MAX_DELETIONS: usize = 1 << 16;
const MAX_FRAME: usize = 12 << 20;
/// How long a node may take to send a request, and to read its logs for the answer.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(600);
/// The nodes that are asked at once.
const NODES_AT_ONCE: usize = 8;
/// The longest pause between the two rounds, and after tombstones that could not be removed.
const MAX_ROUND_PAUSE: Duration = Duration::from_secs(10);
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(3600);
/// The topics in one query, and the records that are collected before they are removed.
const TOPICS_AT_ONCE: usize = 256;
const RECORDS_AT_ONCE: usize = 1 << 18;

/// A node that may only publish on a topic is not told its keys.
type KeyHash = [u8; 16];

fn hash_key(key: &[u8]) -> KeyHash {
    blake3::derive_key("mesh 2026 deleted key", key).as_chunks().0[0]
}

/// By topic: each deleted key, with the timestamp of its tombstone.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
struct Deletions(Vec<(Topic, Vec<(KeyHash, u64)>)>);

impl Deletions {
    fn len(&self) -> usize {
        self.0.iter().map(|(_, keys)| keys.len()).sum()
    }
}

/// What the sender of a deletion may have done on its topic.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Right {
    Nothing,
    /// It may read the topic, and so may learn whether older values are left.
    Ask,
    Remove,
}

/// The deletions of one key, among those that a node was sent.
struct Deleted {
    /// Of the latest tombstone.
    timestamp: u64,
    /// An older value was found, whether or not it is removed now.
    found: bool,
}

/// Removes the older values of deleted keys from one node's logs. All of it blocks.
struct Purge {
    logs: [Log; 3],
    rules: Vec<Rule>,
}

impl Purge {
    /// Says of each deletion whether no older value was found. `rights` has an entry for each topic.
    fn run(&self, deletions: &Deletions, rights: &[Right]) -> Result<Vec<bool>, mesh_log::Error> {
        let mut topics: HashMap<&Topic, (bool, HashMap<KeyHash, Deleted>)> = HashMap::default();
        for ((topic, keys), right) in deletions.0.iter().zip(rights) {
            if *right == Right::Nothing {
                continue;
            }
            // A node that does not compact the topic is meant to keep all of its history.
            let removes = *right == Right::Remove && self.rules.iter().any(|it| it.compacts(topic));
            let (_, deleted) = topics.entry(topic).or_insert((removes, HashMap::default()));
            for &(key, timestamp) in keys {
                let known = deleted.entry(key).or_insert(Deleted { timestamp, found: false });
                known.timestamp = known.timestamp.max(timestamp);
            }
        }
        let patterns: Vec<_> =
            topics.keys().filter_map(|it| Pattern::new(it.as_str()).ok()).collect();
        for log in &self.logs {
            let mut older = Vec::new();
            scan(log, &patterns, |record| {
                if let Some(key) = record.key.as_ref().filter(|_| !record.is_tombstone())
                    && let Some((removes, deleted)) = topics.get_mut(&record.topic)
                    && let Some(deleted) = deleted.get_mut(&hash_key(key))
                    && record.timestamp <= deleted.timestamp
                {
                    deleted.found = true;
                    older.extend(removes.then_some((record.source, record.sequence)));
                }
                if older.len() >= RECORDS_AT_ONCE {
                    log.remove(older.drain(..))?;
                }
                Ok(())
            })?;
            if !older.is_empty() {
                log.remove(older)?;
            }
        }
        let mut clear = Vec::new();
        for (topic, keys) in &deletions.0 {
            let is_clear = |key| topics.get(topic).is_some_and(|(_, deleted)| !deleted[key].found);
            clear.extend(keys.iter().map(|(key, _)| is_clear(key)));
        }
        Ok(clear)
    }
}

/// Visits the records of every source that match `patterns`.
fn scan(
    log: &Log,
    patterns: &[Pattern],
    mut visit: impl FnMut(&Record) -> Result<(), mesh_log::Error>,
) -> Result<(), mesh_log::Error> {
    for info in log.sources().iter().filter(|info| info.first_sequence <= info.last_sequence) {
        for patterns in patterns.chunks(TOPICS_AT_ONCE) {
            let mut query = Query::new(info.source, patterns).until(info.last_sequence);
            loop {
                let page = log.read(&query)?;
                if page.records.is_empty() {
                    break;
                }
                page.records.iter().try_for_each(&mut visit)?;
                query.after = page.through;
            }
        }
    }
    Ok(())
}

async fn purge_here(
    store: &Store,
    deletions: Deletions,
    right_to: impl Fn(&Topic) -> Right,
) -> Result<Vec<bool>, Failure> {
    let storage = store.storage.as_ref().ok_or(Failure::NotHeld)?;
    let logs = storage.logs().map(|(_, log)| log.clone());
    let purge = Purge { logs, rules: store.config.log.rules.clone() };
    let rights: Vec<_> = deletions.0.iter().map(|(topic, _)| right_to(topic)).collect();
    Ok(blocking(move || purge.run(&deletions, &rights)).await?)
}

/// Whether `node` could have events of `topic`, by the rules.
fn may_hold(store: &Store, node: &NodeId, topic: &Topic) -> bool {
    let access = &store.access;
    let Some(claims) = access.claims_of(node).filter(|_| *node != store.id) else {
        return true;
    };
    // A node over its tenant's quota of nodes is shut out only for now. A strict node and a
    // gateway never share a log.
    let is_gateway = |id| access.claims_of(id).is_some_and(|claims| claims.is_gateway());
    if !access.exchanges_with(&claims) {
        return !claims.is_gateway() && !is_gateway(&store.id);
    }
    [Action::Publish, Action::Subscribe].iter().any(|it| access.node_may(node, *it, topic))
}

/// Answers a node that has expired tombstones.
pub(crate) async fn serve(store: &Store, channel: &mut Channel) -> Result<(), Failure> {
    let Channel { remote, sender, receiver, .. } = channel;
    let holder = remote.claims();
    if store.access.is_federation_link() {
        return Err(Failure::NotHeld);
    }
    let turns = store.purges.of(holder.id());
    let _turn = turns.acquire().await;
    let frame = timeout(REQUEST_TIMEOUT, receiver.recv(MAX_FRAME)).await;
    let (DELETIONS, body) = frame.map_err(|_| Failure::Silent)?? else {
        return Err(Failure::NotHeld);
    };
    let deletions: Deletions = codec::decode(&body)?;
    if deletions.0.len().max(deletions.len()) > MAX_DELETIONS {
        return Err(mesh_wire::WireError::Invalid("number of deletions").into());
    }
    // The holder may not remember a node that is away, so this node waits for those that it knows of.
    let mut away = store.dead_keepers();
    away.retain(|node| *node != holder.id());
    let right_to = |topic: &Topic| match () {
        () if away.iter().any(|node| may_hold(store, node, topic)) => Right::Nothing,
        () if store.access.peer_may(holder, Action::Publish, topic) => Right::Remove,
        () if store.access.peer_may(holder, Action::Subscribe, topic) => Right::Ask,
        () => Right::Nothing,
    };
    let clear = purge_here(store, deletions, right_to).await?;
    protocol::say(sender, PURGED, &clear).await
}

/// Removes the tombstones that the logs list as expired, as soon as that is safe.
pub(crate) async fn keep_expiring(store: Arc<Store>, storage: Storage) {
    let config = &store.config.log;
    let Some(interval) = config.retention_interval.filter(|_| !config.rules.is_empty()) else {
        return;
    };
    let expiry = Expiry { store: &store, round_pause: interval.min(MAX_ROUND_PAUSE) };
    let (mut keepers, mut pause) = (store.keepers.subscribe(), Duration::ZERO);
    loop {
        sleep(interval).await;
        // A node that has not joined does not know who is away.
        if !store.context.is_ready() {
            continue;
        }
        keepers.mark_unchanged();
        let mut refused = false;
        for (kind, log) in storage.logs() {
            refused |= expiry.expire(kind, log).await;
        }
        // Each try has every node read its logs, so tries that fail become rare.
        pause =
            if refused { (pause * 2).max(interval).min(MAX_RETRY_PAUSE) } else { Duration::ZERO };
        if timeout(pause, keepers.changed()).await.is_ok() {
            pause = Duration::ZERO;
        }
    }
}

/// The side that holds the tombstones.
struct Expiry<'a> {
    store: &'a Store,
    round_pause: Duration,
}

/// Tombstones by topic.
type Tombstones = BTreeMap<Topic, Vec<Record>>;

impl Expiry<'_> {
    /// Returns whether nodes were asked about a tombstone that has to stay.
    async fn expire(&self, kind: Kind, log: &Log) -> bool {
        let (mut gone, mut waiting) = (Vec::new(), Tombstones::new());
        let (expired, mut served) = (log.expired_tombstones(), BTreeSet::new());
        if kind == Kind::Partial {
            served = self.served_by_origins(expired.iter().map(|it| it.source).collect()).await;
        }
        for tombstone in expired {
            // A subscriber's copy is not needed while the origin is there to keep its own.
            if served.contains(&tombstone.source) {
                gone.push((tombstone.source, tombstone.sequence));
            } else if self.is_allowed(&tombstone) {
                waiting.entry(tombstone.topic.clone()).or_default().push(tombstone);
            }
        }
        self.leave_out_those_that_wait(&mut waiting, &BTreeSet::new());

        let mut refused = false;
        if !waiting.is_empty() {
            // The first round removes the older values. A copy of one may be on its way between two
            // nodes meanwhile, so only a second round that finds none counts.
            self.round(&waiting).await;
            sleep(self.round_pause).await;
            let (asked, unconfirmed) = self.round(&waiting).await;
            self.leave_out_those_that_wait(&mut waiting, &asked);
            let ids = waiting.values().flatten().map(|it| (it.source, it.sequence));
            gone.extend(ids.filter(|id| !unconfirmed.contains(id)));
            refused = !unconfirmed.is_empty();
        }
        if gone.is_empty() {
            return refused;
        }
        let log = log.clone();
        let removed = blocking(move || log.remove(gone)).await;
        let removed =
            removed.inspect_err(|error| tracing::warn!("cannot remove tombstones: {error}"));
        refused || !removed.unwrap_or(false)
    }

    /// Those of `sources` that their origins still have. An origin can be back with an empty disk.
    async fn served_by_origins(&self, sources: BTreeSet<Source>) -> BTreeSet<Source> {
        let store = self.store;
        let is_served = async |source: Source| {
            let probe = || store.fetch(source.origin, Pull::of(source, Vec::new()));
            let is_served = source.origin.is_derived()
                || store.is_keeper(&source.origin)
                    && matches!(timeout(store.context.confirm_timeout(), probe()).await, Ok(Ok(_)));
            is_served.then_some(source)
        };
        let probes: Vec<_> = sources.into_iter().map(is_served).collect();
        let answers: Vec<_> = stream::iter(probes).buffer_unordered(NODES_AT_ONCE).collect().await;
        answers.into_iter().flatten().collect()
    }

    /// Whether the origin of `tombstone` may publish on its topic. Readers ignore it otherwise, and so
    /// it must delete nothing. It stays, since the rules may change.
    fn is_allowed(&self, tombstone: &Record) -> bool {
        let (access, origin) = (&self.store.access, tombstone.source.origin);
        let claims = access.claims_of(&origin).filter(|_| origin != self.store.id);
        claims.is_none_or(|claims| access.peer_may(&claims, Action::Publish, &tombstone.topic))
    }

    /// Keeps back the topics that a node may hold which is away. Once some nodes were `asked`, the
    /// same goes for one that has joined since.
    fn leave_out_those_that_wait(&self, tombstones: &mut Tombstones, asked: &BTreeSet<NodeId>) {
        if tombstones.is_empty() {
            return;
        }
        let mut missing = self.store.dead_keepers();
        if !asked.is_empty() {
            missing.extend(self.store.keepers.borrow().iter());
        }
        missing.retain(|node| !asked.contains(node));
        tombstones.retain(|topic, _| !missing.iter().any(|node| may_hold(self.store, node, topic)));
    }

    /// Asks every live node with storage. Returns them, and the tombstones that one did not confirm.
    async fn round(&self, tombstones: &Tombstones) -> (BTreeSet<NodeId>, BTreeSet<(Source, u64)>) {
        let mut nodes = self.store.keepers.borrow().clone();
        nodes.insert(self.store.id);
        let asks: Vec<_> =
            nodes.iter().map(|node| self.unconfirmed_by(*node, tombstones)).collect();
        let (mut answers, mut unconfirmed) =
            (stream::iter(asks).buffer_unordered(NODES_AT_ONCE), BTreeSet::new());
        while let Some(ids) = answers.next().await {
            unconfirmed.extend(ids);
        }
        (nodes, unconfirmed)
    }

    async fn unconfirmed_by(&self, node: NodeId, tombstones: &Tombstones) -> Vec<(Source, u64)> {
        let (mut ids, mut deletions) = (Vec::new(), Deletions::default());
        for (topic, records) in
            tombstones.iter().filter(|(topic, _)| may_hold(self.store, &node, topic))
        {
            let deletion =
                |it: &Record| (hash_key(it.key.as_deref().unwrap_or_default()), it.timestamp);
            deletions.0.push((topic.clone(), records.iter().map(deletion).collect()));
            ids.extend(records.iter().map(|record| (record.source, record.sequence)));
        }
        if ids.is_empty() {
            return ids;
        }
        let answer = tokio::select! {
            answer = timeout(ANSWER_TIMEOUT, self.ask(node, deletions)) => answer.unwrap_or(Err(Failure::Silent)),
            () = self.store.keeper_gone(node) => Err(Failure::Silent),
        };
        match answer {
            Ok(clear) if clear.len() == ids.len() => {
                ids.into_iter().zip(clear).filter(|(_, clear)| !clear).map(|(id, _)| id).collect()
            }
            Ok(_) => ids,
            Err(error) => {
                tracing::debug!("tombstones stay, since node {node} did not confirm them: {error}");
                ids
            }
        }
    }

    async fn ask(&self, node: NodeId, deletions: Deletions) -> Result<Vec<bool>, Failure> {
        let (Store { id, access, .. }, links) = (self.store, self.store.context.links());
        if node == *id {
            return purge_here(self.store, deletions, |_| Right::Remove).await;
        } else if !access.claims_of(&node).is_some_and(|claims| access.exchanges_with(&claims)) {
            return Err(Failure::NotHeld);
        }
        let mut channel = links.peer(node).open_channel().await?;
        protocol::say(&mut channel.sender, PURGE, &()).await?;
        protocol::say(&mut channel.sender, DELETIONS, &deletions).await?;
        // A node of an earlier release answers that it does not hold this.
        protocol::hear(&mut channel.receiver, PURGED).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deletions_keep_their_bytes() {
        let deletions = Deletions(vec![("t".parse().unwrap(), vec![([7; 16], 9)])]);
        assert_eq!(codec::encode(&deletions), [&[1, 1, b't', 1][..], &[7; 16], &[9]].concat());
        assert_eq!(
            format!("{:032x}", u128::from_be_bytes(hash_key(b"k"))),
            "c9ede6ca5cf30d55d996629fb9109d0d"
        );
    }

    #[test]
    fn only_older_values_go_and_only_for_a_sender_that_may_publish() {
        let dirs = [(); 3].map(|()| tempfile::tempdir().unwrap());
        let id = NodeId::from_bytes([7; 32]);
        let logs = dirs.each_ref().map(|dir| Log::open(dir, id, Default::default()).unwrap());
        let source = Source { origin: NodeId::from_bytes([8; 32]), epoch: 1 };
        let names = ["state.hidden", "state.read", "state.own", "state.own", "history"];
        let value = |(sequence, name): (u64, &str)| {
            let mut record = Record::new(source, sequence, name.parse().unwrap(), 0, sequence, "v");
            record.key = Some(if sequence == 4 { "later" } else { "k" }.into());
            record
        };
        for log in &logs {
            log.append_copies((1..).zip(names).map(value).collect(), None).unwrap().wait().unwrap();
        }
        let rules = vec![Rule::new("state.*".parse().unwrap()).compact(Duration::ZERO)];
        let purge = Purge { logs, rules };
        let (k, later) = ((hash_key(b"k"), 10), (hash_key(b"later"), 3));
        let keys = [vec![k], vec![k], vec![k, later], vec![k]];
        let topics = ["state.hidden", "state.read", "state.own", "history"];
        let deletions =
            Deletions(topics.map(|it| it.parse().unwrap()).into_iter().zip(keys).collect());
        let rights = [Right::Nothing, Right::Ask, Right::Remove, Right::Remove];

        assert_eq!(purge.run(&deletions, &rights).unwrap(), [false, false, false, true, false]);
        assert_eq!(purge.run(&deletions, &rights).unwrap(), [false, false, true, true, false]);
        for log in &purge.logs {
            let page = log.read(&Query::new(source, ["**".parse().unwrap()])).unwrap();
            let left: Vec<_> = page.records.iter().map(|record| record.sequence).collect();
            assert_eq!((left, page.gaps), (vec![1, 2, 4, 5], vec![]));
        }
    }
}
