//! Providing, finding and losing records.

use std::collections::BTreeSet;

use bytes::Bytes;
use mesh_kad::{Config, Event};

use crate::net::{Net, SECOND, Sent, config, id, kad, key};

#[test]
fn every_query_works_in_a_realm_of_one() {
    let mut net = Net::strangers(1, Config::default());
    net.ask(0, |kad, now| kad.bootstrap(now, &[id(0)]));
    assert_eq!(net.closest(0, key(0)), [id(0)]);
    assert_eq!(net.providers(0, key(0)), []);
    assert_eq!(net.provide(0, key(0), b""), [id(0)]);
    net.run_for(3600 * SECOND);
    assert_eq!(net.providers(0, key(0)), [id(0)]);
    net.with(0, |kad, now| kad.withdraw(now, key(0)));
    assert_eq!(net.providers(0, key(0)), []);
    assert!(net.log.is_empty() && net.events.is_empty());
}

#[test]
fn in_a_realm_of_two_a_search_is_incomplete_while_the_other_is_silent() {
    let mut net = Net::joined(2, Config::default());
    assert_eq!(net.provide(0, key(0), b"").len(), 2);
    net.cut.insert(0);
    for _ in 0..2 {
        let (records, complete) = net.search(1, key(0));
        assert_eq!((records.len(), complete), (1, false));
    }
    net.cut.clear();
    assert_eq!(net.providers(1, key(0)), [id(0)]);
}

#[test]
fn a_record_goes_to_the_closest_nodes_and_is_found_while_one_of_them_answers() {
    let mut net = Net::joined(50, Config::default());
    let order = net.by_distance(key(0));
    let holders: Vec<_> = order[..8].iter().copied().map(id).collect();
    assert_eq!(net.provide(order[2], key(0), b""), holders);
    assert_eq!(net.provide(order[40], key(0), b""), holders);

    net.filter = Box::new(|sent| !sent.is_store());
    net.cut.extend(&order[..7]);
    let both = Vec::from_iter(BTreeSet::from([id(order[2]), id(order[40])]));
    assert_eq!(net.providers(order[45], key(0)), both);
    net.cut.insert(order[7]);
    assert_eq!(net.search(order[45], key(0)), (vec![], false));
}

#[test]
fn the_next_node_stands_in_for_one_that_does_not_take_a_record() {
    let mut net = Net::joined(12, Config::default());
    let order = net.by_distance(key(0));
    let (deaf, full) = (order[0], order[1]);
    net.nodes[full] = kad(config(|config| config.max_stored_bytes = 0), full, 2, net.now);
    net.filter = Box::new(move |sent| !(sent.to == deaf && sent.is_store()));
    let holders: Vec<_> = order[2..10].iter().copied().map(id).collect();
    assert_eq!(net.provide(order[11], key(0), b""), holders);
}

#[test]
fn the_newest_value_wins_over_what_a_holder_or_the_cache_has() {
    let mut net = Net::joined(12, Config::default());
    let order = net.by_distance(key(0));
    net.provide(order[10], key(0), b"old");
    assert_eq!(net.search(order[11], key(0)).0[0].value(), "old");
    let stale = order[0];
    net.filter = Box::new(move |sent| !(sent.to == stale && sent.is_store()));
    net.provide(order[10], key(0), b"new");
    for n in [stale, order[11]] {
        let (records, _) = net.search(n, key(0));
        assert_eq!(records.iter().map(|record| record.value()).collect::<Vec<_>>(), ["new"]);
    }
}

#[test]
fn a_record_is_republished_quietly_and_expires_once_withdrawn_even_if_replayed() {
    let mut net = Net::joined(3, Config::default());
    net.provide(0, key(0), b"");
    net.log.clear();
    net.run_for(239 * SECOND);
    assert!(!net.log.iter().any(Sent::is_store));
    net.run_for(SECOND);
    let store = net.log.iter().find(|sent| sent.is_store()).unwrap().clone();
    assert!(net.events.is_empty());

    net.with(0, |kad, now| kad.withdraw(now, key(0)));
    net.run_for(299 * SECOND);
    assert_eq!(net.providers(1, key(0)), [id(0)]);
    net.with(store.to, |kad, now| kad.handle(now, id(0), &store.payload).unwrap());
    net.run_for(SECOND);
    assert_eq!(net.providers(1, key(0)), []);
}

#[test]
fn withdrawing_during_the_look_up_stores_nothing() {
    let mut net = Net::joined(3, Config::default());
    let query = net.with(0, |kad, now| kad.provide(now, key(0), Bytes::new()));
    net.with(0, |kad, now| kad.withdraw(now, key(0)));
    assert!(matches!(net.wait(0, query), Event::Provided { holders, .. } if holders.is_empty()));
    assert_eq!(net.providers(1, key(0)), []);
}

#[test]
fn a_dead_providers_records_go_and_no_others() {
    let mut net = Net::joined(3, Config::default());
    (0..2).for_each(|n| drop(net.provide(n, key(0), b"")));
    net.cut.insert(0);
    (1..3).for_each(|n| net.with(n, |kad, now| kad.forget(now, id(0))));
    assert_eq!(net.providers(2, key(0)), [id(1)]);
}

#[test]
fn a_record_moves_to_nodes_that_join_and_away_from_those_that_die() {
    let mut net = Net::strangers(30, config(|config| config.replication = 1));
    let order = net.by_distance(key(0));
    let provider = order[29];
    assert_eq!(net.provide(provider, key(0), b""), [id(provider)]);
    for &n in &order[..29] {
        net.ask(n, |kad, now| kad.bootstrap(now, &[id(provider)]));
    }
    net.run_for(5 * SECOND);
    assert_eq!(net.providers(order[5], key(0)), [id(provider)]);

    net.cut.insert(order[0]);
    (0..30).for_each(|n| net.with(n, |kad, now| kad.forget(now, id(order[0]))));
    net.run_for(2 * SECOND);
    assert_eq!(net.providers(order[5], key(0)), [id(provider)]);
}

#[test]
fn a_node_that_lost_its_disk_is_refused_until_it_raises_its_boot_count() {
    let mut net = Net::strangers(2, Config::default());
    for (boot, value, holders) in [(5, b"old", 2), (1, b"new", 1)] {
        net.nodes[0] = kad(Config::default(), 0, boot, net.now);
        net.with(0, |kad, now| kad.suggest(now, id(1)));
        assert_eq!(net.provide(0, key(0), value).len(), holders);
    }
    assert_eq!(net.search(1, key(0)).0[0].value(), "old");
    net.nodes[0].set_boot(6);
    net.run_for(2 * SECOND);
    assert_eq!(net.search(1, key(0)).0[0].value(), "new");
}

fn alter_value(sent: &mut Sent) {
    if let Some(at) = sent.payload.windows(5).position(|window| window == b"value") {
        sent.payload = [&sent.payload[..at], b"VALUE", &sent.payload[at + 5..]].concat().into();
    }
}

#[test]
fn an_altered_record_is_not_stored() {
    let mut net = Net::joined(2, Config::default());
    net.filter = Box::new(|sent| {
        alter_value(sent);
        true
    });
    assert_eq!(net.provide(0, key(0), b"value"), [id(0)]);
}

#[test]
fn a_record_that_one_holder_alters_or_fails_to_send_comes_from_the_next() {
    for arrives in [true, false] {
        let mut net = Net::joined(10, Config::default());
        let order = net.by_distance(key(0));
        net.provide(order[8], key(0), b"value");
        let honest = order[7];
        net.filter = Box::new(move |sent| {
            let spoilt = sent.is_fetched() && sent.from != honest;
            if spoilt {
                alter_value(sent);
            }
            arrives || !spoilt
        });
        let (records, complete) = net.search(order[9], key(0));
        assert!(complete && records.len() == 1 && records[0].value() == "value");
        assert!(net.log.iter().filter(|sent| sent.is_fetched()).count() > 1);
    }
}

#[test]
fn a_search_is_incomplete_if_a_listed_record_never_comes() {
    let mut net = Net::joined(3, config(|config| config.replication = 1));
    let order = net.by_distance(key(0));
    net.provide(order[0], key(0), b"");
    net.filter = Box::new(|sent| !sent.is_fetched());
    assert_eq!(net.search(order[2], key(0)), (vec![], false));
}

#[test]
fn many_providers_come_in_pages_each_record_once_and_from_all_holders() {
    let mut net = Net::joined(4, Config::default());
    let outsiders = 100..1300;
    for n in outsiders.clone() {
        // Every tenth is at one holder only, so the result must be a union.
        let holders = if n % 10 == 0 { vec![n % 3] } else { vec![0, 1, 2] };
        net.plant(n, key(0), &holders);
    }
    let all: BTreeSet<_> = outsiders.map(id).collect();
    assert_eq!(net.providers(3, key(0)), Vec::from_iter(all));
    let fetched = || net.log.iter().filter(|sent| sent.is_fetched());
    let bytes: usize = fetched().map(|sent| sent.payload.len()).sum();
    assert!((1200 * 650..1200 * 670).contains(&bytes), "{bytes}");
    assert_eq!(fetched().map(|sent| sent.from).collect::<BTreeSet<_>>().len(), 3);
}

#[test]
fn records_with_the_longest_values_are_split_over_replies() {
    let mut net = Net::joined(45, config(|config| config.replication = 1));
    for n in 0..45 {
        net.provide(n, key(0), &[7; 1024]);
    }
    let searcher = net.by_distance(key(0))[1];
    assert_eq!(net.providers(searcher, key(0)).len(), 45);
    assert_eq!(net.log.iter().filter(|sent| sent.is_fetched()).count(), 2);
}

#[test]
fn a_hot_key_costs_its_holders_two_lists_and_one_record_for_a_thousand_searches() {
    let mut net = Net::joined(10, Config::default());
    let order = net.by_distance(key(0));
    net.provide(order[8], key(0), b"");
    net.log.clear();
    let search = |_| net.with(order[9], |kad, now| kad.find_providers(now, key(0)));
    for query in (0..1000).map(search).collect::<Vec<_>>() {
        let event = net.wait(order[9], query);
        assert!(matches!(event, Event::Providers { records, .. } if records.len() == 1));
    }
    assert_eq!(net.log.iter().filter(|sent| sent.is_fetched()).count(), 1);
    assert_eq!(net.log.iter().filter(|sent| sent.from == order[9]).count(), 2 * 9 + 1);
}

#[test]
fn a_search_sees_a_record_that_was_stored_after_an_earlier_search_began() {
    let mut net = Net::joined(4, config(|config| config.replication = 1));
    let order = net.by_distance(key(0));
    let (searcher, slow) = (order[3], order[2]);
    net.filter = Box::new(move |sent| (sent.from, sent.to) != (searcher, slow));
    let early = net.with(searcher, |kad, now| kad.find_providers(now, key(0)));
    net.run_for(SECOND);
    net.provide(order[1], key(0), b"");
    assert!(net.events.is_empty(), "the earlier search still runs");
    assert_eq!(net.providers(searcher, key(0)), [id(order[1])]);
    assert_eq!(net.events[0].1.query(), early);
}
