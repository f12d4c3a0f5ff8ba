//! Bounds and settings.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use bytes::Bytes;
use mesh_kad::{Config, Event};
use mesh_wire::NodeId;

use crate::net::{Net, SECOND, config, id, kad, key};

#[test]
fn a_setting_that_cannot_work_is_named() {
    assert_eq!(Config::default().validate(), Ok(()));
    let cases = [
        ("bucket_size", config(|c| c.bucket_size = 65)),
        ("parallelism", config(|c| c.parallelism = 0)),
        ("replication", config(|c| c.replication = 21)),
        ("request_attempts", config(|c| c.request_attempts = 0)),
        ("max_queries", config(|c| c.max_queries = 0)),
        ("request_timeout", config(|c| c.request_timeout = Duration::ZERO)),
        ("ttl", config(|c| c.ttl = Duration::MAX)),
        ("republish_interval", config(|c| c.republish_interval = c.ttl)),
        ("query_timeout", config(|c| c.query_timeout = SECOND)),
    ];
    for (setting, config) in cases {
        let error = config.validate().unwrap_err().to_string();
        assert!(error.starts_with(&format!("the DHT setting {setting} must be ")), "{error}");
    }
}

#[test]
fn a_full_store_refuses_new_records_and_still_renews_its_own() {
    let cases = [
        (config(|c| c.max_records_per_key = 2), [(0, 0), (1, 0), (2, 0)]),
        (config(|c| c.max_records_per_provider = 2), [(0, 0), (0, 1), (0, 2)]),
        (config(|c| c.max_stored_bytes = 3000), [(0, 0), (1, 1), (2, 2)]),
    ];
    for (config, records) in cases {
        let mut net = Net::joined(3, config);
        let holders = [0, 1, 2, 0].map(|at| net.provide(records[at].0, key(records[at].1), b""));
        assert_eq!(holders.map(|holders| holders.len()), [3, 3, 0, 3]);

        // The refused record gets in by itself once there is room.
        net.with(0, |kad, now| kad.withdraw(now, key(0)));
        net.run_for(600 * SECOND);
        assert!(net.providers(1, key(records[2].1)).contains(&id(records[2].0)));
    }
}

#[test]
fn a_search_returns_no_more_than_the_limit_and_says_so() {
    let mut net = Net::joined(3, config(|config| config.max_records_per_key = 4));
    (10..18).for_each(|n| net.plant(n, key(0), &[n % 2]));
    let (records, complete) = net.search(2, key(0));
    assert_eq!((records.len(), complete), (4, false));
}

#[test]
fn too_long_a_value_or_too_many_keys_change_nothing() {
    let mut net = Net::strangers(1, config(|config| config.max_provided_keys = 1));
    assert_eq!(net.provide(0, key(0), &[1; 1024]), [id(0)]);
    assert_eq!(net.provide(0, key(0), &[2; 1025]), []);
    assert_eq!(net.provide(0, key(1), b""), []);
    net.run_for(600 * SECOND);
    assert_eq!(net.search(0, key(0)).0[0].value()[..], [1; 1024]);
    assert_eq!(net.providers(0, key(1)), []);
}

#[test]
fn queries_beyond_the_limit_wait_or_fail_and_each_ends_once() {
    let mut net = Net::joined(2, config(|c| (c.max_queries, c.max_waiting_queries) = (2, 10)));
    let start = |n| {
        net.with(0, |kad, now| match n % 4 {
            0 => kad.find_closest(now, key(n)),
            1 => kad.find_providers(now, key(0)),
            2 => kad.provide(now, key(n), Bytes::new()),
            _ => kad.bootstrap(now, &[]),
        })
    };
    let queries: Vec<_> = (0..20).map(start).collect();
    assert_eq!(net.events.iter().map(|(_, e)| e.query()).collect::<Vec<_>>(), queries[12..]);
    net.run_for(5 * SECOND);
    assert_eq!(net.log.iter().take_while(|sent| sent.from == 0).count(), 2);
    let ended: BTreeSet<_> = net.events.iter().map(|(_, event)| event.query()).collect();
    assert_eq!((net.events.len(), Vec::from_iter(ended)), (20, queries));
    assert_eq!(net.providers(1, key(18)), [id(0)], "a refused record is stored later");
}

#[test]
fn a_look_up_that_is_referred_on_for_ever_ends_at_its_deadline() {
    let start = Instant::now();
    let mut node = kad(Config::default(), 0, 1, start);
    node.suggest(start, id(1));
    let query = node.find_closest(start, NodeId::from_bytes([0; 32]).into());
    for tick in 1..=60u8 {
        assert_eq!(node.poll_event(), None);
        let now = start + SECOND / 2 * tick.into();
        let mut closer = [0; 32];
        closer[31] = 255 - tick;
        for request in std::iter::from_fn(|| node.poll_transmit()).collect::<Vec<_>>() {
            let reply = [&[1], &request.payload[1..9], &[1, 32], &closer].concat();
            node.handle(now, request.to, &reply).unwrap();
        }
        node.handle_timeout(now);
    }
    assert!(matches!(node.poll_event(), Some(Event::Closest { query: q, .. }) if q == query));
}
