//! The adverts of the nodes that this one follows.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use mesh_wire::{NodeId, WireError, codec};
use xxhash_rust::xxh3::xxh3_64;

use super::message::{Message, Part, Progress, Update, Version};
use super::outputs::{Outputs, send_by};
use super::retry::{PathPicker, Retries};
use crate::advert::{Advert, MAX_ADVERTS, MAX_DETAIL, MAX_SEGMENTS};
use crate::output::Output;

/// One node's adverts, kept within the limits that the node itself must obey.
#[derive(Default)]
struct Adverts {
    all: BTreeSet<Advert>,
    segments: usize,
}

impl Adverts {
    fn insert(&mut self, advert: Advert) -> bool {
        let segments = self.segments + advert.segments();
        let added =
            self.all.len() < MAX_ADVERTS && segments <= MAX_SEGMENTS && self.all.insert(advert);
        if added {
            self.segments = segments;
        }
        added
    }

    fn remove(&mut self, advert: &Advert) -> bool {
        let removed = self.all.remove(advert);
        if removed {
            self.segments -= advert.segments();
        }
        removed
    }
}

/// A snapshot under way. The adverts before it stay in force until it is whole.
struct Partial {
    count: u64,
    next_page: u32,
    adverts: Adverts,
}

#[derive(Default)]
struct Followed {
    version: Version,
    adverts: Adverts,
    partial: Option<Box<Partial>>,
    /// The adverts of its previous boot, in force until those of this one have all arrived. A node
    /// that only raised its boot count still has them, and its subscribers must see no gap.
    earlier: BTreeSet<Advert>,
}

impl Followed {
    fn have(&self) -> Progress {
        let partial = self.partial.as_ref().map(|partial| (partial.count, partial.next_page));
        Progress { version: self.version, partial }
    }

    fn set(&mut self, node: NodeId, advert: Advert, present: bool, out: &mut Outputs) {
        let changed = match present {
            true => self.adverts.insert(advert.clone()),
            false => self.adverts.remove(&advert),
        };
        if changed && !self.earlier.contains(&advert) {
            out.push_back(Output::Advert { node, advert, present });
        }
    }

    fn replace(&mut self, node: NodeId, adverts: Adverts, out: &mut Outputs) {
        let old = std::mem::replace(&mut self.adverts, adverts).all;
        let came = self.adverts.all.difference(&old).map(|advert| (advert, true));
        let went = old.difference(&self.adverts.all).map(|advert| (advert, false));
        let changes = came.chain(went).filter(|(advert, _)| !self.earlier.contains(advert));
        out.extend(changes.map(|(advert, present)| Output::Advert {
            node,
            advert: advert.clone(),
            present,
        }));
    }

    fn drop_earlier(&mut self, node: NodeId, out: &mut Outputs) {
        let went = std::mem::take(&mut self.earlier).into_iter();
        let went = went.filter(|advert| !self.adverts.all.contains(advert));
        out.extend(went.map(|advert| Output::Advert { node, advert, present: false }));
    }

    /// Sets aside what belongs to a run before `boot`.
    fn restart(&mut self, node: NodeId, boot: u64, out: &mut Outputs) {
        if self.version.boot < boot {
            match self.earlier.is_empty() {
                true => self.earlier = std::mem::take(&mut self.adverts).all,
                false => self.replace(node, Adverts::default(), out),
            }
            (self.version, self.partial) = (Version { boot, count: 0 }, None);
        }
    }

    fn apply(&mut self, node: NodeId, Update { head, part }: Update, out: &mut Outputs) {
        self.restart(node, head.boot, out);
        match part {
            Part::Changes { from, changes } => {
                let Some(known) = self.version.count.checked_sub(from) else { return };
                let news = changes.get(known.try_into().unwrap_or(usize::MAX)..).unwrap_or(&[]);
                // Only an advert's last change counts, or a replayed history would churn the table.
                let last: BTreeMap<_, _> = news.iter().map(|(advert, _)| advert).zip(0..).collect();
                for ((advert, present), at) in news.iter().zip(0_usize..) {
                    if last.get(advert) == Some(&at) {
                        self.set(node, advert.clone(), *present, out);
                    }
                    (self.version.count, self.partial) =
                        (self.version.count.saturating_add(1), None);
                }
            }
            Part::Snapshot { page, pages, adverts } if head > self.version => {
                if page == 0
                    && self.partial.as_ref().is_none_or(|partial| partial.count < head.count)
                {
                    let adverts = Adverts::default();
                    self.partial =
                        Some(Box::new(Partial { count: head.count, next_page: 0, adverts }));
                }
                let expected = |partial: &&mut Box<Partial>| {
                    (partial.count, partial.next_page) == (head.count, page)
                };
                let Some(partial) = self.partial.as_mut().filter(expected) else { return };
                partial.next_page = page.saturating_add(1);
                adverts.into_iter().for_each(|advert| _ = partial.adverts.insert(advert));
                if let Some(whole) = self.partial.take_if(|partial| partial.next_page >= pages) {
                    self.replace(node, whole.adverts, out);
                    self.version = head;
                }
            }
            Part::Snapshot { .. } => {}
        }
    }
}

#[derive(Default)]
pub(super) struct RemoteAdverts {
    nodes: BTreeMap<NodeId, Followed>,
    /// The nodes that have been asked, and whose latest adverts have not arrived yet.
    pub(super) asked: Retries,
    paths: PathPicker,
}

impl RemoteAdverts {
    /// The adverts that the outputs so far have put in force.
    pub(super) fn adverts(&self) -> impl Iterator<Item = (NodeId, &Advert)> {
        self.nodes.iter().flat_map(|(node, followed)| {
            followed.adverts.all.union(&followed.earlier).map(|advert| (*node, advert))
        })
    }

    /// Asks `id` for its adverts, unless that is under way. Those of its runs before `boot` are dropped
    /// once the answer is complete.
    pub(super) fn follow(&mut self, now: Instant, id: NodeId, boot: u64, out: &mut Outputs) {
        self.nodes.entry(id).or_default().restart(id, boot, out);
        if !self.asked.contains(&id) {
            self.asked.start(now, id);
            self.ask(id, false, out);
        }
    }

    /// Drops the adverts of `id`. Returns whether it was followed.
    pub(super) fn forget(&mut self, id: NodeId, out: &mut Outputs) -> bool {
        self.asked.stop(&id);
        let Some(mut node) = self.nodes.remove(&id) else { return false };
        node.replace(id, Adverts::default(), out);
        node.drop_earlier(id, out);
        true
    }

    /// Asks every followed node again, because it may have stopped serving this one.
    pub(super) fn ask_all(&mut self, now: Instant, out: &mut Outputs) {
        for id in self.nodes.keys().copied().collect::<Vec<_>>() {
            self.follow(now, id, 0, out);
        }
    }

    pub(super) fn version(&self, id: &NodeId) -> Option<Version> {
        self.nodes.get(id).map(|node| node.version)
    }

    fn ask(&mut self, id: NodeId, repeated: bool, out: &mut Outputs) {
        let have = self.nodes.get(&id).map(Followed::have).unwrap_or_default();
        send_by(out, id, codec::encode(&Message::Ask(have)), self.paths.path(repeated));
    }

    /// Takes an update whose signature has been checked.
    pub(super) fn update(
        &mut self,
        now: Instant,
        id: NodeId,
        update: Update,
        out: &mut Outputs,
    ) -> Result<(), WireError> {
        let oversized = |advert: &Advert| advert.detail.len() > MAX_DETAIL;
        let (empty, invalid) = match &update.part {
            Part::Changes { changes, .. } => {
                (changes.is_empty(), changes.iter().any(|(advert, _)| oversized(advert)))
            }
            Part::Snapshot { adverts, .. } => (false, adverts.iter().any(oversized)),
        };
        if invalid {
            return Err(WireError::Invalid("advert"));
        }
        let node = self.nodes.entry(id).or_default();
        let (head, before) = (update.head, node.have());
        if head.boot < node.version.boot {
            return Ok(());
        }
        node.apply(id, update, out);
        if node.version >= head {
            node.drop_earlier(id, out);
            self.asked.stop(&id);
        } else if node.have() != before && self.asked.contains(&id) {
            self.asked.start(now, id);
        }
        if !empty || node.version < head {
            let path = self.paths.path(node.have() == before);
            send_by(out, id, codec::encode(&Message::Confirm(node.have())), path);
        }
        Ok(())
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, out: &mut Outputs) {
        while let Some(id) = self.asked.pop_due(now) {
            self.ask(id, true, out);
        }
    }

    /// The version of each node that has ever had an advert, this one's `own` included.
    pub(super) fn versions(
        &self,
        own: (NodeId, Version),
    ) -> impl Iterator<Item = (NodeId, Version)> {
        let others = self.nodes.iter().map(|(id, node)| (*id, node.version));
        others.chain([own]).filter(|(_, version)| version.count > 0)
    }

    /// A hash that is equal on two nodes that hold the same versions.
    pub(super) fn digest(&self, own: (NodeId, Version)) -> u64 {
        self.versions(own).fold(0, |digest, (id, version)| {
            let mut entry = [0; 48];
            entry[..32].copy_from_slice(id.as_bytes());
            entry[32..40].copy_from_slice(&version.boot.to_le_bytes());
            entry[40..].copy_from_slice(&version.count.to_le_bytes());
            digest ^ xxh3_64(&entry)
        })
    }
}
