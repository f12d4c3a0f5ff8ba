//! Finds what a power cut has left of the trail's last commit.
//!
//! A disk can keep any of the sectors of a write that was not synced. So the damage need not be at the
//! file's end: whole lines can follow a broken one. Nothing in such a commit has crossed.

use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use mesh_rt::fs::{Access, File};

use super::format::{chain_hash, parse};
use super::read::last_lines;

/// Returns the length of `file` without the broken part of its last commit.
///
/// All lines of a commit have the same time. A broken line that several commits follow was once synced, so
/// it is damage, and stays for `verify` to report.
pub(super) fn sound_length(file: &mut File) -> io::Result<u64> {
    let mut count = 16;
    let (lines, end) = loop {
        let (lines, end) = last_lines(file, count)?;
        if lines.len() < count || commits(&lines) > 2 {
            break (lines, end);
        }
        count *= 4;
    };
    // The first line that can be read is taken on trust, and each later one must go on from it.
    let mut tip = None;
    let is_broken = |line: &Vec<u8>| match (parse(line), tip) {
        (None, tip) => tip.is_some(),
        (Some((_, body, hash)), before) => {
            tip = Some(hash);
            before.is_some_and(|before| chain_hash(&before, body) != hash)
        }
    };
    let broken = &lines[lines.iter().position(is_broken).unwrap_or(lines.len())..];
    // A lost sector leaves bytes that no writer would write. A line that is well formed has been edited.
    let is_text =
        |line: &[u8]| str::from_utf8(line).is_ok_and(|it| !it.contains(|c: char| c < ' '));
    if broken.first().is_some_and(|line| is_text(line) && parse(line).is_some()) {
        return Ok(end);
    }
    let cut: usize = broken.iter().map(|line| line.len() + 1).sum();
    Ok(if commits(broken.get(1..).unwrap_or_default()) > 1 { end } else { end - cut as u64 })
}

/// Adds the end of `file`, from the byte `start`, to the file at `path` if it has a whole line. Damage to the last
/// commit looks the same as a power cut, and what those lines describe may then have crossed.
pub(super) fn keep_if_it_has_lines(file: &mut File, start: u64, path: &Path) -> io::Result<()> {
    let mut end = Vec::new();
    file.seek(SeekFrom::Start(start))?;
    if file.read_to_end(&mut end).map(|_| !end.contains(&b'\n'))? {
        return Ok(());
    }
    let copy = match File::open(path, Access::Write) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            File::open(path, Access::CreatePrivate)
        }
        other => other,
    }?;
    copy.write_all_at(&end, copy.size()?)?;
    copy.sync()?;
    path.parent().map_or(Ok(()), mesh_rt::sync_folder)
}

/// How many commits the readable ones among `lines` belong to.
fn commits(lines: &[Vec<u8>]) -> usize {
    let mut times: Vec<_> = lines.iter().filter_map(|line| Some(parse(line)?.0.time)).collect();
    times.sort();
    times.dedup();
    times.len()
}
