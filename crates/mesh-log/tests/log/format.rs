use bytes::{Bytes, BytesMut};
use mesh_log::{GapCause, Mark, Rule, verify};
use mesh_wire::Headers;

use super::*;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1");

fn full() -> Record {
    let mut record = Record::new(PEER, 300, topic("a.b"), 7, 0x0102_0304, "hi");
    record.headers = Headers::new().with("k", "v").unwrap();
    (record.key, record.attributes) = (Some("key".into()), Some("at".into()));
    (record.replicas, record.idempotency) = (3, Some([0xee; 16]));
    record
}

fn golden(later_field: &[u8]) -> Bytes {
    let body: &[&[u8]] = &[
        &[2; 32],
        b"\x05\0\0\0\0\0\0\0\xac\x02\x07\x04\x03\x02\x01\0\0\0\0\x03\x03a.b",
        b"\x01\x04\x01k\x01v\x02\x03key\x03\x02at\x04\x10",
        &[0xee; 16],
        later_field,
        b"\0hi",
    ];
    let body = body.concat();
    [&(body.len() as u32).to_le_bytes()[..], &body].concat().into()
}

#[test]
fn a_records_encoding_is_fixed_and_its_payload_is_not_copied() {
    let mut out = BytesMut::new();
    full().encode(&mut out);
    assert_eq!(out, golden(b""));
    copy(1, "x").encode(&mut out);

    let mut input = out.freeze();
    let buffer = input.as_ptr_range();
    let first = Record::decode(&mut input).unwrap();
    assert!(buffer.contains(&first.payload.as_ptr()));
    assert_eq!((first, Record::decode(&mut input).unwrap()), (full(), copy(1, "x")));
    assert!(input.is_empty());
}

#[test]
fn a_later_versions_field_is_skipped_and_a_repeated_one_refused() {
    assert_eq!(Record::decode(&mut golden(b"\x09\x02..")).unwrap(), full());
    Record::decode(&mut golden(b"\x02\x01k")).unwrap_err();
}

#[test]
fn no_cut_or_changed_byte_makes_decoding_panic_or_accept_an_invalid_record() {
    let golden = golden(b"");
    for at in 0..golden.len() {
        Record::decode(&mut golden.slice(..at)).unwrap_err();
        for value in 0..=255 {
            let mut changed = golden.to_vec();
            changed[at] = value;
            if let Ok(record) = Record::decode(&mut changed.into()) {
                let mut out = BytesMut::new();
                record.encode(&mut out);
                assert_eq!(Record::decode(&mut out.freeze()).unwrap(), record);
            }
        }
    }
}

/// Leaves a killed log with a rewritten segment, a sealed one, a torn tail and one damaged record.
fn make_folder() -> TempDir {
    let rules = vec![
        Rule::new(pattern("brief")).max_age(Duration::from_micros(10)),
        Rule::new(pattern("table")).compact(Duration::from_secs(1)),
    ];
    let (dir, log) = start(&config(|c| c.rules = rules));
    for (name, key, value) in [("brief", "k", "gone"), ("table", "k", "1"), ("table", "k", "2")] {
        let mut record = NewRecord::new(topic(name), value, 100);
        record.key = Some(key.into());
        store(&log, record);
    }
    let mut once = NewRecord::new(topic("plain"), "once", 200);
    once.idempotency = Some([3; 16]);
    store(&log, once);
    log.append_copies(vec![full()], Some(Mark::new(PEER, "early", 1))).unwrap().wait().unwrap();
    log.retain(1000).unwrap();

    let harmed = store(&log, NewRecord::new(topic("harmed"), "harm me", 300));
    edit(&files(&dir, ".seg").pop().unwrap(), |bytes| {
        let at = bytes.windows(7).position(|window| window == b"harm me").unwrap();
        bytes[at] ^= 1;
    });
    assert_eq!(replay(&log, own(&log, "harmed")).1[0].first, harmed.sequence);
    (0..6).for_each(|_| _ = put(&log, "plain", 400));
    let mark = Some(Mark::new(PEER, "late", 300));
    log.append_copies(vec![copy(2, "a.c")], mark).unwrap().wait().unwrap();
    let dir = duplicate(&dir);
    edit(&files(&dir, ".seg").pop().unwrap(), |bytes| bytes.extend(b"torn"));
    dir
}

fn check_folder(dir: &TempDir) {
    let summary = verify(dir, |_| {}).unwrap();
    let names: Vec<_> = summary.segments.iter().map(|segment| &segment.file[..]).collect();
    let expected = [
        "0000000001-0000000001-2.seg",
        "0000000002-0000000002-0.seg",
        "0000000003-0000000003-0.seg",
    ];
    assert_eq!((names, summary.torn_bytes, summary.damage.len()), (expected.into(), 4, 1));

    let before = contents(dir);
    let log = open(dir, &config(|_| {}));
    assert_eq!(log.damage(), summary.damage);
    let (records, gaps) = replay(&log, own(&log, "**"));
    assert_eq!(sequences(&records), [3, 4, 6, 7, 8, 9, 10, 11]);
    assert_eq!(gaps, [Gap::new(GapCause::Retention, 1, 1), Gap::new(GapCause::Damage, 5, 5)]);
    assert_eq!(
        (records[0].offset, records[0].timestamp, &records[0].payload[..]),
        (1, 102, &b"2"[..])
    );
    assert_eq!(replay(&log, own(&log, "plain")).0.len(), 7);
    assert_eq!(replay(&log, Query::new(PEER, [pattern("a.*")])).0, [copy(2, "a.c"), full()]);
    assert_eq!(log.mark(PEER), Some(Mark::new(PEER, "late", 300)));

    let mut once = NewRecord::new(topic("plain"), "once", 500);
    once.idempotency = Some([3; 16]);
    assert_eq!(store(&log, once).sequence, 4);
    let receipt = put(&log, "brief", 0);
    assert_eq!((receipt.sequence, receipt.offset, receipt.timestamp), (12, 1, 406));

    // Writing an index again gives the same bytes.
    drop(log);
    files(dir, ".idx").iter().for_each(|path| fs::remove_file(path).unwrap());
    drop(open(dir, &config(|_| {})));
    let index = "0000000001-0000000001-2.idx";
    assert_eq!(contents(dir)[index], before[index]);
}

/// The fixture is never made anew: every later version must open these very bytes.
#[test]
fn the_folder_that_format_1_wrote_opens() {
    check_folder(&duplicate(FIXTURE));
}

#[test]
fn the_same_calls_still_write_a_folder_like_the_fixture() {
    let dir = make_folder();
    let sizes = |dir: &Path| -> Vec<_> {
        contents(dir).into_iter().map(|(name, bytes)| (name, bytes.len())).collect()
    };
    assert_eq!(sizes(dir.path()), sizes(FIXTURE.as_ref()));
    check_folder(&dir);
}
