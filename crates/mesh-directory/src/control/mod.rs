//! A realm's control plane as one state machine: membership, the overlay and the directory.
//!
//! It reads no clock, socket or global random source. The driver runs it on tokio, and the
//! simulator runs the same code in virtual time.

mod deaths;
mod joining;
mod overlay;

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mesh_swim::{Event, Local, Member, State, Swim};
use mesh_wire::{NodeId, NodeName, Protocol, Realm, Signer, WireError, codec};

use self::deaths::DeathRecords;
use self::joining::Joining;
use self::overlay::Overlay;
use crate::advert::{Advert, Prefix, View, Views};
use crate::config::Config;
use crate::directory::Directory;
use crate::error::Error;
use crate::metadata::Metadata;
use crate::output::Output;

/// How often a neighbour that is not a live member here is asked to sync again.
const RESYNC: Duration = Duration::from_secs(5);

/// The state machine. Give it an input, then [`poll`](Self::poll) until it has nothing more.
pub struct Control {
    swim: Swim,
    overlay: Overlay,
    directory: Directory,
    /// This node's metadata, without the neighbours, which the overlay supplies.
    metadata: Metadata,
    deaths: DeathRecords,
    /// Decides which adverts each member sees. With `None`, every member sees all.
    views: Option<Arc<dyn Views>>,
    joining: Joining,
    next_resync: Instant,
    outputs: VecDeque<Output>,
}

impl Control {
    /// A node that knows nobody yet. `config` must have `advertise` and `boot`.
    pub fn new(
        realm: &Realm,
        name: &NodeName,
        config: &Config,
        notary: Arc<dyn Signer>,
        seed: u64,
        now: Instant,
    ) -> Result<Self, Error> {
        let (id, boot) = (NodeId::new(realm, name), config.boot.unwrap_or(1));
        let metadata = config.metadata.clone();
        let local = Local::new(realm.clone(), name.clone(), boot)
            .address(config.advertise.clone().unwrap_or_default())
            .metadata(codec::encode(&metadata));
        let swim = Swim::new(config.membership.clone(), local, notary.clone(), seed, now);
        let is_another = |seed: &&String| Some(*seed) != config.advertise.as_ref();
        Ok(Self {
            swim: swim.map_err(Error::config)?,
            overlay: Overlay::new(id),
            directory: Directory::new(id, boot, config, notary, !seed, now)?,
            metadata,
            deaths: DeathRecords::default(),
            views: None,
            joining: Joining::new(config.seeds.iter().filter(is_another).count()),
            next_resync: now + RESYNC,
            outputs: VecDeque::new(),
        })
    }

    /// Limits which adverts each member is sent. Until this is called, every member sees all.
    pub fn set_views(&mut self, views: Arc<dyn Views>) {
        self.views = Some(views);
    }

    /// Asks again what each member may see.
    pub fn review_views(&mut self) {
        let members = self.swim.members().map(Member::id).filter(|id| self.overlay.is_member(id));
        self.review_views_of(&members.collect::<Vec<_>>());
    }

    fn review_views_of(&mut self, ids: &[NodeId]) {
        let mut changed = false;
        for member in ids.iter().filter_map(|id| self.swim.member(id)) {
            let view = self.views.as_ref().map_or(View::All, |views| views.view(member));
            changed |= self.directory.set_view(member.id(), view);
        }
        if changed {
            self.directory.repeat_adverts();
        }
    }

    /// Every member, this node included.
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.swim.members()
    }

    /// One member, unless it is unknown or long gone.
    pub fn member(&self, id: &NodeId) -> Option<&Member> {
        self.swim.member(id)
    }

    /// The other nodes' adverts that are in force, once [`poll`](Self::poll) has nothing more to give.
    pub fn adverts(&self) -> impl Iterator<Item = (NodeId, &Advert)> {
        self.directory.adverts()
    }

    /// Takes an envelope's payload. One of an unknown protocol is ignored.
    pub fn handle(
        &mut self,
        now: Instant,
        protocol: Protocol,
        from: NodeId,
        payload: &[u8],
    ) -> Result<(), WireError> {
        match protocol {
            Protocol::SWIM => self.swim.handle(now, from, payload),
            Protocol::KAD => self.directory.handle_dht(now, from, payload),
            Protocol::DIRECTORY => self.directory.handle(now, from, payload, &self.swim),
            _ => Ok(()),
        }
    }

    /// Sets the nodes at the end of a healthy direct link, in order of id.
    pub fn set_neighbours(&mut self, now: Instant, neighbours: &[NodeId]) {
        self.swim.set_neighbours(neighbours);
        for id in self.overlay.set_neighbours(now, neighbours) {
            self.sync_unless_alive(now, id);
        }
    }

    /// Exchanges member lists with a neighbour that is not alive here, or with any while joining. This is
    /// how nodes join and partitions heal.
    fn sync_unless_alive(&mut self, now: Instant, id: NodeId) {
        let alive = self.swim.member(&id).is_some_and(|member| member.state() == State::Alive);
        if !alive || !self.directory.has_joined() {
            self.joining.asked(id);
            self.swim.sync_with(now, id);
        }
    }

    /// Adds an advert, or one more holder of it.
    pub fn advertise(&mut self, now: Instant, advert: Advert) -> Result<(), Error> {
        // Others check the advert against the credential in this node's record.
        self.swim.check_credential(now);
        self.directory.advertise(now, advert)
    }

    /// Undoes one [`advertise`](Self::advertise).
    pub fn withdraw(&mut self, now: Instant, advert: &Advert) {
        self.directory.withdraw(now, advert);
    }

    /// Asks for an [`Output::Confirmed`] once the nodes that should have `advert` do.
    pub fn confirm(&mut self, now: Instant, advert: &Advert, token: u64) {
        self.directory.confirm(now, advert, token);
    }

    /// Asks for the adverts under `prefix`, now and as they change, and an [`Output::Watched`].
    pub fn watch(&mut self, now: Instant, prefix: Prefix) {
        self.directory.watch(now, prefix);
    }

    /// Stops looking for new nodes under `prefix`.
    pub fn unwatch(&mut self, now: Instant, prefix: &Prefix) {
        self.directory.unwatch(now, prefix);
    }

    /// Tells the realm that this node is leaving.
    pub fn leave(&mut self, now: Instant) {
        self.swim.leave(now);
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn next_timeout(&self) -> Instant {
        let due = self.swim.next_timeout().min(self.directory.next_timeout()).min(self.next_resync);
        [self.overlay.next_timeout(), self.joining.due()]
            .into_iter()
            .flatten()
            .fold(due, Instant::min)
    }

    /// Does what has come due.
    pub fn handle_timeout(&mut self, now: Instant) {
        if self.swim.next_timeout() <= now {
            self.swim.handle_timeout(now);
        }
        self.directory.handle_timeout(now, self.overlay.neighbours());
        if let Some(neighbours) = self.overlay.review(now, &mut self.outputs) {
            let metadata = Metadata { neighbours, ..self.metadata.clone() };
            if let Err(error) = self.swim.set_metadata(now, codec::encode(&metadata)) {
                tracing::warn!("cannot advertise this node's links: {error}");
            }
        }
        if self.next_resync <= now {
            self.next_resync = now + RESYNC;
            for id in self.overlay.neighbours().to_vec() {
                self.sync_unless_alive(now, id);
            }
        }
    }

    /// The next thing to do.
    pub fn poll(&mut self, now: Instant) -> Option<Output> {
        while let Some(event) = self.swim.poll_event() {
            self.on_membership(now, event);
        }
        if let Some(peer) = self.joining.finish(now) {
            self.directory.joined(now, peer);
        }
        self.outputs.pop_front().or_else(|| self.directory.poll(now, &self.swim)).or_else(|| {
            while let Some(id) = self.directory.poll_wanted_record() {
                self.swim.fetch_record(now, id);
            }
            let mesh_swim::Transmit { to, payload, path, .. } = self.swim.poll_transmit()?;
            Some(Output::Send { to, protocol: Protocol::SWIM, payload, path })
        })
    }

    fn on_membership(&mut self, now: Instant, event: Event) {
        match event {
            Event::Joined(id) => self.member_up(now, id),
            Event::Updated(id) => self.member_changed(now, id),
            Event::Unanswered(id) => self.outputs.push_back(Output::Seek(id)),
            Event::Died(id) => self.member_down(now, id, true),
            Event::Left(id) => self.member_down(now, id, false),
            Event::Expired(id) => {
                self.deaths.expired(id);
                self.directory.member_expired(id);
            }
            Event::Synced(peer) if !self.directory.has_joined() => self.joining.heard(now, peer),
            Event::WasDeclaredDead => {
                tracing::warn!("other nodes took this one for dead; it has rejoined");
                self.directory.rejoined(now);
                self.outputs.push_back(Output::OutOfTouch(None));
            }
            Event::BootRaised(boot) => {
                self.directory.set_boot(now, boot);
                self.outputs.push_back(Output::BootRaised(boot));
            }
            Event::NameConflict => tracing::error!(
                "another live node is called {}; issue each node a certificate of its own",
                self.swim.local().name()
            ),
            _ => {}
        }
    }

    fn member_up(&mut self, now: Instant, id: NodeId) {
        let Some(member) = self.swim.member(&id) else { return };
        let boot = member.boot();
        tracing::info!("{} is a member, at {}", member.name(), member.address());
        self.outputs.push_back(Output::MemberUp { id, address: member.address().into(), boot });
        self.overlay.member_up(now, id, Metadata::of(member).neighbours);
        self.review_views_of(&[id]);
        self.directory.member_up(now, id, boot);
        if self.deaths.revive(id, boot) {
            self.outputs.push_back(Output::OutOfTouch(Some(id)));
            self.directory.member_revived(now, id);
        }
    }

    fn member_changed(&mut self, now: Instant, id: NodeId) {
        let Some(member) = self.swim.member(&id).filter(|_| self.overlay.is_member(&id)) else {
            return;
        };
        // An address changes only with a restart, which is a join.
        self.overlay.member_up(now, id, Metadata::of(member).neighbours);
        self.outputs.push_back(Output::MemberChanged { id });
        self.review_views_of(&[id]);
    }

    fn member_down(&mut self, now: Instant, id: NodeId, died: bool) {
        if let Some(member) = self.swim.member(&id) {
            if died {
                tracing::warn!("{} no longer answers, and is taken for dead", member.name());
                self.deaths.died(id, member.boot());
            } else {
                tracing::info!("{} has left", member.name());
            }
        }
        self.overlay.member_down(now, id);
        self.directory.member_down(now, id);
        self.outputs.push_back(Output::MemberDown { id, died });
    }
}

impl fmt::Debug for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Control").field("name", self.swim.local().name()).finish_non_exhaustive()
    }
}
