use mesh_auth::Action::{self, Call, Publish, Register, Subscribe};
use mesh_auth::Principal;
use mesh_wire::{Pattern, Topic};

use crate::support::{Keys, grant, names};

const ACTIONS: [Action; 4] = [Publish, Subscribe, Call, Register];

fn decide(client: &Principal, action: Action, topic: &str) -> Result<(), &'static str> {
    client.grants(action, &topic.parse().unwrap()).map_err(|denied| denied.code())
}

#[test]
fn a_token_grants_only_the_action_and_the_names_that_it_lists() {
    let keys = Keys::new("com.acme");
    for granted in ACTIONS {
        let grant = grant().allow(granted, "a.*".parse().unwrap());
        let client = keys.principal(&grant.allow(granted, "b.**".parse().unwrap()));
        for action in ACTIONS {
            let expected = if action == granted { Ok(()) } else { Err("forbidden") };
            for topic in ["a.x", "b", "b.x.y"] {
                assert_eq!(decide(&client, action, topic), expected);
            }
            for topic in ["a", "a.x.y", "A.x", "bb"] {
                assert_eq!(decide(&client, action, topic), Err("forbidden"));
            }
        }
        assert_eq!(
            client.grants_some(Subscribe, &"**".parse().unwrap()).is_ok(),
            granted == Subscribe
        );
    }
}

#[test]
fn an_admin_may_do_everything_and_an_empty_grant_nothing() {
    let keys = Keys::new("com.acme");
    let (admin, nobody) = (keys.principal(&grant().admin()), keys.principal(&grant()));
    assert!(admin.is_admin() && !nobody.is_admin());
    for action in ACTIONS {
        assert_eq!(decide(&admin, action, "any.name"), Ok(()));
        assert_eq!(decide(&nobody, action, "any.name"), Err("forbidden"));
    }
}

#[test]
fn a_pattern_is_granted_in_part_or_whole_exactly_as_its_names_are() {
    let topics: Vec<Topic> =
        names(&["t", "u", "v"], 4).iter().map(|t| t.parse().unwrap()).collect();
    let patterns: Vec<Pattern> =
        names(&["t", "u", "*", "**"], 3).iter().filter_map(|p| p.parse().ok()).collect();
    let sets: Vec<Vec<_>> =
        patterns.iter().map(|p| topics.iter().map(|t| p.matches(t)).collect()).collect();
    let keys = Keys::new("com.acme");
    for granted in &patterns {
        let client = keys.principal(&grant().allow(Subscribe, granted.clone()));
        let open: Vec<_> =
            topics.iter().map(|topic| client.grants(Subscribe, topic).is_ok()).collect();
        for (pattern, set) in patterns.iter().zip(&sets) {
            let names =
                || set.iter().zip(&open).filter(|(wanted, _)| **wanted).map(|(_, open)| *open);
            assert_eq!(
                client.grants_some(Subscribe, pattern).is_ok(),
                names().any(|open| open),
                "{granted} {pattern}"
            );
            assert_eq!(
                client.grants_all(Subscribe, pattern),
                names().all(|open| open),
                "{granted} {pattern}"
            );
        }
    }
}

#[test]
fn a_fingerprint_follows_the_grants_of_its_action_alone() {
    let keys = Keys::new("com.acme");
    let print = |grants: &[(Action, &str)]| {
        let add = |grant: mesh_auth::Grant, &(action, pattern): &(_, &str)| {
            grant.allow(action, pattern.parse().unwrap())
        };
        keys.principal(&grants.iter().fold(grant(), add)).fingerprint(Subscribe)
    };
    let both = print(&[(Subscribe, "a"), (Subscribe, "b")]);
    assert_eq!(both, print(&[(Subscribe, "b"), (Call, "c"), (Subscribe, "a")]));
    assert_ne!(both, print(&[(Subscribe, "ab")]));
    assert_ne!(print(&[]), keys.principal(&grant().admin()).fingerprint(Subscribe));
}
