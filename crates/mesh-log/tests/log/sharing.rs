//! Several origins in one full log.

use mesh_log::{Error, GapCause};

use super::*;

const ROOM: u64 = 256 << 10;

fn origin(n: u8) -> Source {
    Source { origin: NodeId::from_bytes([n; 32]), epoch: 1 }
}

fn full_at(bytes: u64) -> Config {
    config(|c| (c.max_bytes, c.segment_bytes) = (bytes, 1 << 20))
}

/// Copies the next `count` records of `source`, of 500 bytes each.
fn feed(
    log: &Log,
    source: Source,
    count: u64,
    name: impl Fn(u64) -> String,
) -> Result<usize, Error> {
    let record = |n: u64| Record::new(source, n, topic(&name(n)), n - 1, n, vec![b'c'; 500]);
    let after = log.tail(source);
    log.append_copies((after + 1..=after + count).map(record).collect(), None)?.wait()
}

fn held(log: &Log, source: Source) -> (Vec<u64>, Vec<Gap>) {
    let (records, gaps) = replay(log, Query::new(source, [pattern("**")]));
    (sequences(&records), gaps)
}

#[test]
fn busy_origins_give_way_before_a_quiet_one() {
    let config = full_at(ROOM);
    let (dir, log) = start(&config);
    let (quiet, busy) = (origin(2), [(origin(3), 8), (origin(4), 4)]);
    feed(&log, quiet, 40, |_| "t".into()).unwrap();
    for round in 0..200 {
        busy.iter().for_each(|&(source, n)| _ = feed(&log, source, n, |_| "t".into()).unwrap());
        if round % 5 == 4 {
            feed(&log, quiet, 1, |_| "t".into()).unwrap();
            log.retain(0).unwrap();
            assert!(log.stats().bytes <= ROOM, "{:?}", log.stats());
        }
    }
    let killed = duplicate(&dir);
    for log in [open(&killed, &config), log] {
        assert_eq!(held(&log, quiet), ((1..=80).collect(), vec![]));
        for (source, _) in busy {
            let (kept, gaps) = held(&log, source);
            // Both keep a similar share, although one writes twice as fast.
            assert!((100..220).contains(&kept.len()), "{}", kept.len());
            assert_eq!(kept, (kept[0]..=log.tail(source)).collect::<Vec<_>>());
            assert_eq!(gaps, [Gap::new(GapCause::Retention, 1, kept[0] - 1)]);
        }
    }
}

#[test]
fn the_background_holds_the_size_of_a_shared_log() {
    let mut config = full_at(ROOM);
    config.retention_interval = Some(Duration::from_millis(20));
    let (_dir, log) = start(&config);
    feed(&log, origin(2), 40, |_| "t".into()).unwrap();
    for round in 0..300_u32 {
        feed(&log, origin(3 + (round % 3) as u8), 10, |_| "t".into()).unwrap();
    }
    until(|| log.stats().bytes <= ROOM);
    assert_eq!(held(&log, origin(2)), ((1..=40).collect(), vec![]));
    assert!(log.stats().upkeep_error.is_none());
}

#[test]
fn an_origin_with_all_the_topics_gives_way_to_another() {
    let (_dir, log) = start(&config(|c| c.max_topics = 20));
    let (greedy, other, name) = (origin(2), origin(3), |n| format!("t.{n}"));
    feed(&log, greedy, 20, name).unwrap();
    assert!(matches!(feed(&log, greedy, 1, name), Err(Error::TooManyTopics { .. })));
    feed(&log, other, 5, name).unwrap();
    log.retain(0).unwrap();
    assert_eq!((log.stats().topics, held(&log, other)), (18, ((1..=5).collect(), vec![])));
    assert_eq!(held(&log, greedy), ((8..=20).collect(), vec![Gap::new(GapCause::Retention, 1, 7)]));
    assert!(matches!(feed(&log, other, 23, name), Err(Error::TooManyTopics { .. })));
}

#[test]
fn topics_that_cannot_be_forgotten_yet_do_not_keep_the_log_making_segments() {
    let config = config(|c| (c.max_topics, c.segment_bytes) = (20, 1 << 20));
    let (dir, log) = start(&config);
    let name = |n| format!("t.{n}");
    let record = Record::new(origin(4), 1, topic("t"), 0, 1, "this gets damaged");
    log.append_copies(vec![record], None).unwrap().wait().unwrap();
    feed(&log, origin(2), 19, name).unwrap();
    drop(log);
    // A damaged segment is kept as it is, so the topics that are removed from it stay listed.
    edit(&files(&dir, ".seg")[0], |bytes| {
        let at = bytes.windows(12).position(|window| window == b"gets damaged").unwrap();
        bytes[at] ^= 1;
    });
    let log = open(&dir, &config);
    held(&log, origin(4));
    feed(&log, origin(3), 5, name).unwrap();
    log.retain(0).unwrap();
    assert!(log.stats().topics > 20 && !log.damage().is_empty());
    let segments = files(&dir, ".seg");
    (0..3).for_each(|_| log.retain(0).unwrap());
    assert_eq!(files(&dir, ".seg"), segments);
}

#[test]
fn an_origin_with_all_the_sources_does_not_lock_another_out() {
    let (_dir, log) = start(&config(|c| c.segment_bytes = 64 << 20));
    let first_of = |source| Record::new(source, 1, topic("t"), 0, 1, "");
    let copy = |sources: Vec<Source>| {
        log.append_copies(sources.into_iter().map(first_of).collect(), None).unwrap().wait()
    };
    let epochs =
        |range: std::ops::Range<u64>| range.map(|epoch| Source { epoch, ..PEER }).collect();
    copy(epochs(0..65_535)).unwrap();
    assert_eq!(copy(vec![origin(3)]).unwrap(), 1);
    assert!(matches!(copy(epochs(70_000..70_001)), Err(Error::TooLarge { .. })));
    assert_eq!(copy(vec![origin(4)]).unwrap(), 1);
}

/// The log was last written a day ago by this clock, which is all that a log can see of a clock that is
/// a day ahead at start-up.
#[test]
fn a_clock_that_is_ahead_at_start_up_removes_nothing_early() {
    let (hour, rule) = (Duration::from_secs(3600), |text| mesh_log::Rule::new(pattern(text)));
    let (dir, log) = start(&config(|_| {}));
    let then = mesh_log::now() - 24 * hour.as_micros() as u64;
    ["kept", "brief"].into_iter().for_each(|name| _ = put(&log, name, then));
    drop(log);
    let log = open(
        &dir,
        &config(|c| {
            c.rules = vec![rule("kept").max_age(hour), rule("brief").max_age(Duration::ZERO)];
            c.retention_interval = Some(Duration::from_millis(5));
        }),
    );
    until(|| log.stats().records < 2);
    assert_eq!(sequences(&replay(&log, own(&log, "**")).0), [1]);
}
