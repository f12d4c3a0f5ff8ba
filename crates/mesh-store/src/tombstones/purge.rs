//! The side that is told of deleted keys, and removes their older values.

use std::sync::Arc;
use std::time::Duration;

use mesh_auth::Action;
use mesh_link::Channel;
use mesh_log::{Log, Query, Record, Rule};
use mesh_realm::PeerLimit;
use mesh_rt::{HashMap, blocking};
use mesh_wire::{NodeId, Pattern, Topic, codec};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use crate::base::eligibility::absent_storage_nodes;
use crate::base::node::Base;
use crate::wire::protocol::{TransferError, send_frame};

/// Opens a channel. It has no body, since the first frame of a channel must be small.
pub(crate) const PURGE: u8 = 60;
/// [`Deletions`].
pub(crate) const DELETIONS: u8 = 61;
/// The answer: for each deletion in order, whether the node has nothing older of its key.
pub(crate) const PURGED: u8 = 62;

/// The most deletions in one request, and the most bytes. A log lists no more at once.
const MAX_DELETIONS: usize = 1 << 16;
const MAX_FRAME: usize = 12 << 20;
/// How long a node may take to send a request.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
/// The topics in one query, and the records that are collected before they are removed.
const TOPICS_AT_ONCE: usize = 256;
const RECORDS_AT_ONCE: usize = 1 << 18;

/// Keys are sent as hashes, so that a node that may only publish on a topic does not learn them.
type KeyHash = [u8; 16];

pub(crate) fn hash_key(key: &[u8]) -> KeyHash {
    blake3::derive_key("mesh 2026 deleted key", key).as_chunks().0[0]
}

/// By topic: each deleted key, with the timestamp of its tombstone.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Deletions(pub(super) Vec<(Topic, Vec<(KeyHash, u64)>)>);

impl Deletions {
    fn len(&self) -> usize {
        self.0.iter().map(|(_, keys)| keys.len()).sum()
    }
}

/// What the sender of a deletion may have done on its topic.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Right {
    Nothing,
    /// It may read the topic, and so may learn whether older values are left.
    Ask,
    Remove,
}

/// The deletions of one key, among those that a node was sent.
struct Deleted {
    /// The timestamp of the latest tombstone.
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

pub(crate) async fn purge_here(
    base: &Base,
    deletions: Deletions,
    right_to: impl Fn(&Topic) -> Right,
) -> Result<Vec<bool>, TransferError> {
    let storage = base.storage.as_ref().ok_or(TransferError::NotHeld)?;
    let logs = storage.logs().map(|(_, log)| log.clone());
    let purge = Purge { logs, rules: base.config.log.rules.clone() };
    let rights: Vec<_> = deletions.0.iter().map(|(topic, _)| right_to(topic)).collect();
    Ok(blocking(move || purge.run(&deletions, &rights)).await?)
}

/// Whether `node` could have events of `topic`, by the rules.
pub(crate) fn may_hold(base: &Base, node: &NodeId, topic: &Topic) -> bool {
    let access = &base.access;
    let Some(claims) = access.claims_of(node).filter(|_| *node != base.id) else {
        return true;
    };
    // A node over its tenant's quota of nodes is shut out only for now. A strict node and a
    // gateway never share a log.
    let is_gateway = |id| access.claims_of(id).is_some_and(|claims| claims.is_gateway());
    if !access.exchanges_with(&claims) {
        return !claims.is_gateway() && !is_gateway(&base.id);
    }
    [Action::Publish, Action::Subscribe].iter().any(|it| access.node_may(node, *it, topic))
}

/// Serves the requests to remove the older values of deleted keys.
pub(crate) struct PurgeServer {
    base: Arc<Base>,
    /// Limits each node to one request at a time, since each reads the logs.
    purges: PeerLimit,
}

impl PurgeServer {
    pub(crate) fn new(base: &Arc<Base>) -> Self {
        Self { base: base.clone(), purges: PeerLimit::new(1) }
    }

    /// Answers a node that has expired tombstones.
    pub(crate) async fn serve(&self, channel: &mut Channel) -> Result<(), TransferError> {
        let Channel { remote, sender, receiver, .. } = channel;
        let holder = remote.claims();
        if self.base.access.is_federation_link() {
            return Err(TransferError::NotHeld);
        }
        let turns = self.purges.of(holder.id());
        let _turn = turns.acquire().await;
        let frame = timeout(REQUEST_TIMEOUT, receiver.recv(MAX_FRAME)).await;
        let (DELETIONS, body) = frame.map_err(|_| TransferError::Silent)?? else {
            return Err(TransferError::NotHeld);
        };
        let deletions: Deletions = codec::decode(&body)?;
        if deletions.0.len().max(deletions.len()) > MAX_DELETIONS {
            return Err(mesh_wire::WireError::Invalid("number of deletions").into());
        }
        // The holder may not remember a node that is away, so this node waits for those that it knows of.
        let mut away = absent_storage_nodes(&self.base);
        away.retain(|node| *node != holder.id());
        let right_to = |topic: &Topic| match () {
            () if away.iter().any(|node| may_hold(&self.base, node, topic)) => Right::Nothing,
            () if self.base.access.peer_may(holder, Action::Publish, topic) => Right::Remove,
            () if self.base.access.peer_may(holder, Action::Subscribe, topic) => Right::Ask,
            () => Right::Nothing,
        };
        let clear = purge_here(&self.base, deletions, right_to).await?;
        send_frame(sender, PURGED, &clear).await
    }
}

#[cfg(test)]
mod tests {
    use mesh_log::Source;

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
