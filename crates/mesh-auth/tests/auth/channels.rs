use mesh_auth::Action::{Publish, Subscribe};
use mesh_auth::{ChannelEnd, ChannelGrant, ChannelName, TokenError};
use mesh_wire::NodeId;

use crate::support::{HOUR, Keys, NOW, at, grant, rules};

fn name(text: &str) -> ChannelName {
    text.parse().unwrap()
}

fn id(realm: &str, node: &str) -> NodeId {
    NodeId::new(&realm.parse().unwrap(), &node.parse().unwrap())
}

#[test]
fn a_name_has_a_depth_prefixes_and_a_topic() {
    for bad in ["", "/a", "a/", "a//b", "a b", "a/*", "é", &"a".repeat(256), &".".repeat(200)] {
        assert!(ChannelName::new(bad).is_err(), "{bad}");
    }
    assert_eq!([name(&"a".repeat(255)).depth(), name("a/B-1/c_.d").depth()], [1, 3]);
    assert_eq!(
        ["a/b", "a/b/c", "a/bc", "a"].map(|other| name("a/b").is_prefix_of(&name(other))),
        [true, true, false, false]
    );
    assert_eq!(name("a/v1.2/.b").topic(), "a.v1.2._.b");
}

#[test]
fn visibility_follows_the_tree_of_subnets() {
    let subnets =
        [Some("eu/p4/l2"), Some("eu/p4"), Some("eu/p4/l3"), Some("eu/p4/l2/x"), Some("eu"), None];
    for (settings, home, expected) in [
        ("visibility: subnet_local", 0, "x....."),
        ("visibility: parent_visible", 0, "xx...."),
        ("visibility: parent_visible", 4, "....xx"),
        ("visibility: parent_visible", 5, ".....x"),
        ("visibility: exported, export_to: [eu, /]", 0, "x...xx"),
        ("priority: 1", 0, "xxxxxx"),
    ] {
        let rules = rules(&format!("channels: [{{ name: a, {settings} }}]"));
        let config = rules.channels().get(&name("a")).unwrap();
        let seen = subnets.map(|subnet| {
            let end = ChannelEnd::new(id("r", "n"), &[], subnet, None);
            config.may_subscribe(end, subnets[home], at(NOW)).map_or(".", |()| "x")
        });
        assert_eq!(seen.concat(), expected, "{settings}");
    }
}

#[test]
fn a_channel_token_is_good_for_its_node_channel_scope_and_time_only() {
    let keys = Keys::new("com.acme");
    let allowed = ChannelGrant::new("n".parse().unwrap(), name("a/b")).subscribe();
    let text = keys.issuer.issue_channel(&allowed, at(NOW), HOUR).unwrap();
    let token = keys.verifier.verify_channel(&text, at(NOW)).unwrap();
    let node = id("com.acme", "n");
    assert!(token.permits(node, &name("a/b"), Subscribe, at(NOW)));
    for (node, channel, action, now) in [
        (id("com.acme", "m"), "a/b", Subscribe, NOW),
        (id("com.other", "n"), "a/b", Subscribe, NOW),
        (node, "a/b/c", Subscribe, NOW),
        (node, "a.b", Subscribe, NOW),
        (node, "a/b", Publish, NOW),
        (node, "a/b", Subscribe, NOW + 3600),
    ] {
        assert!(!token.permits(node, &name(channel), action, at(now)));
    }
    assert_eq!(
        Keys::new("com.acme").verifier.verify_channel(&text, at(NOW)),
        Err(TokenError::Signature)
    );
    assert_eq!(keys.verifier.verify(&text, at(NOW)).unwrap_err(), TokenError::Kind);
    assert_eq!(
        keys.verifier.verify_channel(&keys.token(&grant().admin()), at(NOW)),
        Err(TokenError::Kind)
    );
}
