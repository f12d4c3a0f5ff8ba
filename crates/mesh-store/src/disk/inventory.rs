//! The summaries that this node remembers of other nodes' logs, and the file that keeps them.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use bytes::{Buf, BufMut};
use mesh_log::Source;
use mesh_wire::{NodeId, codec};
use xxhash_rust::xxh3::xxh3_64;

use crate::wire::summary::Summary;

const MAGIC: &[u8] = b"MESHLOGS";
const FORMAT: u8 = 1;
/// The most summaries, and the most of one origin. Those that were seen longest ago go first.
const MAX_SUMMARIES: usize = 16_384;
const MAX_OF_ORIGIN: usize = 256;
/// How long a log is remembered after its origin was last seen writing it, in microseconds: 30 days.
const REMEMBERED: u64 = 30 * 86_400 * 1_000_000;

#[derive(Debug, Default)]
pub(crate) struct Inventory {
    summaries: BTreeMap<Source, Summary>,
}

impl Inventory {
    pub(crate) fn get(&self, source: &Source) -> Option<&Summary> {
        self.summaries.get(source)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Summary> {
        self.summaries.values()
    }

    fn of_origin(&self, origin: NodeId) -> impl Iterator<Item = &Summary> {
        let logs = Source { origin, epoch: 0 }..=Source { origin, epoch: u64::MAX };
        self.summaries.range(logs).map(|(_, summary)| summary)
    }

    /// Whether `summary` is of the last log that its origin is known to have written.
    pub(crate) fn is_latest(&self, summary: &Summary) -> bool {
        self.of_origin(summary.source.origin).all(|other| other.version <= summary.version)
    }

    /// Keeps `summary` unless the same or a later version is known. Returns whether it was kept.
    pub(crate) fn insert(&mut self, summary: Summary) -> bool {
        let source = summary.source;
        if self.get(&source).is_some_and(|known| known.version >= summary.version) {
            return false;
        }
        self.summaries.insert(source, summary);
        let oldest = |summary: &&Summary| (summary.seen, summary.version);
        let excess = match self.of_origin(source.origin).count() > MAX_OF_ORIGIN {
            true => self.of_origin(source.origin).min_by_key(oldest),
            false if self.summaries.len() > MAX_SUMMARIES => self.iter().min_by_key(oldest),
            false => None,
        };
        if let Some(source) = excess.map(|summary| summary.source) {
            self.summaries.remove(&source);
        }
        true
    }

    pub(crate) fn remove(&mut self, source: &Source) -> Option<Summary> {
        self.summaries.remove(source)
    }

    /// Records that the live nodes are still writing their logs, and forgets the summaries that are too old,
    /// or empty and replaced. Age is ignored unless `now` is `trusted`.
    pub(crate) fn review(&mut self, now: u64, trusted: bool, is_live: impl Fn(&NodeId) -> bool) {
        let latest: Vec<_> = self.iter().map(|summary| self.is_latest(summary)).collect();
        let mut latest = latest.into_iter();
        self.summaries.retain(|source, summary| {
            let is_latest = latest.next().unwrap_or(true);
            if is_latest && is_live(&source.origin) {
                summary.seen = now;
            }
            let is_old = trusted && now.saturating_sub(summary.seen) >= REMEMBERED;
            (is_latest || !summary.is_empty()) && !is_old
        });
    }

    /// A missing or damaged file gives an empty inventory, which other nodes fill again. Blocks.
    pub(crate) fn load(path: &Path) -> io::Result<Self> {
        let bytes = match mesh_rt::fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Self::default()),
            other => other?,
        };
        let checked =
            bytes.split_last_chunk().filter(|(body, sum)| xxh3_64(body).to_le_bytes() == **sum);
        let summaries = match checked.and_then(|(body, _)| body.strip_prefix(MAGIC)) {
            Some([FORMAT, list @ ..]) => decode_list(list),
            Some([format, ..]) => {
                return Err(io::Error::other(format!(
                    "it has format {format}, from a newer release; run that release"
                )));
            }
            _ => None,
        };
        if summaries.is_none() {
            tracing::warn!("{path:?} is damaged, and is written anew");
        }
        Ok(Self { summaries: summaries.into_iter().flatten().map(|it| (it.source, it)).collect() })
    }

    /// The contents of the file, with the summary of this node's `own` log.
    pub(crate) fn encode(&self, own: &Summary) -> Vec<u8> {
        let mut out = [MAGIC, &[FORMAT]].concat();
        for summary in self.iter().chain([own]).map(codec::encode) {
            out.put_u32_le(summary.len() as u32);
            out.put_slice(&summary);
        }
        out.put_u64_le(xxh3_64(&out));
        out
    }
}

fn decode_list(mut list: &[u8]) -> Option<Vec<Summary>> {
    let mut summaries = Vec::new();
    while !list.is_empty() {
        let len = list.try_get_u32_le().ok()? as usize;
        summaries.push(codec::decode(list.split_off(..len)?).ok()?);
    }
    Some(summaries)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn summary(origin: u8, epoch: u64) -> Summary {
        let mut summary = Summary::new(Source { origin: NodeId::from_bytes([origin; 32]), epoch });
        summary.version = (epoch, 1);
        summary
    }

    #[test]
    fn format_1_keeps_its_bytes_a_newer_one_is_refused_and_damage_is_survived() {
        let dir = tempfile::tempdir().unwrap();
        let (path, own) = (dir.path().join("logs"), summary(7, 9));
        let sealed = |format: u8| {
            let head = [MAGIC, &[format, 41, 0, 0, 0]].concat();
            let body = [&head[..], &[7; 32], &[9, 9, 1, 0, 0, 0, 255, 0, 0]].concat();
            [&body[..], &xxh3_64(&body).to_le_bytes()].concat()
        };
        assert_eq!(Inventory::default().encode(&own), sealed(1));
        fs::write(&path, Inventory::default().encode(&own)).unwrap();
        assert_eq!(Inventory::load(&path).unwrap().get(&own.source), Some(&own));

        fs::write(&path, sealed(2)).unwrap();
        assert!(Inventory::load(&path).unwrap_err().to_string().contains("newer release"));
        fs::write(&path, &sealed(1)[1..]).unwrap();
        assert_eq!(Inventory::load(&path).unwrap().iter().count(), 0);
    }

    #[test]
    fn a_log_is_forgotten_a_month_after_its_origin_or_at_once_if_it_is_empty_and_replaced() {
        let mut inventory = Inventory::default();
        let mut written = summary(1, 1);
        written.expect(&"t".parse().unwrap(), 1, 1);
        for summary in [written, summary(1, 2), summary(1, 3), summary(2, 4)] {
            assert!(inventory.insert(summary.clone()) && !inventory.insert(summary));
        }
        let mut epochs_at = |now, trusted| {
            inventory.review(now, trusted, |node| node.as_bytes()[0] == 1);
            inventory.iter().map(|summary| summary.source.epoch).collect::<Vec<_>>()
        };
        assert_eq!(epochs_at(5, true), [1, 3, 4]);
        assert_eq!(epochs_at(REMEMBERED, false), [1, 3, 4]);
        assert_eq!(epochs_at(REMEMBERED, true), [3]);
    }
}
