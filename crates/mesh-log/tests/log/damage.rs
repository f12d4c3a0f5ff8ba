use mesh_log::{DamageKind, GapCause, Mark, verify};

use super::*;

fn damaged(first: u64, last: u64) -> Gap {
    Gap::new(GapCause::Damage, first, last)
}

fn say(log: &Log, name: &str, payload: &str) -> Receipt {
    store(log, NewRecord::new(topic(name), payload.to_owned(), 0))
}

/// Flips a bit in `text`, and returns the file's name and the position.
fn hit(dir: &TempDir, text: &str) -> (String, u64) {
    let found = contents(dir).into_iter().find_map(|(name, bytes)| {
        Some((name, bytes.windows(text.len()).position(|window| window == text.as_bytes())?))
    });
    let (name, at) = found.unwrap();
    edit(&dir.path().join(&name), |bytes| bytes[at] ^= 1);
    (name, at as u64)
}

fn losses(log: &Log) -> Vec<(Source, u64, u64)> {
    let losses = log.damage().into_iter().flat_map(|damage| damage.losses);
    losses.map(|loss| (loss.source, loss.first, loss.last)).collect()
}

#[test]
fn a_flipped_bit_anywhere_is_reported_and_costs_no_record_silently() {
    let config = config(|_| {});
    let (dir, log) = start(&config);
    for n in 1..=4 {
        put(&log, "a", 0);
        let mark = Some(Mark::new(PEER, "", n));
        log.append_copies(vec![copy(n, "b")], mark).unwrap().wait().unwrap();
    }
    let queries = [own(&log, "**"), Query::new(PEER, [pattern("**")])];
    let all = queries.clone().map(|query| replay(&log, query).0);
    drop(log);

    for (name, bytes) in contents(&dir) {
        let stride = if name.ends_with(".seg") { 13 } else { 101 };
        for at in (0..bytes.len()).rev().step_by(stride) {
            let dir = duplicate(&dir);
            edit(&dir.path().join(&name), |bytes| bytes[at] ^= 1 << (at % 8));
            let found = verify(&dir, |_| {}).unwrap().damage;
            let place = found[0].position..found[0].position + found[0].len;
            assert!(found.len() == 1 && found[0].file == name, "{name} at {at}: {found:?}");
            assert!(place.contains(&(at as u64)), "{name} at {at}: {found:?}");

            let (log, mut lost) = (open(&dir, &config), 0);
            for (query, all) in queries.iter().zip(&all) {
                let (records, gaps) = replay(&log, query.clone());
                let missing = all.iter().filter(|record| !records.contains(record));
                let expected: Vec<_> = missing.map(|r| damaged(r.sequence, r.sequence)).collect();
                assert_eq!(gaps, expected, "{name} at {at}");
                lost += all.len() - records.len();
            }
            let receipt = put(&log, "a", 0);
            assert!(lost <= 1 && receipt.sequence == 5 && receipt.offset == 4, "{name} at {at}");
        }
    }
}

#[test]
fn damage_in_the_last_commit_before_a_kill_is_not_taken_for_a_torn_tail() {
    let config = config(|_| {});
    let (dir, log) = start(&config);
    say(&log, "a", "first");
    say(&log, "b", "last");
    let dir = duplicate(&dir);
    let (name, _) = hit(&dir, "last");
    let before = contents(&dir).remove(&name);

    let log = open(&dir, &config);
    assert_eq!(contents(&dir).remove(&name), before);
    assert_eq!(losses(&log), [(log.source(), 2, 2)]);
    // Nothing says which topic the lost record had, so every topic skips the offsets it could use.
    let (a, b) = (say(&log, "a", ""), say(&log, "b", ""));
    assert_eq!((a.sequence, a.offset, b.offset), (3, 2, 2));
    assert_eq!(say(&log, "b", "").offset, 3);
}

#[test]
fn a_torn_tail_is_cut_even_where_its_later_part_is_intact() {
    let config = config(|_| {});
    let (dir, log) = start(&config);
    say(&log, "a", "acknowledged");
    let batch = ["hole", "intact"].map(|payload| NewRecord::new(topic("a"), payload, 0));
    log.append_batch(batch.into()).unwrap().wait().unwrap();
    let dir = duplicate(&dir);
    let (name, _) = hit(&dir, "hole");
    // The frame that says that the sync returned was never written.
    edit(&dir.path().join(name), |bytes| {
        bytes.truncate(bytes.windows(6).position(|window| window == b"intact").unwrap() + 6);
    });

    let summary = verify(&dir, |_| {}).unwrap();
    assert!(summary.torn_bytes > 0 && summary.damage.is_empty());
    let log = open(&dir, &config);
    assert_eq!((log.damage(), say(&log, "a", "next").sequence), (vec![], 2));
    assert_eq!(sequences(&replay(&log, own(&log, "a")).0), [1, 2]);
}

#[test]
fn a_payload_that_holds_real_frames_is_not_mistaken_for_them() {
    let config = config(|c| c.segment_bytes = 1 << 20);
    let (dir, log) = start(&config);
    say(&log, "a", "first");
    let mut payload = b"bait".to_vec();
    payload.extend(fs::read(&files(&dir, ".seg")[0]).unwrap());
    store(&log, NewRecord::new(topic("a"), payload, 0));
    say(&log, "a", "third");
    drop(log);
    hit(&dir, "bait");

    let log = open(&dir, &config);
    let (records, gaps) = replay(&log, own(&log, "**"));
    assert_eq!((sequences(&records), gaps), (vec![1, 3], vec![damaged(2, 2)]));
    assert_eq!(log.damage().len(), 1);
}

#[test]
fn damage_found_by_a_read_is_kept_on_the_list_until_it_is_refilled_and_cleared() {
    for fillers in [0, 10] {
        let config = config(|_| {});
        let (dir, log) = start(&config);
        say(&log, "a", "precious");
        say(&log, "b", "bystander");
        (0..fillers).for_each(|_| _ = put(&log, "c", 0));
        let (all, _) = replay(&log, own(&log, "**"));
        let (name, at) = hit(&dir, "precious");

        assert_eq!(replay(&log, own(&log, "a")), (vec![], vec![damaged(1, 1)]));
        assert_eq!(replay(&log, own(&log, "b")).1, []);
        drop(log);
        let log = open(&dir, &config);
        let [damage] = &log.damage()[..] else { panic!("{:?}", log.damage()) };
        assert!(
            damage.file == name && (damage.position..damage.position + damage.len).contains(&at)
        );
        assert!(damage.to_string().contains("at byte 120, for 38 bytes; sequences 1 to 1 of 0101"));

        assert_eq!(log.append_copies(all.clone(), None).unwrap().wait().unwrap(), 1);
        assert!(log.clear_damage(damage.id).unwrap() && !log.clear_damage(damage.id).unwrap());
        drop(log);
        let log = open(&dir, &config);
        assert_eq!((replay(&log, own(&log, "**")), log.damage()), ((all.clone(), vec![]), vec![]));

        log.retain(0).unwrap();
        assert!(!dir.path().join(name).exists());
        assert_eq!(replay(&log, own(&log, "**")), (all, vec![]));
        assert_eq!(say(&log, "a", "").offset, 1);
    }
}

/// Thirty records of one topic in several segments, closed.
fn closed(config: &Config) -> (TempDir, Source) {
    let (dir, log) = start(config);
    (0..30).for_each(|_| _ = put(&log, "a", 0));
    (dir, log.source())
}

#[test]
fn a_missing_truncated_or_zeroed_segment_shows_as_a_gap_and_no_number_is_reused() {
    let config = config(|_| {});
    let (dir, _) = closed(&config);
    let harms: [fn(&Path); 4] = [
        |path| fs::remove_file(path).unwrap(),
        |path| edit(path, |bytes| bytes.truncate(400)),
        |path| edit(path, Vec::clear),
        |path| edit(path, |bytes| bytes[300..].fill(0)),
    ];
    for (harm, place) in harms.into_iter().flat_map(|harm| [0, 2, 5].map(|place| (harm, place))) {
        let dir = duplicate(&dir);
        let segments = files(&dir, ".seg");
        assert_eq!(segments.len(), 6);
        harm(&segments[place]);
        for round in 0..2 {
            let log = open(&dir, &config);
            let (records, gaps) = replay(&log, own(&log, "a").until(30));
            assert!((25..30).contains(&records.len()));
            for sequence in 1..=30 {
                let told = gaps.iter().any(|gap| (gap.first..=gap.last).contains(&sequence));
                assert_ne!(told, sequences(&records).contains(&sequence), "{sequence}: {gaps:?}");
            }
            let receipt = put(&log, "a", 0);
            assert!(receipt.sequence > 30 + round && receipt.offset >= 30 + round);
        }
    }
}

#[test]
fn losing_the_newest_segment_after_a_kill_reuses_no_number() {
    let config = config(|_| {});
    let (dir, log) = start(&config);
    (0..8).for_each(|_| _ = put(&log, "a", 0));
    let dir = duplicate(&dir);
    fs::remove_file(files(&dir, ".seg").pop().unwrap()).unwrap();
    let log = open(&dir, &config);
    assert_eq!(log.damage()[0].kind, DamageKind::Missing);
    let receipt = put(&log, "a", 0);
    assert!(receipt.sequence > 8 && receipt.offset >= 8);
    assert_eq!(losses(&log), [(log.source(), 6, receipt.sequence - 1)]);
}

#[test]
fn indexes_and_state_files_are_rebuilt_from_the_segments() {
    let config = config(|_| {});
    let (dir, source) = closed(&config);
    let before = contents(&dir);
    let indexes = files(&dir, ".idx");
    fs::remove_file(&indexes[0]).unwrap();
    edit(&indexes[1], |bytes| bytes[20] ^= 1);
    edit(&indexes[2], |bytes| *bytes.last_mut().unwrap() ^= 1);
    let stateless = duplicate(&dir);
    ["state.a", "state.b"]
        .map(|name| fs::remove_file(stateless.path().join(name)))
        .into_iter()
        .for_each(Result::unwrap);

    for dir in [dir, stateless] {
        let log = open(&dir, &config);
        let (records, gaps) = replay(&log, own(&log, "a"));
        assert_eq!((log.source(), records.len(), gaps, log.damage()), (source, 30, vec![], vec![]));
        assert_eq!(put(&log, "a", 0).offset, 30);
        drop(log);
        let after = contents(&dir);
        assert!(
            before.iter().all(|(name, bytes)| !name.ends_with(".idx") || after[name] == *bytes)
        );
    }
}
