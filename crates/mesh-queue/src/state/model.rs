//! Compares one queue with a plain list of messages, under random operations and restarts.

use std::time::Duration;

use mesh_event::QueueOptions;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::tests::{compacted, counts, entries, recover, with_queue};
use crate::protocol::Lease;

const SECOND: u64 = 1_000_000;
const VISIBILITY: u64 = 30 * SECOND;
const MAX_DELIVERIES: u32 = 3;
const MAX_MESSAGES: usize = 6;

/// An `Index` picks one of all leases so far, so stale ones are tried too. Times are in seconds.
#[derive(Debug, Clone)]
enum Step {
    Send,
    Receive(usize),
    Ack(Index),
    Nack(Index, u64),
    Extend(Index, u64),
    Wait(u64),
    Restart,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        3 => Just(Step::Send),
        3 => (1..4_usize).prop_map(Step::Receive),
        1 => any::<Index>().prop_map(Step::Ack),
        2 => (any::<Index>(), 0..3_u64).prop_map(|(lease, delay)| Step::Nack(lease, delay)),
        1 => (any::<Index>(), 1..60_u64).prop_map(|(lease, time)| Step::Extend(lease, time)),
        2 => (1..40_u64).prop_map(Step::Wait),
        1 => Just(Step::Restart),
    ]
}

#[derive(Debug, Default)]
struct ModelMessage {
    deliveries: u32,
    lease: Option<Lease>,
    hidden_until: Option<u64>,
}

#[derive(Debug, Default)]
struct Model {
    /// The messages in the queue, oldest first.
    messages: Vec<ModelMessage>,
    dead: u64,
}

impl Model {
    fn find(&self, lease: Lease) -> Option<usize> {
        self.messages.iter().position(|message| message.lease == Some(lease))
    }

    fn expire(&mut self, now: u64) {
        self.messages.retain_mut(|message| {
            let expired = message.hidden_until.take_if(|until| *until <= now).is_some();
            let is_dead = expired && message.deliveries >= MAX_DELIVERIES;
            self.dead += u64::from(is_dead);
            !is_dead
        });
    }

    /// The numbers of ready and of hidden messages.
    fn counts(&self) -> (u64, u64) {
        let hidden = self.messages.iter().filter(|it| it.hidden_until.is_some()).count();
        ((self.messages.len() - hidden) as u64, hidden as u64)
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_queue_behaves_as_a_plain_list_does(steps in prop::collection::vec(step(), 1..80)) {
        let options = QueueOptions::new().max_deliveries(MAX_DELIVERIES).max_messages(MAX_MESSAGES as u64);
        let ((mut state, q), mut model) = (with_queue(options), Model::default());
        let (mut now, mut log) = (SECOND, Vec::new());
        let mut leases = vec![Lease { id: SECOND, token: [0; 16] }];
        for step in steps {
            match step {
                Step::Send => {
                    let fits = model.messages.len() < MAX_MESSAGES;
                    prop_assert_eq!(state.enqueue(now, &q, None, &entries(0..1), None).is_ok(), fits);
                    model.messages.extend(fits.then(ModelMessage::default));
                }
                Step::Receive(max) => {
                    let taken = state.take(now, &q, max, usize::MAX).unwrap();
                    let ready = model.messages.iter_mut().filter(|it| it.hidden_until.is_none());
                    let expected: Vec<_> = ready.take(max).collect();
                    prop_assert_eq!(taken.len(), expected.len());
                    for (message, (lease, deliveries)) in expected.into_iter().zip(taken) {
                        prop_assert_eq!(deliveries, message.deliveries + 1);
                        prop_assert!(message.lease.is_none_or(|last| last.id == lease.id));
                        let hidden_until = Some(now + VISIBILITY);
                        *message = ModelMessage { deliveries, lease: Some(lease), hidden_until };
                        leases.push(lease);
                    }
                }
                Step::Ack(pick) => {
                    let lease = *pick.get(&leases);
                    let removed = model.find(lease).map(|at| model.messages.remove(at));
                    prop_assert_eq!(state.ack(&q, &lease), removed.is_some());
                }
                Step::Nack(pick, delay) => {
                    let lease = *pick.get(&leases);
                    let found = model.find(lease);
                    prop_assert_eq!(state.nack(now, &q, &lease, Duration::from_secs(delay)), found.is_some());
                    if let Some(message) = found.map(|at| &mut model.messages[at]) {
                        // After its last delivery a message does not wait for the delay.
                        let delay = if message.deliveries < MAX_DELIVERIES { delay } else { 0 };
                        (message.lease, message.hidden_until) = (None, Some(now + delay * SECOND));
                    }
                }
                Step::Extend(pick, time) => {
                    let lease = *pick.get(&leases);
                    let found = model.find(lease);
                    prop_assert_eq!(state.extend(now, &q, &lease, Duration::from_secs(time)), found.is_some());
                    if let Some(at) = found {
                        model.messages[at].hidden_until = Some(now + time * SECOND);
                    }
                }
                Step::Wait(time) => now += time * SECOND,
                Step::Restart => {
                    log.append(&mut state.journal);
                    log = compacted(&log);
                    state = recover(&log, now);
                }
            }
            state.expire(now);
            model.expire(now);
            prop_assert_eq!((counts(&state, "q"), counts(&state, "q.dead")), (model.counts(), (model.dead, 0)));
        }
    }
}
