//! This node's adverts, and how they reach the nodes that follow them.
//!
//! Each follower has at most one update under way, so changes made meanwhile travel together.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use mesh_wire::{NodeId, Signer, codec};

use super::message::{Message, PAGE, PURPOSE, Part, Progress, Update, Version};
use super::outputs::{Outputs, send_by};
use super::retry::{PathPicker, Retries};
use crate::advert::{Advert, MAX_ADVERTS, MAX_DETAIL, MAX_SEGMENTS, View};
use crate::error::Error;

/// How many changes are kept. If there are more adverts than this, as many changes as adverts are kept.
const MIN_HISTORY: usize = 1024;

struct Held {
    holders: usize,
    /// The count at which it was added.
    since: u64,
}

pub(super) struct OwnAdverts {
    notary: Arc<dyn Signer>,
    head: Version,
    adverts: BTreeMap<Advert, Held>,
    /// The number of segments in all the adverts' patterns.
    segments: usize,
    /// The latest changes, ending at `head`.
    history: VecDeque<(Advert, bool)>,
    /// Signed changes by the count that they follow, so that one signature serves all followers.
    signed: BTreeMap<(u64, View), Bytes>,
    /// The credential that `signed` goes with.
    signed_under: Bytes,
    /// The latest snapshot.
    snapshot: Option<(Version, Vec<Advert>)>,
    /// What each member may see. A follower that is not known as one yet is sent nothing.
    pub(super) views: BTreeMap<NodeId, View>,
    followers: BTreeMap<NodeId, Progress>,
    /// The followers that are behind.
    retries: Retries,
    paths: PathPicker,
    changed: bool,
}

impl OwnAdverts {
    pub(super) fn new(boot: u64, notary: Arc<dyn Signer>) -> Self {
        Self {
            notary,
            head: Version { boot, count: 0 },
            adverts: BTreeMap::new(),
            segments: 0,
            history: VecDeque::new(),
            signed: BTreeMap::new(),
            signed_under: Bytes::new(),
            snapshot: None,
            views: BTreeMap::new(),
            followers: BTreeMap::new(),
            retries: Retries::default(),
            paths: PathPicker::default(),
            changed: false,
        }
    }

    pub(super) fn head(&self) -> Version {
        self.head
    }

    /// The count at which `advert` was added.
    pub(super) fn since(&self, advert: &Advert) -> u64 {
        self.adverts.get(advert).map_or(self.head.count, |held| held.since)
    }

    /// Returns whether the advert is new.
    pub(super) fn add(&mut self, advert: Advert) -> Result<bool, Error> {
        if let Some(held) = self.adverts.get_mut(&advert) {
            held.holders += 1;
            return Ok(false);
        }
        if advert.detail.len() > MAX_DETAIL {
            return Err(Error::TooMany {
                what: "bytes in the detail of one advert",
                limit: MAX_DETAIL,
            });
        } else if self.adverts.len() >= MAX_ADVERTS {
            return Err(Error::TooMany {
                what: "distinct patterns on one node",
                limit: MAX_ADVERTS,
            });
        } else if self.segments + advert.segments() > MAX_SEGMENTS {
            return Err(Error::TooMany {
                what: "segments in the patterns of one node",
                limit: MAX_SEGMENTS,
            });
        }
        self.segments += advert.segments();
        self.adverts.insert(advert.clone(), Held { holders: 1, since: self.head.count + 1 });
        self.record(advert, true);
        Ok(true)
    }

    /// Returns whether that was its last holder.
    pub(super) fn remove(&mut self, advert: &Advert) -> bool {
        let Some(held) = self.adverts.get_mut(advert) else { return false };
        held.holders -= 1;
        let last = held.holders == 0;
        if last {
            self.adverts.remove(advert);
            self.segments -= advert.segments();
            self.record(advert.clone(), false);
        }
        last
    }

    fn record(&mut self, advert: Advert, present: bool) {
        self.head.count += 1;
        self.history.push_back((advert, present));
        let excess = self.history.len().saturating_sub(self.adverts.len().max(MIN_HISTORY));
        self.history.drain(..excess);
        self.signed.clear();
        self.changed = true;
    }

    /// Sends every advert again, for a follower that may now see more.
    pub(super) fn repeat(&mut self) {
        self.adverts
            .keys()
            .cloned()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|advert| self.record(advert, true));
    }

    /// Raises the boot count, after which every follower is sent the adverts from the start.
    pub(super) fn set_boot(&mut self, boot: u64) {
        self.head.boot = boot;
        self.signed.clear();
        (self.snapshot, self.changed) = (None, true);
    }

    /// Makes sure that `id` is kept up to date.
    pub(super) fn add_follower(&mut self, now: Instant, id: NodeId, out: &mut Outputs) {
        self.followers.entry(id).or_default();
        if !self.retries.contains(&id) {
            self.serve(now, id, out);
        }
    }

    /// Answers a follower that asked before it was known as a member.
    pub(super) fn answer_late(&mut self, now: Instant, id: NodeId, out: &mut Outputs) {
        if let Some(have) = self.followers.get(&id).copied() {
            self.heard(now, id, have, true, out);
        }
    }

    /// Returns whether it was a follower.
    pub(super) fn remove_follower(&mut self, id: &NodeId) -> bool {
        self.retries.stop(id);
        self.followers.remove(id).is_some()
    }

    /// Records how much a follower says that it holds. If it `asks`, it is answered even if it lacks
    /// nothing.
    pub(super) fn heard(
        &mut self,
        now: Instant,
        id: NodeId,
        have: Progress,
        asks: bool,
        out: &mut Outputs,
    ) {
        let news = self.followers.insert(id, have) != Some(have);
        if asks {
            match self.is_behind(&have) {
                true => self.retries.start(now, id),
                false => self.retries.stop(&id),
            }
            self.send_next(id, !news, out);
        } else if news {
            // A repeated confirmation gets no answer, or one resend would double all that follows.
            self.serve(now, id, out);
        }
    }

    fn count_of(&self, have: &Progress) -> u64 {
        let current = have.version.boot == self.head.boot && have.version <= self.head;
        if current { have.version.count } else { 0 }
    }

    /// The count that `id` last said it holds, or 0 if it is no follower.
    pub(super) fn confirmed_by(&self, id: &NodeId) -> u64 {
        self.followers.get(id).map_or(0, |have| self.count_of(have))
    }

    fn is_behind(&self, have: &Progress) -> bool {
        self.count_of(have) < self.head.count
    }

    fn serve(&mut self, now: Instant, id: NodeId, out: &mut Outputs) {
        if self.followers.get(&id).is_some_and(|have| self.is_behind(have)) {
            self.retries.start(now, id);
            self.send_next(id, false, out);
        } else {
            self.retries.stop(&id);
        }
    }

    /// Sends the changes since the last call to the followers that have nothing under way.
    pub(super) fn flush(&mut self, now: Instant, out: &mut Outputs) {
        if std::mem::take(&mut self.changed) {
            let idle = self.followers.keys().filter(|id| !self.retries.contains(id));
            idle.copied().collect::<Vec<_>>().into_iter().for_each(|id| self.serve(now, id, out));
        }
    }

    /// The followers that have not confirmed `count`. The result is complete only after a
    /// [`flush`](Self::flush).
    pub(super) fn lacking(&self, count: u64) -> impl Iterator<Item = NodeId> {
        let lacks = move |id: &&NodeId| {
            self.followers.get(id).is_some_and(|have| self.count_of(have) < count)
        };
        self.retries.ids().filter(lacks).copied()
    }

    pub(super) fn next_timeout(&self) -> Option<Instant> {
        self.retries.next_due()
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, out: &mut Outputs) {
        while let Some(id) = self.retries.pop_due(now) {
            self.send_next(id, true, out);
        }
    }

    fn send_next(&mut self, id: NodeId, repeated: bool, out: &mut Outputs) {
        let Some(view) = self.views.get(&id).cloned() else { return };
        let have = self.followers.get(&id).copied().unwrap_or_default();
        let (from, oldest) = (self.count_of(&have), self.head.count - self.history.len() as u64);
        let message = if from >= oldest {
            self.changes((from, view), oldest)
        } else {
            self.page(&have, oldest, &view)
        };
        send_by(out, id, message, self.paths.path(repeated));
    }

    fn changes(&mut self, key: (u64, View), oldest: u64) -> Bytes {
        let credential = self.notary.credential();
        if credential != self.signed_under {
            self.signed.clear();
            self.signed_under = credential;
        }
        if let Some(message) = self.signed.get(&key) {
            return message.clone();
        }
        let (from, view) = (key.0, &key.1);
        let shown = |(advert, present): &(Advert, bool)| match advert.is_in(view) {
            true => Some((advert.clone(), *present)),
            false => Some((Advert::hidden()?, false)),
        };
        let changes =
            self.history.range((from - oldest) as usize..).take(PAGE).filter_map(shown).collect();
        let message = self.sign(self.head, Part::Changes { from, changes });
        if self.signed.len() >= 64 {
            self.signed.pop_first();
        }
        self.signed.insert(key, message.clone());
        message
    }

    fn page(&mut self, have: &Progress, oldest: u64, view: &View) -> Bytes {
        // A snapshot serves for as long as changes can follow on from it.
        let snapshot = self.snapshot.take().filter(|(head, _)| head.count >= oldest);
        let (head, all) =
            snapshot.unwrap_or_else(|| (self.head, self.adverts.keys().cloned().collect()));
        let pages = all.len().div_ceil(PAGE).max(1) as u32;
        let next = have.partial.filter(|(of, page)| {
            *of == head.count && have.version.boot == head.boot && *page < pages
        });
        let page = next.map_or(0, |(_, page)| page);
        let adverts = all
            .iter()
            .skip(page as usize * PAGE)
            .take(PAGE)
            .filter(|advert| advert.is_in(view))
            .cloned()
            .collect();
        self.snapshot = Some((head, all));
        self.sign(head, Part::Snapshot { page, pages, adverts })
    }

    fn sign(&self, head: Version, part: Part) -> Bytes {
        let update = codec::encode(&Update { head, part });
        codec::encode(&Message::Update { signature: self.notary.sign(PURPOSE, &update), update })
    }
}
