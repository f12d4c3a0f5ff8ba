use mesh_log::{Error, Mark};

use super::*;

fn give(log: &Log, numbers: impl IntoIterator<Item = u64>, mark: Option<Mark>) -> usize {
    let records = numbers.into_iter().map(|sequence| copy(sequence, "a")).collect();
    log.append_copies(records, mark).unwrap().wait().unwrap()
}

#[test]
fn copies_are_stored_once_and_read_in_order_however_they_came() {
    let config = config(|_| {});
    let (dir, log) = start(&config);
    assert_eq!(give(&log, (10..=30).step_by(2), None), 11);
    assert_eq!(give(&log, [31, 5, 31, 12, 5, 13], None), 3);
    assert_eq!(give(&log, 1..=32, None), 18);
    assert_eq!(give(&log, 1..=32, None), 0);

    let log = open(&dir, &log.close().map(|()| config).unwrap());
    let expected: Vec<_> = (1..=32).map(|sequence| copy(sequence, "a")).collect();
    assert_eq!(replay(&log, Query::new(PEER, [pattern("*")])), (expected, vec![]));
    assert_eq!((log.stats().records, log.last_timestamp()), (32, 320));
    assert_eq!(put(&log, "a", 1).offset, 0);
    let peer = log.sources()[1];
    assert_eq!((peer.first_sequence, peer.last_sequence, peer.last_timestamp), (1, 32, 320));
}

#[test]
fn the_last_mark_survives_retention_and_restarts() {
    let config = config(|c| c.max_bytes = 8 << 10);
    let (dir, log) = start(&config);
    give(&log, 1..=3, Some(Mark::new(PEER, "old", 9)));
    give(&log, [], Some(Mark::new(PEER, "new", 2)));
    let expected = Some(Mark::new(PEER, "new", 2));
    assert_eq!(open(&duplicate(&dir), &config).mark(PEER), expected);

    (0..60).for_each(|_| _ = put(&log, "filler", 0));
    log.retain(0).unwrap();
    assert_eq!(replay(&log, Query::new(PEER, [pattern("**")])).0, []);
    assert_eq!(give(&log, 1..=3, None), 0, "retention has passed them");
    assert_eq!(open(&duplicate(&dir), &config).mark(PEER), expected);
}

#[test]
fn own_records_from_ahead_of_the_tail_push_the_numbers_past_them() {
    let (_dir, log) = start(&config(|_| {}));
    put(&log, "a", 0);
    let ahead = Record::new(log.source(), 10, topic("b"), 4, 900, "restored");
    assert_eq!(log.append_copies(vec![ahead], None).unwrap().wait().unwrap(), 1);
    let (a, b) = (put(&log, "a", 0), put(&log, "b", 0));
    assert_eq!((a.sequence, a.offset, a.timestamp, b.offset), (11, 9, 901, 5));
}

#[test]
fn impossible_copies_are_refused() {
    let (_dir, log) = start(&config(|_| {}));
    for (source, sequence, offset) in [(PEER, 0, 0), (PEER, u64::MAX, 0), (log.source(), 3, 3)] {
        let record = Record::new(source, sequence, topic("a"), offset, 1, "");
        assert!(matches!(log.append_copies(vec![record], None), Err(Error::InvalidRecord(_))));
    }
    let mark = Mark::new(PEER, vec![0; Mark::MAX_TAG + 1], 1);
    assert!(matches!(log.append_copies(vec![], Some(mark)), Err(Error::TooLarge { .. })));
}
