//! The thread that writes the trail, with one sync for all that is waiting.

use std::collections::BTreeMap;
use std::mem;
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use mesh_gateway::AuditFiles;
use parking_lot::{Condvar, Mutex};
use serde::Serialize;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::chain::Chain;
use super::{Lines, Setback};
use crate::Error;

const MAX_QUEUED_BYTES: usize = 16 << 20;
/// How often setbacks are written.
const TALLY_INTERVAL: Duration = Duration::from_secs(1);
/// Beyond this many different setbacks in one interval, their topics are left out.
const MAX_TALLIES: usize = 100;

/// The trail could not be written, so what it was to record must not cross.
#[derive(Debug, Clone, thiserror::Error)]
#[error("the audit trail cannot be written: {0}")]
pub(crate) struct Unwritten(Arc<str>);

#[derive(Debug)]
struct Waiting {
    lines: Lines,
    done: oneshot::Sender<Result<(), Unwritten>>,
    _room: OwnedSemaphorePermit,
}

#[derive(Debug, Default)]
struct Queue {
    waiting: Vec<Waiting>,
    tallies: BTreeMap<Setback, u64>,
    limits: AuditFiles,
    failure: Option<Unwritten>,
    closed: bool,
}

impl Queue {
    fn tally(&mut self, mut setback: Setback, count: u64) {
        if self.tallies.len() >= MAX_TALLIES && !self.tallies.contains_key(&setback) {
            (setback.realm, setback.topic) = (None, None);
        }
        *self.tallies.entry(setback).or_default() += count;
    }
}

#[derive(Debug, Default)]
struct Shared {
    queue: Mutex<Queue>,
    wake: Condvar,
}

/// An open trail. Dropping it ends its thread, once all that is queued is written.
#[derive(Debug)]
pub(crate) struct Trail {
    shared: Arc<Shared>,
    room: Arc<Semaphore>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Trail {
    /// Blocks.
    pub(crate) fn open(dir: &Path, limits: AuditFiles) -> Result<Self, Error> {
        let start = || {
            let (mut chain, found) = Chain::open(dir)?;
            chain.commit([&found].into_iter(), limits)?;
            let shared = Arc::new(Shared {
                queue: Mutex::new(Queue { limits, ..Queue::default() }),
                wake: Condvar::new(),
            });
            let writer = shared.clone();
            let thread = thread::Builder::new()
                .name("mesh-audit".into())
                .spawn(move || run(&writer, chain))?;
            Ok(Self {
                shared,
                room: Arc::new(Semaphore::new(MAX_QUEUED_BYTES)),
                thread: Mutex::new(Some(thread)),
            })
        };
        start().map_err(Error::io(dir))
    }

    pub(crate) fn set_limits(&self, limits: AuditFiles) {
        self.shared.queue.lock().limits = limits;
    }

    /// Returns once `lines` are synced.
    pub(crate) async fn write(&self, lines: Lines) -> Result<(), Unwritten> {
        if lines.0.is_empty() {
            return Ok(());
        }
        let stopped = || Unwritten("the gateway has stopped".into());
        let weight = lines.0.len().min(MAX_QUEUED_BYTES) as u32;
        let room = self.room.clone().acquire_many_owned(weight).await.map_err(|_| stopped())?;
        let (done, outcome) = oneshot::channel();
        match &mut *self.shared.queue.lock() {
            Queue { closed: true, .. } => return Err(stopped()),
            queue => queue.waiting.push(Waiting { lines, done, _room: room }),
        }
        self.shared.wake.notify_one();
        outcome.await.map_err(|_| stopped())?
    }

    /// Counts what did not cross. It is written within a second.
    pub(crate) fn tally(&self, setback: Setback, count: u64) {
        self.shared.queue.lock().tally(setback, count);
    }

    /// Why the last write failed, if it did. The disk is tried again every second.
    pub(crate) fn failure(&self) -> Option<Unwritten> {
        self.shared.queue.lock().failure.clone()
    }

    /// Writes what is queued, and takes no more. Blocks.
    pub(crate) fn close(&self) {
        self.signal_close();
        if self.thread.lock().take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("the audit trail's thread panicked");
        }
    }

    fn signal_close(&self) {
        self.shared.queue.lock().closed = true;
        self.shared.wake.notify_one();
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
    setback: &'a Setback,
    count: u64,
}

fn run(shared: &Shared, mut chain: Chain) {
    let mut due = Instant::now() + TALLY_INTERVAL;
    loop {
        let mut queue = shared.queue.lock();
        shared.wake.wait_while_until(
            &mut queue,
            |queue| queue.waiting.is_empty() && !queue.closed,
            due,
        );
        let (waiting, limits, closed) = (mem::take(&mut queue.waiting), queue.limits, queue.closed);
        let mut tallies = BTreeMap::new();
        if closed || Instant::now() >= due {
            (tallies, due) = (mem::take(&mut queue.tallies), Instant::now() + TALLY_INTERVAL);
        }
        let failing = queue.failure.is_some();
        drop(queue);

        let mut counted = Lines::default();
        if failing {
            counted.push(&serde_json::json!({"kind": "writable_again"}));
        }
        tallies.iter().for_each(|(setback, &count)| counted.push(&Counted { setback, count }));
        if !waiting.is_empty() || !counted.0.is_empty() {
            let all = [&counted].into_iter().chain(waiting.iter().map(|waiting| &waiting.lines));
            let outcome =
                chain.commit(all, limits).map_err(|cause| Unwritten(cause.to_string().into()));
            match &outcome {
                Err(error) if !failing => tracing::error!("{error}; nothing crosses until it can"),
                Ok(()) if failing => tracing::info!("the audit trail can be written again"),
                _ => {}
            }
            let mut queue = shared.queue.lock();
            queue.failure = outcome.clone().err();
            if outcome.is_err() {
                tallies.into_iter().for_each(|(setback, count)| queue.tally(setback, count));
            }
            drop(queue);
            // An error only means that the writer no longer waits.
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

    use super::super::{Follower, file_numbers, file_path, verify};
    use super::*;

    fn policy(max_files: u32) -> PolicyFile {
        let audit = format!("{{max_file_size: 1KiB, max_files: {max_files}}}");
        PolicyFile::parse(&format!("gateway: {{realms: [a, b], audit: {audit}, policies: [{{from_realm: a, to_realm: b}}]}}")).unwrap()
    }

    async fn fill(dir: &Path, max_files: u32, count: usize) {
        let trail = Trail::open(dir, policy(max_files).audit_files()).unwrap();
        for i in 0..count {
            trail.write(Lines::of(&json!({"kind": "test", "i": i, "text": "a\nb"}))).await.unwrap();
        }
        trail.close();
    }

    fn check(dir: &Path) -> Result<String, String> {
        verify(dir, None, |_, _| {})
            .map(|verified| verified.head)
            .map_err(|error| error.to_string())
    }

    fn entries(dir: &Path, kind: &str) -> Vec<Value> {
        let lines = Follower::open(dir, 10_000).unwrap().0;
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
        let (head, (_, mut follower)) = (check(dir).unwrap(), Follower::open(dir, 0).unwrap());
        let last = file_path(dir, *file_numbers(dir).unwrap().last().unwrap());
        fs::write(&last, fs::read_to_string(&last).unwrap() + "{\"v\":1,").unwrap();
        assert_eq!(verify(dir, None, |_, _| {}).unwrap().torn_bytes, 7);
        fill(dir, 99, 20).await;
        assert!(verify(dir, Some(&head), |_, _| {}).unwrap().files > 3);
        assert_eq!((entries(dir, "test").len(), entries(dir, "torn_line_cut").len()), (40, 1));
        let followed =
            std::iter::from_fn(|| Some(follower.read().unwrap()).filter(|lines| !lines.is_empty()));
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
        let (trail, line) = (Trail::open(&dir, AuditFiles::default()).unwrap(), || {
            Lines::of(&json!({"kind": "test"}))
        });
        fs::rename(&dir, &away).and_then(|()| fs::write(&dir, "")).unwrap();
        let route = policy(1).routes(&PseudonymKey::from_bytes([0; 32])).remove(0);
        for n in 0..10_000 {
            let name = Name::new(route.from().clone(), format!("t{n}").parse().unwrap());
            trail.tally(
                Setback::new("denied", "not_allowed", &route, Operation::Publish, Some(&name)),
                1,
            );
        }
        assert!(trail.write(line()).await.is_err() && trail.failure().is_some());
        fs::remove_file(&dir).and_then(|()| fs::rename(&away, &dir)).unwrap();
        trail.write(line()).await.unwrap();
        trail.close();
        let denied = entries(&dir, "denied");
        assert!(denied.len() <= 2 * (MAX_TALLIES + 1));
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
        let refusal = Trail::open(dir.path(), AuditFiles::default()).unwrap_err().to_string();
        assert!(refusal.contains("format 2, from a newer release"), "{refusal}");
        assert_eq!(fs::read_to_string(file_path(dir.path(), 1)).unwrap(), newer);
    }
}
