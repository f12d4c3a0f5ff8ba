use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use mesh_event::QueueOptions;
use mesh_event::encoding::BatchEntry;
use mesh_wire::Topic;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::entry::{Address, Entry, Key, Value};
use crate::protocol::Lease;
use crate::{Config, Error};

const SECOND: u64 = 1_000_000;

fn name(text: &str) -> Topic {
    text.parse().unwrap()
}

pub(super) fn entries(sequences: std::ops::Range<u64>) -> Vec<BatchEntry> {
    sequences
        .map(|sequence| BatchEntry { sequence, more: false, payload: sequence.to_string().into() })
        .collect()
}

pub(super) fn with_queue(options: QueueOptions) -> (QueueState, Topic) {
    let (mut state, q) = (QueueState::default(), name("q"));
    assert!(state.declare(&q, &options).unwrap());
    (state, q)
}

pub(super) fn counts(state: &QueueState, queue: &str) -> (u64, u64) {
    state.status(&name(queue)).map_or((0, 0), |status| (status.ready, status.in_flight))
}

pub(super) fn recover(log: &[Entry], now: u64) -> QueueState {
    let mut recovery = Recovery::new(Config::default());
    log.iter().for_each(|entry| recovery.read(entry.clone(), 0));
    recovery.finish(now, 0)
}

pub(super) fn compacted(log: &[Entry]) -> Vec<Entry> {
    let is_latest = |(at, entry): &(usize, &Entry)| {
        entry.value.is_some() && log[at + 1..].iter().all(|later| later.key != entry.key)
    };
    log.iter().enumerate().filter(is_latest).map(|(_, entry)| entry.clone()).collect()
}

#[test]
fn a_receipt_counts_until_its_message_is_received_again() {
    let (mut state, q) = with_queue(QueueOptions::new());
    state.enqueue(0, &q, None, &entries(0..2), None).unwrap();
    let [(first, 1), (second, 1)] = state.take(0, &q, 9, 999).unwrap()[..] else { panic!() };
    assert!(state.extend(20 * SECOND, &q, &second, Duration::from_secs(30)));
    assert_eq!(state.take(29 * SECOND, &q, 9, 999).unwrap(), []);
    let [(again, 2)] = state.take(30 * SECOND, &q, 9, 999).unwrap()[..] else { panic!() };
    assert!(again.id == first.id && !state.ack(&q, &first) && !state.ack(&name("q.dead"), &again));
    state.expire(60 * SECOND);
    assert_eq!(counts(&state, "q"), (2, 0));
    assert!(state.ack(&q, &again) && state.ack(&q, &second) && !state.ack(&q, &second));
    assert_eq!((state.held_bytes, state.next_timeout()), (0, None));
}

#[test]
fn nacks_and_timeouts_count_towards_the_dead_letter_queue_and_releases_do_not() {
    let (mut state, q) = with_queue(QueueOptions::new().max_deliveries(2));
    state.enqueue(0, &q, None, &entries(0..2), None).unwrap();
    for (lease, _) in state.take(0, &q, 2, 999).unwrap() {
        assert!(state.release(&q, &lease));
    }
    for (lease, _) in state.take(0, &q, 2, 999).unwrap() {
        assert!(state.nack(0, &q, &lease, Duration::from_secs(1)));
    }
    assert_eq!(state.take(SECOND - 1, &q, 2, 999).unwrap(), []);
    let [(lease, 2), _] = state.take(SECOND, &q, 2, 999).unwrap()[..] else { panic!() };
    state.nack(SECOND, &q, &lease, Duration::ZERO);
    assert_eq!([counts(&state, "q"), counts(&state, "q.dead")], [(0, 1), (1, 0)]);
    state.expire(31 * SECOND);
    state.delete(&q).unwrap();
    assert_eq!(counts(&state, "q.dead"), (2, 0));
}

#[test]
fn a_full_queue_takes_the_sends_that_fit_and_still_recognises_duplicates() {
    let ((mut state, q), sender, mut batch) =
        (with_queue(QueueOptions::new().max_messages(3)), Some([1; 16]), entries(1..5));
    batch[2].more = true;
    assert_eq!([(); 2].map(|()| state.enqueue(0, &q, sender, &batch, None).unwrap()), [2, 2]);
    assert!(matches!(state.enqueue(0, &q, sender, &batch[2..], None), Err(Error::Full(_))));
    batch.iter_mut().for_each(|entry| entry.more = true);
    assert!(matches!(state.enqueue(0, &q, None, &batch, None), Err(Error::TooLarge(_))));
    assert_eq!(counts(&state, "q"), (2, 0));
}

#[test]
fn the_outbox_is_bounded_and_never_splits_a_send() {
    let mut state = QueueState {
        config: Config { max_queues: 2, outbox_bytes: 8192, ..Config::default() },
        ..QueueState::default()
    };
    let [a, b, c] = ["a", "b", "c"].map(|text| Address { realm: None, name: name(text) });
    for to in [&a, &a, &b] {
        state.add_to_outbox(0, to, vec![Bytes::new(); 2]).unwrap();
    }
    assert!(matches!(state.add_to_outbox(0, &a, vec![Bytes::new()]), Err(Error::Full(_))));
    assert!(matches!(state.add_to_outbox(0, &c, vec![Bytes::new()]), Err(Error::Limit(_))));
    assert_eq!(
        [(9, 0), (9, 200), (1, 999), (9, 999)]
            .map(|(sends, bytes)| state.front(&a, sends, bytes).len()),
        [2, 2, 2, 4]
    );
    state.move_to_refused(&b, 0..=9);
    state.add_to_outbox(0, &c, vec![Bytes::new()]).unwrap();
    assert_eq!((counts(&state, "b.refused"), state.destination(&b)), ((2, 0), None));
}

/// A sender repeats what was not answered, consumers do as they please, and the power fails part way
/// through commits, with compaction at any time.
#[test]
fn through_crashes_each_message_is_enqueued_once_and_stays_until_it_is_acknowledged() {
    for seed in 0..40 {
        let (mut random, (mut state, q)) =
            (StdRng::seed_from_u64(seed), with_queue(QueueOptions::new().max_deliveries(2)));
        let (mut log, mut answered, mut now) = (std::mem::take(&mut state.journal), 0, 0);
        let (mut leases, mut arrivals, mut acked) =
            (Vec::<(Topic, Lease)>::new(), Vec::new(), BTreeSet::new());
        for _ in 0..100 {
            now += random.random_range(0..20 * SECOND);
            let batch = entries(answered + 1..answered + random.random_range(2..5));
            let through = state.enqueue(now, &q, Some([1; 16]), &batch, None).unwrap();
            let from = name(["q", "q", "q.dead"][random.random_range(0..3)]);
            leases.extend(
                state
                    .take(now, &from, 3, 999)
                    .unwrap()
                    .into_iter()
                    .map(|(lease, _)| (from.clone(), lease)),
            );
            while random.random_bool(0.7)
                && let Some((from, lease)) = leases.pop()
            {
                match random.random_range(0..3) {
                    0 => _ = state.nack(now, &from, &lease, Duration::ZERO),
                    _ => acked.extend(state.ack(&from, &lease).then_some(lease.id)),
                }
            }

            let (mut journal, crashed) =
                (std::mem::take(&mut state.journal), random.random_bool(0.3));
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
                state = recovered;
            } else {
                recovered.expire(now);
                assert_eq!(
                    (&recovered.messages, &recovered.journal),
                    (&state.messages, &Vec::new()),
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
                    && (state.messages.contains_key(&id) || acked.contains(&id)),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn a_tenant_has_a_quarter_of_the_outbox() {
    let mut state = QueueState {
        config: Config { max_queues: 4, ..Config::default() },
        ..QueueState::default()
    };
    let [a, b, other] =
        ["t1.a", "t1.b", "t.a"].map(|text| Address { realm: None, name: name(text) });
    state.add_to_outbox(0, &a, vec![Bytes::new()]).unwrap();
    assert!(matches!(state.check_outbox_share(&b, Some("t1")), Err(Error::Limit(_))));
    for (to, tenant) in [(&a, Some("t1")), (&b, None), (&other, Some("t"))] {
        state.check_outbox_share(to, tenant).unwrap();
    }
    state.remove_from_outbox(&a, 0..=9);
    state.check_outbox_share(&b, Some("t1")).unwrap();
}
