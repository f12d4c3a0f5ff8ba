use mesh_log::{Error, inspect, verify};

use super::*;

#[test]
fn an_open_folder_is_locked_until_it_is_closed() {
    let (dir, log) = start(&config(|_| {}));
    assert!(matches!(Log::open(&dir, ME, Config::default()), Err(Error::Locked(_))));
    assert!(matches!(inspect(&dir), Err(Error::Locked(_))));
    assert!(matches!(verify(&dir, |_| {}), Err(Error::Locked(_))));
    log.close().unwrap();
    assert_eq!(open(&dir, &Config::default()).source(), log.source());
}

#[test]
fn a_new_folder_is_tiny_and_has_a_later_epoch() {
    let (dir, first) = start(&Config::default());
    assert!(contents(&dir).values().map(Vec::len).sum::<usize>() < 1024);
    let second = Log::open(dir.path().join("not/yet/there"), ME, Config::default()).unwrap();
    assert!(second.source() > first.source());
}

#[test]
fn another_nodes_folder_or_another_logs_file_is_refused_untouched() {
    let ((dir, _), (other, _)) = (start(&Config::default()), start(&Config::default()));
    let before = contents(&dir);
    let error = Log::open(&dir, PEER.origin, Config::default()).unwrap_err();
    assert!(matches!(error, Error::WrongOrigin { found: ME, .. }));
    assert_eq!(contents(&dir), before);

    fs::copy(&files(&other, ".seg")[0], &files(&dir, ".seg")[0]).unwrap();
    let before = contents(&dir);
    assert!(matches!(Log::open(&dir, ME, Config::default()), Err(Error::NotALog { .. })));
    assert_eq!(contents(&dir), before);
}

#[test]
fn a_newer_format_in_any_file_is_refused_untouched() {
    let (dir, log) = start(&config(|_| {}));
    (0..12).for_each(|_| _ = put(&log, "a", 0));
    drop(log);
    fs::remove_file(&files(&dir, ".idx")[0]).unwrap();
    for name in contents(&dir).into_keys().filter(|name| name != "lock") {
        let dir = duplicate(&dir);
        edit(&dir.path().join(&name), |bytes| {
            bytes[8] = 2;
            let end = 16 + u32::from_le_bytes(bytes[12..16].try_into().unwrap()) as usize;
            let checksum = xxhash_rust::xxh3::xxh3_64(&bytes[..end]);
            bytes[end..end + 8].copy_from_slice(&checksum.to_le_bytes());
        });
        let before = contents(&dir);
        let error = Log::open(&dir, ME, Config::default()).unwrap_err();
        assert!(matches!(error, Error::NewerFormat { found: 2, supported: 1, .. }), "{name}");
        assert!(contents(&dir) == before, "{name}");
    }
}

#[test]
fn inspect_and_verify_describe_a_folder_and_change_nothing() {
    let (dir, log) = start(&config(|_| {}));
    (0..12).for_each(|n| _ = put(&log, ["a", "b"][n % 2], 0));
    let dir = duplicate(&dir);
    let before = contents(&dir);

    let mut reports = Vec::new();
    let verified = verify(&dir, |progress| reports.push((progress.done, progress.total))).unwrap();
    for summary in [inspect(&dir).unwrap(), verified] {
        assert_eq!((summary.format, summary.source, summary.topics), (1, log.source(), 2));
        assert_eq!((summary.records, summary.bytes > 1200), (12, true));
        assert_eq!((summary.segments.len(), summary.sources), (3, log.sources()));
    }
    assert!(reports.len() == 4 && reports.is_sorted() && reports[3].0 == reports[3].1);
    assert_eq!(contents(&dir), before);

    let empty = tempdir().unwrap();
    assert!(inspect(&empty).unwrap_err().to_string().contains("holds no log"));
    assert!(contents(&empty).is_empty());
}

#[test]
fn a_setting_out_of_range_is_named() {
    let error = Log::open(tempdir().unwrap(), ME, config(|c| c.segment_bytes = 1)).unwrap_err();
    assert_eq!(error.to_string(), "invalid log setting: segment_bytes must be from 1 KiB to 1 GiB");
}
