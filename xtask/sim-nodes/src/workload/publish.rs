//! Programs that publish.

use std::sync::Arc;

use mesh_node::{Message, Receipt};
use mesh_sim_os::now;
use parking_lot::Mutex;
use rand::{random_bool, random_range};
use tokio::time::sleep;

use super::{RETRY, next_turn, program};
use crate::cluster::pick;
use crate::history::{Expect, Publish, payload};
use crate::host::Program;
use crate::session::{Either, Result, Session};

/// A topic, and how to publish on it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Target {
    pub(crate) topic: &'static str,
    /// 0 stands for QoS 0.
    pub(crate) replicas: u8,
    pub(crate) expect: Expect,
}

impl Target {
    pub(crate) fn new(topic: &'static str, replicas: u8) -> Self {
        Self { topic, replicas, expect: Expect::Kept }
    }

    pub(crate) fn expecting(self, expect: Expect) -> Self {
        Self { expect, ..self }
    }

    /// Records a new event of `program`, and returns its number.
    pub(super) fn begin(self, session: &Session, program: u64) -> usize {
        let mut history = session.recorder.lock();
        let publish = Publish {
            host: session.host,
            program,
            realm: history.hosts[session.host].realm,
            topic: self.topic,
            replicas: self.replicas,
            key: None,
            is_deletion: false,
            expect: self.expect,
            began: now(),
            node_was_ready: matches!(&session.handle, Either::Embedded(node) if node.is_ready()),
            outcome: None,
            // Until the answer comes, the SDK may send it again at any time.
            retried: !session.is_embedded(),
        };
        history.publishes.push(publish);
        history.publishes.len() - 1
    }

    pub(super) fn message(self, number: usize) -> Message {
        let padding = if self.expect == Expect::Evictable { 12_000 } else { number % 7 * 10 };
        self.with_payload(payload(number, padding))
    }

    fn with_payload(self, payload: String) -> Message {
        let message = Message::new(self.topic, payload).expect("scenarios use valid topics");
        if self.replicas > 0 { message.replicas(self.replicas) } else { message }
    }
}

/// Publishes the event `number`, and returns a future that records and gives the answer.
pub(super) async fn send(
    session: &Session,
    number: usize,
    message: Message,
) -> impl Future<Output = Result<Receipt>> {
    tracing::debug!("publishes {number} on {}", message.topic());
    let before = session.connection();
    let ack = session.publish(message).await;
    async move {
        let outcome = ack.await;
        tracing::debug!(
            "the answer to {number} is {:?}",
            outcome.as_ref().map(|receipt| receipt.id().to_string())
        );
        let publish = &mut session.recorder.lock().publishes[number];
        if !session.is_embedded() {
            publish.retried = before.0.is_none() || session.connection() != before;
        }
        publish.outcome = Some((now(), outcome.clone()));
        outcome
    }
}

/// Publishes bursts of events on `targets`, several at a time.
pub(crate) fn bursts(targets: &[Target]) -> Program {
    program(targets.to_vec(), async |session, targets| {
        let run = rand::random();
        while next_turn(&session).await {
            let mut acks = Vec::new();
            for _ in 0..pick(&[1, 1, 2, 6]) {
                let target = pick(&targets);
                let number = target.begin(&session, run);
                acks.push(send(&session, number, target.message(number)).await);
            }
            for ack in acks {
                _ = ack.await;
            }
        }
    })
}

/// Publishes one event as soon as its host has started.
pub(crate) fn at_start(target: Target) -> Program {
    program((), move |session, ()| async move {
        let number = target.begin(&session, rand::random());
        _ = send(&session, number, target.message(number)).await.await;
    })
}

/// Repeats each event under an idempotency key until it is acknowledged, across restarts too. Now and
/// then it uses the key again for another event. It is for an embedded node.
pub(crate) fn idempotent(target: Target) -> Program {
    program(Arc::new(Mutex::new(None)), move |session, unfinished| async move {
        while next_turn(&session).await {
            let is_repeat = unfinished.lock().is_some();
            let number =
                *unfinished.lock().get_or_insert_with(|| target.begin(&session, rand::random()));
            session.recorder.lock().publishes[number].retried = is_repeat;
            let keyed = |message: Message| message.idempotency_key(number.to_string());
            if send(&session, number, keyed(target.message(number))).await.await.is_err() {
                sleep(RETRY).await;
                continue;
            }
            *unfinished.lock() = None;
            if random_bool(0.1) {
                let other = target.expecting(Expect::Conflict).begin(&session, rand::random());
                _ = send(&session, other, keyed(target.message(other))).await.await;
            }
        }
    })
}

/// Sets and deletes a few keys of a compacted topic, which other hosts write too.
pub(crate) fn keys(target: Target) -> Program {
    program((), move |session, ()| async move {
        let run = rand::random();
        while next_turn(&session).await {
            // Keys go out of use, so that their last value or deletion stands for a long time.
            let key = format!("key-{}-{}", now().as_secs() / 20, random_range(0..3));
            let (number, is_deletion) = (target.begin(&session, run), random_bool(0.4));
            let mut message = target.message(number);
            if is_deletion {
                message = target
                    .with_payload(String::new())
                    .header("mark", &payload(number, 0))
                    .expect("the header is valid");
            }
            {
                let publish = &mut session.recorder.lock().publishes[number];
                (publish.key, publish.is_deletion) = (Some(key.clone()), is_deletion);
            }
            _ = send(&session, number, message.key(key)).await.await;
        }
    })
}
