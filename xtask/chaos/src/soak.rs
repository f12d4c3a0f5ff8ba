//! Load and churn for a long time, while the nodes that stay up are measured.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::load::{Clients, Load};
use crate::scenarios::begin;
use crate::site::{NODES, Site};

const MEASURED: [u8; 2] = [1, 2];

#[derive(Default)]
struct Samples {
    kib: Vec<u64>,
    files: Vec<u64>,
}

pub(crate) fn run(site: &mut Site, length: Duration) -> Result<Load> {
    // Each segment is an open file. Logs this small reach their limit within about a minute.
    site.storage =
        "segment_bytes: 64KiB, max_bytes: 32KiB, received_bytes: 32KiB, retention_interval: 5s";
    let mut load = begin(site, Clients::Pinned)?;
    let (started, mut samples) = (Instant::now(), MEASURED.map(|_| Samples::default()));
    let churn = [(3, "KILL"), (4, "TERM"), (3, "TERM"), (4, "KILL")].into_iter().cycle();
    for (node, signal) in churn.take_while(|_| started.elapsed() < length) {
        site.end(node, signal)?;
        site.start(node)?;
        site.converge()?;
        load.advance(&NODES)?;
        for _ in 0..8 {
            sleep(Duration::from_secs(1));
            for (node, samples) in MEASURED.into_iter().zip(&mut samples) {
                let process = format!("/proc/{}", site.pid(node)?);
                let status = fs::read_to_string(format!("{process}/status"))?;
                let resident = status
                    .lines()
                    .find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next());
                samples.kib.push(resident.context("the node has no memory")?.parse()?);
                samples.files.push(fs::read_dir(format!("{process}/fd"))?.count() as u64);
            }
        }
    }
    let mut flat = true;
    for (node, Samples { kib, files }) in MEASURED.into_iter().zip(&samples) {
        let rows: String =
            kib.iter().zip(files).map(|(kib, files)| format!("{kib},{files}\n")).collect();
        fs::write(format!("n{node}.csv"), format!("resident_kib,open_files\n{rows}"))?;
        let (kib, files) = (thirds(kib), thirds(files));
        println!("  n{node} in each third: {kib:?} KiB resident, {files:?} open files");
        flat &= is_flat(kib, kib[1] / 20) && is_flat(files, 4);
    }
    ensure!(
        flat,
        "memory grew by over 5%, or open files by over 4, from the second third to the last"
    );
    Ok(load)
}

/// The median of each third.
fn thirds(samples: &[u64]) -> [u64; 3] {
    [0, 1, 2].map(|third| {
        let mut part = samples[samples.len() * third / 3..samples.len() * (third + 1) / 3].to_vec();
        part.sort_unstable();
        part[part.len() / 2]
    })
}

/// The first third is for caches and buffers to fill.
fn is_flat([_, middle, last]: [u64; 3], slack: u64) -> bool {
    last <= middle + slack
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_leak_fails_while_warming_up_and_spikes_pass() {
        let flat =
            |shape: fn(u64) -> u64| is_flat(thirds(&(0..300).map(shape).collect::<Vec<_>>()), 4);
        assert!(!flat(|second| 50 + second / 15));
        assert!(flat(|second| second.min(90) + if second % 7 == 0 { second } else { 0 }));
    }
}
