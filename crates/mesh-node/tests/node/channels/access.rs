//! Who may use a channel. Where only one node has the rules, it is that node that refuses.

use std::time::{Duration, SystemTime};

use mesh_auth::{Action, ChannelGrant, Grant, Principal, Rules, TokenIssuer};
use mesh_node::identity::{Authority, Request};
use mesh_node::{ChannelError, ChannelRefusal, ChannelSubscription, Error, Node, PeerError};

use super::{channel, config, join, message, outcomes};
use crate::support::*;

fn rules(yaml: &str) -> Rules {
    serde_saphyr::from_str(yaml).unwrap()
}

fn named(name: &str) -> Request {
    Request::new(name.parse().unwrap())
}

async fn realm<const N: usize>(requests: [Request; N]) -> (Authority, [Node; N]) {
    let (ca, mut nodes) =
        (Authority::generate(&"com.acme".parse().unwrap()).unwrap(), Vec::<Node>::new());
    for request in requests {
        let node = Node::builder(ca.issue(&request).unwrap().identity().unwrap())
            .join_timeout(super::PATIENT);
        nodes.push(
            start(
                nodes.first().into_iter().fold(node, |node, seed| node.seed(seed.local_address())),
            )
            .await,
        );
    }
    (ca, nodes.try_into().unwrap())
}

#[track_caller]
fn refused(outcome: Result<impl std::fmt::Debug, ChannelError>, words: &str) {
    let fits = matches!(&outcome, Err(ChannelError::Refused(ChannelRefusal::NotAuthorized(why))) if why.contains(words));
    assert!(fits, "{outcome:?}");
}

async fn end_of(
    subscription: &mut ChannelSubscription,
) -> Result<mesh_node::ChannelMessage, ChannelError> {
    bounded(subscription.recv()).await.unwrap()
}

#[tokio::test]
async fn visibility_goes_by_the_subnets_in_the_certificates() {
    let subnets =
        [("a", "eu/p4/l2"), ("same", "eu/p4/l2"), ("parent", "eu/p4"), ("sibling", "eu/p4/l3")];
    let (_, [a, others @ ..]) =
        Box::pin(realm(subnets.map(|(name, subnet)| named(name).subnet(subnet)))).await;
    let publisher = channel(&a, "c").reliable(true).open().unwrap();
    for (settings, expected) in [
        ("subnet_local", [true, false, false]),
        ("parent_visible", [true, true, false]),
        ("exported, export_to: [eu/p4/l3]", [true, false, true]),
        ("global", [true, true, true]),
    ] {
        a.set_rules(rules(&format!("channels: [{{ name: c, visibility: {settings} }}]")));
        for (node, visible) in others.iter().zip(expected) {
            match join(node, &a, "c").await {
                Ok(mut subscription) if visible => {
                    publisher.publish("m").await.unwrap();
                    assert_eq!(message(&mut subscription).await.payload, "m");
                    subscription.unsubscribe().await.unwrap();
                }
                outcome => {
                    assert!(!visible, "{outcome:?}");
                    refused(outcome, "subnet");
                }
            }
        }
    }
}

#[tokio::test]
async fn each_end_checks_the_others_capabilities() {
    let (_, [lidar, plain, gpu]) =
        realm([named("lidar").capability("lidar"), named("plain"), named("gpu").capability("gpu")])
            .await;
    until(|| alive(&gpu) == 3).await;
    let mut strict = config("c");
    (strict.publish_caps, strict.subscribe_caps) = (vec!["lidar".into()], vec!["gpu".into()]);
    assert!(matches!(plain.channel(strict.clone()).open(), Err(ChannelError::Denied(_))));
    let _publisher = lidar.channel(strict).open().unwrap();
    refused(join(&plain, &lidar, "c").await, "capability gpu");

    let _careless = channel(&plain, "c").open().unwrap();
    gpu.set_rules(rules("channels: [{ name: c, publish_caps: [lidar] }]"));
    assert!(matches!(join(&gpu, &plain, "c").await, Err(ChannelError::PeerDenied(_))));
    join(&gpu, &lidar, "c").await.unwrap();
}

#[tokio::test]
async fn a_token_admits_its_own_node_until_it_ends() {
    let (ca, [a, b]) = realm([named("a"), named("b")]).await;
    let grant = |node: &str| ChannelGrant::new(node.parse().unwrap(), "c".parse().unwrap());
    let sign = |ca: &Authority, grant, seconds| {
        let issuer = TokenIssuer::new(ca.realm().clone(), ca.token_signing_key());
        issuer.issue_channel(&grant, SystemTime::now(), Duration::from_secs(seconds)).unwrap()
    };
    let required = rules("channels: [{ name: c, require_token: true }]");
    a.set_rules(required.clone());
    assert!(matches!(channel(&a, "c").open(), Err(ChannelError::Denied(_))));
    let publisher = channel(&a, "c").token(sign(&ca, grant("a").publish(), 600)).open().unwrap();
    refused(join(&b, &a, "c").await, "token");
    for wrong in [grant("a").subscribe(), grant("b").publish()] {
        refused(join(&b, &a, "c").token(sign(&ca, wrong, 600)).await, "token");
    }
    let forged = sign(&Authority::generate(ca.realm()).unwrap(), grant("b").subscribe(), 600);
    assert!(matches!(join(&b, &a, "c").token(forged).await, Err(ChannelError::Token(_))));

    // A busy machine may take longer to subscribe than a short token lasts.
    let mut seconds = 2;
    let mut brief = loop {
        match join(&b, &a, "c").token(sign(&ca, grant("b").subscribe(), seconds)).await {
            Ok(subscription) => break subscription,
            Err(error) => assert!(seconds < 32, "{error}"),
        }
        seconds *= 4;
    };
    refused(end_of(&mut brief).await, "token");

    b.set_rules(required);
    let mut lasting =
        join(&b, &a, "c").token(sign(&ca, grant("b").subscribe(), 600)).await.unwrap();
    assert_eq!(outcomes(&publisher, 1).await, Ok(vec![None]));
    message(&mut lasting).await;
}

#[tokio::test]
async fn tenants_and_clients_are_held_to_the_channels_topic() {
    let (_, [a, acme]) = realm([named("a"), named("acme").tenant("acme".parse().unwrap())]).await;
    let _open = ["acme/x", "acme/y", "globex/x"].map(|name| channel(&a, name).open().unwrap());
    assert!(matches!(join(&acme, &a, "globex/x").await, Err(ChannelError::Denied(_))));
    let grant = Grant::new("app").unwrap().allow(Action::Subscribe, "acme.x".parse().unwrap());
    let client = acme.as_client(Principal::new(
        a.realm().clone(),
        grant,
        SystemTime::now() + Duration::from_secs(600),
    ));
    join(&client, &a, "acme/x").await.unwrap();
    assert!(matches!(join(&client, &a, "acme/y").await, Err(ChannelError::Denied(_))));
    assert!(matches!(channel(&client, "acme/x").open(), Err(ChannelError::Denied(_))));

    // A node whose own rules give it another's prefix is not told which channels there are.
    acme.set_rules(rules("tenants: [{ id: acme, topic_prefix: globex }]"));
    for name in ["globex/x", "globex/none"] {
        refused(join(&acme, &a, name).await, "access rules");
    }
}

#[tokio::test]
async fn changed_rules_end_live_subscriptions_at_either_end() {
    let (_, [a, ops, guest]) = realm([named("a"), named("ops").role("ops"), named("guest")]).await;
    let publisher = channel(&a, "c/d").reliable(true).open().unwrap();
    let (mut kept, mut cut) =
        (join(&ops, &a, "c/d").await.unwrap(), join(&guest, &a, "c/d").await.unwrap());
    let only_ops = "{ pattern: c.d, action: subscribe, role: ops, allow: true }";
    a.set_rules(rules(&format!(
        "acl: [{only_ops}, {{ pattern: c.d, action: publish, allow: true }}]"
    )));
    assert_eq!(outcomes(&publisher, 1).await, Ok(vec![None, Some(PeerError::NotAuthorized)]));
    refused(end_of(&mut cut).await, "access rules");
    message(&mut kept).await;

    ops.set_rules(rules(&format!("acl: [{only_ops}]")));
    assert!(matches!(end_of(&mut kept).await, Err(ChannelError::PeerDenied(_))));
    until(|| publisher.roster().is_empty()).await;
    a.set_rules(rules("acl: []"));
    assert!(matches!(publisher.publish("m").await, Err(ChannelError::Denied(_))));
}

#[tokio::test]
async fn the_rate_limit_and_the_tenants_quota_hold() {
    let (_, [a]) = realm([named("a").tenant("t".parse().unwrap())]).await;
    a.set_rules(rules("{ tenants: [{ id: t, quotas: { max_topics: 1 } }], channels: [{ name: t/a, max_rate_pps: 3 }] }"));
    let [limited, second] = ["t/a", "t/b"].map(|name| channel(&a, name).open().unwrap());
    let mut passed = 0;
    let refusal = loop {
        match limited.publish("m").await {
            Ok(_) if passed < 100 => passed += 1,
            other => break other,
        }
    };
    assert!(passed >= 3 && matches!(refusal, Err(ChannelError::RateLimited(3))), "{refusal:?}");
    assert!(matches!(second.publish("m").await, Err(ChannelError::Node(Error::Quota(_)))));
}
