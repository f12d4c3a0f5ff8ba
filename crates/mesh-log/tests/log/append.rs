use mesh_log::{Error, Followed};

use super::*;

fn once(hash: u8, clock: u64) -> NewRecord {
    let mut record = NewRecord::new(topic("a"), "once", clock);
    record.idempotency = Some([hash; 16]);
    record
}

#[test]
fn numbers_are_dense_and_time_never_goes_back_across_restarts() {
    let config = config(|_| {});
    let (dir, log) = start(&config);
    let mut receipts = vec![put(&log, "a", 100), put(&log, "b", 100), put(&log, "a", 500)];
    drop(log);
    let log = open(&dir, &config);
    receipts.push(block_on(log.append(NewRecord::new(topic("b"), "", 7)).unwrap()).unwrap());
    let numbers: Vec<_> = receipts.iter().map(|r| (r.sequence, r.offset, r.timestamp)).collect();
    assert_eq!(numbers, [(1, 0, 100), (2, 0, 101), (3, 1, 500), (4, 1, 501)]);
    assert_eq!(log.last_timestamp(), 501);
}

#[test]
fn each_threads_appends_keep_their_order() {
    let (_dir, log) = start(&config(|c| c.segment_bytes = 20_000));
    thread::scope(|scope| {
        for name in ["a", "b", "c"] {
            let record = move |n: u64| NewRecord::new(topic(name), n.to_string(), 0);
            let log = &log;
            scope.spawn(move || (0..500).for_each(|n| drop(log.append(record(n)).unwrap())));
        }
    });
    assert_eq!(put(&log, "last", 0).sequence, 1501);
    let (records, _) = replay(&log, own(&log, "**").until(1500));
    assert_eq!(sequences(&records), (1..=1500).collect::<Vec<_>>());
    assert!(records.iter().all(|record| record.payload == record.offset.to_string()));
}

#[test]
fn a_batch_is_refused_whole_and_uses_up_no_numbers() {
    let (_dir, log) = start(&config(|c| c.max_topics = 2));
    let record = |name| NewRecord::new(topic(name), "", 0);
    let mut long_key = record("a");
    long_key.key = Some(vec![0; Record::MAX_KEY + 1].into());
    let error = log.append_batch(vec![record("a"), long_key]).unwrap_err();
    assert_eq!(error.to_string(), "the key's size in bytes is 4097, and the limit is 4096");

    let error = log.append_batch(["a", "b", "c"].map(record).into()).unwrap().wait().unwrap_err();
    assert!(matches!(error, Error::TooManyTopics { topic, limit: 2, .. } if topic == *"c"));
    let receipts = log.append_batch(["x", "y", "x"].map(record).into()).unwrap().wait().unwrap();
    let numbers: Vec<_> = receipts.iter().map(|r| (r.sequence, r.offset)).collect();
    assert_eq!(numbers, [(1, 0), (2, 0), (3, 1)]);
    log.health().unwrap();
}

#[test]
fn the_largest_payload_is_stored_and_a_larger_one_refused() {
    let config = config(|_| {});
    let (dir, log) = start(&config);
    let bytes = bytes::Bytes::from(vec![7; Record::MAX_PAYLOAD + 1]);
    let error = log.append(NewRecord::new(topic("a"), bytes.clone(), 0)).unwrap_err();
    assert!(matches!(error, Error::TooLarge { .. }));
    store(&log, NewRecord::new(topic("a"), bytes.slice(1..), 0));
    drop(log);
    let log = open(&dir, &config);
    assert!(log.read(&own(&log, "a")).unwrap().records[0].payload == bytes[1..]);
}

#[test]
fn a_repeat_gets_the_first_receipt_in_flight_and_after_a_kill_or_a_close() {
    let config = config(|_| {});
    let (dir, log) = start(&config);
    let receipts = log.append_batch(vec![once(1, 50), once(1, 60)]).unwrap().wait().unwrap();
    let seen: Vec<_> = receipts.iter().map(|r| (r.sequence, r.timestamp, r.duplicate)).collect();
    assert_eq!(seen, [(1, 50, false), (1, 50, true)]);
    (0..20).for_each(|_| _ = put(&log, "b", 0));
    store(&log, once(2, 0));

    let killed = duplicate(&dir);
    drop(log);
    for dir in [killed, dir] {
        let log = open(&dir, &config);
        assert_eq!(store(&log, once(1, 70)), receipts[1]);
        assert!(store(&log, once(2, 70)).duplicate);
        assert_eq!(log.tail(log.source()), 22);
    }
}

#[test]
fn a_hash_is_forgotten_outside_the_window_of_time_or_count() {
    let (_dir, log) = start(&config(|c| {
        (c.idempotency_window, c.idempotency_count) = (Duration::from_micros(1000), 2);
    }));
    let calls = [(1, 100), (1, 1100), (1, 1101), (2, 0), (1, 0), (3, 0), (2, 0), (1, 0)];
    let duplicates = calls.map(|(hash, clock)| store(&log, once(hash, clock)).duplicate);
    assert_eq!(duplicates, [false, true, false, false, true, false, true, false]);
}

#[test]
fn an_interval_sync_moves_the_tail_by_itself() {
    let (_dir, log) = start(&config(|c| c.sync_interval = Some(Duration::from_millis(5))));
    assert!(!put(&log, "a", 0).synced);
    assert_eq!(block_on(log.wait_past(log.source(), 0)).unwrap(), 1);
}

#[test]
fn closing_finishes_queued_writes_and_ends_every_wait() {
    let (_dir, log) = start(&config(|_| {}));
    let mut follower = log.follow();
    thread::scope(|scope| {
        let waiter = scope.spawn(|| block_on(log.wait_past(log.source(), 5)));
        let pending = log.append(once(1, 0)).unwrap();
        log.clone().close().unwrap();
        assert!(pending.wait().unwrap().synced);
        assert!(matches!(waiter.join().unwrap(), Err(Error::Closed)));
    });
    assert!(matches!(block_on(follower.recv()), Some(Followed::Records(_))));
    assert_eq!(block_on(follower.recv()), None);
    assert!(matches!(log.append(once(2, 0)), Err(Error::Closed)));
    assert!(matches!(log.read(&own(&log, "a")), Err(Error::Closed)));
    assert!(matches!(log.health(), Err(Error::Closed)));
}

#[test]
fn a_slow_follower_is_told_where_it_lagged() {
    let (_dir, log) = start(&config(|c| c.follow_bytes = 800));
    let (mut replaced, mut follower) = (log.follow(), log.follow());
    assert_eq!(block_on(replaced.recv()), None);
    let mut next = || match block_on(follower.recv()).unwrap() {
        Followed::Records(records) => Some(sequences(&records)),
        Followed::Lagged => None,
        other => panic!("{other:?}"),
    };
    (0..5).for_each(|_| _ = put(&log, "a", 0));
    assert_eq!([next(), next(), next()], [Some(vec![1]), Some(vec![2]), None]);
    put(&log, "a", 0);
    assert_eq!(next(), Some(vec![6]));
}

#[test]
fn the_zeros_ahead_of_a_busy_log_are_no_damage_and_are_gone_once_it_closes() {
    let config = config(|config| config.segment_bytes = 100 << 10);
    let (dir, log) = start(&config);
    let is_padded = |file: &PathBuf| fs::read(file).unwrap().ends_with(&[0; 512]);
    (0..30).for_each(|_| _ = store(&log, NewRecord::new(topic("a"), vec![1; 5000], 0)));
    assert_eq!(files(&dir, ".seg").iter().map(is_padded).collect::<Vec<_>>(), [false, true]);

    let killed = duplicate(&dir);
    let recovered = open(&killed, &config);
    assert_eq!(put(&recovered, "a", 0).sequence, 31);
    let (records, gaps) = replay(&recovered, own(&recovered, "a"));
    assert_eq!((records.len(), gaps.len(), recovered.damage().len()), (31, 0, 0));
    log.close().unwrap();
    assert!(!files(&dir, ".seg").iter().any(is_padded));
}
