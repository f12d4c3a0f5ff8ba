//! Keeps enough working replicas of this node's log.

use std::collections::BTreeMap;
use std::sync::Arc;

use mesh_log::Mark;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::disk::append::store_copies;
use crate::disk::marks;
use crate::disk::marks::Chosen;
use crate::disk::storage::Storage;
use crate::replica_set::state::REVIEW;
use crate::replicate::push::{Pusher, copy_to};

/// Keeps enough working replicas, and a task that copies to each.
pub(crate) async fn supervise(pusher: Arc<Pusher>, storage: Storage) {
    let (replica_set, log) = (&pusher.replica_set, storage.own.clone());
    let (mut wanted, mut target) = (replica_set.wanted(), replica_set.target());
    let mut storage_nodes = pusher.base.storage_nodes.subscribe();
    let mut heard = storage.run.heard.subscribe();
    let (mut tasks, mut suspected_since) = (BTreeMap::new(), BTreeMap::new());
    let mut stored = log.mark(log.source()).map(|mark| mark.tag);
    // The senders outlive this task, so no wait on them can fail.
    let _ = wanted.wait_for(|wanted| *wanted > 1).await;
    loop {
        storage_nodes.mark_unchanged();
        let (count, goal) = (*wanted.borrow_and_update(), *target.borrow_and_update());
        let settled = replica_set.choose(usize::from(count) - 1, goal, &mut suspected_since);
        let chosen = replica_set.chosen();
        tasks.retain(|id, _| chosen.contains(id));
        for &id in &chosen {
            tasks.entry(id).or_insert_with(|| {
                AbortOnDropHandle::new(tokio::spawn(copy_to(pusher.clone(), storage.clone(), id)))
            });
        }
        heard.mark_unchanged();
        let verified = storage.run.verified_through();
        let tag = marks::tag(&(Chosen { wanted: count, replicas: chosen }, verified));
        // If this fails, so do appends, and their publishers are told.
        if stored.as_ref() != Some(&tag)
            && store_copies(&log, &[], Some(Mark::new(log.source(), tag.clone(), 0))).await.is_ok()
        {
            stored = Some(tag);
        }
        tokio::select! {
            _ = wanted.changed() => {}
            _ = storage_nodes.changed() => {}
            _ = heard.changed() => {}
            () = sleep(REVIEW), if !settled => {}
            _ = target.changed(), if settled => {}
        }
    }
}
