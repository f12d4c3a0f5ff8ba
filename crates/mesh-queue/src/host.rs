//! Answers the calls to the queues that this node holds.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mesh_auth::Action;
use mesh_event::encoding::QueueBatch;
use mesh_event::{QueueOptions, Request};
use mesh_pubsub::PubSub;
use mesh_rpc::QueueOffer;
use mesh_rt::HashMap;
use mesh_wire::Topic;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use crate::entry::{MAX_VISIBILITY, Secret};
use crate::protocol::{
    Command, FRAMING, Lease, MAX_BATCH, MAX_WAIT, ReceiveReply, SendReply, Settlement, StatusReply,
    host_tag, reply,
};
use crate::realm_calls;
use crate::spawner::Spawner;
use crate::{Error, Storage};

/// The most calls to one queue that are under way. From half of this on, receives do not wait.
const MAX_CALLS: usize = 8192;
/// The most tickets and leases, taken together, that are remembered.
const MAX_REMEMBERED: usize = 65_536;

/// The task that serves one queue.
struct HostedQueue {
    /// Offers the queue to other realms, if its settings say so.
    offer: Option<QueueOffer>,
    /// This becomes true once the other nodes know of the queue, or the first attempt to serve it
    /// has failed.
    announced: watch::Receiver<bool>,
    _task: AbortOnDropHandle<Option<()>>,
}

/// The leases that the latest receives took, by ticket, in case their callers turn out to be gone.
#[derive(Default)]
struct RecentReceives {
    leases: HashMap<Secret, Vec<Lease>>,
    order: VecDeque<Secret>,
    size: usize,
}

impl RecentReceives {
    /// Records a receive or its abandonment, which may arrive in either order. Whichever comes
    /// second gets back the leases of both.
    fn record(&mut self, ticket: Secret, mut leases: Vec<Lease>) -> Option<Vec<Lease>> {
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

/// Runs one server for each queue that this node holds.
pub(crate) struct QueueHost {
    realm: PubSub,
    storage: Arc<Storage>,
    spawner: Spawner,
    hosted: Mutex<HashMap<Topic, HostedQueue>>,
    tickets: Mutex<RecentReceives>,
}

impl QueueHost {
    pub(crate) fn new(realm: PubSub, storage: Arc<Storage>, spawner: Spawner) -> Self {
        Self { realm, storage, spawner, hosted: Mutex::default(), tickets: Mutex::default() }
    }

    /// Creates or changes a queue here, for `tenant` if one asks. Returns whether the queue is new,
    /// once the realm knows of it.
    pub(crate) async fn declare(
        self: &Arc<Self>,
        name: &Topic,
        options: &QueueOptions,
        tenant: Option<&str>,
    ) -> Result<bool, Error> {
        let declare = self.storage.change(|state, _| {
            state.check_queue_share(name, tenant)?;
            state.declare(name, options)
        });
        let new = declare.await?;
        self.serve_declared();
        self.announced(name).await;
        Ok(new)
    }

    /// Starts and stops servers, so that exactly the declared queues are served.
    pub(crate) fn serve_declared(self: &Arc<Self>) {
        let mut hosted = self.hosted.lock();
        let declared: HashMap<_, _> = self.storage.read(|state| {
            state.declared().map(|(name, settings)| (name.clone(), settings.advertise)).collect()
        });
        hosted.retain(|name, _| declared.contains_key(name));
        for (name, advertise) in declared {
            let offer = || {
                self.realm
                    .rpc()
                    .offer_queue(&name)
                    .inspect_err(|error| {
                        tracing::warn!("queue {name} is not offered to other realms: {error}");
                    })
                    .ok()
            };
            let held = hosted.get_mut(&name).and_then(|hosting| hosting.offer.take());
            let offer = advertise.then(|| held.or_else(offer)).flatten();
            let serve = || {
                let (confirmed, announced) = watch::channel(false);
                let server = QueueServer { host: self.clone(), name: name.clone() };
                HostedQueue {
                    offer: None,
                    announced,
                    _task: AbortOnDropHandle::new(self.spawner.spawn(server.run(confirmed))),
                }
            };
            hosted.entry(name.clone()).or_insert_with(serve).offer = offer;
        }
    }

    /// Waits until the realm knows of `name` and of its dead-letter queue.
    async fn announced(&self, name: &Topic) {
        for name in [name.to_string(), format!("{name}.dead")] {
            let announced =
                self.hosted.lock().get(name.as_str()).map(|hosting| hosting.announced.clone());
            if let Some(mut announced) = announced {
                let _ = announced.wait_for(|announced| *announced).await;
            }
        }
    }
}

/// Answers the calls to one queue.
struct QueueServer {
    host: Arc<QueueHost>,
    name: Topic,
}

impl QueueServer {
    async fn run(self, confirmed: watch::Sender<bool>) {
        let mut provider = loop {
            let served = realm_calls::serve_queue(&self.host.realm, &self.name).await;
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
        let (server, mut calls) = (Arc::new(self), Calls(JoinSet::new()));
        loop {
            tokio::select! {
                Some(_) = calls.0.join_next() => {}
                request = provider.recv(), if calls.0.len() < MAX_CALLS => {
                    let Some(mut request) = request else { return };
                    let (server, may_wait) = (server.clone(), calls.0.len() < MAX_CALLS / 2);
                    let closing = server.host.spawner.closing.clone();
                    calls.0.spawn(closing.run_until_cancelled_owned(Box::pin(async move {
                        match server.answer(&mut request, may_wait).await {
                            Ok(body) => request.reply(body),
                            Err(error) => request.fail(error.into_fault()),
                        }
                    })));
                }
            }
        }
    }

    async fn answer(&self, request: &mut Request, may_wait: bool) -> Result<Bytes, Error> {
        let (QueueHost { realm, storage, tickets, .. }, name, body) =
            (&*self.host, &self.name, request.payload().clone());
        // The realm has checked that the caller has the right that this header names.
        let was_checked =
            |action: Action| request.headers().get("mesh-action") == Some(&action.to_string());
        let unknown = Error::Invalid(
            "the queue's node does not know this operation, or it needs other rights; upgrade that node",
        );
        if was_checked(Action::Publish) {
            let QueueBatch { sender, host, entries } = QueueBatch::decode(body)
                .filter(|batch| batch.entries.len() <= MAX_BATCH)
                .ok_or(unknown)?;
            let mut send_reply = SendReply { host: host_tag(&realm.id(), name), through: 0 };
            if host.is_none_or(|host| host == send_reply.host) {
                let allowance = realm.store().allowance(name).await;
                send_reply.through = storage
                    .change(|state, now| {
                        state.enqueue(now, name, sender, &entries, allowance.as_ref())
                    })
                    .await?;
            }
            return Ok(reply(&send_reply, &[]));
        }
        Ok(
            match Command::decode(body)
                .filter(|command| was_checked(command.action()))
                .ok_or(unknown)?
            {
                Command::Declare(options) => {
                    reply(&self.host.declare(name, &options, None).await?, &[])
                }
                Command::Delete => {
                    storage.change(|state, _| state.delete(name)).await?;
                    self.host.serve_declared();
                    reply(&(), &[])
                }
                Command::Status => {
                    let status = storage.change(|state, _| state.status(name)).await?;
                    reply(&StatusReply::from(status), &[])
                }
                Command::Receive { max, wait, ticket } => {
                    let wait = if may_wait { wait.min(MAX_WAIT) } else { Duration::ZERO };
                    self.receive(
                        request,
                        (max as usize).min(MAX_BATCH),
                        Instant::now() + wait,
                        ticket,
                    )
                    .await?
                }
                Command::Abandon(ticket) => {
                    let leases = tickets.lock().record(ticket, Vec::new());
                    self.release(&leases.unwrap_or_default());
                    reply(&(), &[])
                }
                Command::Settle(settlement, leases) => {
                    let counted = storage.change(|state, now| {
                        let counts = |lease: &&Lease| match settlement {
                            Settlement::Ack => state.ack(name, lease),
                            Settlement::Nack(delay) => {
                                state.nack(now, name, lease, delay.min(MAX_VISIBILITY))
                            }
                            Settlement::Extend(time) => {
                                state.extend(now, name, lease, time.min(MAX_VISIBILITY))
                            }
                        };
                        Ok(leases.iter().filter(counts).count())
                    });
                    reply(&counted.await?, &[])
                }
            },
        )
    }

    /// Leases up to `max` messages, and waits until `deadline` if there are none.
    async fn receive(
        &self,
        request: &mut Request,
        max: usize,
        deadline: Instant,
        ticket: Secret,
    ) -> Result<Bytes, Error> {
        let (QueueHost { realm, storage, tickets, .. }, name) = (&*self.host, &self.name);
        let nothing = || Ok(reply(&ReceiveReply::default(), &[]));
        let bytes = realm.max_message_size().min(4 << 20) - FRAMING;
        let (mut taken, lease, commit) = loop {
            let ready_signal = storage.read(|state| state.ready_signal(name))?;
            let ready_signal = ready_signal.notified();
            let ((taken, lease), commit) = storage.begin(|state, now| {
                let lease = state.status(name)?.options.visibility_timeout;
                Ok((state.take(now, name, max, bytes)?, lease))
            })?;
            if !taken.is_empty() {
                break (taken, lease, commit);
            }
            tokio::select! {
                biased;
                () = request.cancelled() => return nothing(),
                () = sleep_until(deadline) => return nothing(),
                () = ready_signal => {}
            }
        };
        let (ids, leases): (Vec<_>, Vec<_>) =
            taken.iter().map(|(lease, _)| (lease.id, *lease)).unzip();
        let abandoned = tickets.lock().record(ticket, leases.clone()).is_some();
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
        Ok(reply(&ReceiveReply { taken, lease }, &payloads))
    }

    /// Makes leased messages ready again. If the disk fails, they come back at their timeout.
    fn release(&self, leases: &[Lease]) {
        let _ = self.host.storage.begin(|state, _| {
            Ok(leases.iter().filter(|lease| state.release(&self.name, lease)).count())
        });
    }
}

/// The calls under way. Dropping this lets them finish, so that a call that deletes the queue, and
/// so ends the server's task, is still answered.
struct Calls(JoinSet<Option<()>>);

impl Drop for Calls {
    fn drop(&mut self) {
        self.0.detach_all();
    }
}
