use mesh_log::Start;
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use super::*;

const PATTERNS: [&str; 12] =
    ["**", "a.**", "a", "a.*", "*.7", "b.3", "a.1", "a-.*", "b.*", "c.**", "a.10", "*"];

/// Names that sort around each other's prefixes.
fn name(n: u64) -> String {
    match n % 7 {
        0 => "a".into(),
        1 => format!("a-.{}", n % 5),
        2 => format!("b.{}", n % 11),
        _ => format!("a.{}", n % 97),
    }
}

fn check<S: Strategy>(strategy: S, test: impl Fn(S::Value)) {
    let config = ProptestConfig {
        cases: 150,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    };
    TestRunner::new(config)
        .run(&strategy, |value| {
            test(value);
            Ok(())
        })
        .unwrap();
}

/// Copies with holes, in sealed and growing segments, some of which overlap.
fn filled() -> (TempDir, Log, Vec<Record>) {
    let (dir, log) = start(&config(|c| c.segment_bytes = 30_000));
    let mut offsets = BTreeMap::new();
    let mut all = Vec::new();
    for n in 1..=1200 {
        let offset = offsets.entry(name(n)).and_modify(|offset| *offset += 1).or_insert(0);
        let payload = vec![0; n as usize % 90];
        all.push(Record::new(PEER, n, topic(&name(n)), *offset, n * 10, payload));
        all.last_mut().unwrap().replicas = (n % 4) as u8;
    }
    all.retain(|record| record.sequence % 13 != 0 && !(500..540).contains(&record.sequence));
    let (late, early): (Vec<_>, _) = all.iter().cloned().partition(|r| r.sequence % 5 == 0);
    for batch in early.chunks(50).chain(late.chunks(30).rev()) {
        log.append_copies(batch.to_vec(), None).unwrap().wait().unwrap();
    }
    assert!(log.stats().segments >= 4);
    (dir, log, all)
}

#[test]
fn any_query_gives_what_filtering_all_records_would() {
    let (_dir, log, all) = filled();
    let patterns = prop_oneof![
        proptest::sample::subsequence(&PATTERNS[..], 0..3),
        proptest::sample::subsequence(&PATTERNS[1..], 9..11),
    ];
    let range = (0..1250u64, prop_oneof![0..6u64, 0..1300u64]);
    check((patterns, range, 0..4u8, 1..150usize, 1..20_000usize), |case| {
        let (patterns, (after, len), replicas, count, bytes) = case;
        let patterns: Vec<_> = patterns.into_iter().map(pattern).collect();
        let wanted = |record: &&Record| {
            (after + 1..=after + len).contains(&record.sequence)
                && record.replicas >= replicas
                && patterns.iter().any(|pattern| pattern.matches(&record.topic))
        };
        let mut expected = all.iter().filter(wanted).peekable();
        let query = Query::new(PEER, patterns.clone()).after(after).until(after + len);
        let mut query = query.min_replicas(replicas).limits(Limits::new(count, bytes));
        while query.after < query.until.min(1200) {
            let page = log.read(&query).unwrap();
            let covered = std::iter::from_fn(|| expected.next_if(|r| r.sequence <= page.through));
            assert_eq!(page.records, covered.cloned().collect::<Vec<_>>());
            let size: usize = page.records.iter().map(|record| record.payload.len()).sum();
            assert!(page.records.len() <= count && (size <= bytes || page.records.len() == 1));
            assert!(page.through > query.after && page.gaps.is_empty());
            assert!(!page.records.is_empty() || expected.peek().is_none());
            query.after = page.through;
        }
        assert_eq!(expected.next(), None);
    });
}

#[test]
fn a_topic_is_read_from_any_offset_or_time() {
    let (_dir, log, all) = filled();
    check((0..700u64, prop_oneof![0..12u64, 0..200u64], 0..12_500u64), |(n, offset, time)| {
        let topic = topic(&name(n));
        let read = |start| log.read_topic(&topic, PEER, start, Limits::new(3, 1 << 20)).unwrap();
        let first = |from: &dyn Fn(&Record) -> bool| -> Vec<_> {
            all.iter().filter(|r| r.topic == topic && from(r)).take(3).cloned().collect()
        };
        assert_eq!(read(Start::Offset(offset)).records, first(&|r| r.offset >= offset));
        assert_eq!(read(Start::Time(time)).records, first(&|r| r.timestamp >= time));
        let after = log.sequence_at(PEER, time).unwrap();
        assert!(all.iter().all(|record| (record.sequence > after) == (record.timestamp >= time)));
    });
}

#[test]
fn reading_what_is_not_there_gives_an_empty_page() {
    let (_dir, log) = start(&config(|_| {}));
    put(&log, "a", 5);
    let page = |query| log.read(&query).map(|page| (page.records.len(), page.through)).unwrap();
    assert_eq!(page(own(&log, "b")), (0, 1));
    assert_eq!(page(own(&log, "a").after(u64::MAX)), (0, u64::MAX));
    assert_eq!(page(Query::new(PEER, [pattern("**")])), (0, 0));
    assert_eq!(log.sequence_at(log.source(), u64::MAX).unwrap(), 1);
}
