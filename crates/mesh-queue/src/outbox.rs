//! Forwards the outbox: one task for each queue that has messages in it.
//!
//! A queue's node knows a repeat by the highest sequence that it has had from the sender. Another
//! node with the same queue does not, so the outbox pins one node, and a batch whose answer was lost
//! goes to no other while that may come back.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use mesh_auth::Action;
use mesh_event::Sent;
use mesh_event::encoding::{BatchEntry, QueueBatch};
use mesh_pubsub::port::allowance;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use crate::entry::{Address, Route};
use crate::protocol::{FRAMING, Landing, MAX_BATCH, host_tag, read_reply};
use crate::queues::Shared;
use crate::{Error, Storage};

const MIN_PAUSE: Duration = Duration::from_millis(20);
const MAX_PAUSE: Duration = Duration::from_secs(1);
/// Answers in a row from other nodes than the pinned one, before that is taken to be out of reach.
const STRANGERS: u32 = 12;

/// What senders know of a running courier.
#[derive(Default)]
pub(crate) struct Desk {
    /// The sends whose senders wait, by their first id, each with its last.
    waiting: BTreeMap<u64, (u64, oneshot::Sender<Result<Sent, Error>>)>,
    /// Nobody waits for a queue that is out of reach.
    away: bool,
    /// Why the queue refuses what is in the outbox, and so would refuse more.
    pub(crate) refusal: Option<Error>,
}

impl Shared {
    /// Stores a send, and waits a while for its queue's answer unless that is known to be `away`.
    pub(crate) async fn post(
        self: &Arc<Self>,
        storage: &Arc<Storage>,
        to: &Address,
        payloads: Vec<Bytes>,
        away: bool,
        tenant: Option<&str>,
    ) -> Result<Sent, Error> {
        let allowance = allowance(&self.realm, &to.name).await;
        let (answered, mut answer) = oneshot::channel();
        let (first, commit) = {
            let mut desks = self.desks.lock();
            let earlier = storage.read(|ledger| ledger.backlog(to));
            if let Some(desk) = desks.get_mut(to) {
                desk.refusal.take_if(|_| earlier.is_none());
                desk.refusal
                    .as_ref()
                    .and_then(|refusal| refusal.as_refusal(false))
                    .map_or(Ok(()), Err)?;
            }
            let (ids, commit) = storage.begin(|ledger, now| {
                ledger.check_lane_share(to, tenant)?;
                ledger.check_quota(allowance.as_ref(), payloads.iter(), None)?;
                ledger.post(now, to, payloads)
            })?;
            let desk =
                desks.entry(to.clone()).or_insert_with(|| self.dispatch(storage, to, earlier));
            desk.waiting.extend(
                Some((*ids.start(), (*ids.end(), answered))).filter(|_| !away && !desk.away),
            );
            (*ids.start(), commit)
        };
        commit.synced().await?;
        if let Ok(answer) = timeout(storage.config.forward_wait, &mut answer).await {
            return answer.unwrap_or(Ok(Sent::Stored));
        }
        // If the courier has taken the send off the list, it is about to say what became of it.
        if let Some(desk) = self.desks.lock().get_mut(to) {
            desk.away |= desk.waiting.remove(&first).is_some();
        }
        self.closing
            .run_until_cancelled(answer)
            .await
            .and_then(Result::ok)
            .unwrap_or(Ok(Sent::Stored))
    }

    /// Has all that the outbox holds forwarded.
    pub(crate) fn dispatch_all(self: &Arc<Self>, storage: &Arc<Storage>) {
        let mut desks = self.desks.lock();
        let backlogs: Vec<_> = storage.read(|ledger| {
            ledger.backlogs().map(|(to, _)| (to.clone(), ledger.backlog(to))).collect()
        });
        for (to, ids) in backlogs {
            desks.entry(to.clone()).or_insert_with(|| self.dispatch(storage, &to, ids));
        }
    }

    /// An earlier run may have shipped the messages `earlier`.
    fn dispatch(
        self: &Arc<Self>,
        storage: &Arc<Storage>,
        to: &Address,
        earlier: Option<RangeInclusive<u64>>,
    ) -> Desk {
        let (shared, storage, to) = (self.clone(), storage.clone(), to.clone());
        let doubt = earlier.map_or(0, |ids| *ids.end());
        self.spawn(
            Courier { shared, storage, to, doubt, open: true, singles: 0, strangers: None }.run(),
        );
        Desk::default()
    }
}

struct Courier {
    shared: Arc<Shared>,
    storage: Arc<Storage>,
    to: Address,
    /// The pinned node may have the messages up to this id.
    doubt: u64,
    /// Whether the last shipment was answered. If not, the next has no parcels.
    open: bool,
    /// The sends to ship one at a time, to find the one for which their batch was refused.
    singles: usize,
    /// How many answers in a row came from other nodes, and since when.
    strangers: Option<(u32, Instant)>,
}

impl Courier {
    async fn run(mut self) {
        let mut pause = MIN_PAUSE;
        while !self.is_done() {
            match self.step().await {
                Ok(true) => pause = MIN_PAUSE,
                Ok(false) => {}
                Err(error) => {
                    self.open = matches!(error, Error::Full(_));
                    // A lost answer may be no more than a link being replaced, so senders wait on.
                    if !error.leaves_doubt() {
                        self.turn_away(&error).await;
                    }
                    if self.is_done() {
                        return;
                    }
                    sleep(pause.mul_f32(rand::random_range(0.5..1.0))).await;
                    pause = MAX_PAUSE.min(pause * 2);
                }
            }
        }
    }

    /// Gives up its desk if the outbox has nothing more. A queue that never answered is forgotten.
    fn is_done(&self) -> bool {
        let (mut desks, to) = (self.shared.desks.lock(), &self.to);
        let (backlog, route) = self.storage.read(|ledger| (ledger.backlog(to), ledger.route(to)));
        if backlog.is_none() {
            desks.remove(to);
            if route.is_some_and(|route| route.host.is_none()) {
                let _ = self.storage.begin(|ledger, _| Ok(ledger.discard(to)));
            }
        }
        backlog.is_none()
    }

    /// One shipment. Returns whether messages left the outbox.
    async fn step(&mut self) -> Result<bool, Error> {
        let (storage, to) = (self.storage.clone(), self.to.clone());
        let bytes = self.shared.realm.max_message_size().min(256 << 10) - FRAMING;
        let sends = if self.singles > 0 { 1 } else { MAX_BATCH };
        // Only what is on disk here is shipped, or a sequence could come to mean two messages.
        let (route, front) = storage
            .change(|ledger, _| Ok((ledger.next_route(&to), ledger.front(&to, sends, bytes))))
            .await?;
        let Some(route) = route else { return Ok(false) };
        if route.host.is_none() || !self.open {
            self.open = self.ship(route, Vec::new()).await?.is_some() || route.host.is_none();
            return Ok(false);
        }
        let mut payloads =
            storage.payloads(&front.iter().map(|(id, _)| *id).collect::<Vec<_>>()).await?;
        let parcel = |&(sequence, more): &(u64, bool)| {
            Some(BatchEntry { sequence, more, payload: payloads.remove(&sequence)? })
        };
        let parcels: Vec<_> = front.iter().filter_map(parcel).collect();
        let Some(ids) =
            parcels.first().zip(parcels.last()).map(|(first, last)| first.sequence..=last.sequence)
        else {
            return Ok(false);
        };

        match self.ship(route, parcels).await {
            Ok(None) => return Ok(false),
            Ok(Some(through)) if through < *ids.start() => return Err(Error::Unavailable(to.name)),
            Ok(Some(through)) => self.landed(*ids.start()..=through.min(*ids.end()))?,
            Err(error) if matches!(error, Error::Full(_)) || error.as_refusal(true).is_none() => {
                return Err(error);
            }
            // If the way is open, the refusal was of something in the batch.
            Err(_) if self.ship(route, Vec::new()).await?.is_none() => return Ok(false),
            Err(error) => match front.iter().rev().skip(1).filter(|(_, more)| !more).count() {
                0 => self.reject(ids, &error).await?,
                others => {
                    self.singles = others + 1;
                    return Ok(false);
                }
            },
        }
        self.singles = self.singles.saturating_sub(1);
        Ok(true)
    }

    /// The sequence through which the pinned node has the parcels, or `None` if another answered.
    async fn ship(&mut self, route: Route, parcels: Vec<BatchEntry>) -> Result<Option<u64>, Error> {
        let (realm, Address { realm: other, name }) = (&self.shared.realm, &self.to);
        let last = parcels.last().map_or(0, |parcel| parcel.sequence);
        let body =
            QueueBatch { sender: Some(route.sender), host: route.host, entries: parcels }.encode();
        // Time enough for a link of 16 KiB a second.
        let patience = Duration::from_secs(5 + (body.len() as u64 >> 14));
        let mut call = realm.call_queue(name, Action::Publish, body).timeout(patience);
        if let Some(other) = other {
            call = call.realm(other.as_str());
        } else if let Some(node) = realm
            .queue_nodes(name)
            .await?
            .into_iter()
            .find(|node| Some(host_tag(node, name)) == route.host)
        {
            call = call.at(node);
        }
        let answer =
            call.await.map_err(|error| Error::of_call(error, name)).and_then(read_reply::<Landing>);
        if answer.as_ref().is_err_and(Error::leaves_doubt) {
            self.doubt = self.doubt.max(last);
        }
        let (Landing { host, through }, _) = answer?;
        if Some(host) == route.host {
            self.strangers = None;
            return Ok(Some(through));
        }

        let (count, since) = self.strangers.get_or_insert((0, Instant::now()));
        *count = count.saturating_add(1);
        if route.host.is_some() {
            let in_doubt = self
                .storage
                .read(|ledger| ledger.backlog(&self.to))
                .is_some_and(|ids| *ids.start() <= self.doubt);
            if *count < STRANGERS {
                // Calls take turns among the nodes, so this must not fall into step with another courier.
                sleep(Duration::from_millis(rand::random_range(0..8))).await;
                return Ok(None);
            } else if in_doubt && since.elapsed() < self.storage.config.failover {
                return Err(Error::Unavailable(name.clone()));
            }
        }
        self.storage
            .change(|ledger, _| {
                ledger.pin(&self.to, host);
                Ok(())
            })
            .await?;
        (self.doubt, self.strangers) = (0, None);
        Ok(None)
    }

    fn landed(&self, ids: RangeInclusive<u64>) -> Result<(), Error> {
        let mut desks = self.shared.desks.lock();
        if let Some(desk) = desks.get_mut(&self.to) {
            (desk.away, desk.refusal) = (false, None);
            let done = desk.waiting.extract_if(..=*ids.end(), |_, (last, _)| *last <= *ids.end());
            done.for_each(|(_, (_, answer))| drop(answer.send(Ok(Sent::Enqueued))));
        }
        self.storage
            .begin(|ledger, _| {
                ledger.unpost(&self.to, ids);
                Ok(())
            })
            .map(drop)
    }

    /// Takes the sends among `ids` back out of the outbox, if their senders still wait and the queue
    /// cannot have them. The future gives those senders `refusal`, once that is on disk.
    fn refuse<'a>(
        &self,
        desk: &mut Desk,
        ids: RangeInclusive<u64>,
        refusal: &'a Error,
    ) -> impl Future<Output = ()> + use<'a> {
        let is_open = |first: &u64, (_, answer): &mut (u64, oneshot::Sender<_>)| {
            *first > self.doubt && !answer.is_closed()
        };
        let refused: Vec<_> = desk.waiting.extract_if(ids, is_open).collect();
        let undone = self.storage.begin(|ledger, _| {
            refused.iter().for_each(|(first, (last, _))| ledger.unpost(&self.to, *first..=*last));
            Ok(())
        });
        async move {
            // If the disk fails this, they stay stored.
            if let Ok(((), commit)) = undone
                && commit.synced().await.is_ok()
            {
                for (_, (_, answer)) in refused {
                    let _ = refusal.as_refusal(false).map(|refusal| answer.send(Err(refusal)));
                }
            }
        }
    }

    /// Gets one send that will never be taken out of the others' way.
    async fn reject(&self, ids: RangeInclusive<u64>, refusal: &Error) -> Result<(), Error> {
        let telling = self
            .shared
            .desks
            .lock()
            .get_mut(&self.to)
            .map(|desk| self.refuse(desk, ids.clone(), refusal));
        OptionFuture::from(telling).await;
        if self
            .storage
            .read(|ledger| ledger.backlog(&self.to))
            .is_some_and(|left| ids.contains(left.start()))
        {
            let name = &self.to.name;
            tracing::warn!(
                "a stored send to queue {name} is moved to {name}.refused: {:?}",
                refusal.to_string()
            );
        }
        self.storage
            .change(|ledger, _| {
                ledger.give_up(&self.to, ids);
                Ok(())
            })
            .await
    }

    /// Lets all who wait go: with a refusal, or else with the news that their sends are stored.
    async fn turn_away(&self, error: &Error) {
        let reached = self
            .storage
            .read(|ledger| ledger.route(&self.to))
            .is_some_and(|route| route.host.is_some());
        let telling = self.shared.desks.lock().get_mut(&self.to).and_then(|desk| {
            desk.refusal = error.as_refusal(reached);
            desk.away = desk.refusal.is_none();
            let telling = (!desk.away).then(|| self.refuse(desk, 0..=u64::MAX, error));
            desk.waiting.clear();
            telling
        });
        OptionFuture::from(telling).await;
        tracing::debug!("cannot forward to queue {}: {:?}", self.to.name, error.to_string());
    }
}
