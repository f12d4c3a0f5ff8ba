//! The latest commits of this node's own log, kept in memory so that a replica that keeps up costs no read.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use mesh_log::Record;
use parking_lot::Mutex;

use crate::wire::protocol::{PAGE_BYTES, PAGE_RECORDS};

/// The latest synced records, with their total size. Their sequences are consecutive, and they fit in one
/// batch. The second field is the first sequence of the last commit.
#[derive(Default)]
pub(crate) struct Recent(Mutex<(VecDeque<Record>, usize)>, AtomicU64);

fn weight(record: &Record) -> usize {
    let key = record.key.as_ref().map_or(0, |key| key.len());
    size_of::<Record>()
        + record.topic.as_str().len()
        + record.headers.encoded_len()
        + key
        + record.payload.len()
}

impl Recent {
    /// Adds a commit, and drops all earlier ones but the last, since payloads keep alive the buffers that
    /// they came in.
    pub(crate) fn add(&self, commit: Vec<Record>) {
        let first = commit.first().map_or(0, |record| record.sequence);
        self.release(self.1.swap(first, Relaxed).saturating_sub(1));
        let (records, bytes) = &mut *self.0.lock();
        for record in commit {
            if records.back().is_some_and(|last| last.sequence + 1 != record.sequence) {
                (*records, *bytes) = Default::default();
            }
            *bytes += weight(&record);
            records.push_back(record);
            while *bytes > PAGE_BYTES || records.len() > PAGE_RECORDS as usize {
                *bytes -= records.pop_front().as_ref().map_or(0, weight);
            }
        }
    }

    /// Forgets what every replica has.
    pub(crate) fn release(&self, through: u64) {
        let (records, bytes) = &mut *self.0.lock();
        while let Some(record) = records.pop_front_if(|record| record.sequence <= through) {
            *bytes -= weight(&record);
        }
    }

    /// The records that follow `sequence`, if the very next one is here.
    pub(crate) fn after(&self, sequence: u64) -> Option<Vec<Record>> {
        let (records, _) = &*self.0.lock();
        let skip = usize::try_from((sequence + 1).checked_sub(records.front()?.sequence)?).ok()?;
        (skip < records.len()).then(|| records.range(skip..).cloned().collect())
    }
}

#[cfg(test)]
mod tests {
    use mesh_log::Source;

    use super::*;

    #[test]
    fn it_never_skips_a_sequence() {
        let source = Source { origin: mesh_wire::NodeId::from_bytes([7; 32]), epoch: 9 };
        let recent = Recent::default();
        let add = |sequences: &[u64], size: usize| {
            let record =
                |n: &u64| Record::new(source, *n, "t".parse().unwrap(), 0, 1, vec![0; size]);
            recent.add(sequences.iter().map(record).collect());
        };
        let after = |n| Some(recent.after(n)?.iter().map(|it| it.sequence).collect::<Vec<_>>());
        add(&[3, 4, 5], 1);
        assert_eq!([1, 2, 4, 5].map(after), [None, Some(vec![3, 4, 5]), Some(vec![5]), None]);
        add(&[7, 8], 1);
        assert_eq!([4, 5, 6].map(after), [None, None, Some(vec![7, 8])]);
        recent.release(7);
        assert_eq!([6, 7].map(after), [None, Some(vec![8])]);
        add(&[9], PAGE_BYTES);
        add(&[10], 1);
        assert_eq!([7, 8, 9].map(after), [None, None, Some(vec![10])]);
        add(&[11], 1);
        add(&[12], 1);
        assert_eq!([9, 10].map(after), [None, Some(vec![11, 12])]);
    }
}
