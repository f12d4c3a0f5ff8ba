//! The directory: who advertises what.
//!
//! Each node owns one versioned set of adverts and sends it, signed, to its *followers*, who
//! confirm each version. In gossip mode every member follows every other. In DHT mode a node
//! follows those that the [rendezvous] names.

mod burials;
mod message;
mod others;
mod own;
mod rendezvous;
mod retry;
#[cfg(test)]
mod tests;
mod waiting;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use mesh_kad::Kad;
use mesh_swim::{State, Swim};
use mesh_wire::{NodeId, Protocol, Signer, WireError, codec};

use self::burials::Burials;
use self::message::{Have, Message, PURPOSE, Update, Version};
use self::others::Others;
use self::own::Own;
use self::rendezvous::{Found, Listing, Rendezvous, Role};
use self::waiting::Waiting;
use crate::advert::View;
use crate::advert::{Advert, Prefix};
use crate::config::{Config, DirectoryMode};
use crate::error::Error;
use crate::output::Output;

/// How often a digest goes to one neighbour, and strangers are looked over.
const REVIEW: Duration = Duration::from_secs(10);
/// The nodes that are waited for although they are not yet known as members.
const MAX_STRANGERS: usize = 1024;
/// The versions in one message.
const VERSIONS_PAGE: usize = 1024;

type Outputs = VecDeque<Output>;

fn send(out: &mut Outputs, to: NodeId, payload: Bytes) {
    send_by(out, to, payload, 0);
}

fn send_by(out: &mut Outputs, to: NodeId, payload: Bytes, path: u8) {
    out.push_back(Output::Send { to, protocol: Protocol::DIRECTORY, payload, path });
}

pub(crate) struct Directory {
    me: NodeId,
    notary: Arc<dyn Signer>,
    own: Own,
    others: Others,
    burials: Burials,
    /// Present in DHT mode.
    rendezvous: Option<Rendezvous>,
    waiting: Waiting,
    members: BTreeSet<NodeId>,
    /// Partners that this node heard of before their member record, and when. A joining node is
    /// one for a moment, and must not miss a subscription made in it.
    strangers: BTreeMap<NodeId, Instant>,
    /// Partners that died or left, to be taken up again if they return.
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
            own: Own::new(boot, notary.clone()),
            notary,
            others: Others::default(),
            burials: Burials::default(),
            rendezvous,
            waiting: Waiting::new(config.confirm_timeout, founder),
            members: BTreeSet::new(),
            strangers: BTreeMap::new(),
            absent: BTreeSet::new(),
            next_review: now + REVIEW + Duration::from_millis(seed % REVIEW.as_millis() as u64),
            reviews: 0,
            touched: false,
            out: Outputs::new(),
        })
    }

    /// The rendezvous, in DHT mode. Marks an input.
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
        let met = self.dht().is_none_or(|dht| dht.has_met(&listing));
        self.waiting.subscriber(now, self.own.since(advert), token, listing.1, met);
    }

    pub(crate) fn watch(&mut self, now: Instant, prefix: Prefix) {
        let listing = (Role::Watching, prefix.clone());
        self.waiting.publisher(now, prefix.clone());
        match self.dht() {
            Some(dht) if !dht.has_met(&listing) => dht.list(now, listing),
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

    /// This node has all the members that `peer` knew.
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

    /// Others took this node for dead, and dropped its adverts and records.
    pub(crate) fn rejoined(&mut self, now: Instant) {
        if let Some(dht) = self.dht() {
            dht.repeat_all(now);
        }
    }

    pub(crate) fn set_boot(&mut self, now: Instant, boot: u64) {
        self.own.set_boot(boot);
        // Until now others took this node for its earlier run, and may have buried it as that.
        self.others.ask_all(now, &mut self.out);
        if let Some(dht) = self.dht() {
            dht.kad.set_boot(boot);
            dht.repeat_all(now);
        }
    }

    /// A tenant's node uses the DHT, and holds nobody's records.
    fn serves_dht(&self, id: &NodeId) -> bool {
        self.own.views.get(id) == Some(&View::All)
    }

    /// Says what a member may see. Returns whether that is news of one that was known.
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
        self.burials.forget(&id);
        let stranger = self.strangers.remove(&id).is_some();
        let returned = self.absent.remove(&id);
        let serves = self.serves_dht(&id);
        let everyone = self.dht().map(|dht| dht.member_up(now, id, serves)).is_none();
        // What it confirmed in its last run went with that run.
        let followed_us = restarted && self.own.remove_follower(&id);
        if stranger {
            self.own.answer_late(now, id, &mut self.out);
        }
        if everyone || returned || followed_us {
            self.own.add_follower(now, id, &mut self.out);
        }
        if everyone || returned || self.others.version(&id).is_some() {
            if stranger || restarted {
                self.others.asked.stop(&id);
            }
            self.others.follow(now, id, boot, &mut self.out);
        }
    }

    /// The member that has just come up had been taken for dead, wrongly.
    pub(crate) fn member_revived(&mut self, now: Instant, id: NodeId) {
        self.burials.tell(now, id, &mut self.out);
    }

    pub(crate) fn member_down(&mut self, now: Instant, id: NodeId) {
        self.members.remove(&id);
        self.burials.forget(&id);
        self.own.views.remove(&id);
        self.strangers.remove(&id);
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

    /// Whether to deal with `id`: a member, or a stranger while there is room for one.
    fn admits(&mut self, now: Instant, id: NodeId) -> bool {
        if self.members.contains(&id) {
            return true;
        }
        let room = self.strangers.len() < MAX_STRANGERS || self.strangers.contains_key(&id);
        let admitted = room && id != self.me && !self.absent.contains(&id);
        if admitted {
            self.strangers.insert(id, now);
        }
        admitted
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
                // Until its record arrives it cannot be checked. Its owner sends it again.
                let Some(owner) = swim.member(&from).filter(|_| self.members.contains(&from))
                else {
                    return Ok(());
                };
                if !self.notary.verify(from, owner.credential(), PURPOSE, &update, &signature) {
                    return Err(WireError::Invalid("signature"));
                }
                let update: Update = codec::decode(&update)?;
                // Those of a later run would go, though confirmed, if this record were buried.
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
            Message::Buried(number) if self.members.contains(&from) => {
                if self.burials.hear(from, number, &mut self.out) {
                    self.out.push_back(Output::OutOfTouch(Some(from)));
                    if self.serves_dht(&from) {
                        self.rejoined(now);
                    }
                }
            }
            Message::Noted(number) => self.burials.confirmed(from, number),
            Message::Digest(_) | Message::Versions(_) | Message::Buried(_) => {}
        }
        Ok(())
    }

    fn heard(&mut self, now: Instant, from: NodeId, have: Have, asks: bool) {
        if self.admits(now, from) {
            self.own.heard(now, from, have, asks, &mut self.out);
        }
    }

    /// A neighbour's word only says whom to ask. The adverts come from their owners.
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
            .chain([self.burials.next_timeout()])
            .flatten()
            .fold(self.next_review, Instant::min)
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant, neighbours: &[NodeId]) {
        if let Some(dht) = self.dht() {
            dht.handle_timeout(now);
        }
        self.own.handle_timeout(now, &mut self.out);
        self.others.handle_timeout(now, &mut self.out);
        self.burials.handle_timeout(now, &mut self.out);
        if self.next_review <= now {
            (self.next_review, self.reviews) = (now + REVIEW, self.reviews + 1);
            self.review(now, neighbours);
        }
    }

    fn review(&mut self, now: Instant, neighbours: &[NodeId]) {
        for (id, _) in self.strangers.extract_if(.., |_, heard| *heard + REVIEW * 3 <= now) {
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
                    Found::Partners(listing, partners) => self.meet(now, listing, partners),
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

    fn meet(&mut self, now: Instant, listing: Listing, mut partners: Vec<NodeId>) {
        if self.rendezvous.as_ref().is_some_and(|dht| !dht.has_servers()) {
            // With nowhere to meet, any member may be a partner.
            partners = self.members.iter().copied().collect();
        }
        partners.retain(|id| self.admits(now, *id));
        for &id in &partners {
            match listing.0 {
                Role::Offering => self.own.add_follower(now, id, &mut self.out),
                Role::Watching => self.others.follow(now, id, 0, &mut self.out),
            }
        }
        if self.rendezvous.as_ref().is_some_and(|dht| dht.has_met(&listing)) {
            match listing {
                (Role::Offering, prefix) => self.waiting.watchers_found(&prefix),
                (Role::Watching, prefix) => self.waiting.owners_found(now, &prefix, partners),
            }
        }
    }
}
