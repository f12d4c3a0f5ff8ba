//! The side that holds expired tombstones, and asks the other nodes whether they can go.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use mesh_auth::Action;
use mesh_log::{Log, Record, Source};
use mesh_rt::{Backoff, blocking};
use mesh_wire::{NodeId, Topic};
use tokio::time::{sleep, timeout};

use crate::base::eligibility::absent_storage_nodes;
use crate::base::node::Base;
use crate::disk::storage::Storage;
use crate::fetch::fetcher::Fetcher;
use crate::tombstones::purge::{
    DELETIONS, Deletions, PURGE, PURGED, Right, hash_key, may_hold, purge_here,
};
use crate::wire::protocol::{HolderKind, Pull, TransferError, receive_frame, send_frame};

/// How long a node may take to read its logs for the answer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(600);
/// The nodes that are asked at once.
const NODES_AT_ONCE: usize = 8;
/// The longest pause between the two rounds, and after tombstones that could not be removed.
const MAX_ROUND_PAUSE: Duration = Duration::from_secs(10);
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(3600);
/// Removes the tombstones that the logs list as expired, as soon as that is safe.
pub(crate) async fn keep_expiring(fetcher: Arc<Fetcher>, storage: Storage) {
    let config = &fetcher.base.config.log;
    let Some(interval) = config.retention_interval.filter(|_| !config.rules.is_empty()) else {
        return;
    };
    let expiry = Expiry { fetcher: &fetcher, round_pause: interval.min(MAX_ROUND_PAUSE) };
    let mut storage_nodes = fetcher.base.storage_nodes.subscribe();
    let mut backoff = Backoff::new(interval, MAX_RETRY_PAUSE);
    loop {
        sleep(interval).await;
        // A node that has not joined does not know who is away.
        if !fetcher.base.context.is_ready() {
            continue;
        }
        storage_nodes.mark_unchanged();
        let mut refused = false;
        for (kind, log) in storage.logs() {
            refused |= expiry.expire(kind, log).await;
        }
        // Each try has every node read its logs, so tries that fail become rare.
        let pause = if refused { backoff.next_delay() } else { Duration::ZERO };
        if timeout(pause, storage_nodes.changed()).await.is_ok() || !refused {
            backoff.reset();
        }
    }
}

/// The side that holds the tombstones.
struct Expiry<'a> {
    fetcher: &'a Fetcher,
    round_pause: Duration,
}

/// Tombstones by topic.
type Tombstones = BTreeMap<Topic, Vec<Record>>;

impl Expiry<'_> {
    /// Removes those of the log's expired tombstones that can go. Returns whether one has to stay although
    /// the nodes were asked.
    async fn expire(&self, kind: HolderKind, log: &Log) -> bool {
        let (mut gone, mut waiting) = (Vec::new(), Tombstones::new());
        let (expired, mut served) = (log.expired_tombstones(), BTreeSet::new());
        if kind == HolderKind::Partial {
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
        let fetcher = self.fetcher;
        let is_served = async |source: Source| {
            let probe = || fetcher.fetch(source.origin, Pull::of(source, Vec::new()));
            let is_served = source.origin.is_derived()
                || fetcher.base.storage_nodes.is_live(&source.origin)
                    && matches!(
                        timeout(fetcher.base.context.confirm_timeout(), probe()).await,
                        Ok(Ok(_))
                    );
            is_served.then_some(source)
        };
        let probes: Vec<_> = sources.into_iter().map(is_served).collect();
        let answers: Vec<_> = stream::iter(probes).buffer_unordered(NODES_AT_ONCE).collect().await;
        answers.into_iter().flatten().collect()
    }

    /// Whether the origin of `tombstone` may publish on its topic. Readers ignore it otherwise, and so
    /// it must delete nothing. It stays, since the rules may change.
    fn is_allowed(&self, tombstone: &Record) -> bool {
        let (access, origin) = (&self.fetcher.base.access, tombstone.source.origin);
        let claims = access.claims_of(&origin).filter(|_| origin != self.fetcher.base.id);
        claims.is_none_or(|claims| access.peer_may(&claims, Action::Publish, &tombstone.topic))
    }

    /// Drops from `tombstones` the topics that an absent node may hold. Once some nodes have been `asked`, a
    /// node that has joined since counts as absent too.
    fn leave_out_those_that_wait(&self, tombstones: &mut Tombstones, asked: &BTreeSet<NodeId>) {
        if tombstones.is_empty() {
            return;
        }
        let mut missing = absent_storage_nodes(&self.fetcher.base);
        if !asked.is_empty() {
            missing.extend(self.fetcher.base.storage_nodes.others().iter());
        }
        missing.retain(|node| !asked.contains(node));
        tombstones.retain(|topic, _| {
            !missing.iter().any(|node| may_hold(&self.fetcher.base, node, topic))
        });
    }

    /// Asks every live node with storage. Returns them, and the tombstones that one did not confirm.
    async fn round(&self, tombstones: &Tombstones) -> (BTreeSet<NodeId>, BTreeSet<(Source, u64)>) {
        let mut nodes = self.fetcher.base.storage_nodes.others().clone();
        nodes.insert(self.fetcher.base.id);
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
            tombstones.iter().filter(|(topic, _)| may_hold(&self.fetcher.base, &node, topic))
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
            answer = timeout(ANSWER_TIMEOUT, self.ask(node, deletions)) => answer.unwrap_or(Err(TransferError::Silent)),
            () = self.fetcher.base.storage_nodes.gone(node) => Err(TransferError::Silent),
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

    async fn ask(&self, node: NodeId, deletions: Deletions) -> Result<Vec<bool>, TransferError> {
        let (Base { id, access, .. }, links) =
            (&*self.fetcher.base, self.fetcher.base.context.links());
        if node == *id {
            return purge_here(&self.fetcher.base, deletions, |_| Right::Remove).await;
        } else if !access.claims_of(&node).is_some_and(|claims| access.exchanges_with(&claims)) {
            return Err(TransferError::NotHeld);
        }
        let mut channel = links.peer(node).open_channel().await?;
        send_frame(&mut channel.sender, PURGE, &()).await?;
        send_frame(&mut channel.sender, DELETIONS, &deletions).await?;
        // A node of an earlier release answers that it does not hold this.
        receive_frame(&mut channel.receiver, PURGED).await
    }
}
