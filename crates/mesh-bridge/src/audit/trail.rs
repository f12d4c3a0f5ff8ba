//! The thread that writes the trail. All entries that are waiting share one sync.

use std::collections::BTreeMap;
use std::mem;
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use mesh_gateway::AuditRetention;
use parking_lot::{Condvar, Mutex};
use serde::Serialize;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::chain::Chain;
use super::entry::{DropRecord, Entries};
use crate::Error;

const MAX_QUEUED_BYTES: usize = 16 << 20;
/// How often drop records are written.
const DROPS_INTERVAL: Duration = Duration::from_secs(1);
/// Once one interval has this many different drop records, further ones leave out their names.
const MAX_DROP_RECORDS: usize = 100;

/// The trail could not be written, so what the entries describe must not cross.
#[derive(Debug, Clone, thiserror::Error)]
#[error("the audit trail cannot be written: {0}")]
pub(crate) struct WriteError(Arc<str>);

#[derive(Debug)]
struct PendingWrite {
    lines: Entries,
    done: oneshot::Sender<Result<(), WriteError>>,
    _budget: OwnedSemaphorePermit,
}

#[derive(Debug, Default)]
struct Queue {
    waiting: Vec<PendingWrite>,
    drops: BTreeMap<DropRecord, u64>,
    limits: AuditRetention,
    failure: Option<WriteError>,
    closed: bool,
}

impl Queue {
    fn count_drop(&mut self, mut record: DropRecord, count: u64) {
        if self.drops.len() >= MAX_DROP_RECORDS && !self.drops.contains_key(&record) {
            (record.realm, record.topic) = (None, None);
        }
        *self.drops.entry(record).or_default() += count;
    }
}

#[derive(Debug, Default)]
struct Mailbox {
    queue: Mutex<Queue>,
    wake: Condvar,
}

/// An open trail. Dropping it ends its thread, once all that is queued is written.
#[derive(Debug)]
pub(crate) struct Trail {
    mailbox: Arc<Mailbox>,
    budget: Arc<Semaphore>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Trail {
    /// Opens the trail in `dir`, or starts one there. It blocks.
    pub(crate) fn open(dir: &Path, limits: AuditRetention) -> Result<Self, Error> {
        let start = || {
            let (mut chain, found) = Chain::open(dir)?;
            chain.commit([&found].into_iter(), limits)?;
            let mailbox = Arc::new(Mailbox {
                queue: Mutex::new(Queue { limits, ..Queue::default() }),
                wake: Condvar::new(),
            });
            let writer = mailbox.clone();
            let thread = thread::Builder::new()
                .name("mesh-audit".into())
                .spawn(move || run(&writer, chain))?;
            Ok(Self {
                mailbox,
                budget: Arc::new(Semaphore::new(MAX_QUEUED_BYTES)),
                thread: Mutex::new(Some(thread)),
            })
        };
        start().map_err(Error::io(dir))
    }

    pub(crate) fn set_limits(&self, limits: AuditRetention) {
        self.mailbox.queue.lock().limits = limits;
    }

    /// Returns once `lines` are synced.
    pub(crate) async fn write(&self, lines: Entries) -> Result<(), WriteError> {
        if lines.0.is_empty() {
            return Ok(());
        }
        let stopped = || WriteError("the gateway has stopped".into());
        let weight = lines.0.len().min(MAX_QUEUED_BYTES) as u32;
        let budget = self.budget.clone().acquire_many_owned(weight).await.map_err(|_| stopped())?;
        let (done, outcome) = oneshot::channel();
        match &mut *self.mailbox.queue.lock() {
            Queue { closed: true, .. } => return Err(stopped()),
            queue => queue.waiting.push(PendingWrite { lines, done, _budget: budget }),
        }
        self.mailbox.wake.notify_one();
        outcome.await.map_err(|_| stopped())?
    }

    /// Counts something that was denied, dropped or delayed. It is written within a second.
    pub(crate) fn count_drop(&self, record: DropRecord, count: u64) {
        self.mailbox.queue.lock().count_drop(record, count);
    }

    /// Why the last write failed, if it did. The disk is tried again every second.
    pub(crate) fn failure(&self) -> Option<WriteError> {
        self.mailbox.queue.lock().failure.clone()
    }

    /// Writes what is queued, and takes no more. It blocks.
    pub(crate) fn close(&self) {
        self.signal_close();
        if self.thread.lock().take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("the audit trail's thread panicked");
        }
    }

    fn signal_close(&self) {
        self.mailbox.queue.lock().closed = true;
        self.mailbox.wake.notify_one();
    }
}

impl Drop for Trail {
    fn drop(&mut self) {
        self.signal_close();
    }
}

#[derive(Serialize)]
struct Counted<'a> {
    #[serde(flatten)]
    record: &'a DropRecord,
    count: u64,
}

fn run(mailbox: &Mailbox, mut chain: Chain) {
    let mut due = Instant::now() + DROPS_INTERVAL;
    loop {
        let mut queue = mailbox.queue.lock();
        mailbox.wake.wait_while_until(
            &mut queue,
            |queue| queue.waiting.is_empty() && !queue.closed,
            due,
        );
        let (waiting, limits, closed) = (mem::take(&mut queue.waiting), queue.limits, queue.closed);
        let mut drops = BTreeMap::new();
        if closed || Instant::now() >= due {
            (drops, due) = (mem::take(&mut queue.drops), Instant::now() + DROPS_INTERVAL);
        }
        let failing = queue.failure.is_some();
        drop(queue);

        let mut counted = Entries::default();
        if failing {
            counted.push(&serde_json::json!({"kind": "writable_again"}));
        }
        drops.iter().for_each(|(record, &count)| counted.push(&Counted { record, count }));
        if !waiting.is_empty() || !counted.0.is_empty() {
            let all = [&counted].into_iter().chain(waiting.iter().map(|waiting| &waiting.lines));
            let outcome =
                chain.commit(all, limits).map_err(|cause| WriteError(cause.to_string().into()));
            match &outcome {
                Err(error) if !failing => tracing::error!("{error}; nothing crosses until it can"),
                Ok(()) if failing => tracing::info!("the audit trail can be written again"),
                _ => {}
            }
            let mut queue = mailbox.queue.lock();
            queue.failure = outcome.clone().err();
            if outcome.is_err() {
                drops.into_iter().for_each(|(record, count)| queue.count_drop(record, count));
            }
            drop(queue);
            // Sending fails only if the caller no longer waits.
            waiting.into_iter().for_each(|waiting| _ = waiting.done.send(outcome.clone()));
        }
        if closed {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use mesh_gateway::{Name, Operation, PolicyFile, PseudonymKey};
    use serde_json::{Value, json};

    use super::super::format::{file_numbers, file_path};
    use super::super::read::{Tail, verify};
    use super::*;

    fn policy(max_files: u32) -> PolicyFile {
        let audit = format!("{{max_file_size: 1KiB, max_files: {max_files}}}");
        PolicyFile::parse(&format!("gateway: {{realms: [a, b], audit: {audit}, policies: [{{from_realm: a, to_realm: b}}]}}")).unwrap()
    }

    async fn fill(dir: &Path, max_files: u32, count: usize) {
        let trail = Trail::open(dir, policy(max_files).audit_retention()).unwrap();
        for i in 0..count {
            trail
                .write(Entries::of(&json!({"kind": "test", "i": i, "text": "a\nb"})))
                .await
                .unwrap();
        }
        trail.close();
    }

    fn check(dir: &Path) -> Result<String, String> {
        verify(dir, None, |_, _| {})
            .map(|verified| verified.head)
            .map_err(|error| error.to_string())
    }

    fn entries(dir: &Path, kind: &str) -> Vec<Value> {
        let lines = Tail::open(dir, 10_000).unwrap().0;
        lines
            .iter()
            .map(|line| serde_json::from_str::<Value>(line).unwrap())
            .filter(|entry| entry["kind"] == kind)
            .collect()
    }

    #[tokio::test]
    async fn the_chain_holds_across_files_restarts_and_a_torn_line() {
        let dir = tempfile::tempdir().unwrap();
        let dir = dir.path();
        fill(dir, 99, 20).await;
        let (head, (_, mut tail)) = (check(dir).unwrap(), Tail::open(dir, 0).unwrap());
        let last = file_path(dir, *file_numbers(dir).unwrap().last().unwrap());
        fs::write(&last, fs::read_to_string(&last).unwrap() + "{\"v\":1,").unwrap();
        assert_eq!(verify(dir, None, |_, _| {}).unwrap().torn_bytes, 7);
        fill(dir, 99, 20).await;
        assert!(verify(dir, Some(&head), |_, _| {}).unwrap().files > 3);
        assert_eq!((entries(dir, "test").len(), entries(dir, "torn_line_cut").len()), (40, 1));
        let followed =
            std::iter::from_fn(|| Some(tail.read().unwrap()).filter(|lines| !lines.is_empty()));
        assert_eq!(followed.flatten().filter(|line| line.contains("\"test\"")).count(), 20);

        fill(dir, 2, 20).await;
        assert_eq!(verify(dir, None, |_, _| {}).unwrap().files, 2);
        assert!(verify(dir, Some(&head), |_, _| {}).is_err());
    }

    #[tokio::test]
    async fn any_change_is_found() {
        let dir = tempfile::tempdir().unwrap();
        let dir = dir.path();
        fill(dir, 99, 20).await;
        for number in [1, 2] {
            let path = file_path(dir, number);
            let text = fs::read_to_string(&path).unwrap();
            let lines: Vec<_> = text.split_inclusive('\n').collect();
            let without = |gone| [&lines[..gone], &lines[gone + 1..]].concat().concat();
            for changed in (0..lines.len()).map(without).chain([
                text.replacen("test", "tost", 1),
                text.trim().into(),
                String::new(),
            ]) {
                fs::write(&path, &changed).unwrap();
                assert!(check(dir).is_err(), "{changed}");
            }
            fs::remove_file(&path).unwrap();
            assert!(check(dir).is_err());
            fs::write(&path, text).unwrap();
            check(dir).unwrap();
        }
        fs::remove_file(file_path(dir, 1)).unwrap();
        fill(dir, 99, 20).await;
        assert!(check(dir).unwrap_err().contains("not rotated away"));
    }

    #[tokio::test]
    async fn a_write_fails_while_the_folder_is_away_and_a_flood_is_counted_in_few_lines() {
        let root = tempfile::tempdir().unwrap();
        let (dir, away) = (root.path().join("audit"), root.path().join("away"));
        let (trail, line) = (Trail::open(&dir, AuditRetention::default()).unwrap(), || {
            Entries::of(&json!({"kind": "test"}))
        });
        fs::rename(&dir, &away).and_then(|()| fs::write(&dir, "")).unwrap();
        let route = policy(1).routes(&PseudonymKey::from_bytes([0; 32])).remove(0);
        for n in 0..10_000 {
            let name = Name::new(route.from().clone(), format!("t{n}").parse().unwrap());
            trail.count_drop(
                DropRecord::new("denied", "not_allowed", &route, Operation::Publish, Some(&name)),
                1,
            );
        }
        assert!(trail.write(line()).await.is_err() && trail.failure().is_some());
        fs::remove_file(&dir).and_then(|()| fs::rename(&away, &dir)).unwrap();
        trail.write(line()).await.unwrap();
        trail.close();
        let denied = entries(&dir, "denied");
        assert!(denied.len() <= 2 * (MAX_DROP_RECORDS + 1));
        assert_eq!(
            denied.iter().map(|entry| entry["count"].as_u64().unwrap()).sum::<u64>(),
            10_000
        );
        assert_eq!(entries(&dir, "test").len(), 1);
    }

    #[tokio::test]
    async fn a_trail_of_format_1_is_verified_and_continued_and_a_newer_one_is_refused() {
        const STORED: &str = include_str!("format-1.jsonl");
        let dir = tempfile::tempdir().unwrap();
        let (dir, path) = (dir.path(), file_path(dir.path(), 1));
        fs::write(&path, STORED).unwrap();
        let head = check(dir).unwrap();
        fill(dir, 99, 1).await;
        assert!(verify(dir, Some(&head), |_, _| {}).is_ok_and(|verified| verified.head != head));

        let (dir, newer) = (tempfile::tempdir().unwrap(), STORED.replace("\"v\":1", "\"v\":2"));
        fs::write(file_path(dir.path(), 1), &newer).unwrap();
        let refusal = Trail::open(dir.path(), AuditRetention::default()).unwrap_err().to_string();
        assert!(refusal.contains("format 2, from a newer release"), "{refusal}");
        assert_eq!(fs::read_to_string(file_path(dir.path(), 1)).unwrap(), newer);
    }
}
