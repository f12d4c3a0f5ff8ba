use mesh_log::{DamageKind, GapCause, Rule};

use super::*;

/// Stores `count` records in a run that begins at `first`.
fn run(log: &Log, first: u64, count: u64) -> Vec<Receipt> {
    log.start_run(first).unwrap();
    (0..count).map(|n| put(log, "t", first + n)).collect()
}

#[test]
fn a_run_skips_sequences_but_no_offset_and_makes_no_gap_even_after_a_kill() {
    let config = config(|config| config.segment_bytes = 1 << 20);
    let (dir, log) = start(&config);
    run(&log, 1, 3);
    let receipts = run(&log, 1000, 2);
    assert_eq!((receipts[0].sequence, receipts[0].offset), (1000, 3));

    let killed = duplicate(&dir);
    log.close().unwrap();
    for dir in [killed, dir] {
        let log = open(&dir, &config);
        assert_eq!((put(&log, "t", 0).offset, put(&log, "new", 0).offset), (5, 0));
        let (records, gaps) = replay(&log, own(&log, "t"));
        assert_eq!((sequences(&records), gaps), (vec![1, 2, 3, 1000, 1001, 1002], vec![]));
        assert_eq!(records.iter().map(|it| it.skipped).collect::<Vec<_>>(), [0, 0, 0, 996, 0, 0]);
        let by_size = own(&log, "t").limits(Limits::new(1000, 450));
        assert_eq!(log.read(&by_size).unwrap().through, 3);
        assert_eq!([(0, 1003), (2, 1000), (500, 900)].map(|(a, b)| log.count(a, b)), [7, 2, 0]);
        let missing = [3, 4, 999, 1000, 2000].map(|sequence| log.missing_from(sequence));
        assert_eq!(missing, [None, Some(4), Some(4), None, Some(1004)]);
    }
}

#[test]
fn a_loss_after_the_last_record_of_a_copy_is_a_gap_as_far_as_the_mark_goes() {
    for copied in [0, 2] {
        let config = config(|_| {});
        let (_dir, origin) = start(&config);
        run(&origin, 1, copied);
        let source = Source { epoch: origin.source().epoch ^ 1, ..origin.source() };
        let mut records = replay(&origin, own(&origin, "t")).0;
        records.iter_mut().for_each(|record| record.source = source);

        let (_dir, copy) = start(&config);
        copy.report_loss(source, 3, 9).unwrap();
        let mark = mesh_log::Mark::new(source, "", 7);
        copy.append_copies(records, Some(mark)).unwrap().wait().unwrap();
        let (records, gaps) = replay(&copy, Query::new(source, ["t".parse().unwrap()]));
        assert_eq!((records.len() as u64, gaps), (copied, vec![Gap::new(GapCause::Damage, 3, 7)]));
    }
}

#[test]
fn what_a_backup_lacks_is_a_gap_until_it_is_refilled_whether_or_not_the_log_has_gone_on() {
    for writes_first in [false, true] {
        let config = config(|_| {});
        let (dir, log) = start(&config);
        run(&log, 1, 3);
        let backup = duplicate(&dir);
        run(&log, 4, 2);
        let lost = replay(&log, own(&log, "t").after(3)).0;

        let log = open(&backup, &config);
        run(&log, 1000, writes_first.into());
        log.report_loss(log.source(), log.missing_from(5).unwrap(), 5).unwrap();
        log.close().unwrap();
        let log = open(&backup, &config);
        assert_eq!((log.missing_from(5), log.missing_from(6)), (None, Some(6)));
        assert_eq!(replay(&log, own(&log, "t")).1, [Gap::new(GapCause::Damage, 4, 5)]);
        assert_eq!(log.damage()[0].kind, DamageKind::Reported);

        assert_eq!(log.append_copies(lost, None).unwrap().wait().unwrap(), 2);
        assert!(log.clear_damage(log.damage()[0].id).unwrap());
        assert_eq!(run(&log, 2000, 1)[0].offset, 5);
        let (records, gaps) = replay(&log, own(&log, "t").until(999));
        assert_eq!((sequences(&records), gaps), (vec![1, 2, 3, 4, 5], vec![]));
    }
}

#[test]
fn a_gap_leaves_out_the_sequences_that_a_run_skipped() {
    let rules = vec![Rule::new(pattern("t")).max_age(Duration::from_micros(1))];
    let (_dir, log) = start(&config(|config| config.rules = rules));
    run(&log, 1, 3);
    run(&log, 1000, 2);
    log.retain(5000).unwrap();
    let gaps = [(1, 3), (1000, 1001)].map(|(a, b)| Gap::new(GapCause::Retention, a, b));
    assert_eq!(replay(&log, own(&log, "t")).1, gaps);
}

#[test]
fn a_clock_that_is_set_back_stamps_from_there_and_seeking_still_finds_later_records() {
    let (_dir, log) = start(&config(|_| {}));
    let early = [100, 9_000_000, 200].map(|clock| put(&log, "t", clock).timestamp);
    log.rewind_clock(250);
    let late = [0, 300, 0].map(|clock| put(&log, "t", clock).timestamp);
    assert_eq!((early, late), ([100, 9_000_000, 9_000_001], [251, 300, 301]));
    assert!(log.sequence_at(log.source(), 300).unwrap() < 5);
}
