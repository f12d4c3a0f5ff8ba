//! Both ends of a pull: asking a holder, which may be this node, and answering another node.

use std::sync::Arc;

use mesh_link::Channel;
use mesh_log::{Log, Source};
use mesh_wire::NodeId;

use crate::protocol::{self, ACK, Batch, Failure, Kind, PULL, Pull};
use crate::reader::{Reader, extent};
use crate::store::Store;
use crate::{blocking, rollback};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use mesh_realm::access::Access;
use mesh_wire::{Pattern, Topic, scoped::is_reserved};

/// Reads one of this node's logs, off the runtime's threads.
pub(crate) struct LocalPull {
    log: Log,
    source: Source,
    /// Away while it reads.
    reader: Option<Reader>,
    reading: Option<tokio::task::JoinHandle<(Reader, Result<Batch, Failure>)>>,
    at_end: bool,
}

impl LocalPull {
    pub(crate) async fn open(log: &Log, pull: Pull) -> Result<Self, Failure> {
        let (source, read) = (pull.source, log.clone());
        let reader = blocking(move || Reader::open(read, pull)).await?;
        Ok(Self { log: log.clone(), source, reader: Some(reader), reading: None, at_end: false })
    }

    /// After a batch that reached the end, waits for more.
    async fn ready(&self) -> Result<(), Failure> {
        if let Some(reader) = self.reader.as_ref().filter(|_| self.at_end) {
            self.log.wait_past(self.source, reader.position()).await?;
        }
        Ok(())
    }

    /// The next batch, once there is one. Safe to cancel.
    pub(crate) async fn next(&mut self) -> Result<Batch, Failure> {
        self.ready().await?;
        if let Some(mut reader) = self.reader.take() {
            self.reading = Some(tokio::task::spawn_blocking(move || {
                let batch = reader.next();
                (reader, batch)
            }));
        }
        let read = self.reading.as_mut().ok_or(Failure::Silent)?.await;
        self.reading = None;
        let (reader, batch) = read.map_err(|_| Failure::Silent)?;
        (self.reader, self.at_end) = (Some(reader), batch.as_ref().is_ok_and(|batch| batch.end));
        batch
    }
}

enum Way {
    Local(Box<LocalPull>),
    /// From this node as a gateway, with the patterns that were asked for.
    Exported(BoxStream<'static, Batch>, Vec<Pattern>),
    Remote(Box<Channel>, Source, Sieve),
}

/// A pull under way.
pub(crate) struct Pulling(Way);

impl Pulling {
    pub(crate) fn is_remote(&self) -> bool {
        matches!(self.0, Way::Remote(..))
    }

    /// Safe to cancel.
    pub(crate) async fn next(&mut self) -> Result<Batch, Failure> {
        match &mut self.0 {
            Way::Local(pull) => pull.next().await,
            Way::Exported(batches, patterns) => {
                let mut batch = batches.next().await.ok_or(Failure::Silent)?;
                // A log takes `**` for all that it holds, other realms' names included.
                let wanted = |topic: &Topic| {
                    !is_reserved(topic.as_str())
                        || patterns.iter().any(|pattern| pattern.matches(topic))
                };
                batch.records.retain(|record| wanted(&record.topic));
                Ok(batch)
            }
            Way::Remote(channel, source, sieve) => {
                let mut batch = Batch::receive_all(&mut channel.receiver, *source).await?;
                // What is refused for who holds it may be had from another, and so must not be passed over.
                let (holder, mut runs) =
                    (channel.remote.claims(), batch.records.chunk_by(|a, b| a.topic == b.topic));
                let is_copy = holder.id() != source.origin && !source.origin.is_derived();
                if !sieve.access.exchanges_with(holder)
                    || is_copy
                        && runs.any(|run| {
                            !sieve.access.peer_may(
                                holder,
                                mesh_auth::Action::Subscribe,
                                &run[0].topic,
                            )
                        })
                {
                    return Err(Failure::NotHeld);
                }
                let refused = sieve.sift(&mut batch, |access, topic| {
                    let accepted = access.accepts_stored(holder, &source.origin, topic);
                    if !accepted {
                        let origin = access.claims_of(&source.origin);
                        let (by, action) =
                            (origin.as_ref().unwrap_or(holder), mesh_auth::Action::Publish);
                        access.record_peer_denial(by, action, topic.as_str());
                    }
                    accepted
                });
                sieve.access.count_denials(refused as u64);
                Ok(batch)
            }
        }
    }

    /// Tells the origin that this node has all that it wants up to `through`.
    pub(crate) async fn acknowledge(&mut self, through: u64) -> Result<(), Failure> {
        match &mut self.0 {
            Way::Remote(channel, ..) => protocol::say(&mut channel.sender, ACK, &through).await,
            _ => Ok(()),
        }
    }
}

/// Takes out of batches what the rules refuse.
struct Sieve {
    access: Arc<Access>,
}

impl Sieve {
    /// Returns how many records that was.
    fn sift(&self, batch: &mut Batch, allows: impl Fn(&Access, &Topic) -> bool) -> usize {
        let (before, mut last) = (batch.records.len(), None::<(Topic, bool)>);
        batch.records.retain(|record| match &last {
            Some((topic, allowed)) if *topic == record.topic => *allowed,
            _ => last.insert((record.topic.clone(), allows(&self.access, &record.topic))).1,
        });
        before - batch.records.len()
    }
}

impl Store {
    /// Waits for as long as the holder is out of reach.
    pub(crate) async fn pull(&self, holder: NodeId, mut pull: Pull) -> Result<Pulling, Failure> {
        if holder == self.id {
            rollback::guard(self, holder, &mut pull).await;
            return self.pull_here(pull).await;
        }
        let mut channel = self.context.links().peer(holder).open_channel().await?;
        if !self.access.may_hold_log(channel.remote.claims(), &pull.source.origin) {
            return Err(Failure::NotHeld);
        }
        protocol::say(&mut channel.sender, PULL, &pull).await?;
        Ok(Pulling(Way::Remote(
            Box::new(channel),
            pull.source,
            Sieve { access: self.access.clone() },
        )))
    }

    /// One batch, unless the holder dies first.
    pub(crate) async fn fetch(&self, holder: NodeId, pull: Pull) -> Result<Batch, Failure> {
        tokio::select! {
            batch = async { self.pull(holder, pull).await?.next().await } => batch,
            () = self.keeper_gone(holder) => Err(Failure::Silent),
        }
    }

    pub(crate) async fn keeper_gone(&self, id: NodeId) {
        let mut keepers = self.keepers.subscribe();
        // The sender is in `self`, so this cannot fail.
        let _ = keepers.wait_for(|keepers| id != self.id && !keepers.contains(&id)).await;
    }

    async fn pull_here(&self, pull: Pull) -> Result<Pulling, Failure> {
        if pull.source.origin.is_derived() {
            let patterns = pull.wants.iter().map(|want| want.pattern.clone()).collect();
            let batches = self.exports().ok_or(Failure::NotHeld)?.open(pull).await;
            return Ok(Pulling(Way::Exported(batches.ok_or(Failure::NotHeld)?, patterns)));
        }
        let logs = self.storage.as_ref().ok_or(Failure::NotHeld)?.logs();
        let held = |(kind, log): &(Kind, &Log)| match kind {
            _ if *kind != pull.kind => false,
            Kind::Origin => log.source() == pull.source,
            _ => !pull.follow && extent(log, *kind, pull.source) > 0,
        };
        let (_, log) = logs.into_iter().find(held).ok_or(Failure::NotHeld)?;
        Ok(Pulling(Way::Local(Box::new(LocalPull::open(log, pull).await?))))
    }

    pub(crate) async fn serve_pull(
        &self,
        channel: &mut Channel,
        mut pull: Pull,
    ) -> Result<(), Failure> {
        let (Channel { remote, sender, receiver, .. }, Pull { follow, source, .. }) =
            (channel, &pull);
        let (reader, follow, source) = (remote.claims(), *follow, *source);
        if !self.access.may_read_log(reader, &source.origin) {
            // A node that has only just joined is not known to be open yet.
            return Err(if self.access.claims_of(&reader.id()).is_some() {
                Failure::NotHeld
            } else {
                Failure::Silent
            });
        }
        pull.wants.truncate(protocol::MAX_WANTS);
        pull.wants.retain_mut(|want| {
            self.access.confine(reader, &want.pattern).map(|own| want.pattern = own).is_some()
        });
        rollback::guard(self, reader.id(), &mut pull).await;
        // A reader that opens many pulls and reads none would otherwise have a page held for each.
        let turns = self.context.costly_requests(reader.id());
        let opening = if source.origin.is_derived() { None } else { turns.acquire().await.ok() };
        let (mut local, sieve) =
            (self.pull_here(pull).await?, Sieve { access: self.access.clone() });
        drop(opening);
        let mut next = async || {
            let turn = match &local.0 {
                Way::Local(pull) => {
                    pull.ready().await?;
                    turns.acquire().await.ok()
                }
                // An export waits inside its stream, where a turn would be held for ever.
                _ => None,
            };
            let mut batch = local.next().await?;
            if !self.access.exchanges_with(reader) {
                return Err(Failure::Silent);
            }
            sieve.sift(&mut batch, |access, topic| {
                access.peer_may(reader, mesh_auth::Action::Subscribe, topic)
            });
            Ok::<_, Failure>((batch, turn))
        };
        if !follow {
            let (batch, _turn) = next().await?;
            return batch.send(sender).await;
        }
        let follower = self.audiences.following(reader.id(), source);
        let sending = async {
            let mut busy = true;
            loop {
                let (batch, _turn) = next().await?;
                // Commits that hold nothing for this reader are not worth a packet.
                if busy || !batch.records.is_empty() || !batch.holes.is_empty() {
                    batch.send(sender).await?;
                }
                busy = !batch.end;
            }
        };
        let listening = async {
            loop {
                follower.acknowledged(protocol::hear(receiver, ACK).await?);
            }
        };
        tokio::select! {
            ended = sending => ended,
            ended = listening => ended,
        }
    }
}
