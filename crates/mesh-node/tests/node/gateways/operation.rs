use std::fs;

use mesh_node::gateway::{Policy, audit};

use super::cases::World;
use super::{Pair, policy, status, store, text};
use crate::support::{bounded, expect_numbers, number, publish_numbers, until};

#[tokio::test]
async fn a_changed_file_takes_effect_on_live_routes_and_a_broken_one_does_not() {
    let world = World::new(&["a", "b"]).unwrap();
    let path = world.path("policy.yaml");
    fs::write(&path, text("allowed_topics: [a.*]", "")).unwrap();
    let pair = Pair::with(world, Policy::load(&path).unwrap(), |node| node).await;
    let mut all = pair.subscribe("*").await;
    store(&pair.a, "x", 0..1).await;
    expect_numbers(&mut all, 0..1).await;

    fs::write(&path, text("allowed_topics: [a.*], denyed_topics: [a.x]", "")).unwrap();
    until(|| !pair.audited("policy_refused").is_empty()).await;
    store(&pair.a, "x", 1..2).await;
    expect_numbers(&mut all, 1..2).await;

    fs::write(&path, text("allowed_topics: [a.*], denied_topics: [a.x]", "")).unwrap();
    until(|| pair.audited("route").len() == 2).await;
    store(&pair.a, "x", 2..3).await;
    store(&pair.a, "y", 3..4).await;
    expect_numbers(&mut all, 3..4).await;
    let kept = bounded(pair.b.history("*").realm("a")).await.unwrap().events;
    assert_eq!(
        kept.iter().map(number).collect::<Vec<_>>(),
        [3],
        "what was exported earlier is withdrawn too"
    );
    assert_eq!((pair.audited("policy").len(), pair.audited("policy_refused").len()), (2, 1));

    let elsewhere = Policy::parse("gateway: {realms: [a, c]}").unwrap();
    assert!(
        pair.gateway
            .gateway()
            .unwrap()
            .set_policy(elsewhere)
            .await
            .unwrap_err()
            .to_string()
            .contains("realm c")
    );
}

#[cfg(unix)]
#[tokio::test]
async fn nothing_crosses_while_the_audit_trail_cannot_be_written() {
    let pair = Pair::new("allowed_topics: [a.x]").await;
    let mut all = pair.subscribe("x").await;
    let (trail, away) = (pair.world.path("gateway/audit"), pair.world.path("away"));
    fs::rename(&trail, &away).and_then(|()| fs::write(&trail, "")).unwrap();
    store(&pair.a, "x", 0..3).await;
    publish_numbers(&pair.a, "x", 9..10, 1).await;
    until(|| status(&pair.gateway).dropped == 1).await;
    assert!(status(&pair.gateway).problem.unwrap().contains("audit trail cannot be written"));
    assert!(bounded(pair.b.history("x").realm("a")).await.unwrap().events.is_empty());

    // In one step, since the gateway would begin a new folder if there were none.
    let link = pair.world.path("link");
    std::os::unix::fs::symlink(&away, &link).and_then(|()| fs::rename(&link, &trail)).unwrap();
    // The event at QoS 0 is lost, and the reader is told so.
    let gap = bounded(all.recv()).await.unwrap().unwrap_err();
    assert_eq!(gap.cause(), mesh_node::GapCause::Link);
    expect_numbers(&mut all, 0..3).await;
    assert_eq!(pair.audited("crossed").len(), 3);
    audit::verify(&trail, None, |_, _| {}).unwrap();
}

#[tokio::test]
async fn a_gateway_that_cannot_work_says_why_at_the_start() {
    let world = World::new(&["a", "b"]).unwrap();
    let plain =
        world.issue("a", mesh_node::identity::Request::new("plain".parse().unwrap())).unwrap();
    let named = Policy::parse("gateway: {node_id: other, realms: [a, b]}").unwrap();
    for (node, cause) in [
        (mesh_node::Node::builder(plain.clone()).gateway(policy("")), "needs a data_dir"),
        (
            mesh_node::Node::builder(plain).gateway(policy("")).data_dir(world.path("plain")),
            "--role gateway",
        ),
        (world.gateway("gateway", named, None).unwrap(), "`node_id` is other"),
    ] {
        let error = node.start().await.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[tokio::test]
async fn without_log_all_the_trail_has_one_line_for_a_topic_of_a_batch() {
    let pair = Pair::new("allowed_topics: [a.t], audit: {log_all: false}").await;
    let mut reader = pair.subscribe("t").await;
    super::store(&pair.a, "t", 0..100).await;
    crate::support::expect_numbers(&mut reader, 0..100).await;
    let lines = pair.audited("crossed");
    let counted: u64 = lines.iter().map(|line| line["count"].as_u64().unwrap_or(1)).sum();
    assert!(counted == 100 && lines.len() < 50, "{lines:#?}");
    assert!(lines.iter().all(|line| line.get("payload").is_none()));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_export_goes_on_after_its_buffer_has_filled() {
    let text = text("allowed_topics: [a.t], allowed_operations: [publish]", "");
    let small = Policy::parse(&text.replacen("realms:", "max_export_bytes: 1MiB, realms:", 1));
    let pair = Pair::with(World::new(&["a", "b"]).unwrap(), small.unwrap(), |node| node).await;
    for number in 0..40 {
        let event = super::cases::stored("t", format!("{number:60000}")).unwrap();
        pair.a.publish_message(event).await.unwrap();
    }
    until(|| super::status(&pair.gateway).crossed == 40).await;
    super::store(&pair.a, "t", 40..41).await;
    let mut reader = pair.subscribe("t").await;
    let is_last = |event: mesh_node::Event| crate::support::number(&event) == 40;
    while !crate::support::bounded(reader.recv()).await.unwrap().is_ok_and(is_last) {}
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_of_unstored_events_crosses_in_order_and_each_is_on_the_record() {
    use crate::support::{bounded, expect_numbers, publish_numbers};

    let patient = |node: mesh_node::NodeBuilder| {
        let long = std::time::Duration::from_secs(60);
        node.configure(|realm| realm.subscriber_stall = long)
            .configure_links(|links| links.stall_timeout = long)
    };
    let world = World::new(&["a", "b"]).unwrap();
    let pair = Pair::with(world, super::policy("allowed_topics: [a.t]"), patient).await;
    let mut reader = bounded(pair.b.subscribe("t").realm("a")).await.unwrap();
    tokio::join!(publish_numbers(&pair.a, "t", 0..8000, 1), expect_numbers(&mut reader, 0..8000));
    let sizes = pair.audited("crossed").into_iter().flat_map(|line| {
        let sizes =
            line["sizes"].as_array().cloned().unwrap_or_else(|| vec![line["bytes"].clone()]);
        assert!(line["count"] == sizes.len() && sizes.len() <= 256, "{line}");
        sizes
    });
    assert!(sizes.eq((0..8000_u64).map(|n| n.to_string().len()).map(serde_json::Value::from)));
}
