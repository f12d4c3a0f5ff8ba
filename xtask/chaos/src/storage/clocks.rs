//! Sets each node's wall clock with libfaketime. The monotonic clock is left alone, as it is when a real
//! machine's time is set.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};

use crate::site::{NODES, Site};
use crate::{net, until};

pub(super) const DAY: i64 = 86_400;
/// How far ahead of the machine the right time is. A clock can then go back by a day, and the
/// certificates that were just issued are still valid.
const BASE: i64 = 2 * DAY;

pub(crate) fn find_libfaketime() -> Result<PathBuf> {
    let by_architecture = fs::read_dir("/usr/lib").into_iter().flatten().flatten();
    let folders = ["/usr/lib", "/usr/lib64", "/usr/local/lib"].map(PathBuf::from);
    let folders = folders.into_iter().chain(by_architecture.map(|entry| entry.path()));
    let mut libraries = folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1"));
    libraries
        .find(|path| path.exists())
        .context("the scenario `clocks` needs libfaketime; install it")
}

/// The time by a clock that is right.
pub(super) fn right_time() -> SystemTime {
    SystemTime::now() + Duration::from_secs(BASE.unsigned_abs())
}

/// Has the nodes that start from now on take their clocks from files.
pub(super) fn install(site: &mut Site) -> Result<()> {
    // libfaketime leaves shared memory behind when its process is killed.
    net::run("mount -t tmpfs none /dev/shm")?;
    for node in NODES {
        write_offset(node, 0)?;
        let variables = vec![
            format!("LD_PRELOAD={}", find_libfaketime()?.display()),
            format!("FAKETIME_TIMESTAMP_FILE={}", std::path::absolute(file(node))?.display()),
            "FAKETIME_CACHE_DURATION=1".into(),
            "FAKETIME_DONT_FAKE_MONOTONIC=1".into(),
            "NO_FAKE_STAT=1".into(),
        ];
        site.variables.insert(node, variables);
    }
    Ok(())
}

fn file(node: u8) -> PathBuf {
    format!("n{node}.clock").into()
}

fn write_offset(node: u8, seconds: i64) -> Result<()> {
    let new = Path::new("clock.new");
    fs::write(new, format!("{:+}\n", BASE + seconds))?;
    Ok(fs::rename(new, file(node))?)
}

/// Makes the node's clock wrong by `seconds`, and returns about 3 s later.
///
/// The date of the node's HTTP answers shows that it follows its file. That date is cached and never
/// goes back, so it can confirm only a step forward.
pub(super) fn set(site: &Site, node: u8, seconds: i64) -> Result<()> {
    write_offset(node, seconds)?;
    // libfaketime reads the file again within 2 s.
    std::thread::sleep(Duration::from_secs(3));
    until(&format!("the clock of n{node} is {seconds} s off"), || {
        let answer = site.get(node, "/healthz")?;
        let date = answer.lines().find_map(|line| line.strip_prefix("date: "));
        let date = date.context("the answer has no date")?;
        let shown: i64 =
            net::output(Command::new("date").args(["-d", date, "+%s"]))?.trim().parse()?;
        let right = right_time().duration_since(UNIX_EPOCH)?.as_secs().cast_signed();
        Ok(shown > right + seconds - 60)
    })
}
