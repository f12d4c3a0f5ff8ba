//! Makes a route's aggregates, at the one gateway that owns it.
//!
//! Stored readings are read in rounds, always from the sources that are furthest behind, so the
//! time up to which all have been read is known, and few windows are open even after a long outage.

mod checkpoint;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mesh_gateway::{Content, Keys, Name, Operation};
use mesh_log::{Record, Source, SteadyClock, now};
use mesh_pubsub::Start;
use mesh_pubsub::port::{Loss, Pull, Tap, Want};
use mesh_rt::from_micros;
use mesh_swim::State;
use mesh_wire::{NodeId, Pattern, Topic};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use self::checkpoint::{Checkpoint, Due};
use crate::blocking;
use crate::lane::{Entry, Lane, Verdict};
use crate::outlet::Provenance;

/// The pause between rounds, where no window is due sooner.
const ROUND: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_secs(1);
/// How often open windows are saved when none closes. A crash loses that much of the QoS 0 readings.
const SAVE_INTERVAL: Duration = Duration::from_secs(5);
const READS_AT_ONCE: usize = 16;

struct Windows {
    lane: Arc<Lane>,
    /// Cancelled when the lane stops, or another gateway becomes the owner.
    owned: CancellationToken,
    patterns: Vec<Pattern>,
    path: PathBuf,
    /// No window closes before this says that it is due, so a short jump of the clock closes none.
    clock: SteadyClock,
    /// With whether it differs from the file.
    state: Mutex<(Checkpoint, bool)>,
}

/// Returns once readings are being taken.
pub(crate) async fn start(lane: &Arc<Lane>, owned: CancellationToken) -> Option<()> {
    let patterns = lane.near.patterns(lane.route.feed_reads(), false);
    let tap = lane
        .persist("read events", || lane.near.port.tap(patterns.clone(), false, Start::Now))
        .await?;
    let path = lane.hub.dir.join("gateway/windows").join(format!("{:016x}.json", lane.id));
    let (own, began) = (lane.clone(), now());
    lane.spawn(async move {
        let _alone = own.standing.aggregating.lock().await;
        let read = own.persist("aggregate", || {
            let path = path.clone();
            blocking(move || Checkpoint::read(&path))
        });
        let mut checkpoint: Checkpoint = owned.run_until_cancelled(read).await??;
        let with_history = checkpoint.positions.is_empty();
        checkpoint.windows.adopt(&own.route, began, with_history);
        checkpoint.start_run(now());
        let clock = SteadyClock::new(own.near.port.clock());
        clock.witness(checkpoint.time);
        let state = Mutex::new((checkpoint, true));
        let windows = Windows { lane: own.clone(), owned, patterns, path, clock, state };
        tokio::join!(
            windows.owned.run_until_cancelled(windows.listen(tap)),
            Box::pin(windows.run())
        );
        windows.save().await
    });
    Some(())
}

impl Windows {
    fn count(
        &self,
        state: &mut (Checkpoint, bool),
        wire: &Topic,
        content: &Content,
        timestamp: u64,
        stored: bool,
        keys: &Keys,
    ) -> Option<()> {
        let (lane, route) = (&*self.lane, &self.lane.route);
        let verdict = lane.verdict(wire)?;
        let (name, why) = match &*verdict {
            Verdict::Feeds(name, feeds) => {
                state.1 = true;
                let admitted = route.admit(name, content, from_micros(timestamp), keys);
                (
                    name,
                    admitted
                        .and_then(|()| {
                            state.0.windows.add_reading(
                                route,
                                feeds,
                                name,
                                timestamp,
                                &content.payload,
                                stored,
                            )
                        })
                        .err()?,
                )
            }
            // What is also read to cross raw has its denial counted there.
            Verdict::Denied(name, why)
                if !route.raw_reads().iter().any(|names| names.contains(name)) =>
            {
                (name, *why)
            }
            _ => return None,
        };
        lane.deny(Operation::Publish, why.code(), name, 1);
        None
    }

    /// A timestamp from another node shows how far the time has come, whatever the clock here says.
    fn witness(&self, origin: NodeId, timestamp: u64) {
        if origin != self.lane.near.port.realm().id() {
            self.clock.witness(timestamp);
        }
    }

    /// Takes the readings that are not stored.
    async fn listen(&self, mut tap: Tap) -> Option<()> {
        loop {
            let items = Some(tap.recv_many(256).await).filter(|items| !items.is_empty())?;
            if let Some(Ok(event)) = items.last() {
                self.witness(event.origin(), event.timestamp);
            }
            {
                let (keys, state) = (self.lane.keys(), &mut *self.state.lock());
                for item in items {
                    match item {
                        Err(gap) => self.lane.lose(gap.cause().as_str(), gap.missed().unwrap_or(1)),
                        Ok(_) if state.0.windows.is_full() => self.lane.lose("windows_full", 1),
                        Ok(event) => {
                            let content = Content::new(
                                event.headers().clone(),
                                event.payload().clone(),
                                None,
                            );
                            self.count(
                                state,
                                event.wire(),
                                &content,
                                event.timestamp,
                                false,
                                &keys,
                            );
                        }
                    }
                }
            }
            tokio::task::yield_now().await;
        }
    }

    async fn run(&self) -> Option<()> {
        let mut saved = Instant::now();
        self.export().await?;
        loop {
            self.round().await?;
            if saved.elapsed() >= SAVE_INTERVAL {
                self.save().await?;
                saved = Instant::now();
            }
            let due = self
                .state
                .lock()
                .0
                .windows
                .next_close()
                .map_or(u64::MAX, |closes| closes.saturating_sub(self.clock.now()));
            let pause = if due == 0 {
                *ROUND.end() / 4
            } else {
                Duration::from_micros(due).clamp(*ROUND.start(), *ROUND.end())
            };
            self.owned.run_until_cancelled(sleep(pause)).await?;
        }
    }

    /// Reads every source up to the time at which this began.
    async fn round(&self) -> Option<()> {
        let port = &self.lane.near.port;
        let (began, timer) = (port.clock().read().0, Instant::now());
        let found: BTreeMap<_, _> = self
            .owned
            .run_until_cancelled(port.sources(&self.patterns, 0))
            .await?
            .into_iter()
            .collect();
        let mut positions = self.state.lock().0.positions.clone();
        found.keys().for_each(|source| _ = positions.entry(*source).or_default());
        // An origin that did not answer in time may have more than its copies say.
        let may_have_more =
            |(source, at): &(&Source, &u64)| found.get(source).is_none_or(|through| through > at);
        let mut behind: Vec<(u64, Source)> =
            positions.iter().filter(may_have_more).map(|(source, _)| (0, *source)).collect();
        let mut unreached = false;
        while !behind.is_empty() {
            let at_once = if self.state.lock().0.windows.is_crowded() { 1 } else { READS_AT_ONCE };
            let reads = behind
                .drain(..at_once.min(behind.len()))
                .map(|(_, source)| self.read(source, began));
            for outcome in self.owned.run_until_cancelled(join_all(reads)).await? {
                match outcome {
                    Read::Behind(time, source) => behind.push((time, source)),
                    Read::Unreached => unreached = true,
                    Read::Done => {}
                }
            }
            behind.sort_unstable();
            if let Some((time, _)) = behind.first() {
                self.close(self.clock.now().min(*time)).await?;
            }
        }
        // A gateway that is cut off from the whole realm has no grounds to call any window complete.
        let realm = port.realm();
        let in_touch = || {
            realm.members().iter().any(|member| {
                member.id != realm.id() && matches!(member.state, State::Alive | State::Left)
            })
        };
        let surely_began = self.clock.now().saturating_sub(timer.elapsed().as_micros() as u64);
        self.close(if unreached && !in_touch() { 0 } else { began.min(surely_began) }).await
    }

    /// Counts one batch.
    async fn read(&self, source: Source, until_time: u64) -> Read {
        let (lane, after) =
            (&*self.lane, self.state.lock().0.positions.get(&source).copied().unwrap_or(0));
        let wants =
            self.patterns.iter().map(|pattern| Want { pattern: pattern.clone(), after, since: 0 });
        let Some(mut batch) = lane.near.port.read(Pull::of(source, wants.collect())).await else {
            return Read::Unreached;
        };
        // What only the origin has is waited for, and comes as partial results if it is late.
        let elsewhere =
            batch.holes.iter().find(|hole| hole.loss == Loss::Elsewhere).map(|hole| hole.first);
        let through = elsewhere.map_or(batch.through, |first| first.saturating_sub(1)).max(after);
        batch.records.retain(|record| (after + 1..=through).contains(&record.sequence));
        for hole in batch.holes.iter().filter(|hole| after > 0 && hole.first <= through) {
            lane.lose("unavailable", hole.last.saturating_sub(hole.first).saturating_add(1));
        }
        let (keys, state, time) = (
            lane.keys(),
            &mut *self.state.lock(),
            batch.records.last().map_or(0, |record| record.timestamp),
        );
        self.witness(source.origin, time);
        for Record { topic, headers, payload, timestamp, .. } in batch.records {
            self.count(
                state,
                &topic,
                &Content::new(headers, payload, None),
                timestamp,
                true,
                &keys,
            );
        }
        state.0.positions.insert(source, through);
        match elsewhere {
            Some(_) => Read::Unreached,
            None if batch.end || time >= until_time || through == after => Read::Done,
            None => Read::Behind(time, source),
        }
    }

    async fn close(&self, read_through: u64) -> Option<()> {
        let lane = &*self.lane;
        {
            let (state, changed) = &mut *self.state.lock();
            let closed = state.windows.close(&lane.route, read_through);
            if closed.aggregates.is_empty() && closed.withheld.is_empty() && closed.discarded == 0 {
                return Some(());
            }
            *changed = true;
            closed.withheld.iter().for_each(|(name, count)| {
                lane.deny(Operation::Publish, "group_too_small", name, *count);
            });
            if closed.discarded > 0 {
                lane.lose("policy_changed", closed.discarded);
            }
            for aggregate in closed.aggregates {
                state.last = (state.last.0 + 1, lane.far.port.now().max(state.last.1 + 1));
                let (topic, payload) = (
                    aggregate.name.topic().clone(),
                    String::from_utf8_lossy(&aggregate.payload).into(),
                );
                state.due.push(Due {
                    sequence: state.last.0,
                    timestamp: state.last.1,
                    topic,
                    payload,
                });
            }
        }
        self.save().await?;
        self.export().await
    }

    async fn save(&self) -> Option<()> {
        if !std::mem::take(&mut self.state.lock().1) {
            return Some(());
        }
        self.state.lock().0.time = self.clock.now();
        let write = || {
            let (path, encoded) = (self.path.clone(), self.state.lock().0.encode());
            blocking(move || Checkpoint::write(&path, &encoded?))
        };
        self.lane.persist("save open windows", write).await
    }

    async fn export(&self) -> Option<()> {
        let (lane, keys) = (&*self.lane, self.lane.keys());
        let (due, epoch) = {
            let (state, _) = &*self.state.lock();
            (state.due.clone(), state.epoch)
        };
        let source = Source { origin: lane.aggregate_origin(), epoch };
        let done = lane.aggregated_through(epoch);
        let results: Vec<_> = due
            .into_iter()
            .filter(|due| due.sequence > done)
            .filter_map(|due| self.record(due, source, &keys))
            .collect();
        let mut rest = &results[..];
        while !rest.is_empty() {
            let now;
            let count = lane.pace(Operation::Publish, rest.iter().take(4096).map(entry)).await?;
            (now, rest) = rest.split_at(count);
            lane.persist("export", || {
                lane.audit("aggregated", Operation::Publish, Some(source), now.iter().map(entry))
            })
            .await?;
            let (topics, records): (Vec<_>, Vec<_>) =
                now.iter().map(|(_, record)| (record.topic.clone(), record.clone())).unzip();
            let through = records.last()?.sequence;
            lane.store(source, Provenance::Aggregated(lane.id), &records, through, 0).await?;
            lane.announce(source, through, &topics).await?;
        }
        self.state.lock().0.due.clear();
        Some(())
    }

    fn record(&self, due: Due, source: Source, keys: &Keys) -> Option<(Name, Record)> {
        let (lane, name) = (&*self.lane, Name::new(self.lane.route.to().clone(), due.topic));
        let make = || {
            let wire = lane
                .far
                .wire(&name, false)
                .filter(|wire| lane.offers(wire, Provenance::Aggregated(lane.id)))
                .ok_or("not_allowed")?;
            let content = lane
                .route
                .wrap_aggregate(&name, due.payload.into(), keys)
                .map_err(|why| why.code())?;
            lane.unwelcome(&wire, &content).map_or(Ok(()), Err)?;
            let mut record = Record::new(
                source,
                due.sequence,
                wire,
                due.sequence.saturating_sub(1),
                due.timestamp,
                content.payload,
            );
            record.headers = content.headers;
            Ok(record)
        };
        let record = make()
            .inspect_err(|reason: &&'static str| lane.deny(Operation::Publish, reason, &name, 1))
            .ok()?;
        Some((name, record))
    }
}

fn entry((name, record): &(Name, Record)) -> Entry<'_> {
    Entry::of_record(name, name, record)
}

enum Read {
    /// It has more, from this time on.
    Behind(u64, Source),
    Done,
    Unreached,
}
