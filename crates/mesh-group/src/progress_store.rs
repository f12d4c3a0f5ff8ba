//! The progress of every group that this node knows of, and the file that keeps it over a restart.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use mesh_realm::Error;
use mesh_rt::{Durability, HashMap, blocking, replace_file};
use mesh_wire::{TenantId, codec};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep};
use xxhash_rust::xxh3::xxh3_64;

use crate::key::GroupKey;
use crate::progress::{Progress, Snapshot};

/// The file begins with these bytes, and then the number of its format.
const MAGIC: &[u8] = b"mesh-groups";
const FORMAT: u8 = 1;
/// The least time between two saves.
const SAVE_INTERVAL: Duration = Duration::from_millis(200);
/// The most [entries](Progress::size) that all groups may hold together.
const BUDGET: usize = 1 << 20;
/// Each group counts as this many entries more, for its fixed overhead.
const GROUP_SIZE: usize = 30;

/// Tells the store that it has something to save.
#[derive(Default)]
struct Unsaved {
    any: AtomicBool,
    wake: Notify,
    /// Whether the last save failed, so that a lasting fault is logged once.
    failing: AtomicBool,
}

/// One group's progress in the store. The store keeps it for at least as long as this is held.
pub(crate) struct SharedProgress {
    progress: watch::Sender<Progress>,
    unsaved: Arc<Unsaved>,
}

impl SharedProgress {
    pub(crate) fn read(&self) -> watch::Ref<'_, Progress> {
        self.progress.borrow()
    }

    /// Applies `change`, which returns whether it changed anything. If it did, watchers are told and a save follows.
    pub(crate) fn update(&self, change: impl FnOnce(&mut Progress) -> bool) {
        if self.progress.send_if_modified(change) && !self.unsaved.any.swap(true, SeqCst) {
            self.unsaved.wake.notify_one();
        }
    }

    pub(crate) fn changes(&self) -> watch::Receiver<Progress> {
        self.progress.subscribe()
    }
}

#[derive(Default)]
struct Table {
    /// Each group's progress, with the value that `uses` had when it was last asked for.
    groups: HashMap<GroupKey, (Arc<SharedProgress>, u64)>,
    /// Counts look-ups, to tell which group was used least recently.
    uses: u64,
}

impl Table {
    /// Forgets groups until the rest fit `budget`. The tenant that holds the most gives way first,
    /// with the group that it has not used for longest.
    fn trim(&mut self, budget: usize) {
        let size = |group: &SharedProgress| GROUP_SIZE + group.read().size();
        let mut total: usize = self.groups.values().map(|(group, _)| size(group)).sum();
        if total <= budget {
            return;
        }
        let mut idle = HashMap::<Option<TenantId>, (usize, Vec<_>)>::default();
        for (key, (group, used)) in &self.groups {
            let (held, groups) = idle.entry(key.tenant.clone()).or_default();
            *held += size(group);
            if Arc::strong_count(group) == 1 {
                groups.push((*used, size(group), key.clone()));
            }
        }
        for (_, groups) in idle.values_mut() {
            groups.sort_unstable_by_key(|(used, ..)| std::cmp::Reverse(*used));
        }
        let before = self.groups.len();
        while total > budget
            && let Some((held, groups)) =
                idle.values_mut().filter(|(_, it)| !it.is_empty()).max_by_key(|(held, _)| *held)
            && let Some((_, size, key)) = groups.pop()
        {
            (*held, total) = (held.saturating_sub(size), total.saturating_sub(size));
            self.groups.remove(&key);
        }
        if self.groups.len() < before {
            tracing::warn!(
                "this node has no room for the progress of {} groups without members, and forgets it",
                before - self.groups.len()
            );
        }
    }
}

#[derive(Default)]
pub(crate) struct ProgressStore {
    table: Mutex<Table>,
    unsaved: Arc<Unsaved>,
    /// The file's path, or `None` on a node without storage. It is locked while the file is written.
    path: Option<Arc<tokio::sync::Mutex<PathBuf>>>,
}

impl ProgressStore {
    /// Reads the file in `dir`, if there is one.
    pub(crate) fn open(dir: Option<&Path>) -> Result<Self, Error> {
        let Some(path) = dir.map(|dir| dir.join("groups")) else { return Ok(Self::default()) };
        let groups =
            read(&path).map_err(|cause| Error::Config(format!("cannot use {path:?}: {cause}")))?;
        let store = Self { path: Some(Arc::new(path.into())), ..Self::default() };
        for (key, snapshot) in groups {
            store.of(&key).update(|progress| progress.merge(snapshot));
        }
        store.unsaved.any.store(false, SeqCst);
        Ok(store)
    }

    /// The progress of a group, which is empty if the group is new to this node.
    pub(crate) fn of(&self, key: &GroupKey) -> Arc<SharedProgress> {
        let Table { groups, uses } = &mut *self.table.lock();
        let (group, used) = groups.entry(key.clone()).or_insert_with(|| {
            // A new group may put the table over its budget.
            self.unsaved.wake.notify_one();
            let (progress, unsaved) = (watch::Sender::default(), self.unsaved.clone());
            (Arc::new(SharedProgress { progress, unsaved }), 0)
        });
        *uses += 1;
        *used = *uses;
        group.clone()
    }

    pub(crate) fn snapshot_of(&self, key: &GroupKey) -> Snapshot {
        let table = self.table.lock();
        table.groups.get(key).map(|(group, _)| group.read().snapshot()).unwrap_or_default()
    }

    /// Keeps the table within its budget, and the file up to date.
    pub(crate) async fn maintain(&self) {
        loop {
            self.unsaved.wake.notified().await;
            let began = Instant::now();
            self.table.lock().trim(BUDGET);
            self.save().await;
            // A large file is written less often, so that saving takes little of the disk's time.
            sleep(SAVE_INTERVAL.max(5 * began.elapsed()).min(Duration::from_secs(5))).await;
        }
    }

    /// Returns once all that is known now has been synced, or that has failed.
    pub(crate) async fn save(&self) {
        let Some(path) = self.path.clone() else { return self.unsaved.any.store(false, SeqCst) };
        let path = path.lock_owned().await;
        if !self.unsaved.any.swap(false, SeqCst) {
            return;
        }
        let mut groups: Vec<_> = self.table.lock().groups.clone().into_iter().collect();
        let unsaved = self.unsaved.clone();
        blocking(move || {
            groups.sort_unstable_by_key(|(_, (_, used))| *used);
            let snapshots = groups.into_iter().map(|(key, (it, _))| (key, it.read().snapshot()));
            let written = replace_file(&path, &encode(snapshots), Durability::Immediate);
            let was_failing = unsaved.failing.swap(written.is_err(), SeqCst);
            if let Err(error) = written {
                if !was_failing {
                    tracing::warn!("cannot store the progress of groups in {path:?}: {error}");
                }
                unsaved.any.store(true, SeqCst);
                unsaved.wake.notify_one();
            }
        })
        .await;
    }
}

/// Writes the magic and the format, each group after its length, and a checksum of all that.
fn encode(groups: impl Iterator<Item = (GroupKey, Snapshot)>) -> Vec<u8> {
    let mut bytes = [MAGIC, &[FORMAT]].concat();
    for group in groups {
        let message = codec::encode(&group);
        bytes.extend((message.len() as u32).to_le_bytes());
        bytes.extend_from_slice(&message);
    }
    bytes.extend(xxh3_64(&bytes).to_le_bytes());
    bytes
}

/// Returns `None` if the bytes are damaged.
fn decode(bytes: &[u8]) -> Option<Vec<(GroupKey, Snapshot)>> {
    let (body, _) =
        bytes.split_last_chunk().filter(|(body, sum)| xxh3_64(body).to_le_bytes() == **sum)?;
    let (mut rest, mut groups) = (body.strip_prefix(MAGIC)?.strip_prefix(&[FORMAT])?, Vec::new());
    while let Some((len, more)) = rest.split_first_chunk() {
        let message;
        (message, rest) = more.split_at_checked(u32::from_le_bytes(*len) as usize)?;
        groups.push(codec::decode(message).ok()?);
    }
    Some(groups)
}

/// A missing or damaged file holds no groups. A file of a newer format is an error.
fn read(path: &Path) -> io::Result<Vec<(GroupKey, Snapshot)>> {
    let bytes = match mesh_rt::fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        other => other?,
    };
    if let Some(&[format, ..]) = bytes.strip_prefix(MAGIC)
        && format > FORMAT
        // If the checksum matches once the format byte is put right, the file is damaged and not newer.
        && decode(&[MAGIC, &[FORMAT], &bytes[MAGIC.len() + 1..]].concat()).is_none()
    {
        return Err(io::Error::other(format!(
            "it has format {format}, from a newer release; run that release"
        )));
    }
    Ok(decode(&bytes).unwrap_or_else(|| {
        tracing::error!(
            "{path:?} is damaged; groups go on from what other nodes know of them, and may get events again"
        );
        Vec::new()
    }))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use mesh_event::Cursor;
    use mesh_event::delivery::LogKey;
    use mesh_wire::NodeId;

    use super::*;

    fn key(group: u8, tenant: Option<&str>) -> GroupKey {
        let tenant = tenant.map(|tenant| tenant.parse().unwrap());
        GroupKey { pattern: "t".parse().unwrap(), group: [group; 16], tenant }
    }

    #[tokio::test]
    async fn format_1_keeps_its_bytes_and_a_newer_one_is_refused_untouched() {
        let (dir, log) =
            (tempfile::tempdir().unwrap(), LogKey::new(&NodeId::from_bytes([7; 32]), 9));
        let (path, open) = (dir.path().join("groups"), || ProgressStore::open(Some(dir.path())));
        let store = open().unwrap();
        store
            .of(&key(3, None))
            .update(|it| it.offer_start(Cursor::after(5)) & it.raise([(log, 8)]));
        store.save().await;

        let group = [&[1, b't'][..], &[3; 16], &[0, 1, 5, 0, 0, 1], &[7; 6], &[9, 0, 0, 0, 0, 8]];
        let body = [&b"mesh-groups\x01"[..], &[36, 0, 0, 0], &group.concat()].concat();
        let mut bytes = [&body[..], &xxh3_64(&body).to_le_bytes()].concat();
        assert_eq!(fs::read(&path).unwrap(), bytes);
        assert_eq!(open().unwrap().of(&key(3, None)).read().floor(log), 8);

        // A damaged format byte must not stop the node.
        let mut damaged = bytes.clone();
        damaged[MAGIC.len()] = 3;
        fs::write(&path, &damaged).unwrap();
        assert_eq!(open().unwrap().of(&key(3, None)).read().floor(log), 0);

        // A damaged floor must not pass for a higher one.
        bytes[body.len() - 1] = 80;
        fs::write(&path, &bytes).unwrap();
        assert_eq!(open().unwrap().of(&key(3, None)).read().floor(log), 0);

        bytes[MAGIC.len()] = 2;
        fs::write(&path, &bytes).unwrap();
        assert!(open().err().unwrap().to_string().contains("format 2, from a newer release"));
        assert_eq!(fs::read(&path).unwrap(), bytes);
    }

    #[test]
    fn the_tenant_that_holds_the_most_gives_up_its_oldest_idle_groups() {
        let store = ProgressStore::default();
        store.of(&key(0, Some("quiet")));
        let _in_use = store.of(&key(1, Some("busy")));
        (2..6).for_each(|group| drop(store.of(&key(group, Some("busy")))));
        let mut table = store.table.lock();
        table.trim(4 * GROUP_SIZE);
        let mut kept: Vec<_> = table.groups.keys().map(|key| key.group[0]).collect();
        kept.sort_unstable();
        assert_eq!(kept, [0, 1, 4, 5]);
    }
}
