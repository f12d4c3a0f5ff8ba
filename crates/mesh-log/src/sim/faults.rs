//! Full disks, failed writes and failed syncs; and what is read from the disk.

use std::time::{Duration, Instant};

use super::{Disk, Rng, cut_power, manual, open, pattern, read_all, topic, workload};
use crate::{Config, Error, Limits, Log, NewRecord, Query, Receipt, Start};

fn append(log: &Log, payload: &'static str) -> Result<Receipt, Error> {
    log.append(NewRecord::new(topic("a"), payload, 0))?.wait()
}

fn payloads(log: &Log) -> Vec<String> {
    let (records, gaps) = read_all(log, log.source()).unwrap();
    assert_eq!((gaps, log.damage()), (vec![], vec![]));
    records.iter().map(|record| String::from_utf8_lossy(&record.payload).into()).collect()
}

fn after_power_cut(disk: &Disk, seed: u64) -> Log {
    let after = cut_power(&disk.state().contents, &mut Rng(seed));
    open(&after, &manual()).unwrap()
}

fn until(condition: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never held");
        std::thread::park_timeout(Duration::from_millis(2));
    }
}

#[test]
fn a_failure_at_any_step_loses_nothing_that_was_acknowledged() {
    const ROUNDS: usize = 18;
    let clean = Disk::default();
    workload::run(&clean, 3, ROUNDS);
    let (steps, mut rng, mut failures) = (clean.state().steps, Rng(3), 0);
    for step in 0..steps {
        let disk = Disk::default();
        disk.state().failing = step..step + [1, 1, 2, 7][rng.below(4)];
        let promises = workload::run(&disk, 3, ROUNDS);
        failures += promises.failures;
        let after = cut_power(&disk.state().contents, &mut rng);
        promises.check(&after, usize::MAX - 1).unwrap_or_else(|why| panic!("step {step}: {why}"));
    }
    assert!(failures > steps / 2);
}

#[test]
fn a_full_disk_fails_appends_and_the_log_recovers_by_itself() {
    let disk = Disk::default();
    let log = open(&disk, &manual()).unwrap();
    append(&log, "before").unwrap();
    let used = disk.state().contents.used();
    disk.state().capacity = Some(used + 10);

    let error = append(&log, "refused").unwrap_err();
    assert!(error.to_string().contains("-0.seg\": the disk is full"), "{error}");
    assert!(matches!(log.health(), Err(Error::DiskFull { .. })));
    assert_eq!(payloads(&log), ["before"]);

    disk.state().capacity = None;
    until(|| log.health().is_ok());
    let receipt = append(&log, "after").unwrap();
    assert_eq!((receipt.sequence, receipt.offset), (2, 1));
    assert_eq!(payloads(&after_power_cut(&disk, 0)), ["before", "after"]);
}

#[test]
fn a_log_on_a_full_disk_opens_and_retention_frees_space() {
    let disk = Disk::default();
    let log = open(&disk, &Config { segment_bytes: 1024, ..manual() }).unwrap();
    (0..100).for_each(|_| _ = append(&log, "some bytes").unwrap());
    drop(log);
    let used = disk.state().contents.used();
    disk.state().capacity = Some(used);

    let log = open(&disk, &Config { max_bytes: 8 << 10, ..manual() }).unwrap();
    assert_eq!(payloads(&log).len(), 100);
    assert!(matches!(append(&log, "refused"), Err(Error::DiskFull { .. })));
    log.retain(0).unwrap();
    assert_eq!(append(&log, "fits").unwrap().sequence, 101);
}

#[test]
fn a_failed_sync_acknowledges_nothing_and_is_not_trusted_later() {
    let disk = Disk::default();
    let log = open(&disk, &manual()).unwrap();
    append(&log, "before").unwrap();
    disk.state().failing_syncs = true;
    let mut repeated = NewRecord::new(topic("a"), "retried", 0);
    repeated.idempotency = Some([9; 16]);
    let error = log.append(repeated.clone()).unwrap().wait().unwrap_err();
    assert!(error.to_string().starts_with("cannot sync"), "{error}");
    assert!(log.health().is_err());
    assert_eq!(payloads(&log), ["before"]);

    disk.state().failing_syncs = false;
    assert!(!log.append(repeated).unwrap().wait().unwrap().duplicate);
    log.health().unwrap();
    for seed in 0..20 {
        assert_eq!(payloads(&after_power_cut(&disk, seed)), ["before", "retried"]);
    }
}

#[test]
fn a_rewrite_that_failed_once_keeps_its_records_when_it_is_tried_again() {
    let start = || {
        let disk = Disk::default();
        let log = open(&disk, &manual()).unwrap();
        for payload in ["a", "b", "c"] {
            append(&log, payload).unwrap();
        }
        // This seals the segment, so that the steps below are those of the rewrite alone.
        assert!(log.remove([(log.source(), 3)]).unwrap());
        (disk, log)
    };
    for step in 0..12 {
        let (disk, log) = start();
        let failing = disk.state().steps + step;
        disk.state().failing = failing..failing + 1;
        _ = log.remove([(log.source(), 1)]);
        disk.state().failing = 0..0;
        assert!(log.remove([(log.source(), 1)]).unwrap());
        assert_eq!(payloads(&log), ["b"], "step {step}");
        assert_eq!(payloads(&after_power_cut(&disk, 0)), ["b"], "step {step}");
    }
}

#[test]
fn syncing_at_intervals_shows_only_synced_records_and_outlasts_a_failed_sync() {
    let disk = Disk::default();
    let hourly = Config { sync_interval: Some(Duration::from_secs(3600)), ..manual() };
    let log = open(&disk, &hourly).unwrap();
    assert!(!append(&log, "early").unwrap().synced);
    assert_eq!((log.tail(log.source()), payloads(&log).len()), (0, 0));
    let killed = Disk::with(disk.state().contents.clone());
    assert_eq!(payloads(&open(&killed, &manual()).unwrap()), ["early"]);

    disk.state().failing_syncs = true;
    log.append_copies(vec![], None).unwrap().wait().unwrap_err();
    append(&log, "refused").unwrap_err();
    disk.state().failing_syncs = false;
    until(|| log.health().is_ok());
    assert_eq!(payloads(&log), ["early"]);
    assert_eq!(payloads(&after_power_cut(&disk, 0)), ["early"]);
    assert_eq!(append(&log, "next").unwrap().offset, 1);
}

#[test]
fn a_stalled_disk_fills_the_queue_and_one_commit_drains_it() {
    let disk = Disk::default();
    let log = open(&disk, &Config { queue_bytes: 10_000, ..manual() }).unwrap();
    let record = || NewRecord::new(topic("a"), vec![0; 743], 0);
    let stall = disk.state();
    let mut pending = vec![log.append(record()).unwrap()];
    until(|| log.stats().queued_bytes == 0);
    pending.extend((0..10).map(|_| log.append(record()).unwrap()));
    assert!(matches!(log.append(record()), Err(Error::QueueFull)));
    let mut room = std::pin::pin!(log.room());
    let context = &mut std::task::Context::from_waker(std::task::Waker::noop());
    assert!(room.as_mut().poll(context).is_pending());

    drop(stall);
    let sequences: Vec<_> = pending.into_iter().map(|p| p.wait().unwrap().sequence).collect();
    assert_eq!(sequences, (1..=11).collect::<Vec<_>>());
    assert!(room.poll(context).is_ready());
    assert_eq!(log.stats().commits, 2);
}

#[test]
fn starting_up_and_reading_a_topic_read_little_of_the_log() {
    let (disk, config) = (Disk::default(), Config { segment_bytes: 200_000, ..manual() });
    let log = open(&disk, &config).unwrap();
    for _ in 0..41 {
        let record = |n| NewRecord::new(topic(&format!("t.{n}.x")), vec![0; 1000], 0);
        log.append_batch((0..50).map(record).collect()).unwrap().wait().unwrap();
    }
    let total = log.stats().bytes as usize;
    let disk = Disk::with(disk.state().contents.clone());
    let segment_bytes_read = || -> usize {
        let read = std::mem::take(&mut disk.state().bytes_read);
        read.iter().filter(|(name, _)| name.ends_with(".seg")).map(|(_, bytes)| bytes).sum()
    };

    let log = open(&disk, &config).unwrap();
    assert!(segment_bytes_read() < total / 20);
    for narrow in ["t.7.x", "t.7.*", "*.7.x"] {
        assert_eq!(
            log.read(&Query::new(log.source(), [pattern(narrow)])).unwrap().records.len(),
            41
        );
        assert!(segment_bytes_read() < 41 * 1050);
    }
    let (start, one) = (Start::Offset(30), Limits::new(1, 1 << 20));
    assert_eq!(
        log.read_topic(&topic("t.7.x"), log.source(), start, one).unwrap().records[0].offset,
        30
    );
    assert!(segment_bytes_read() < 1050);
}
