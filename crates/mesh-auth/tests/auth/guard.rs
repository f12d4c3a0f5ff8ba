use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use mesh_auth::Verdict::{Allowed, Denied, NeedsFullCheck};
use mesh_auth::{AuthGuard, ChannelName, GuardName};
use proptest::prelude::*;

use crate::support::seeded;

/// Two valid names with one xxh3 hash.
const TWINS: [&str; 2] = ["jevgxalshtaxudnqivfoayrsfkaplvxk", "ouvpjuplvgxoadpynitntilmxflzhnsk"];

#[test]
fn two_names_with_one_hash_never_share_a_grant() {
    let [a, b] = TWINS.map(|name| ChannelName::new(name).unwrap().xxh3());
    assert_eq!(a, b);
    let (guard, [a, b]) = (AuthGuard::default(), TWINS.map(GuardName::new));
    assert!(guard.authorize(7, &a));
    assert_eq!([guard.check(7, &a), guard.check(7, &b)], [Allowed, NeedsFullCheck]);
    assert!(guard.authorize(7, &b));
    guard.revoke(7, &a);
    assert_eq!([guard.check(7, &a), guard.check(7, &b)], [Denied, Allowed]);
}

#[test]
fn it_grows_to_its_cap_and_the_filter_does_not_saturate() {
    let (guard, name) = (AuthGuard::default(), GuardName::new("a.b"));
    let mut granted = 0;
    for size in [1_000, 2_048, 100_000, 262_144] {
        assert!((granted..size).all(|subject| guard.authorize(subject, &name)));
        granted = size;
        assert!((0..size).all(|subject| guard.check(subject, &name) == Allowed));
        let strangers: Vec<_> =
            (size..size + 10_000).map(|subject| guard.check(subject, &name)).collect();
        assert!(!strangers.contains(&Allowed));
        assert!(strangers.iter().filter(|&&verdict| verdict == Denied).count() > 9_700);
    }
    assert!(!guard.authorize(granted, &name) && guard.authorize(0, &name));
    guard.revoke(0, &name);
    assert!(guard.authorize(granted, &name) && !guard.authorize(0, &name));
    // A rebuild forgets the revoked pair, which the filter may then let through to a full check.
    assert_ne!(guard.check(0, &name), Allowed);
    assert_eq!(guard.check(granted, &name), Allowed);
}

#[test]
fn a_reader_is_never_misled_by_a_rebuild() {
    let (guard, done) = (AuthGuard::default(), AtomicBool::new(false));
    let [kept, passing] = ["kept", &"x".repeat(200)].map(GuardName::new);
    assert!((0..100).all(|subject| guard.authorize(subject, &kept)));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for subject in 0..100_000 {
                guard.authorize(subject, &passing);
                guard.revoke(subject, &passing);
            }
            done.store(true, Relaxed);
        });
        for subject in (0..100).cycle().take_while(|_| !done.load(Relaxed)) {
            assert_ne!(guard.check(subject, &kept), Denied);
            assert_ne!(guard.check(subject + 100, &kept), Allowed);
        }
    });
    assert_eq!((guard.len(), guard.check(0, &kept)), (100, Allowed));
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn it_answers_as_a_set_of_pairs_does(steps in prop::collection::vec((0..20u8, 0..2000u64, 1..600u64, 0..7usize), 1..40)) {
        let long = "n".repeat(255);
        let names = ["a", "a\0", "12345678", "123456789", &long, TWINS[0], TWINS[1]].map(GuardName::new);
        let (guard, mut model) = (AuthGuard::default(), HashSet::new());
        for (step, first, count, name) in steps {
            for subject in first..first + count {
                match step {
                    0 => { guard.clear(); model.clear(); }
                    1..8 => { guard.revoke(subject, &names[name]); model.remove(&(subject, name)); }
                    _ => { prop_assert!(guard.authorize(subject, &names[name])); model.insert((subject, name)); }
                }
            }
            prop_assert_eq!(guard.len(), model.len());
            for subject in (first % 13..2600).step_by(13) {
                for (at, name) in names.iter().enumerate() {
                    let granted = model.contains(&(subject, at));
                    prop_assert_eq!(guard.check(subject, name) == Allowed, granted);
                }
            }
        }
    }
}
