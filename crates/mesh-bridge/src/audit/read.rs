//! Reads and checks a trail, which may be in use.

use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use mesh_rt::fs::{Access, File};

use super::format::{VERSION, chain_hash, file_numbers, file_path, parse};
use crate::Error;

/// What [`verify`] found in a trail whose chain is intact.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Verified {
    /// How many files the trail has.
    pub files: usize,
    /// The number of the first line. Earlier ones were rotated away.
    pub first: u64,
    /// The number of the last line.
    pub last: u64,
    /// The hash of the last line. Keep it elsewhere, to prove later that nothing up to there has
    /// changed.
    pub head: String,
    /// The length of an unfinished last line. What that line describes has not crossed.
    pub torn_bytes: usize,
}

fn numbers_in(dir: &Path) -> Result<Vec<u64>, Error> {
    let numbers = file_numbers(dir).map_err(Error::io(dir))?;
    if numbers.is_empty() {
        return Err(Error::Invalid(format!(
            "there is no audit trail in {dir:?}; give a gateway's data_dir"
        )));
    }
    Ok(numbers)
}

/// Checks every line of the trail in `dir`. If `expected` is given, one line must have that hash.
///
/// Before each file, `progress` is called with the number of files done and the number in all.
pub fn verify(
    dir: &Path,
    expected: Option<&str>,
    mut progress: impl FnMut(usize, usize),
) -> Result<Verified, Error> {
    let numbers = numbers_in(dir)?;
    let mut expected = expected
        .map(|hex| blake3::Hash::from_hex(hex.trim()))
        .transpose()
        .map_err(|_| Error::Invalid("the expected hash must be 64 hex digits".into()))?;
    let mut verified =
        Verified { files: numbers.len(), first: 0, last: 0, head: String::new(), torn_bytes: 0 };
    let (mut tip, mut oldest, mut line) = (None::<blake3::Hash>, 0, Vec::new());
    for (index, &number) in numbers.iter().enumerate() {
        progress(index, numbers.len());
        let path = file_path(dir, number);
        let mut file = BufReader::new(File::open(&path, Access::Read).map_err(Error::io(&path))?);
        for line_number in 1u64.. {
            let broken = |problem: &str| {
                Error::Invalid(format!("{}, line {line_number}: {problem}", path.display()))
            };
            line.clear();
            file.read_until(b'\n', &mut line).map_err(Error::io(&path))?;
            let Some(text) = line.strip_suffix(b"\n") else {
                if line_number == 1 || !line.is_empty() && index + 1 < numbers.len() {
                    return Err(broken("the file has been cut off here"));
                }
                verified.torn_bytes = line.len();
                break;
            };
            let (head, body, hash) = parse(text).ok_or_else(|| {
                broken("this is not a line of an audit trail; it has been changed")
            })?;
            if head.v > VERSION {
                return Err(broken(
                    "this line is from a newer release; check it with that release",
                ));
            }
            if line_number == 1 {
                let previous = head.previous.and_then(|hex| blake3::Hash::from_hex(hex).ok());
                let previous =
                    previous.ok_or_else(|| broken("the start of the file has been removed"))?;
                if tip.is_some_and(|tip| tip != previous) {
                    return Err(broken(
                        "this file does not go on from the one before; lines or files between them have been removed",
                    ));
                }
                if tip.replace(previous).is_none() {
                    verified.first = head.n;
                }
                oldest = head.oldest.unwrap_or(0);
            }
            if tip.map(|tip| chain_hash(&tip, body)) != Some(hash) {
                return Err(broken(
                    "the hash does not match; this line has been changed, or lines before it removed or moved",
                ));
            }
            (tip, verified.last) = (Some(hash), head.n);
            expected.take_if(|expected| *expected == hash);
        }
    }
    if oldest < numbers[0] {
        return Err(Error::Invalid(format!(
            "{} is missing, and was not rotated away; restore it",
            file_path(dir, oldest).display()
        )));
    }
    if expected.is_some() {
        return Err(Error::Invalid("no line has the expected hash; the trail has been cut short or rewritten, or that line was rotated away".into()));
    }
    verified.head = tip.map(|tip| tip.to_string()).unwrap_or_default();
    Ok(verified)
}

/// The oldest file that is kept, according to the first line of the file `number`.
pub(super) fn oldest_claimed(dir: &Path, number: u64) -> Option<u64> {
    let first = BufReader::new(File::open(&file_path(dir, number), Access::Read).ok()?.take(4096))
        .split(b'\n')
        .next()?
        .ok()?;
    parse(&first)?.0.oldest
}

/// Up to `count` whole lines from the end of a file, and where the last of them ends.
pub(super) fn last_lines(file: &mut File, count: usize) -> io::Result<(Vec<Vec<u8>>, u64)> {
    lines_before(file, file.size()?, count)
}

/// The same, for the first `len` bytes of the file.
pub(super) fn lines_before(
    file: &mut File,
    len: u64,
    count: usize,
) -> io::Result<(Vec<Vec<u8>>, u64)> {
    let mut reach = 64 << 10;
    loop {
        let (start, mut bytes) = (len.saturating_sub(reach), Vec::new());
        file.seek(SeekFrom::Start(start))?;
        file.take(len - start).read_to_end(&mut bytes)?;
        let mut pieces: Vec<_> = bytes.split(|byte| *byte == b'\n').collect();
        let torn = pieces.pop().map_or(0, <[u8]>::len);
        if start == 0 || pieces.len() > count {
            let lines =
                pieces[pieces.len().saturating_sub(count)..].iter().map(|line| line.to_vec());
            return Ok((lines.collect(), start + (bytes.len() - torn) as u64));
        }
        reach *= 4;
    }
}

/// Follows a trail as lines are added to it, from one file to the next.
#[derive(Debug)]
pub struct Tail {
    dir: PathBuf,
    number: u64,
    position: u64,
}

impl Tail {
    /// Returns the last `count` lines of the trail in `dir`, and a tail that reads those after
    /// them.
    pub fn open(dir: &Path, count: usize) -> Result<(Vec<String>, Self), Error> {
        let (mut lines, mut tail) = (Vec::new(), Self { dir: dir.into(), number: 0, position: 0 });
        for (index, number) in numbers_in(dir)?.into_iter().rev().enumerate() {
            let path = file_path(dir, number);
            let read = File::open(&path, Access::Read)
                .and_then(|mut file| last_lines(&mut file, count - lines.len()));
            let (earlier, end) = read.map_err(Error::io(&path))?;
            if index == 0 {
                (tail.number, tail.position) = (number, end);
            }
            lines
                .splice(..0, earlier.iter().map(|line| String::from_utf8_lossy(line).into_owned()));
            if lines.len() == count {
                break;
            }
        }
        Ok((lines, tail))
    }

    /// Reads up to 10,000 more lines. The result is empty if there are none yet.
    pub fn read(&mut self) -> Result<Vec<String>, Error> {
        loop {
            // The files are listed before this one is read. If there was a later file by then, this
            // one is complete.
            let next = numbers_in(&self.dir)?.into_iter().find(|number| *number > self.number);
            let path = file_path(&self.dir, self.number);
            let lines = match self.read_file(&path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
                other => other.map_err(Error::io(&path))?,
            };
            match next {
                Some(next) if lines.is_empty() => (self.number, self.position) = (next, 0),
                _ => return Ok(lines),
            }
        }
    }

    fn read_file(&mut self, path: &Path) -> io::Result<Vec<String>> {
        let (mut file, mut lines, mut line) =
            (BufReader::new(File::open(path, Access::Read)?), Vec::new(), Vec::new());
        file.seek(SeekFrom::Start(self.position))?;
        while lines.len() < 10_000
            && file.read_until(b'\n', &mut line)? > 0
            && line.ends_with(b"\n")
        {
            self.position += line.len() as u64;
            lines.push(String::from_utf8_lossy(line.trim_ascii_end()).into_owned());
            line.clear();
        }
        Ok(lines)
    }
}
