//! The log through its public interface, on real files.
#![allow(clippy::unwrap_used)]

mod append;
mod copies;
mod damage;
mod expiry;
mod folder;
mod format;
mod read;
mod retention;
mod runs;
mod sharing;
mod tenants;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use mesh_log::{Config, Gap, Limits, Log, NewRecord, Query, Receipt, Record, Source};
use mesh_wire::{NodeId, Pattern, Topic};
use tempfile::{TempDir, tempdir};

const ME: NodeId = NodeId::from_bytes([1; 32]);
const PEER: Source = Source { origin: NodeId::from_bytes([2; 32]), epoch: 5 };

fn topic(name: &str) -> Topic {
    Topic::new(name).unwrap()
}

fn pattern(text: &str) -> Pattern {
    Pattern::new(text).unwrap()
}

/// Small segments, and retention only when a test calls for it.
fn config(change: impl FnOnce(&mut Config)) -> Config {
    let mut config = Config::default();
    (config.segment_bytes, config.retention_interval) = (1024, None);
    change(&mut config);
    config
}

fn open(dir: &TempDir, config: &Config) -> Log {
    Log::open(dir, ME, config.clone()).unwrap()
}

fn start(config: &Config) -> (TempDir, Log) {
    let dir = tempdir().unwrap();
    let log = open(&dir, config);
    (dir, log)
}

fn store(log: &Log, record: NewRecord) -> Receipt {
    log.append(record).unwrap().wait().unwrap()
}

/// Appends 100 bytes.
fn put(log: &Log, name: &str, clock: u64) -> Receipt {
    store(log, NewRecord::new(topic(name), vec![b'x'; 100], clock))
}

fn copy(sequence: u64, name: &str) -> Record {
    Record::new(PEER, sequence, topic(name), sequence - 1, sequence * 10, vec![b'c'; 100])
}

fn replay(log: &Log, mut query: Query) -> (Vec<Record>, Vec<Gap>) {
    let (mut records, mut gaps) = (Vec::new(), Vec::new());
    loop {
        let page = log.read(&query).unwrap();
        gaps.extend(page.gaps);
        if page.records.is_empty() {
            return (records, gaps);
        }
        records.extend(page.records);
        query.after = page.through;
    }
}

fn own(log: &Log, text: &str) -> Query {
    Query::new(log.source(), [pattern(text)]).limits(Limits::new(1000, 1 << 20))
}

fn sequences(records: &[Record]) -> Vec<u64> {
    records.iter().map(|record| record.sequence).collect()
}

fn contents(dir: impl AsRef<Path>) -> BTreeMap<String, Vec<u8>> {
    let files = fs::read_dir(dir).unwrap().map(Result::unwrap);
    files.map(|f| (f.file_name().into_string().unwrap(), fs::read(f.path()).unwrap())).collect()
}

/// The files whose names end with `end`, in order.
fn files(dir: &TempDir, end: &str) -> Vec<PathBuf> {
    contents(dir).keys().filter(|name| name.ends_with(end)).map(|n| dir.path().join(n)).collect()
}

/// Copies a folder. For an open log, the copy is what killing the process would leave.
fn duplicate(dir: impl AsRef<Path>) -> TempDir {
    let copy = tempdir().unwrap();
    contents(dir)
        .iter()
        .for_each(|(name, bytes)| fs::write(copy.path().join(name), bytes).unwrap());
    copy
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

fn until(condition: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never held");
        thread::park_timeout(Duration::from_millis(2));
    }
}

/// Shows that the log's futures need no runtime.
fn block_on<F: Future>(future: F) -> F::Output {
    struct Unpark(Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    let mut future = std::pin::pin!(future);
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}
