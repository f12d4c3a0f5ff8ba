use std::time::Duration;

use mesh_event::QueueOptions;
use mesh_event::encoding::BatchEntry;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::Error;

const SECOND: u64 = 1_000_000;

fn name(text: &str) -> Topic {
    text.parse().unwrap()
}

fn parcels(sequences: std::ops::Range<u64>) -> Vec<BatchEntry> {
    sequences
        .map(|sequence| BatchEntry { sequence, more: false, payload: sequence.to_string().into() })
        .collect()
}

fn with_queue(options: QueueOptions) -> (Ledger, Topic) {
    let (mut ledger, q) = (Ledger::default(), name("q"));
    assert!(ledger.declare(&q, &options).unwrap());
    (ledger, q)
}

fn counts(ledger: &Ledger, queue: &str) -> (u64, u64) {
    ledger.status(&name(queue)).map_or((0, 0), |status| (status.ready, status.in_flight))
}

fn recover(log: &[Entry], now: u64) -> Ledger {
    let mut recovery = Recovery::new(Config::default());
    log.iter().for_each(|entry| recovery.read(entry.clone(), 0));
    recovery.finish(now, 0)
}

fn compacted(log: &[Entry]) -> Vec<Entry> {
    let is_latest = |(at, entry): &(usize, &Entry)| {
        entry.value.is_some() && log[at + 1..].iter().all(|later| later.key != entry.key)
    };
    log.iter().enumerate().filter(is_latest).map(|(_, entry)| entry.clone()).collect()
}

#[test]
fn a_receipt_counts_until_its_message_is_received_again() {
    let (mut ledger, q) = with_queue(QueueOptions::new());
    ledger.enqueue(0, &q, None, &parcels(0..2), None).unwrap();
    let [(first, 1), (second, 1)] = ledger.take(0, &q, 9, 999).unwrap()[..] else { panic!() };
    assert!(ledger.extend(20 * SECOND, &q, &second, Duration::from_secs(30)));
    assert_eq!(ledger.take(29 * SECOND, &q, 9, 999).unwrap(), []);
    let [(again, 2)] = ledger.take(30 * SECOND, &q, 9, 999).unwrap()[..] else { panic!() };
    assert!(
        again.id == first.id && !ledger.ack(&q, &first) && !ledger.ack(&name("q.dead"), &again)
    );
    ledger.expire(60 * SECOND);
    assert_eq!(counts(&ledger, "q"), (2, 0));
    assert!(ledger.ack(&q, &again) && ledger.ack(&q, &second) && !ledger.ack(&q, &second));
    assert_eq!((ledger.held_bytes, ledger.next_timeout()), (0, None));
}

#[test]
fn nacks_and_timeouts_count_towards_the_dead_letter_queue_and_releases_do_not() {
    let (mut ledger, q) = with_queue(QueueOptions::new().max_deliveries(2));
    ledger.enqueue(0, &q, None, &parcels(0..2), None).unwrap();
    for (lease, _) in ledger.take(0, &q, 2, 999).unwrap() {
        assert!(ledger.release(&q, &lease));
    }
    for (lease, _) in ledger.take(0, &q, 2, 999).unwrap() {
        assert!(ledger.nack(0, &q, &lease, Duration::from_secs(1)));
    }
    assert_eq!(ledger.take(SECOND - 1, &q, 2, 999).unwrap(), []);
    let [(lease, 2), _] = ledger.take(SECOND, &q, 2, 999).unwrap()[..] else { panic!() };
    ledger.nack(SECOND, &q, &lease, Duration::ZERO);
    assert_eq!([counts(&ledger, "q"), counts(&ledger, "q.dead")], [(0, 1), (1, 0)]);
    ledger.expire(31 * SECOND);
    ledger.delete(&q).unwrap();
    assert_eq!(counts(&ledger, "q.dead"), (2, 0));
}

#[test]
fn a_full_queue_takes_the_sends_that_fit_and_still_knows_repeats() {
    let ((mut ledger, q), sender, mut batch) =
        (with_queue(QueueOptions::new().max_messages(3)), Some([1; 16]), parcels(1..5));
    batch[2].more = true;
    assert_eq!([(); 2].map(|()| ledger.enqueue(0, &q, sender, &batch, None).unwrap()), [2, 2]);
    assert!(matches!(ledger.enqueue(0, &q, sender, &batch[2..], None), Err(Error::Full(_))));
    batch.iter_mut().for_each(|parcel| parcel.more = true);
    assert!(matches!(ledger.enqueue(0, &q, None, &batch, None), Err(Error::TooLarge(_))));
    assert_eq!(counts(&ledger, "q"), (2, 0));
}

#[test]
fn the_outbox_is_bounded_and_never_splits_a_send() {
    let mut ledger = Ledger {
        config: Config { max_queues: 2, outbox_bytes: 8192, ..Config::default() },
        ..Ledger::default()
    };
    let [a, b, c] = ["a", "b", "c"].map(|text| Address { realm: None, name: name(text) });
    for to in [&a, &a, &b] {
        ledger.post(0, to, vec![Bytes::new(); 2]).unwrap();
    }
    assert!(matches!(ledger.post(0, &a, vec![Bytes::new()]), Err(Error::Full(_))));
    assert!(matches!(ledger.post(0, &c, vec![Bytes::new()]), Err(Error::Limit(_))));
    assert_eq!(
        [(9, 0), (9, 200), (1, 999), (9, 999)]
            .map(|(sends, bytes)| ledger.front(&a, sends, bytes).len()),
        [2, 2, 2, 4]
    );
    ledger.give_up(&b, 0..=9);
    ledger.post(0, &c, vec![Bytes::new()]).unwrap();
    assert_eq!((counts(&ledger, "b.refused"), ledger.route(&b)), ((2, 0), None));
}

/// A sender repeats what was not answered, consumers do as they please, and the power fails part way
/// through commits, with compaction at any time.
#[test]
fn through_crashes_each_message_is_enqueued_once_and_stays_until_it_is_acknowledged() {
    for seed in 0..40 {
        let (mut random, (mut ledger, q)) =
            (StdRng::seed_from_u64(seed), with_queue(QueueOptions::new().max_deliveries(2)));
        let (mut log, mut answered, mut now) = (std::mem::take(&mut ledger.journal), 0, 0);
        let (mut leases, mut arrivals, mut acked) =
            (Vec::<(Topic, Lease)>::new(), Vec::new(), BTreeSet::new());
        for _ in 0..100 {
            now += random.random_range(0..20 * SECOND);
            let batch = parcels(answered + 1..answered + random.random_range(2..5));
            let through = ledger.enqueue(now, &q, Some([1; 16]), &batch, None).unwrap();
            let from = name(["q", "q", "q.dead"][random.random_range(0..3)]);
            leases.extend(
                ledger
                    .take(now, &from, 3, 999)
                    .unwrap()
                    .into_iter()
                    .map(|(lease, _)| (from.clone(), lease)),
            );
            while random.random_bool(0.7)
                && let Some((from, lease)) = leases.pop()
            {
                match random.random_range(0..3) {
                    0 => _ = ledger.nack(now, &from, &lease, Duration::ZERO),
                    _ => acked.extend(ledger.ack(&from, &lease).then_some(lease.id)),
                }
            }

            let (mut journal, crashed) =
                (std::mem::take(&mut ledger.journal), random.random_bool(0.3));
            if crashed {
                journal.truncate(random.random_range(0..=journal.len()));
            }
            let sent =
                journal.iter().filter(|entry| matches!(entry.value, Some(Value::Message(_))));
            arrivals.extend(sent.map(|entry| (entry.key.clone(), entry.payload.clone())));
            log.extend(journal);
            if random.random_bool(0.3) {
                log = compacted(&log);
            }
            let mut recovered = recover(&log, now);
            if crashed {
                log.append(&mut recovered.journal);
                ledger = recovered;
            } else {
                recovered.expire(now);
                assert_eq!(
                    (&recovered.messages, &recovered.journal),
                    (&ledger.messages, &Vec::new()),
                    "seed {seed}"
                );
                answered = through;
            }
        }
        assert!(arrivals.len() as u64 >= answered && answered > 100);
        for (sequence, (key, payload)) in (1_u64..).zip(arrivals) {
            let Key::Message(id) = key else { panic!() };
            assert!(
                payload == sequence.to_string()
                    && (ledger.messages.contains_key(&id) || acked.contains(&id)),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn a_tenant_has_a_quarter_of_the_outbox() {
    let mut ledger =
        Ledger { config: Config { max_queues: 4, ..Config::default() }, ..Ledger::default() };
    let [a, b, other] =
        ["t1.a", "t1.b", "t.a"].map(|text| Address { realm: None, name: name(text) });
    ledger.post(0, &a, vec![Bytes::new()]).unwrap();
    assert!(matches!(ledger.check_lane_share(&b, Some("t1")), Err(Error::Limit(_))));
    for (to, tenant) in [(&a, Some("t1")), (&b, None), (&other, Some("t"))] {
        ledger.check_lane_share(to, tenant).unwrap();
    }
    ledger.unpost(&a, 0..=9);
    ledger.check_lane_share(&b, Some("t1")).unwrap();
}
