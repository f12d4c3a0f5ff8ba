//! What a gateway answers when members of one realm ask for stored events of other realms.

use std::path::Path;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt};
use mesh_gateway::Operation;
use mesh_log::{Config, Log, Record, Source, Tenants};
use mesh_pubsub::port::{Batch, ClockOffset, Copies, Exports, Pull};
use mesh_wire::{NodeId, Pattern, Topic, codec};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::lane::Lane;
use crate::{Error, proxy};

/// The answers that one stream remembers, of whether a topic is still offered.
const MAX_REMEMBERED: usize = 4096;

/// Where an exported source comes from. It is kept with the source's mark.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Provenance {
    /// From that log, by the route with that id.
    Copied(u64, Source),
    Aggregated(u64),
}

/// The export log of one realm, and the routes that lead there.
#[derive(Debug)]
pub(crate) struct Outlet {
    pub(crate) copies: Copies,
    lanes: RwLock<HashMap<u64, Weak<Lane>>>,
    /// Two routes may bring one source, if neither changes it. They take turns.
    turns: [tokio::sync::Mutex<()>; 64],
}

impl Outlet {
    /// Blocks.
    pub(crate) fn open(
        dir: &Path,
        id: NodeId,
        max_bytes: u64,
        tenants: Tenants,
    ) -> Result<Self, Error> {
        let mut config = Config::default();
        (config.max_bytes, config.tenants) = (max_bytes, tenants);
        let log = Log::open(dir, id, config).map_err(|error| Error::Invalid(error.to_string()))?;
        Ok(Self {
            copies: Copies::new(log)
                .map_err(|error| Error::Invalid(format!("{dir:?}: {error}")))?,
            lanes: RwLock::default(),
            turns: std::array::from_fn(|_| Default::default()),
        })
    }

    pub(crate) fn attach(self: &Arc<Self>, lane: &Arc<Lane>) {
        let mut lanes = self.lanes.write();
        lanes.retain(|_, lane| lane.strong_count() > 0);
        lanes.insert(lane.id, Arc::downgrade(lane));
        drop(lanes);
        lane.far.port.export(Some(self.clone()));
    }

    fn lanes(&self) -> Vec<Arc<Lane>> {
        self.lanes
            .read()
            .values()
            .filter_map(Weak::upgrade)
            .filter(|lane| !lane.stop.is_cancelled())
            .collect()
    }

    pub(crate) async fn turn(&self, source: Source) -> tokio::sync::MutexGuard<'_, ()> {
        self.turns[usize::from(source.origin.as_bytes()[0]) % self.turns.len()].lock().await
    }

    /// How far `source` has been dealt with.
    pub(crate) fn through(&self, source: Source) -> u64 {
        self.copies.0.mark(source).map_or(0, |mark| mark.through)
    }

    /// Each source in the log, where it comes from, and how far it has been dealt with.
    pub(crate) fn stored(&self) -> impl Iterator<Item = (Source, Provenance, u64)> {
        self.copies.marks().into_iter().filter_map(|(source, through, note)| {
            Some((source, codec::decode(&note).ok()?, through))
        })
    }

    /// The sources in the log that a route in service would still make, and all of its aggregates,
    /// which are never made again.
    fn served(&self) -> HashMap<Source, (Arc<Lane>, Provenance)> {
        let lanes: HashMap<_, _> = self.lanes().into_iter().map(|lane| (lane.id, lane)).collect();
        let serving = |(source, provenance, _)| {
            let (Provenance::Copied(id, _) | Provenance::Aggregated(id)) = provenance;
            let lane = lanes.get(&id).filter(|lane| lane.route.allows(Operation::Publish))?;
            let current = match provenance {
                Provenance::Copied(_, original) => lane.derive(original) == source,
                Provenance::Aggregated(_) => true,
            };
            current.then(|| (source, (lane.clone(), provenance)))
        };
        self.stored().filter_map(serving).collect()
    }
}

impl Lane {
    pub(crate) fn aggregate_origin(&self) -> NodeId {
        self.route.aggregate_origin(self.far.port.realm().id())
    }

    /// Whether what was once exported on `wire` may still be read.
    pub(crate) fn offers(&self, wire: &Topic, provenance: Provenance) -> bool {
        self.far.name(wire).is_some_and(|name| match provenance {
            Provenance::Copied(..) => self.route.offers(&name),
            Provenance::Aggregated(_) => self.route.offers_aggregate(&name),
        })
    }

    /// The last aggregate of `epoch` that is in the log, under this origin or that of an earlier key.
    pub(crate) fn aggregated_through(&self, epoch: u64) -> u64 {
        let own = self.outlet.stored().filter(|(source, provenance, _)| {
            source.epoch == epoch
                && matches!(provenance, Provenance::Aggregated(id) if *id == self.id)
        });
        own.map(|(_, _, through)| through).max().unwrap_or(0)
    }

    /// Keeps `records`, which are on the record, for the far realm. `None` if the lane stopped first.
    pub(crate) async fn store(
        &self,
        source: Source,
        provenance: Provenance,
        records: &[Record],
        through: u64,
        lost: u64,
    ) -> Option<()> {
        let note = codec::encode(&provenance);
        self.persist("store exported events", || {
            self.outlet.copies.store(source, records, through, lost, &note)
        })
        .await
    }

    pub(crate) async fn announce(
        &self,
        source: Source,
        through: u64,
        topics: &[Topic],
    ) -> Option<()> {
        self.unless_stopped(
            self.persist("tell subscribers", || self.target.announce(source, through, topics)),
        )
        .await?
    }
}

impl Exports for Outlet {
    fn holdings(&self, patterns: Vec<Pattern>, since: u64) -> BoxFuture<'_, Vec<(Source, u64)>> {
        async move {
            let mut found = self.copies.holdings(patterns.clone(), since).await;
            let served = self.served();
            found.retain(|(source, _)| served.contains_key(source));
            for lane in self.lanes() {
                found.extend(proxy::holdings(&lane, &patterns));
            }
            found
        }
        .boxed()
    }

    fn clock_offset(&self, source: Source) -> Option<ClockOffset> {
        let (lane, original) =
            match self.copies.note(source).and_then(|note| codec::decode(&note).ok()) {
                Some(Provenance::Copied(id, original)) => {
                    (self.lanes.read().get(&id)?.upgrade()?, original)
                }
                // The gateway makes these itself.
                Some(Provenance::Aggregated(_)) => return Some(ClockOffset::default()),
                None => self
                    .lanes()
                    .into_iter()
                    .find_map(|lane| Some((lane.clone(), lane.offered.original(&source)?)))?,
            };
        lane.near.port.clock_offset(original)
    }

    fn open(&self, pull: Pull) -> BoxFuture<'_, Option<BoxStream<'static, Batch>>> {
        async move {
            let Some((lane, provenance)) = self.served().remove(&pull.source) else {
                return self.lanes().into_iter().find_map(|lane| proxy::open(lane, &pull));
            };
            // The reader asks again when the stream ends, and so comes under the next policy.
            let (stop, mut known) =
                (lane.stop.clone().cancelled_owned(), HashMap::<Topic, bool>::default());
            let sift = move |mut batch: Batch| {
                if known.len() > MAX_REMEMBERED {
                    known.clear();
                }
                batch.records.retain(|Record { topic, .. }| {
                    known.get(topic).copied().unwrap_or_else(|| {
                        *known.entry(topic.clone()).or_insert(lane.offers(topic, provenance))
                    })
                });
                batch
            };
            Some(self.copies.open(pull).await?.take_until(stop).map(sift).boxed())
        }
        .boxed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_provenance_keeps_its_bytes() {
        let source = Source { origin: NodeId::from_bytes([7; 32]), epoch: 9 };
        assert_eq!(
            codec::encode(&Provenance::Copied(5, source)),
            [&[0, 5][..], &[7; 32], &[9]].concat()
        );
        assert_eq!(codec::encode(&Provenance::Aggregated(5)), [1, 5][..]);
    }
}
