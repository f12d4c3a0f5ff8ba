//! The directory: who advertises what.
//!
//! Each node owns one versioned set of adverts and sends it, signed, to its *followers*, who
//! confirm each version. In gossip mode every member follows every other. In DHT mode a node
//! follows those that the [rendezvous] names.

mod death_notices;
mod message;
mod others;
mod outputs;
mod own;
mod rendezvous;
mod retry;
#[cfg(test)]
mod tests;
mod waiting;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mesh_kad::Kad;
use mesh_swim::{State, Swim};
use mesh_wire::{NodeId, Protocol, Signer, WireError, codec};

use self::death_notices::DeathNotices;
use self::message::{Message, PURPOSE, Progress, Update, Version};
use self::others::RemoteAdverts;
use self::outputs::{Outputs, send};
use self::own::OwnAdverts;
use self::rendezvous::{Found, Listing, Rendezvous, Role};
use self::waiting::Waiting;
use crate::advert::{Advert, Prefix, View};
use crate::config::{Config, DirectoryMode};
use crate::error::Error;
use crate::output::Output;

/// How often a digest is sent to one neighbour, and pending peers that have stayed silent are dropped.
const REVIEW: Duration = Duration::from_secs(10);
/// The most nodes that are dealt with before they are known as members.
const MAX_PENDING_PEERS: usize = 1024;
/// The versions in one message.
const VERSIONS_PAGE: usize = 1024;

pub(crate) struct Directory {
    me: NodeId,
    notary: Arc<dyn Signer>,
    own: OwnAdverts,
    others: RemoteAdverts,
    death_notices: DeathNotices,
    /// Present in DHT mode.
    rendezvous: Option<Rendezvous>,
    waiting: Waiting,
    members: BTreeSet<NodeId>,
    /// Nodes that were heard of before their member record arrived, and when. A joining node is in this
    /// state for a moment, and must not miss a subscription that is made meanwhile.
    pending_peers: BTreeMap<NodeId, Instant>,
    /// The nodes whose member records the directory waits for, until they have been asked for them.
    wanted_records: BTreeSet<NodeId>,
    /// Followers and followed nodes that died or left. The exchange resumes if they return.
    absent: BTreeSet<NodeId>,
    next_review: Instant,
    reviews: usize,
    /// Whether there has been an input since the last poll.
    touched: bool,
    out: Outputs,
}

impl Directory {
    pub(crate) fn new(
        me: NodeId,
        boot: u64,
        config: &Config,
        notary: Arc<dyn Signer>,
        seed: u64,
        now: Instant,
    ) -> Result<Self, Error> {
        let rendezvous = match config.directory {
            DirectoryMode::Gossip => None,
            DirectoryMode::Dht => {
                let kad = Kad::new(config.dht.clone(), me, boot, notary.clone(), seed, now);
                let serves = config.metadata.tenant.is_none();
                Some(Rendezvous::new(kad.map_err(Error::config)?, &config.dht, me, serves))
            }
        };
        let founder = config.seeds.iter().all(|seed| Some(seed) == config.advertise.as_ref());
        Ok(Self {
            me,
            own: OwnAdverts::new(boot, notary.clone()),
            notary,
            others: RemoteAdverts::default(),
            death_notices: DeathNotices::default(),
            rendezvous,
            waiting: Waiting::new(config.confirm_timeout, founder),
            members: BTreeSet::new(),
            pending_peers: BTreeMap::new(),
            wanted_records: BTreeSet::new(),
            absent: BTreeSet::new(),
            next_review: now + REVIEW + Duration::from_millis(seed % REVIEW.as_millis() as u64),
            reviews: 0,
            touched: false,
            out: Outputs::new(),
        })
    }

    /// Returns the rendezvous, in DHT mode. In either mode, it makes the next poll look for new work.
    fn dht(&mut self) -> Option<&mut Rendezvous> {
        self.touched = true;
        self.rendezvous.as_mut()
    }

    pub(crate) fn adverts(&self) -> impl Iterator<Item = (NodeId, &Advert)> {
        self.others.adverts()
    }

    pub(crate) fn advertise(&mut self, now: Instant, advert: Advert) -> Result<(), Error> {
        let prefix = advert.prefix();
        if self.own.add(advert)?
            && let Some(dht) = self.dht()
        {
            dht.list(now, (Role::Offering, prefix));
        }
        Ok(())
    }

    pub(crate) fn withdraw(&mut self, now: Instant, advert: &Advert) {
        if self.own.remove(advert)
            && let Some(dht) = self.dht()
        {
            dht.unlist(now, (Role::Offering, advert.prefix()));
        }
    }

    pub(crate) fn confirm(&mut self, now: Instant, advert: &Advert, token: u64) {
        let listing = (Role::Offering, advert.prefix());
        let resolved = self.dht().is_none_or(|dht| {
            dht.hasten(now, &listing);
            dht.is_resolved(&listing)
        });
        self.waiting.subscriber(now, self.own.since(advert), token, listing.1, resolved);
    }

    pub(crate) fn watch(&mut self, now: Instant, prefix: Prefix) {
        let listing = (Role::Watching, prefix.clone());
        self.waiting.publisher(now, prefix.clone());
        match self.dht() {
            Some(dht) if !dht.is_resolved(&listing) => dht.list(now, listing),
            _ => self.waiting.owners_found(now, &prefix, Vec::new()),
        }
    }

    pub(crate) fn unwatch(&mut self, now: Instant, prefix: &Prefix) {
        if let Some(dht) = self.dht() {
            dht.unlist(now, (Role::Watching, prefix.clone()));
        }
    }

    pub(crate) fn has_joined(&self) -> bool {
        self.waiting.has_joined()
    }

    /// Starts to sync adverts, now that this node has all the members that `peer` knew.
    pub(crate) fn joined(&mut self, now: Instant, peer: NodeId) {
        if self.has_joined() {
            return;
        }
        let serves = self.serves_dht(&peer);
        match self.dht() {
            Some(dht) => {
                dht.kad.bootstrap(now, serves.then_some(peer).as_slice());
                self.waiting.bootstrapping();
            }
            None => self.waiting.syncing(now),
        }
    }

    /// Writes this node's DHT records again, after others took it for dead and dropped them.
    pub(crate) fn rejoined(&mut self, now: Instant) {
        if let Some(dht) = self.dht() {
            dht.repeat_all(now);
        }
    }

    pub(crate) fn set_boot(&mut self, now: Instant, boot: u64) {
        self.own.set_boot(boot);
        // Until now others took this node for its earlier run, which they may have declared dead.
        self.others.ask_all(now, &mut self.out);
        if let Some(dht) = self.dht() {
            dht.kad.set_boot(boot);
            dht.repeat_all(now);
        }
    }

    /// Whether the member holds DHT records. A tenant's node uses the DHT, but holds none.
    fn serves_dht(&self, id: &NodeId) -> bool {
        self.own.views.get(id) == Some(&View::All)
    }

    /// Sets which adverts a member may see. Returns whether that changes an earlier view.
    pub(crate) fn set_view(&mut self, id: NodeId, view: View) -> bool {
        if let Some(dht) = self.rendezvous.as_mut().filter(|_| self.members.contains(&id)) {
            dht.set_serves(id, view == View::All);
        }
        self.own.views.insert(id, view.clone()).is_some_and(|before| before != view)
    }

    pub(crate) fn repeat_adverts(&mut self) {
        self.touched = true;
        self.own.repeat();
    }

    pub(crate) fn member_up(&mut self, now: Instant, id: NodeId, boot: u64) {
        let restarted = !self.members.insert(id);
        self.death_notices.forget(&id);
        let was_pending = self.pending_peers.remove(&id).is_some();
        let returned = self.absent.remove(&id);
        if !was_pending {
            self.waiting.arrived(now, id);
        }
        let serves = self.serves_dht(&id);
        let everyone = self.dht().map(|dht| dht.member_up(now, id, serves)).is_none();
        // A node that restarted has lost the adverts that it had confirmed.
        let followed_us = restarted && self.own.remove_follower(&id);
        if was_pending {
            self.own.answer_late(now, id, &mut self.out);
        }
        if everyone || returned || followed_us {
            self.own.add_follower(now, id, &mut self.out);
        }
        if everyone || returned || self.others.version(&id).is_some() {
            if was_pending || restarted {
                self.others.asked.stop(&id);
            }
            self.others.follow(now, id, boot, &mut self.out);
        }
    }

    /// Tells a member that has just come back that it was wrongly taken for dead.
    pub(crate) fn member_revived(&mut self, now: Instant, id: NodeId) {
        self.waiting.forget_arrival(&id);
        self.death_notices.tell(now, id, &mut self.out);
    }

    pub(crate) fn member_down(&mut self, now: Instant, id: NodeId) {
        self.members.remove(&id);
        self.death_notices.forget(&id);
        self.waiting.forget_arrival(&id);
        self.own.views.remove(&id);
        self.pending_peers.remove(&id);
        if self.own.remove_follower(&id) | self.others.forget(id, &mut self.out) {
            self.absent.insert(id);
        }
        if let Some(dht) = self.dht() {
            dht.member_down(now, id);
        }
    }

    pub(crate) fn member_expired(&mut self, id: NodeId) {
        self.absent.remove(&id);
    }

    /// Whether to exchange adverts with `id`. A node that is not a member yet becomes a pending peer, if
    /// there is room.
    fn admits(&mut self, now: Instant, id: NodeId) -> bool {
        if self.members.contains(&id) {
            return true;
        }
        self.wanted_records.insert(id);
        let room =
            self.pending_peers.len() < MAX_PENDING_PEERS || self.pending_peers.contains_key(&id);
        let admitted = room && id != self.me && !self.absent.contains(&id);
        if admitted {
            self.pending_peers.insert(id, now);
        }
        admitted
    }

    /// A node to ask for its member record. No adverts pass between the two until that arrives, and gossip
    /// can take longer to bring it than a subscription waits.
    pub(crate) fn poll_wanted_record(&mut self) -> Option<NodeId> {
        self.wanted_records.pop_first()
    }

    pub(crate) fn handle_dht(
        &mut self,
        now: Instant,
        from: NodeId,
        payload: &[u8],
    ) -> Result<(), WireError> {
        let serves = self.serves_dht(&from);
        self.dht().map_or(Ok(()), |dht| match serves {
            true => dht.kad.handle(now, from, payload),
            false => dht.kad.handle_client(now, from, payload),
        })
    }

    pub(crate) fn handle(
        &mut self,
        now: Instant,
        from: NodeId,
        payload: &[u8],
        swim: &Swim,
    ) -> Result<(), WireError> {
        self.touched = true;
        match codec::decode(payload)? {
            Message::Confirm(have) => self.heard(now, from, have, false),
            Message::Ask(have) => self.heard(now, from, have, true),
            Message::Update { update, signature } => {
                // An update cannot be verified until its owner's member record arrives. The owner will send
                // it again.
                let Some(owner) = swim.member(&from).filter(|_| self.members.contains(&from))
                else {
                    self.wanted_records.insert(from);
                    return Ok(());
                };
                if !self.notary.verify(from, owner.credential(), PURPOSE, &update, &signature) {
                    return Err(WireError::Invalid("signature"));
                }
                let update: Update = codec::decode(&update)?;
                // A later run's adverts wait for its record. They would be dropped, although confirmed, if
                // the present record were declared dead.
                if update.head.boot == owner.boot() {
                    self.others.update(now, from, update, &mut self.out)?;
                }
            }
            Message::Digest(digest)
                if self.rendezvous.is_none() && self.members.contains(&from) =>
            {
                let own = (self.me, self.own.head());
                if digest != self.others.digest(own) {
                    for page in self.others.versions(own).collect::<Vec<_>>().chunks(VERSIONS_PAGE)
                    {
                        send(&mut self.out, from, codec::encode(&Message::Versions(page.to_vec())));
                    }
                }
            }
            Message::Versions(versions) if self.rendezvous.is_none() => self.repair(now, &versions),
            Message::DeclaredDead(number) if self.members.contains(&from) => {
                if self.death_notices.hear(from, number, &mut self.out) {
                    self.out.push_back(Output::OutOfTouch(Some(from)));
                    self.death_notices.await_return(now, from, self.own.head().count);
                    if self.serves_dht(&from) {
                        self.rejoined(now);
                    }
                }
            }
            Message::DeathNoticeAck(number) => self.death_notices.confirmed(from, number),
            Message::Digest(_) | Message::Versions(_) | Message::DeclaredDead(_) => {}
        }
        Ok(())
    }

    fn heard(&mut self, now: Instant, from: NodeId, have: Progress, asks: bool) {
        let is_known = self.members.contains(&from) || self.pending_peers.contains_key(&from);
        if self.admits(now, from) {
            if !is_known {
                self.waiting.arrived(now, from);
            }
            let before = self.own.confirmed_by(&from);
            self.own.heard(now, from, have, asks, &mut self.out);
            // What it published between its notice and now was missed too.
            if self.death_notices.has_returned(now, from, before, self.own.confirmed_by(&from)) {
                self.out.push_back(Output::OutOfTouch(Some(from)));
            }
        }
    }

    /// Asks the owners of whose adverts a neighbour has later versions. Adverts are taken only from their
    /// owners.
    fn repair(&mut self, now: Instant, versions: &[(NodeId, Version)]) {
        for (id, version) in versions {
            if self.members.contains(id) && self.others.version(id) < Some(*version) {
                self.others.follow(now, *id, 0, &mut self.out);
            }
        }
    }

    pub(crate) fn next_timeout(&self) -> Instant {
        let dht = self.rendezvous.as_ref().map(Rendezvous::next_timeout);
        [self.own.next_timeout(), self.others.asked.next_due(), self.waiting.next_timeout(), dht]
            .into_iter()
            .chain([self.death_notices.next_timeout()])
            .flatten()
            .fold(self.next_review, Instant::min)
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant, neighbours: &[NodeId]) {
        if let Some(dht) = self.dht() {
            dht.handle_timeout(now);
        }
        self.own.handle_timeout(now, &mut self.out);
        self.others.handle_timeout(now, &mut self.out);
        self.death_notices.handle_timeout(now, &mut self.out);
        if self.next_review <= now {
            (self.next_review, self.reviews) = (now + REVIEW, self.reviews + 1);
            self.review(now, neighbours);
        }
    }

    fn review(&mut self, now: Instant, neighbours: &[NodeId]) {
        for (id, _) in self.pending_peers.extract_if(.., |_, heard| *heard + REVIEW * 3 <= now) {
            self.waiting.forget_arrival(&id);
            self.own.remove_follower(&id);
            self.others.forget(id, &mut self.out);
        }
        if self.rendezvous.is_none() && !neighbours.is_empty() {
            let digest = Message::Digest(self.others.digest((self.me, self.own.head())));
            send(
                &mut self.out,
                neighbours[self.reviews % neighbours.len()],
                codec::encode(&digest),
            );
        }
    }

    pub(crate) fn poll(&mut self, now: Instant, swim: &Swim) -> Option<Output> {
        if std::mem::take(&mut self.touched) {
            while let Some(found) = self.rendezvous.as_mut().and_then(|dht| dht.poll(now)) {
                match found {
                    Found::Bootstrapped(watched) => self.waiting.bootstrapped(now, watched),
                    Found::Partners(listing, partners) => self.add_partners(now, listing, partners),
                }
            }
            self.own.flush(now, &mut self.out);
            let trusted = |id: &_| swim.member(id).is_some_and(|it| it.state() == State::Alive);
            self.waiting.release(now, &self.own, &self.others, trusted, &mut self.out);
        }
        self.out.pop_front().or_else(|| {
            let mesh_kad::Transmit { to, payload, .. } =
                self.rendezvous.as_mut()?.kad.poll_transmit()?;
            Some(Output::Send { to, protocol: Protocol::KAD, payload, path: 0 })
        })
    }

    fn add_partners(&mut self, now: Instant, listing: Listing, mut partners: Vec<NodeId>) {
        if self.rendezvous.as_ref().is_some_and(|dht| !dht.has_servers()) {
            // No node holds DHT records, so any member may be a partner.
            partners = self.members.iter().copied().collect();
        }
        partners.retain(|id| self.admits(now, *id));
        for &id in &partners {
            match listing.0 {
                Role::Offering => {
                    // A listed watcher may be publishing already, however new it is here.
                    self.waiting.forget_arrival(&id);
                    self.own.add_follower(now, id, &mut self.out);
                }
                Role::Watching => self.others.follow(now, id, 0, &mut self.out),
            }
        }
        if self.rendezvous.as_ref().is_some_and(|dht| dht.is_resolved(&listing)) {
            match listing {
                (Role::Offering, prefix) => self.waiting.watchers_found(now, &prefix),
                (Role::Watching, prefix) => self.waiting.owners_found(now, &prefix, partners),
            }
        }
    }
}
