//! Tenants, rules and quotas, between honest nodes and against one that has rules of its own.

use std::time::SystemTime;

use mesh_node::Error;
use mesh_node::auth::{Grant, Principal, Rules};
use mesh_node::identity::Request;
use serde_json::{Value, json};

use super::*;

fn rules(value: Value) -> Rules {
    serde_json::from_value(value).unwrap()
}

fn code<T: std::fmt::Debug>(outcome: Result<T, Error>) -> &'static str {
    match outcome.unwrap_err() {
        Error::Denied(denied) => denied.code(),
        Error::Quota(quota) => quota.quota(),
        other => panic!("{other}"),
    }
}

fn client(node: &PubSub, id: &str, tenant: Option<&str>) -> PubSub {
    let grant = tenant
        .into_iter()
        .fold(Grant::new(id).unwrap().admin(), |grant, id| grant.tenant(id.parse().unwrap()));
    node.as_client(Principal::new(
        node.realm().clone(),
        grant,
        SystemTime::now() + Duration::from_secs(3600),
    ))
}

impl Farm {
    /// A name such as `a@t1` is a tenant's node, and `a:audit` has that role.
    fn certified(&self, who: &str, seed: Option<&Node>, rules: &Rules) -> NodeBuilder {
        let name = who.split(['@', ':']).next().unwrap();
        let request = Request::new(name.parse().unwrap());
        let request = who
            .split('@')
            .skip(1)
            .fold(request, |request, tenant| request.tenant(tenant.parse().unwrap()));
        let identity = self.realm.issue(who.split(':').skip(1).fold(request, Request::role));
        let builder = self
            .realm
            .builder_of(identity)
            .data_dir(self.dir(name))
            .configure(|realm| realm.rules = rules.clone());
        seed.into_iter().fold(builder, |builder, seed| builder.seed(seed.local_address()))
    }

    async fn ruled<const N: usize>(&self, names: [&str; N], rules: &Rules) -> [Node; N] {
        let mut nodes = Vec::new();
        for who in names {
            nodes.push(start(self.certified(who, nodes.first(), rules)).await);
        }
        until(|| nodes.iter().all(|node| alive(node) == N)).await;
        nodes.try_into().unwrap()
    }
}

/// Answers each call with `name`, until the node stops.
async fn provide(node: &PubSub, pattern: &str, name: &'static str) {
    let mut calls = node.serve(pattern).await.unwrap();
    tokio::spawn(async move {
        while let Some(call) = calls.recv().await {
            call.reply(name);
        }
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tenants_nodes_and_clients_use_only_its_prefix() {
    for mode in BOTH_MODES {
        let rules = rules(json!({ "tenants": [{ "id": "t1", "topic_prefix": "eu.c-45" }] }));
        let farm = Farm::new(mode);
        let [platform, a, b] = farm.ruled(["platform", "a@t1", "b@t1"], &rules).await;
        let _other = subscribe(&platform, "eu.c-456.x").await;
        let mut events = subscribe(&b, "**").await;
        provide(&platform, "**", "platform").await;
        let attached =
            [PubSub::clone(&a), client(&a, "root", None), client(&platform, "c", Some("t1"))];
        for (number, handle) in (0..).zip(&attached) {
            assert_eq!(code(handle.publish("eu.c-456.x", "").await), "tenant_violation");
            assert_eq!(code(handle.publish_message(numbered("t1.x", 0)).await), "tenant_violation");
            assert_eq!(code(handle.subscribe("eu.c-456.*").await), "tenant_violation");
            assert_eq!(code(handle.history("eu.c-456.*").await), "tenant_violation");
            assert_eq!(code(handle.call("eu.c-456.p", "").await), "tenant_violation");
            assert_eq!(code(handle.serve("eu.c-456.p").await), "tenant_violation");
            platform.publish("eu.c-456.x", "99").await.unwrap();
            store(&platform, "eu.c-456.x", 99..100).await;
            store(handle, "eu.c-45.x", number..number + 1).await;
            expect_numbers(&mut events, number..number + 1).await;
            assert_eq!(handle.call("eu.c-45.p", "").await.unwrap(), "platform");
        }
        assert_eq!(code(client(&a, "c", Some("t2")).publish("t2.x", "").await), "tenant_violation");
        assert_eq!(replay(&b, "**").await, all(0..3));
        // The other tenant's node's pattern, and not the platform's.
        assert_eq!((a.stats().remote_patterns, b.stats().received), (1, 0));
        a.publish("eu.c-45.x", "3").await.unwrap();
        expect_numbers(&mut events, 3..4).await;
        platform.shutdown().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tenants_node_that_ignores_the_rules_is_neither_sent_nor_believed() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [platform, victim, rogue] =
        farm.ruled(["platform", "victim@t2", "rogue@t1"], &Rules::default()).await;
    rogue.set_rules(rules(json!({ "tenants": [{ "id": "t1", "topic_prefix": "t2" }, { "id": "t2", "topic_prefix": "x" }] })));

    let _spying =
        (subscribe(&rogue, "**").await, rogue.subscribe("t2.jobs").group("g").await.unwrap());
    let (mut jobs, mut seen) = (
        victim.subscribe("t2.jobs").group("g").await.unwrap(),
        subscribe(&platform, "*.forged").await,
    );
    provide(&rogue, "t2.p", "rogue").await;
    provide(&victim, "t2.p", "victim").await;
    provide(&platform, "*.q", "platform").await;
    publish_numbers(&platform, "t2.jobs", 0..50, 0).await;
    expect_numbers(&mut jobs, 0..50).await;
    store(&platform, "t2.jobs", 50..100).await;
    expect_numbers(&mut jobs, 50..100).await;
    for _ in 0..10 {
        assert_eq!(platform.call("t2.p", "").await.unwrap(), "victim");
    }
    assert_eq!((rogue.stats().received, replay(&rogue, "**").await.0), (0, vec![]));
    assert_eq!(replay(&victim, "**").await, all(50..100));

    rogue.publish("t2.forged", "0").await.unwrap();
    store(&rogue, "t2.forged", 0..1).await;
    assert!(matches!(
        rogue.call("t2.q", "").timeout(Duration::from_millis(300)).await,
        Err(Error::NoProvider(_))
    ));
    rogue.set_rules(Rules::default());
    rogue.publish("t1.forged", "1").await.unwrap();
    expect_numbers(&mut seen, 1..2).await;
    store(&rogue, "t1.forged", 2..3).await;
    expect_numbers(&mut seen, 2..3).await;
    assert_eq!(rogue.call("t1.q", "").await.unwrap(), "platform");
    assert_eq!(replay(&platform, "*.forged").await, all(2..3));
    assert!(platform.stats().denied >= 3);
    tokio::join!(platform.shutdown(), victim.shutdown(), rogue.shutdown());
}

#[tokio::test(flavor = "multi_thread")]
async fn rules_hold_at_both_ends_for_each_real_topic_and_change_on_live_subscriptions() {
    let allow = json!({ "pattern": "home.**", "action": ["publish", "subscribe"], "allow": true });
    let strict = rules(json!({ "acl": [
        allow,
        { "pattern": "home.*.private", "action": "subscribe", "allow": false },
        { "pattern": "home.*.private", "action": "subscribe", "role": "audit", "allow": true },
        { "pattern": "inbox.{client}", "action": "subscribe", "allow": true },
        { "pattern": "inbox.*", "action": "publish", "allow": true },
    ] }));
    let farm = Farm::new(DirectoryMode::Gossip);
    let [origin, auditor, plain, lax] =
        farm.ruled(["origin", "auditor:audit", "plain", "lax"], &strict).await;
    lax.set_rules(Rules::default());
    assert_eq!(code(plain.subscribe("home.7.private").await), "forbidden");
    assert_eq!(code(plain.publish("garden", "").await), "forbidden");
    assert_eq!(code(plain.call("home.p", "").await), "forbidden");

    let (mut audited, mut inbox) = (
        subscribe(&auditor, "home.**").await,
        subscribe(&client(&plain, "ann", None), "inbox.*").await,
    );
    let mut limited = [subscribe(&plain, "home.**").await, subscribe(&lax, "home.**").await];
    for (number, topic) in (0..).zip(["home.7.private", "home.7.public", "inbox.bob", "inbox.ann"])
    {
        origin.publish(topic, number.to_string()).await.unwrap();
    }
    expect_numbers(&mut audited, 0..2).await;
    expect_numbers(&mut inbox, 3..4).await;
    expect_numbers(&mut limited[0], 1..2).await;
    expect_numbers(&mut limited[1], 1..2).await;
    store(&origin, "home.7.private", 4..5).await;
    store(&origin, "home.7.public", 5..6).await;
    expect_numbers(&mut audited, 4..6).await;
    for events in &mut limited {
        expect_numbers(events, 5..6).await;
    }
    assert_eq!(
        (replay(&auditor, "home.**").await, replay(&lax, "**").await),
        (all(4..6), all(5..6))
    );

    let changed = rules(
        json!({ "acl": [allow, { "pattern": "home.*.public", "action": "subscribe", "allow": false }] }),
    );
    [&origin, &plain].into_iter().for_each(|node| node.set_rules(changed.clone()));
    for (first, stored) in [(6, false), (8, true)] {
        for (number, topic) in (first..).zip(["home.7.public", "home.7.private"]) {
            let qos = if stored { Qos::AtLeastOnce } else { Qos::AtMostOnce };
            origin.publish_message(numbered(topic, number).qos(qos)).await.unwrap();
        }
        for events in &mut limited {
            expect_numbers(events, first + 1..first + 2).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_ignores_the_acl_is_neither_dealt_nor_believed_what_it_forbids() {
    let strict = rules(json!({ "acl": [
        { "pattern": "home.**", "action": ["publish", "subscribe"], "allow": true },
        { "pattern": "home.private", "action": "subscribe", "allow": false },
        { "pattern": "home.alarm", "action": "publish", "allow": false },
    ] }));
    let farm = Farm::new(DirectoryMode::Gossip);
    let [origin, lax] = farm.ruled(["origin", "lax"], &strict).await;
    lax.set_rules(Rules::default());
    let passes_only_the_second = async |from: &Node, to: &mut _, topics: [&str; 2]| {
        for (first, qos) in [(0, Qos::AtMostOnce), (2, Qos::AtLeastOnce)] {
            for (number, topic) in (first..).zip(topics) {
                from.publish_message(numbered(topic, number).qos(qos)).await.unwrap();
            }
            expect_numbers(to, first + 1..first + 2).await;
        }
    };
    let mut member = lax.subscribe("home.**").group("g").await.unwrap();
    passes_only_the_second(&origin, &mut member, ["home.private", "home.hall"]).await;
    let mut events = subscribe(&origin, "home.**").await;
    passes_only_the_second(&lax, &mut events, ["home.alarm", "home.hall"]).await;
    assert!(origin.stats().denied >= 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_nodes_that_may_read_a_topic_become_its_replicas() {
    let rules = rules(json!({ "acl": [
        { "pattern": "**", "action": "publish", "allow": true },
        { "pattern": "open", "action": "subscribe", "allow": true },
        { "pattern": "**", "action": "subscribe", "role": "vault", "allow": true },
    ] }));
    let farm = Farm::new(DirectoryMode::Gossip);
    let [origin, plain] = farm.ruled(["origin", "plain"], &rules).await;
    store_with(&origin, "open", 0..1, 2).await;
    let refused = origin.publish_message(numbered("secret", 0).replicas(2)).await;
    assert!(matches!(refused, Err(Error::TooFewNodes { available: 1, .. })), "{refused:?}");

    let vault = start(farm.certified("vault:vault", Some(&plain), &rules)).await;
    until(|| alive(&origin) == 3).await;
    store_with(&origin, "secret", 1..2, 2).await;
    tokio::join!(origin.shutdown(), plain.shutdown());
    assert_eq!(replay(&vault, "**").await.0, [0, 1]);
    let holds = |number: u64| {
        let files = std::fs::read_dir(farm.dir("plain").join("realms/com.acme/replicas")).unwrap();
        let text = format!("{number:100}");
        files.into_iter().any(|file| {
            std::fs::read(file.unwrap().path())
                .unwrap()
                .windows(100)
                .any(|bytes| bytes == text.as_bytes())
        })
    };
    assert_eq!([holds(0), holds(1)], [true, false]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tenant_has_only_so_many_nodes() {
    let rules = rules(json!({ "tenants": [{ "id": "t1", "quotas": { "max_nodes": 1 } }] }));
    let farm = Farm::new(DirectoryMode::Gossip);
    let [platform, first, _other] = farm.ruled(["platform", "first@t1", "other@t2"], &rules).await;
    let refused = farm
        .certified("second@t1", Some(&platform), &rules)
        .join_timeout(Duration::from_millis(500));
    let refused = refused.start().await.unwrap();
    assert!(!refused.is_ready() && alive(&platform) == 3);
    first.shutdown().await;
    bounded(refused.ready()).await.unwrap();

    // A node that joins through one that ignores the quota is sent no events, and its own are
    // refused.
    refused.set_rules(Rules::default());
    let smuggled = start(farm.certified("third@t1", Some(&refused), &Rules::default())).await;
    until(|| state_of(&platform, "third").is_some()).await;
    let (mut events, _wanted) =
        (subscribe(&refused, "t1.x").await, subscribe(&smuggled, "t1.x").await);
    platform.publish("t1.x", "0").await.unwrap();
    expect_numbers(&mut events, 0..1).await;
    assert!(
        platform.links().iter().all(|link| link.events_sent == u64::from(link.id == refused.id()))
    );
    smuggled.set_rules(rules);
    assert_eq!(code(smuggled.publish("t1.x", "").await), "max_nodes");
}

#[tokio::test]
async fn a_group_misses_nothing_while_a_node_is_over_its_tenants_quota_of_nodes() {
    let lowered = rules(json!({ "tenants": [{ "id": "t1", "quotas": { "max_nodes": 0 } }] }));
    let farm = Farm::new(DirectoryMode::Gossip);
    let [platform, guest] = farm.ruled(["platform", "guest@t1"], &Rules::default()).await;
    let mut at_guest = guest.subscribe("t1.in").group("g").await.unwrap();
    let mut at_platform = platform.subscribe("t1.out").group("g").await.unwrap();
    let mut witnesses = [
        platform.subscribe("t1.in").group("witness").await.unwrap(),
        guest.subscribe("t1.out").group("witness").await.unwrap(),
    ];

    platform.set_rules(lowered);
    store(&platform, "t1.in", 0..10).await;
    store(&guest, "t1.out", 0..10).await;
    // Once another group has had the events, the dealers have had them too.
    for witness in &mut witnesses {
        expect_numbers(witness, 0..10).await;
    }
    let early = tokio::time::timeout(Duration::from_millis(300), at_platform.recv()).await;
    assert!(early.is_err(), "{early:?}");

    platform.set_rules(Rules::default());
    store(&platform, "t1.in", 10..11).await;
    store(&guest, "t1.out", 10..11).await;
    expect_numbers(&mut at_guest, 0..11).await;
    expect_numbers(&mut at_platform, 0..11).await;
}

#[tokio::test]
async fn quotas_refuse_by_name_and_usage_outlasts_a_restart() {
    let rules = rules(json!({ "tenants": [
        { "id": "few", "quotas": { "max_topics": 2 } },
        { "id": "slow", "quotas": { "max_messages_per_sec": 3 } },
    ] }));
    let farm = Farm::new(DirectoryMode::Gossip);
    let [node] = farm.ruled(["n"], &rules).await;
    let (few, slow) = (client(&node, "c", Some("few")), client(&node, "c", Some("slow")));
    few.publish("few.a", "12345").await.unwrap();
    assert_eq!(
        code(few.publish_all(vec![numbered("few.b", 0), numbered("few.c", 0)]).await),
        "max_topics"
    );
    store(&few, "few.b", 0..2).await;
    assert_eq!(
        code(slow.publish_all(vec![numbered("slow.a", 0); 4]).await),
        "max_messages_per_sec"
    );
    slow.publish_all(vec![numbered("slow.a", 0); 3]).await.unwrap();
    let usage = node.usage();
    assert_eq!(
        (usage.len(), usage[0].1.messages, usage[0].1.bytes, usage[0].1.topics),
        (2, 3, 205, 2)
    );
    assert_eq!(slow.usage(), usage[1..]);

    node.shutdown().await;
    let [node] = farm.ruled(["n"], &rules).await;
    assert_eq!(node.usage(), usage);
    assert_eq!(code(client(&node, "c", Some("few")).publish("few.c", "").await), "max_topics");
}

#[tokio::test]
async fn the_names_of_queues_and_other_realms_cannot_be_used_as_topics() {
    let [node] = TestRealm::new(DirectoryMode::Gossip).nodes().await;
    for name in ["$realm.com/other.t", "$queue.jobs", "$realm"] {
        let errors = [
            node.publish(name, "").await.unwrap_err(),
            node.subscribe(name).await.unwrap_err(),
            node.history(name).await.unwrap_err(),
            node.call(name, "").await.unwrap_err(),
            node.serve(name).await.unwrap_err(),
        ];
        assert!(errors.iter().all(|error| error.to_string().contains("reserved")), "{errors:?}");
    }
    node.publish("$other.t", "").await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_that_loses_its_rights_takes_nothing_more_from_its_group_or_its_call() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [node] = farm.ruled(["n"], &Rules::default()).await;
    let bob = client(&node, "bob", None);
    let (mut anns, mut bobs) = (
        client(&node, "ann", None).subscribe("t").group("g").await.unwrap(),
        bob.subscribe("t").group("g").await.unwrap(),
    );
    let (mut calls, mut replies) = (
        node.serve("p").await.unwrap(),
        bob.call("p", "").timeout(Duration::from_secs(600)).stream(),
    );
    let mut call = bounded(calls.recv()).await.unwrap();
    call.send("first").await.unwrap();
    assert_eq!(bounded(replies.recv()).await.unwrap().unwrap(), "first");

    let everything = json!(["publish", "subscribe", "call", "register"]);
    node.set_rules(rules(json!({ "acl": [
        { "pattern": "**", "action": everything, "allow": true },
        { "pattern": "**", "action": everything, "client": "bob", "allow": false },
    ] })));
    assert_eq!(code(bounded(replies.recv()).await.unwrap()), "forbidden");
    let denied =
        tokio::spawn(async move { while bobs.recv().await.is_some_and(|item| item.is_err()) {} });
    publish_numbers(&node, "t", 0..200, 0).await;
    let mut numbers = Vec::new();
    while numbers.len() < 200 {
        numbers.push(number(&next(&mut anns).await));
    }
    numbers.sort_unstable();
    assert!(numbers == Vec::from_iter(0..200) && !denied.is_finished());
}
