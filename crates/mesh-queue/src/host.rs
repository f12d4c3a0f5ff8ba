//! Answers the calls to the queues that this node holds.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use mesh_auth::Action;
use mesh_event::Request;
use mesh_event::encoding::QueueBatch;
use mesh_pubsub::QueueOffer;
use mesh_pubsub::port::allowance;
use mesh_wire::Topic;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use crate::entry::{MAX_VISIBILITY, Secret};
use crate::ledger::Lease;
use crate::protocol::{
    Deliveries, FRAMING, Holdings, Landing, MAX_BATCH, MAX_WAIT, Operation, Verdict, host_tag,
    reply,
};
use crate::queues::Shared;
use crate::{Error, Storage};

/// The calls to one queue that are under way. At half of it, receives no longer wait.
const MAX_CALLS: usize = 8192;
/// The tickets, and the leases under them, that are remembered.
const MAX_REMEMBERED: usize = 65_536;

/// The task that serves one queue.
pub(crate) struct Hosting {
    offer: Option<QueueOffer>,
    /// Set once the other nodes have confirmed it.
    known: watch::Receiver<bool>,
    _task: AbortOnDropHandle<Option<()>>,
}

/// What the latest receives took, in case their callers turn out to be gone.
#[derive(Default)]
pub(crate) struct Tickets {
    leases: HashMap<Secret, Vec<Lease>>,
    order: VecDeque<Secret>,
    size: usize,
}

impl Tickets {
    /// Of a receive and its abandonment, the one that comes second gets the leases of both.
    fn meet(&mut self, ticket: Secret, mut leases: Vec<Lease>) -> Option<Vec<Lease>> {
        if let Some(earlier) = self.leases.get(&ticket) {
            leases.extend(earlier);
            return Some(leases);
        }
        self.size += 1 + leases.len();
        self.order.push_back(ticket);
        self.leases.insert(ticket, leases);
        while self.size > MAX_REMEMBERED
            && let Some(old) = self.order.pop_front()
        {
            self.size -= 1 + self.leases.remove(&old).map_or(0, |leases| leases.len());
        }
        None
    }
}

impl Shared {
    /// Serves the queues that the ledger has, and no others.
    pub(crate) fn host_declared(self: &Arc<Self>, storage: &Arc<Storage>) {
        let mut hosted = self.hosted.lock();
        let declared: HashMap<_, _> = storage.read(|ledger| {
            ledger.declared().map(|(name, settings)| (name.clone(), settings.advertise)).collect()
        });
        hosted.retain(|name, _| declared.contains_key(name));
        for (name, advertise) in declared {
            let offer = || {
                self.realm
                    .offer_queue(&name)
                    .inspect_err(|error| {
                        tracing::warn!("queue {name} is not offered to other realms: {error}");
                    })
                    .ok()
            };
            let held = hosted.get_mut(&name).and_then(|hosting| hosting.offer.take());
            let offer = advertise.then(|| held.or_else(offer)).flatten();
            let serve = || {
                let (confirmed, known) = watch::channel(false);
                let host =
                    Host { shared: self.clone(), storage: storage.clone(), name: name.clone() };
                Hosting {
                    offer: None,
                    known,
                    _task: AbortOnDropHandle::new(self.spawn(host.run(confirmed))),
                }
            };
            hosted.entry(name.clone()).or_insert_with(serve).offer = offer;
        }
    }

    /// Waits until the realm knows of `name` and of its dead-letter queue.
    pub(crate) async fn announced(&self, name: &Topic) {
        for name in [name.to_string(), format!("{name}.dead")] {
            let known = self.hosted.lock().get(name.as_str()).map(|hosting| hosting.known.clone());
            if let Some(mut known) = known {
                let _ = known.wait_for(|known| *known).await;
            }
        }
    }
}

struct Host {
    shared: Arc<Shared>,
    storage: Arc<Storage>,
    name: Topic,
}

impl Host {
    async fn run(self, confirmed: watch::Sender<bool>) {
        let mut provider = loop {
            let served = self.shared.realm.serve_queue(&self.name).await;
            let first = !confirmed.send_replace(true);
            match served {
                Ok(provider) => break provider,
                Err(error) if first => {
                    tracing::warn!("queue {} is out of use for now: {error}", self.name);
                }
                Err(_) => {}
            }
            sleep(Duration::from_secs(1)).await;
        };
        let (host, mut calls) = (Arc::new(self), Calls(JoinSet::new()));
        loop {
            tokio::select! {
                Some(_) = calls.0.join_next() => {}
                request = provider.recv(), if calls.0.len() < MAX_CALLS => {
                    let Some(mut request) = request else { return };
                    let (host, may_wait) = (host.clone(), calls.0.len() < MAX_CALLS / 2);
                    let closing = host.shared.closing.clone();
                    calls.0.spawn(closing.run_until_cancelled_owned(Box::pin(async move {
                        match host.answer(&mut request, may_wait).await {
                            Ok(body) => request.reply(body),
                            Err(error) => request.fail(error.into_fault()),
                        }
                    })));
                }
            }
        }
    }

    async fn answer(&self, request: &mut Request, may_wait: bool) -> Result<Bytes, Error> {
        let (Self { shared, storage, name }, body) = (self, request.payload().clone());
        let was_checked =
            |action: Action| request.headers().get("mesh-action") == Some(&action.to_string());
        let unknown = Error::Invalid(
            "the queue's node does not know this operation, or it needs other rights; upgrade that node",
        );
        if was_checked(Action::Publish) {
            let QueueBatch { sender, host, entries: parcels } = QueueBatch::decode(body)
                .filter(|shipment| shipment.entries.len() <= MAX_BATCH)
                .ok_or(unknown)?;
            let mut landing = Landing { host: host_tag(&shared.realm.id(), name), through: 0 };
            if host.is_none_or(|host| host == landing.host) {
                let allowance = allowance(&shared.realm, name).await;
                landing.through = storage
                    .change(|ledger, now| {
                        ledger.enqueue(now, name, sender, &parcels, allowance.as_ref())
                    })
                    .await?;
            }
            return Ok(reply(&landing, &[]));
        }
        Ok(
            match Operation::decode(body)
                .filter(|operation| was_checked(operation.action()))
                .ok_or(unknown)?
            {
                Operation::Declare(options) => {
                    reply(&shared.declare_here(name, &options, None).await?, &[])
                }
                Operation::Delete => {
                    storage.change(|ledger, _| ledger.delete(name)).await?;
                    shared.host_declared(storage);
                    reply(&(), &[])
                }
                Operation::Status => {
                    let status = storage.change(|ledger, _| ledger.status(name)).await?;
                    reply(&Holdings::from(status), &[])
                }
                Operation::Receive { max, wait, ticket } => {
                    let wait = if may_wait { wait.min(MAX_WAIT) } else { Duration::ZERO };
                    self.receive(
                        request,
                        (max as usize).min(MAX_BATCH),
                        Instant::now() + wait,
                        ticket,
                    )
                    .await?
                }
                Operation::Abandon(ticket) => {
                    let leases = shared.tickets.lock().meet(ticket, Vec::new());
                    self.release(&leases.unwrap_or_default());
                    reply(&(), &[])
                }
                Operation::Settle(verdict, leases) => {
                    let counted = storage.change(|ledger, now| {
                        let counts = |lease: &&Lease| match verdict {
                            Verdict::Ack => ledger.ack(name, lease),
                            Verdict::Nack(delay) => {
                                ledger.nack(now, name, lease, delay.min(MAX_VISIBILITY))
                            }
                            Verdict::Extend(time) => {
                                ledger.extend(now, name, lease, time.min(MAX_VISIBILITY))
                            }
                        };
                        Ok(leases.iter().filter(counts).count())
                    });
                    reply(&counted.await?, &[])
                }
            },
        )
    }

    async fn receive(
        &self,
        request: &mut Request,
        max: usize,
        deadline: Instant,
        ticket: Secret,
    ) -> Result<Bytes, Error> {
        let (Self { shared, storage, name }, nothing) =
            (self, || Ok(reply(&Deliveries::default(), &[])));
        let bytes = shared.realm.max_message_size().min(4 << 20) - FRAMING;
        let (mut taken, lease, commit) = loop {
            let news = storage.read(|ledger| ledger.news(name))?;
            let news = news.notified();
            let ((taken, lease), commit) = storage.begin(|ledger, now| {
                let lease = ledger.status(name)?.options.visibility_timeout;
                Ok((ledger.take(now, name, max, bytes)?, lease))
            })?;
            if !taken.is_empty() {
                break (taken, lease, commit);
            }
            tokio::select! {
                biased;
                () = request.cancelled() => return nothing(),
                () = sleep_until(deadline) => return nothing(),
                () = news => {}
            }
        };
        let (ids, leases): (Vec<_>, Vec<_>) =
            taken.iter().map(|(lease, _)| (lease.id, *lease)).unzip();
        let abandoned = shared.tickets.lock().meet(ticket, leases.clone()).is_some();
        commit.synced().await?;
        let found = storage.payloads(&ids).await;
        if abandoned || found.is_err() || request.is_cancelled() {
            self.release(&leases);
            return found.and_then(|_| nothing());
        }
        let (mut found, mut payloads) = (found?, Vec::new());
        taken.retain(|(lease, _)| {
            found.remove(&lease.id).map(|payload| payloads.push(payload)).is_some()
        });
        Ok(reply(&Deliveries { taken, lease }, &payloads))
    }

    /// If the disk fails this, they come back at their timeout.
    fn release(&self, leases: &[Lease]) {
        let _ = self.storage.begin(|ledger, _| {
            Ok(leases.iter().filter(|lease| ledger.release(&self.name, lease)).count())
        });
    }
}

/// The calls under way. They are answered even if one of them ends the task that took them.
struct Calls(JoinSet<Option<()>>);

impl Drop for Calls {
    fn drop(&mut self) {
        self.0.detach_all();
    }
}
