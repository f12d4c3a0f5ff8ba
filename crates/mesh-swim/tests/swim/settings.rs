//! What is refused before a node starts.

use std::time::{Duration, Instant};

use mesh_swim::{Config, Local, Swim};

use crate::net::{TestNotary, local};

fn start(local: Local) -> Result<Swim, String> {
    Swim::new(Config::default(), local, TestNotary::new(0), 0, Instant::now())
        .map_err(|error| error.to_string())
}

#[test]
fn a_bad_setting_is_named_with_its_remedy() {
    let check = |change: fn(&mut Config), expected: &str| {
        let mut config = Config::wan();
        config.validate().unwrap();
        change(&mut config);
        let error = config.validate().unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    };
    check(|c| c.probe_interval = Duration::ZERO, "probe_interval: 0ns is out of range; use 1ms to");
    check(|c| c.sync_interval = Duration::MAX, "sync_interval");
    check(|c| c.max_members = usize::MAX, "max_members");
    check(|c| c.max_health_multiplier = 0, "max_health_multiplier");
    check(|c| c.departed_ttl = Duration::from_secs(5), "shorter than a suspicion; use at least");
}

#[test]
fn address_and_metadata_are_bounded() {
    start(local(0, 1).address("a".repeat(260)).metadata(vec![0; 4096].into())).unwrap();
    assert!(start(local(0, 1).address("a".repeat(261))).unwrap_err().contains("260"));
    assert!(start(local(0, 1).address("a\n:1".into())).unwrap_err().contains(r#""a\n:1""#));
    assert!(start(local(0, 1).metadata(vec![0; 4097].into())).unwrap_err().contains("4096"));

    let mut swim = start(local(0, 1)).unwrap();
    swim.set_metadata(Instant::now(), vec![0; 4097].into()).unwrap_err();
    swim.set_metadata(Instant::now(), Vec::new().into()).unwrap();
    assert_eq!(swim.local().incarnation(), 0, "neither call changed anything");
}
