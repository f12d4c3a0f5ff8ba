//! Spreads a group's progress over several nodes, so that it outlives any one of them.
//!
//! A node with members sends what it knows to the group's *backups*: the first few nodes with
//! storage, in an order that follows from the group's key. A dealer that starts asks them, and the
//! members' nodes.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mesh_auth::Action;
use mesh_event::delivery::LogKey;
use mesh_identity::Claims;
use mesh_link::Channel;
use mesh_wire::{NodeId, codec};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};
use xxhash_rust::xxh3::xxh3_64;

use crate::Groups;
use crate::progress::Snapshot;
use crate::seat::Group;
use crate::store::SharedProgress;
use crate::{GroupKey, is_log_of, sample_topic};

/// Opens the channel: a [`Request`].
pub(crate) const PROGRESS: u8 = 31;
/// A [`Snapshot`], first from the opener and then back.
const SNAPSHOT: u8 = 60;
const MAX_SNAPSHOT: usize = 512 << 10;

/// How many backups are sent the progress. Twice as many are asked, since nodes may have joined.
const BACKUPS: usize = 2;
/// The least time between two sends.
const INTERVAL: Duration = Duration::from_millis(200);
/// How long the opener's snapshot may take to arrive.
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
struct Request {
    key: GroupKey,
    /// Whether the opener asks for a snapshot. Otherwise it sends one. The unused one is empty.
    asks: bool,
}

/// The first `count` other nodes that may keep the progress of the group.
fn backups(groups: &Groups, key: &GroupKey, count: usize) -> Vec<NodeId> {
    let mut nodes: Vec<_> = groups.store.watch_keepers().borrow().iter().copied().collect();
    nodes.sort_by_cached_key(|node| xxh3_64(&[&key.group[..], node.as_bytes()].concat()));
    let fits = |claims: Claims| {
        key.is_open_to(&claims) && !claims.is_gateway() && groups.access.exchanges_with(&claims)
    };
    let fitting = nodes.into_iter().filter(|node| groups.access.claims_of(node).is_some_and(fits));
    fitting.take(count).collect()
}

/// `None` if the node did not answer in time, or is of a release that keeps no progress.
async fn exchange(
    groups: &Groups,
    node: NodeId,
    request: Request,
    snapshot: &Snapshot,
) -> Option<Snapshot> {
    let talk = async {
        let mut exchange = groups.context.exchange(node).await?;
        exchange.send(PROGRESS, codec::encode(&request)).await?;
        exchange.send(SNAPSHOT, codec::encode(snapshot)).await?;
        let (_, body) = exchange.recv(MAX_SNAPSHOT).await.filter(|(kind, _)| *kind == SNAPSHOT)?;
        codec::decode(&body).ok()
    };
    timeout(groups.context.confirm_timeout(), talk).await.ok()?
}

/// Adds what `node` knows to `progress`. Returns whether it answered.
pub(crate) async fn ask(
    groups: &Groups,
    node: NodeId,
    key: &GroupKey,
    progress: &SharedProgress,
) -> bool {
    if node == groups.id {
        groups.settled(key).await;
        return true;
    }
    let request = Request { key: key.clone(), asks: true };
    let answer = exchange(groups, node, request, &Snapshot::default()).await;
    answer.map(|snapshot| progress.update(|progress| progress.merge(snapshot))).is_some()
}

/// Adds to `progress` what those backups know that are not among the `asked` nodes.
pub(crate) async fn ask_backups(
    groups: &Groups,
    key: &GroupKey,
    progress: &SharedProgress,
    asked: &[NodeId],
) {
    let others = backups(groups, key, 2 * BACKUPS).into_iter().filter(|node| !asked.contains(node));
    join_all(others.map(|node| ask(groups, node, key, progress))).await;
}

/// Sends `progress` to the group's backups.
pub(crate) async fn send(groups: &Groups, key: &GroupKey, progress: &SharedProgress) {
    let snapshot = progress.read().snapshot();
    let request = || Request { key: key.clone(), asks: false };
    let nodes = backups(groups, key, BACKUPS).into_iter();
    join_all(nodes.map(|node| exchange(groups, node, request(), &snapshot))).await;
}

/// Keeps the backups up to date for as long as the group has members on this node.
pub(crate) async fn keep_current(groups: Arc<Groups>, key: GroupKey, group: Arc<Group>) {
    let (mut changes, mut keepers) = (group.progress.changes(), groups.store.watch_keepers());
    let follow = async {
        loop {
            let chosen = backups(&groups, &key, BACKUPS);
            send(&groups, &key, &group.progress).await;
            sleep(INTERVAL).await;
            let replaced = async {
                while keepers.changed().await.is_ok() && backups(&groups, &key, BACKUPS) == chosen {
                }
            };
            tokio::select! {
                _ = changes.changed() => {}
                () = replaced => {}
            }
        }
    };
    tokio::select! {
        () = follow => {}
        () = group.deserted.cancelled() => {}
        () = groups.leaving.cancelled() => {}
    }
    group.settled().await;
    send(&groups, &key, &group.progress).await;
}

/// Whether the node with `claims` could take the group's events, and so may say that they are taken.
pub(crate) fn could_take(groups: &Groups, claims: &Claims, key: &GroupKey) -> bool {
    let topic = groups.access.confine(claims, &key.pattern).and_then(|own| sample_topic(&own));
    key.is_open_to(claims)
        && (topic.is_some_and(|topic| groups.access.peer_may(claims, Action::Subscribe, &topic))
            || groups.dealers.lock().has_members_at(key, &claims.id()))
}

/// Answers a channel that opened with `request`. `None` if the opener broke off, or is refused.
pub(crate) async fn serve_progress(
    groups: &Groups,
    channel: &mut Channel,
    request: &[u8],
) -> Option<()> {
    let (Request { key, asks }, claims) = (codec::decode(request).ok()?, channel.remote.claims());
    let is_stranger = key.tenant.is_some() && !key.is_open_to(claims);
    if groups.access.is_federation_link() || is_stranger || !groups.access.exchanges_with(claims) {
        return None;
    }
    let (SNAPSHOT, body) =
        timeout(TIMEOUT, channel.receiver.recv(MAX_SNAPSHOT)).await.ok()?.ok()?
    else {
        return None;
    };
    let mut answer = Snapshot::default();
    if asks {
        groups.settled(&key).await;
        answer = groups.progress.snapshot_of(&key);
        // A tenant's node deals its own events to the realm's groups, and learns of nothing else.
        let shows = |log: &LogKey| key.is_open_to(claims) || is_log_of(*log, &claims.id());
        answer.taken.retain(|span| shows(&span.log));
        answer.start.iter_mut().for_each(|start| start.positions.retain(|log, _| shows(log)));
    } else if could_take(groups, claims, &key) {
        let snapshot = codec::decode(&body).ok()?;
        groups.progress.of(&key).update(|progress| progress.merge(snapshot));
    }
    channel.sender.send(SNAPSHOT, codec::encode(&answer)).await.ok()
}
