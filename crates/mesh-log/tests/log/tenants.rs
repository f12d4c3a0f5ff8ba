//! Several tenants in one full log.

use mesh_log::{Error, GapCause, Rule};

use super::*;

const ROOM: u64 = 128 << 10;

fn shared_by(prefixes: &[&str]) -> Config {
    let config = config(|c| (c.max_bytes, c.segment_bytes) = (ROOM, 1 << 20));
    config.tenants.set(prefixes.iter().map(|prefix| topic(prefix)));
    config
}

/// Appends `tens` times ten records of 500 bytes, and applies retention as it goes.
fn flood(log: &Log, name: &str, tens: usize) {
    for _ in 0..tens {
        let batch = vec![NewRecord::new(topic(name), vec![b'x'; 500], 0); 10];
        log.append_batch(batch).unwrap().wait().unwrap();
        log.retain(0).unwrap();
    }
}

fn count(log: &Log, text: &str) -> (usize, usize) {
    let (records, gaps) = replay(log, own(log, text));
    (records.len(), gaps.len())
}

#[test]
fn the_largest_tenant_gives_way_and_the_others_keep_their_events_and_keys() {
    let mut config = shared_by(&["eu.big", "eu.small"]);
    config.rules = vec![Rule::new(pattern("eu.small.state")).compact(Duration::from_secs(1))];
    let (dir, log) = start(&config);
    for n in 0..20_u8 {
        let mut record = NewRecord::new(topic("eu.small.state"), "value", 0);
        record.key = Some(vec![n % 10].into());
        store(&log, record);
        // The second belongs to no tenant, since prefixes match by whole segments.
        ["eu.small.events", "eu.bigger"].into_iter().for_each(|name| _ = put(&log, name, 0));
    }
    flood(&log, "eu.big.events", 100);
    assert!(log.stats().bytes <= ROOM);

    let killed = duplicate(&dir);
    for log in [open(&killed, &config), log] {
        assert_eq!([count(&log, "eu.small.*"), count(&log, "eu.bigger")], [(30, 0), (20, 0)]);
        let (kept, gaps) = replay(&log, own(&log, "eu.big.events"));
        assert_eq!(gaps, [Gap::new(GapCause::Retention, 61, kept[0].sequence - 1)]);
        assert_eq!(log.sources()[0].evicted, kept[0].sequence - 1);
        let bytes = log.tenant_bytes().unwrap();
        assert_eq!(bytes[&topic("eu.big")] / kept.len() as u64 / 10, 54);
        assert_eq!(bytes.len(), 2);
    }
}

#[test]
fn the_largest_of_many_tenants_loses_only_about_what_the_log_is_over() {
    let small: Vec<_> = (0..20).map(|n| format!("t{n}")).collect();
    let mut config = shared_by(&Vec::from_iter(small.iter().map(String::as_str).chain(["big"])));
    config.max_bytes = 8 * ROOM;
    let (_dir, log) = start(&config);
    // The largest has a fifth of each segment.
    let names = small.iter().map(String::as_str).chain(["big"; 5]);
    let round: Vec<_> = names.map(|name| NewRecord::new(topic(name), vec![b'x'; 500], 0)).collect();
    let mut rounds = 0;
    while log.sources().iter().all(|source| source.evicted == 0) {
        log.append_batch(round.clone()).unwrap().wait().unwrap();
        log.retain(0).unwrap();
        rounds += 1;
    }
    let (kept, written) = (count(&log, "big").0, 5 * rounds);
    assert!(kept * 10 >= written * 7 && log.stats().bytes <= 8 * ROOM, "{kept} of {written}");
    assert!(small.iter().all(|name| count(&log, name) == (rounds, 0)));
}

#[test]
fn a_batch_that_is_larger_than_the_log_costs_another_tenant_nothing() {
    let (_dir, log) = start(&shared_by(&["big", "small"]));
    flood(&log, "small.x", 2);
    flood(&log, "big.x", 5);
    let batch = vec![NewRecord::new(topic("big.x"), vec![b'x'; 500], 0); 1000];
    log.append_batch(batch).unwrap().wait().unwrap();
    log.retain(0).unwrap();
    assert!(log.stats().bytes <= ROOM);
    assert_eq!(count(&log, "small.x"), (20, 0));
}

#[test]
fn prefixes_can_change_while_the_log_is_open() {
    let config = shared_by(&["other"]);
    let (_dir, log) = start(&config);
    flood(&log, "a.x", 4);
    flood(&log, "b.x", 10);
    assert!(log.tenant_bytes().unwrap().is_empty());
    config.tenants.add(topic("a"));
    flood(&log, "b.x", 50);
    assert_eq!(count(&log, "a.x"), (40, 0));
    config.tenants.set([topic("other")]);
    flood(&log, "b.x", 30);
    assert_eq!(count(&log, "a.x"), (0, 1));
}

#[test]
fn a_log_with_one_owner_drops_whole_segments_and_rewrites_none() {
    for prefixes in [&[][..], &["a"]] {
        let (dir, log) = start(&shared_by(prefixes));
        for _ in 0..60 {
            flood(&log, "a.x", 1);
            let names = contents(&dir).into_keys().filter(|name| name.ends_with(".seg"));
            assert!(names.into_iter().all(|name| name.ends_with("-0.seg")));
        }
        assert!(log.sources()[0].evicted > 0 && log.stats().bytes <= ROOM);
    }
}

#[test]
fn what_a_rule_removes_does_not_count_as_evicted() {
    let mut config = shared_by(&[]);
    config.rules = vec![Rule::new(pattern("a.x")).max_bytes(2000)];
    let (_dir, log) = start(&config);
    flood(&log, "a.x", 5);
    assert_eq!((count(&log, "a.x"), log.sources()[0].evicted), ((3, 1), 0));
}

#[test]
fn a_tenant_with_all_the_topics_does_not_lock_another_out() {
    let mut config = shared_by(&["a", "b", "c"]);
    config.max_topics = 20;
    let (_dir, log) = start(&config);
    let fill = |prefix: &str| {
        let add = |n| log.append(NewRecord::new(topic(&format!("{prefix}.{n}")), "", 0))?.wait();
        let count = (0..100).take_while(|n| add(*n).is_ok()).count();
        assert!(matches!(add(count), Err(Error::TooManyTopics { limit: 20, .. })));
        count
    };
    assert_eq!(["a", "b", "c", "none"].map(fill), [20, 10, 5, 3]);
    log.retain(0).unwrap();
    assert_eq!(count(&log, "**"), (38, 0));
}
