use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use mesh_log::{Error, GapCause, Rule, Start};

use super::*;

fn removed(first: u64, last: u64) -> Gap {
    Gap::new(GapCause::Retention, first, last)
}

fn brief(text: &str, age: u64) -> Rule {
    Rule::new(pattern(text)).max_age(Duration::from_micros(age))
}

fn set(log: &Log, name: &str, key: &str, value: &str, clock: u64) -> Receipt {
    let mut record = NewRecord::new(topic(name), value.to_owned(), clock);
    record.key = Some(key.to_owned().into());
    store(log, record)
}

fn size(dir: &TempDir) -> usize {
    contents(dir).values().map(Vec::len).sum()
}

#[test]
fn age_removes_matching_topics_and_only_their_readers_see_a_gap() {
    let config = config(|c| c.rules = vec![brief("brief.*", 100)]);
    let (dir, log) = start(&config);
    (1..=20).for_each(|n| _ = put(&log, ["kept", "brief.a"][n % 2], n as u64 * 10));
    log.retain(210).unwrap();
    assert_eq!(log.stats().records, 15);

    let killed = duplicate(&dir);
    for log in [open(&killed, &config), log] {
        for text in ["brief.a", "brief.**"] {
            let (records, gaps) = replay(&log, own(&log, text));
            assert_eq!(
                (sequences(&records), gaps),
                (vec![11, 13, 15, 17, 19], vec![removed(1, 9)])
            );
        }
        assert_eq!(replay(&log, own(&log, "**").after(4)).1, [removed(5, 9)]);
        assert_eq!(replay(&log, own(&log, "**").after(9)).1, []);
        assert_eq!(replay(&log, own(&log, "**").min_replicas(2)).1, []);
        let (kept, gaps) = replay(&log, own(&log, "*"));
        assert_eq!((kept.len(), gaps), (10, vec![]));

        let gapped = |start| {
            let page = log.read_topic(&topic("brief.a"), log.source(), start, Limits::default());
            page.map(|page| (page.records[0].offset, !page.gaps.is_empty())).unwrap()
        };
        let starts = [Start::Offset(4), Start::Offset(5), Start::Time(90), Start::Time(91)];
        assert_eq!(starts.map(gapped), [(5, true), (5, false), (5, true), (5, false)]);
    }
}

#[test]
fn numbers_go_on_after_retention_has_removed_everything() {
    let config = config(|c| c.rules = vec![brief("**", 1)]);
    let (dir, log) = start(&config);
    (0..20).for_each(|_| _ = put(&log, "a", 100));
    log.retain(1000).unwrap();
    assert_eq!((log.stats().records, log.stats().segments), (0, 1));
    assert_eq!(log.sequence_at(log.source(), 1000).unwrap(), 20);

    for lost in [&[][..], &["state.a"], &["state.b"], &["state.a", "state.b"]] {
        let dir = duplicate(&dir);
        lost.iter().for_each(|name| edit(&dir.path().join(name), |bytes| bytes[70] ^= 1));
        let reopened = open(&dir, &config);
        assert_eq!((reopened.source(), reopened.damage().len()), (log.source(), lost.len()));
        let receipt = put(&reopened, "a", 0);
        assert_eq!((receipt.sequence, receipt.offset, receipt.timestamp), (21, 20, 120));
        assert_eq!(replay(&reopened, own(&log, "a")).1, [removed(1, 20)]);
    }
}

#[test]
fn a_size_rule_keeps_the_newest_of_all_its_topics() {
    let (_dir, log) = start(&config(|c| c.rules = vec![Rule::new(pattern("c.*")).max_bytes(600)]));
    (0..30).for_each(|n| _ = put(&log, ["c.a", "c.b", "other"][n % 3], 0));
    log.retain(0).unwrap();
    assert_eq!(sequences(&replay(&log, own(&log, "c.*")).0), [25, 26, 28, 29]);
    assert_eq!(replay(&log, own(&log, "other")).0.len(), 10);
}

#[test]
fn compaction_keeps_the_latest_of_each_key_and_tombstones_for_a_while() {
    let rule = Rule::new(pattern("t.*")).compact(Duration::from_micros(1000));
    let (dir, log) = start(&config(|c| c.rules = vec![rule]));
    (0..40).for_each(|n| _ = set(&log, "t.a", ["x", "y"][n % 2], "old value", 0));
    let kept = [
        set(&log, "t.a", "x", "new", 0),
        set(&log, "t.b", "x", "its own", 0),
        put(&log, "t.a", 0),
        set(&log, "free", "x", "1", 0),
        set(&log, "free", "x", "2", 0),
        set(&log, "t.a", "y", "", 500),
    ];
    let kept = kept.map(|receipt| receipt.sequence);
    let held = || Some(replay(&log, own(&log, "**"))).map(|(r, gaps)| (sequences(&r), gaps));

    log.retain(1500).unwrap();
    assert_eq!(held(), Some((kept.into(), vec![])));
    assert!(contents(&dir).values().all(|bytes| !bytes.windows(9).any(|w| w == b"old value")));
    log.retain(1501).unwrap();
    assert_eq!(held(), Some((kept[..5].into(), vec![])));
    assert_eq!(put(&log, "t.a", 0).offset, 43);
}

#[test]
fn small_segments_are_merged() {
    let (_dir, log) = start(&config(|c| {
        (c.segment_bytes, c.rules) = (1 << 20, vec![brief("**", 1000)]);
    }));
    for _ in 0..30 {
        put(&log, "a", 0);
        log.retain(0).unwrap();
        assert!(log.stats().segments <= 8);
    }
    assert_eq!(replay(&log, own(&log, "a")).0.len(), 30);
}

#[test]
fn emptied_topics_make_room_for_new_ones_and_reuse_no_offset() {
    let config = config(|c| (c.max_topics, c.rules) = (2, vec![brief("**", 1)]));
    let (dir, log) = start(&config);
    ["a", "a", "a", "b"].into_iter().for_each(|name| _ = put(&log, name, 0));
    let refused = log.append(NewRecord::new(topic("c"), "", 0)).unwrap().wait();
    assert!(matches!(refused, Err(Error::TooManyTopics { .. })));
    log.retain(1000).unwrap();
    drop(log);

    let log = open(&dir, &config);
    put(&log, "c", 0);
    assert_eq!(put(&log, "a", 0).offset, 3);
    assert_eq!(replay(&log, own(&log, "b")).1, [removed(1, 4)]);
}

#[test]
fn the_background_holds_the_total_size_and_applies_the_rules() {
    let (dir, log) = start(&config(|c| {
        (c.max_bytes, c.rules) = (16 << 10, vec![brief("brief", 1)]);
        c.retention_interval = Some(Duration::from_millis(5));
    }));
    (0..150).for_each(|_| _ = put(&log, "a", 0));
    put(&log, "brief", 0);
    until(|| log.stats().bytes <= 16 << 10 && replay(&log, own(&log, "brief")).0.is_empty());
    let (records, gaps) = replay(&log, own(&log, "a"));
    assert_eq!(gaps, [removed(1, records[0].sequence - 1)]);
    assert!(log.stats().upkeep_error.is_none());
    drop(log);
    assert!(size(&dir) < 20 << 10);
}

#[test]
fn a_reader_under_retention_gets_each_record_or_a_gap_for_it() {
    let (_dir, log) = start(&config(|c| (c.max_bytes, c.rules) = (24 << 10, vec![brief("b", 8)])));
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                let mut query = own(&log, "**").limits(Limits::new(7, 1 << 20));
                while query.after < log.tail(log.source()) {
                    let page = log.read(&query).unwrap();
                    for sequence in query.after + 1..=page.through {
                        let told = page.gaps.iter().any(|g| (g.first..=g.last).contains(&sequence));
                        assert!(told || sequences(&page.records).contains(&sequence));
                    }
                    query.after = page.through;
                }
            }
        });
        let retained = (0..20).try_for_each(|_| {
            (0..10).for_each(|n| _ = put(&log, ["a", "b"][n % 2], 0));
            log.retain(log.last_timestamp())
        });
        done.store(true, SeqCst);
        retained.unwrap();
    });
    assert_eq!(log.damage(), []);
}
