//! Expiry under a clock that jumps, and tombstones that are held after they expire.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use mesh_log::{Clock, Error, Rule, SteadyClock};

use super::*;

const SECOND: u64 = 1_000_000;
const DAY: u64 = 86_400 * SECOND;
const START: u64 = 20_000 * DAY;

/// A clock that moves only when told to.
#[derive(Default)]
struct Time {
    elapsed: AtomicU64,
    ahead: AtomicU64,
}

impl Time {
    fn new() -> (Arc<Self>, Clock) {
        let time = Arc::<Self>::default();
        let read = time.clone();
        let elapsed = |time: &Self| Duration::from_micros(time.elapsed.load(SeqCst));
        (time, Clock::new(move || (read.wall(), elapsed(&read))))
    }

    fn wall(&self) -> u64 {
        START + self.elapsed.load(SeqCst) + self.ahead.load(SeqCst)
    }

    fn pass(&self, seconds: u64) {
        self.elapsed.fetch_add(seconds * SECOND, SeqCst);
    }
}

fn keyed(name: &str, key: &str, value: &str, clock: u64) -> NewRecord {
    let mut record = NewRecord::new(topic(name), value.to_owned(), clock);
    record.key = Some(key.to_owned().into());
    record
}

fn once(hash: u8, fingerprint: Option<u8>, clock: u64) -> NewRecord {
    let mut record = NewRecord::new(topic("t"), "", clock);
    (record.idempotency, record.fingerprint) = (Some([hash; 16]), fingerprint.map(|it| [it; 8]));
    record
}

#[test]
fn a_steady_clock_follows_only_a_jump_that_lasts() {
    let (time, clock) = Time::new();
    let steady = SteadyClock::new(clock);
    let error_after = |seconds, ahead| {
        time.pass(seconds);
        time.ahead.store(ahead, SeqCst);
        steady.now() - START - time.elapsed.load(SeqCst)
    };
    let readings = [(1, DAY), (3, 0), (400, 0), (1, DAY), (299, DAY), (1, DAY), (1, 0)];
    assert_eq!(
        readings.map(|(seconds, ahead)| error_after(seconds, ahead)),
        [0, 0, 0, 0, 0, DAY, 0]
    );
}

#[test]
fn a_steady_clock_counts_on_from_what_it_witnessed_until_it_has_settled() {
    let (time, clock) = Time::new();
    let steady = SteadyClock::new(clock);
    steady.witness(START - DAY);
    time.pass(10);
    assert_eq!((steady.now(), steady.is_settled()), (START - DAY + 10 * SECOND, false));
    steady.witness(START);
    assert_eq!(steady.now(), START);
    time.pass(290);
    assert_eq!((steady.now(), steady.is_settled()), (time.wall(), true));
}

#[test]
fn a_short_jump_ends_no_age_and_no_tombstone_and_a_lasting_one_does() {
    let ((time, clock), hour) = (Time::new(), Duration::from_secs(3600));
    let (_dir, log) = start(&config(|c| {
        c.rules = vec![
            Rule::new(pattern("aged")).max_age(hour),
            Rule::new(pattern("table")).compact(hour),
            // This rule makes passes thorough, and shows that one has run.
            Rule::new(pattern("marker")).compact(Duration::ZERO),
        ];
        (c.clock, c.retention_interval) = (Some(clock), Some(Duration::from_millis(5)));
    }));
    let count = |name| replay(&log, own(&log, name)).0.len();
    let await_pass = || {
        store(&log, keyed("marker", "k", "", 0));
        time.pass(1);
        until(|| count("marker") == 0);
    };
    put(&log, "aged", time.wall());
    store(&log, keyed("table", "k", "", time.wall()));
    time.ahead.store(DAY, SeqCst);
    await_pass();
    assert_eq!([count("aged"), count("table")], [1, 1]);
    time.pass(300);
    await_pass();
    until(|| [count("aged"), count("table")] == [0, 0]);
}

#[test]
fn a_second_restart_under_a_wrong_clock_ends_no_age() {
    let (time, clock) = Time::new();
    let config = config(|c| {
        c.rules = vec![
            Rule::new(pattern("aged")).max_age(Duration::from_secs(3600)),
            Rule::new(pattern("marker")).compact(Duration::ZERO),
        ];
        (c.clock, c.retention_interval) = (Some(clock), Some(Duration::from_millis(5)));
    });
    let (dir, log) = start(&config);
    store(&log, keyed("marker", "k", "", time.wall()));
    put(&log, "aged", time.wall());
    time.ahead.store(DAY, SeqCst);
    // This is what a short run leaves whose clock was ahead from its start.
    put(&log, "aged", time.wall());
    let origin = log.source().origin;
    drop(log);

    let log = Log::open(dir.path(), origin, config).unwrap();
    let count = |name| replay(&log, own(&log, name)).0.len();
    time.pass(1);
    until(|| count("marker") == 0);
    assert_eq!(count("aged"), 2);
    time.pass(300);
    until(|| count("aged") == 1);
}

#[test]
fn an_append_with_a_wrong_time_does_not_end_the_idempotency_window() {
    let (time, clock) = Time::new();
    let config = config(|c| c.clock = Some(clock));
    let (dir, log) = start(&config);
    store(&log, once(1, None, time.wall()));
    time.ahead.store(DAY, SeqCst);
    assert!(store(&log, once(1, None, time.wall())).duplicate);
    drop(log);

    // A clock that is ahead at start-up must not make the log forget what it needs once the clock is
    // right again.
    let log = open(&dir, &config);
    store(&log, once(2, None, time.wall()));
    time.ahead.store(0, SeqCst);
    let killed = duplicate(&dir);
    let log = open(&killed, &config);
    assert!(store(&log, once(1, None, time.wall())).duplicate);
    time.pass(601);
    assert!(!store(&log, once(1, None, time.wall())).duplicate);
}

#[test]
fn a_program_that_runs_briefly_each_day_can_use_the_same_idempotency_key() {
    let (time, clock) = Time::new();
    let config = config(|c| c.clock = Some(clock));
    let (dir, log) = start(&config);
    drop(log);
    for contents in [1, 1, 2] {
        let log = open(&dir, &config);
        assert!(!store(&log, once(1, Some(contents), time.wall())).duplicate);
        assert!(store(&log, once(1, Some(contents), time.wall())).duplicate);
        time.pass(86_400);
    }
}

#[test]
fn a_hash_with_another_fingerprint_is_refused_and_its_batch_with_it() {
    let config = config(|_| {});
    let (dir, log) = start(&config);
    let first = store(&log, once(1, Some(1), 0));
    store(&log, once(2, None, 0));
    let killed = duplicate(&dir);
    drop(log);
    for log in [open(&dir, &config), open(&killed, &config)] {
        let conflicts = |records: &[(u8, Option<u8>)]| {
            let batch = records.iter().map(|&(hash, contents)| once(hash, contents, 0)).collect();
            matches!(
                log.append_batch(batch).unwrap().wait(),
                Err(Error::IdempotencyConflict { .. })
            )
        };
        let refused = log.append(once(1, Some(2), 0)).unwrap().wait();
        assert!(matches!(refused, Err(Error::IdempotencyConflict { .. })));
        assert!(
            conflicts(&[(3, Some(1)), (1, Some(2))]) && conflicts(&[(3, Some(1)), (3, Some(2))])
        );
        // If either record has no fingerprint, the second counts as a true duplicate.
        assert!(!conflicts(&[(1, Some(1)), (1, None), (2, Some(9))]));
        assert_eq!(log.tail(log.source()), 2);
        assert_eq!(store(&log, once(1, Some(1), 0)).sequence, first.sequence);
        assert!(!conflicts(&[(3, Some(2)), (3, Some(2))]));
        assert!(!store(&log, once(1, Some(2), DAY)).duplicate);
    }
}

#[test]
fn held_tombstones_are_listed_and_stay_until_they_are_removed() {
    let config = config(|c| {
        c.rules = vec![Rule::new(pattern("t")).compact(Duration::from_micros(100))];
        c.hold_tombstones = true;
    });
    let (dir, log) = start(&config);
    for (key, value, clock) in [("a", "1", 1), ("a", "", 2), ("b", "1", 3), ("c", "", 1000)] {
        store(&log, keyed("t", key, value, clock));
    }
    log.retain(1000).unwrap();
    let [expired] = log.expired_tombstones().try_into().unwrap();
    assert_eq!((expired.sequence, expired.key.as_deref()), (2, Some(&b"a"[..])));
    assert_eq!(sequences(&replay(&log, own(&log, "t")).0), [2, 3, 4]);

    let newest = put(&log, "t", 0).sequence;
    assert!(log.remove([2, newest, 99].map(|sequence| (log.source(), sequence))).unwrap());
    assert_eq!(log.expired_tombstones(), []);
    let killed = duplicate(&dir);
    for log in [open(&killed, &config), log] {
        let (records, gaps) = replay(&log, own(&log, "t"));
        assert_eq!((sequences(&records), gaps), (vec![3, 4], vec![]));
        assert_eq!(put(&log, "t", 0).sequence, newest + 1);
    }
}
