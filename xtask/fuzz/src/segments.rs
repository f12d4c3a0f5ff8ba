//! Damages a closed log's files. It then invents no record, and loses none without a gap.
//!
//! With the first byte's top bit set, the segments' checksums are made to fit again, to reach the
//! decoders behind them. What is then read may be anything, but reading must end, in order.
#![no_main]

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use mesh_log::{Config, Gap, Log, Mark, NewRecord, Query, Record, Source};
use mesh_wire::{NodeId, Pattern};
use xxhash_rust::xxh3::xxh3_64_with_seed;

const ME: NodeId = NodeId::from_bytes([1; 32]);
const PEER: Source = Source { origin: NodeId::from_bytes([2; 32]), epoch: 5 };

struct Sound {
    files: Vec<(String, Vec<u8>)>,
    records: [Vec<Record>; 2],
}

static SOUND: LazyLock<Sound> = LazyLock::new(|| {
    let dir = tempfile::tempdir().unwrap();
    let log = open(dir.path()).unwrap();
    for n in 1..=8 {
        let mut record = NewRecord::new(format!("t.{}", n % 3).parse().unwrap(), vec![7; 30], n);
        record.key = (n % 2 == 0).then(|| "key".into());
        record.idempotency = (n % 3 == 0).then_some([n as u8; 16]);
        record.headers.insert("h", "v").unwrap();
        log.append(record).unwrap().wait().unwrap();
        let copy = Record::new(PEER, n, "c".parse().unwrap(), n - 1, n, "copy");
        log.append_copies(vec![copy], Some(Mark::new(PEER, "", n))).unwrap().wait().unwrap();
    }
    let records = [log.source(), PEER].map(|source| read(&log, source).unwrap().0);
    log.close().unwrap();
    let files = fs::read_dir(&dir).unwrap().map(Result::unwrap);
    let mut files: Vec<_> = files
        .map(|file| (file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap()))
        .filter(|(name, _)| name != "lock")
        .collect();
    files.sort();
    Sound { files, records }
});

fn open(dir: &Path) -> Result<Log, mesh_log::Error> {
    let mut config = Config::default();
    (config.segment_bytes, config.retention_interval) = (1024, None);
    Log::open(dir, ME, config)
}

fn read(log: &Log, source: Source) -> Result<(Vec<Record>, Vec<Gap>), mesh_log::Error> {
    let mut query = Query::new(source, [Pattern::new("**").unwrap()]);
    let (mut records, mut gaps) = (Vec::new(), Vec::new());
    loop {
        let page = log.read(&query)?;
        gaps.extend(page.gaps);
        if page.records.is_empty() {
            assert!(records.is_sorted_by(|a: &Record, b| a.sequence < b.sequence));
            return Ok((records, gaps));
        }
        assert!(page.through > query.after);
        query.after = page.through;
        records.extend(page.records);
    }
}

/// As docs/log-format.md says.
fn mend_checksums(segment: &mut [u8]) -> Option<()> {
    let secret = u64::from_le_bytes(*segment.get(56..)?.first_chunk()?);
    let (salt, mut at) = (xxh3_64_with_seed(segment.get(64..88)?, secret), 120);
    loop {
        let (head, rest) = segment.get_mut(at..)?.split_at_mut_checked(16)?;
        let body = rest.get(..u32::from_le_bytes(*head.first_chunk()?) as usize)?;
        let seed = xxh3_64_with_seed(&[&(at as u64).to_le_bytes(), &head[..5]].concat(), salt);
        head[5..8].copy_from_slice(&seed.to_le_bytes()[..3]);
        head[8..].copy_from_slice(&xxh3_64_with_seed(body, seed).to_le_bytes());
        at += 16 + body.len();
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&mode, edits)) = input.split_first() else { return };
    let (forged, mut files) = (mode >= 128, SOUND.files.clone());
    for &[file, how, low, high, value] in edits.as_chunks().0.iter().take(12) {
        let count = files.len();
        let bytes = &mut files[usize::from(file) % count].1;
        let Some(at) = usize::from(u16::from_le_bytes([low, high])).checked_rem(bytes.len()) else {
            continue;
        };
        let run = at..bytes.len().min(at + usize::from(value));
        match how % 16 {
            0 => bytes.truncate(at),
            1 => bytes[run].fill(0),
            2 => bytes[run].fill(255),
            3 => bytes.extend_from_within(run),
            4 => drop(bytes.drain(run)),
            5 => bytes.clear(),
            _ => bytes[at] ^= value,
        }
    }
    let dir = tempfile::tempdir().unwrap();
    for (name, bytes) in files.iter_mut().filter(|(_, bytes)| mode % 2 == 0 || !bytes.is_empty()) {
        if forged && name.ends_with(".seg") {
            mend_checksums(bytes);
        }
        fs::write(dir.path().join(name), bytes).unwrap();
    }
    // Without its state files a log cannot know that it once was longer.
    let knows = !forged && files.ends_with(&SOUND.files[files.len() - 2..]);

    let verified = mesh_log::verify(&dir, |_| {});
    let log = match open(dir.path()) {
        Ok(log) => log,
        Err(error) => return assert!(!knows, "{error}"),
    };
    for sound in &SOUND.records {
        let (records, gaps) = match read(&log, sound[0].source) {
            Ok(found) => found,
            Err(error) => return assert!(forged, "{error}"),
        };
        assert!(forged || records.iter().all(|record| sound.contains(record)));
        for lost in sound.iter().filter(|record| knows && !records.contains(record)) {
            let told = gaps.iter().any(|gap| (gap.first..=gap.last).contains(&lost.sequence));
            assert!(told, "{lost:?} is in none of {gaps:?}");
            assert!(!verified.as_ref().unwrap().damage.is_empty());
        }
    }
    let next = log.append(NewRecord::new("t.0".parse().unwrap(), "next", 0)).unwrap().wait();
    if knows {
        let next = next.unwrap();
        assert!(next.sequence > 8 && next.offset >= 2, "{next:?} reuses a number");
    }
});
