//! Tests on a simulated disk, which need the private storage trait.

mod disk;
mod faults;
mod power;
mod workload;

use mesh_sim_disk::Disk;
use mesh_wire::{NodeId, Pattern, Topic};

use crate::error::Result;
use crate::{Config, Gap, Log, Query, Record, Source};
use disk::cut_power;

const ME: NodeId = NodeId::from_bytes([1; 32]);

/// SplitMix64.
struct Rng(u64);

impl Rng {
    fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ mixed >> 31) % bound as u64) as usize
    }
}

fn topic(name: &str) -> Topic {
    Topic::new(name).unwrap()
}

fn pattern(text: &str) -> Pattern {
    Pattern::new(text).unwrap()
}

/// Settings with no background thread, so that the steps on the disk depend only on the test's calls.
fn manual() -> Config {
    Config { retention_interval: None, ..Config::default() }
}

fn open(disk: &Disk, config: &Config) -> Result<Log> {
    Log::open_in(disk::folder(disk), ME, config.clone())
}

fn read_all(log: &Log, source: Source) -> Result<(Vec<Record>, Vec<Gap>)> {
    let (mut query, mut records, mut gaps) = (Query::new(source, [pattern("**")]), vec![], vec![]);
    while query.after < log.tail(source) {
        let page = log.read(&query)?;
        query.after = page.through;
        records.extend(page.records);
        gaps.extend(page.gaps);
    }
    Ok((records, gaps))
}
