use mesh_auth::Action::{self, Call, Publish, Register, Subscribe};
use mesh_auth::Principal;
use mesh_wire::{Pattern, Topic};

use crate::support::{Keys, grant};

const ACTIONS: [Action; 4] = [Publish, Subscribe, Call, Register];

fn decide(client: &Principal, action: Action, topic: &str) -> Result<(), &'static str> {
    client.authorize(action, &topic.parse().unwrap()).map_err(|denied| denied.code())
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
        assert_eq!(client.may_subscribe(&"**".parse().unwrap()).is_ok(), granted == Subscribe);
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
fn a_tenants_token_stays_in_its_tenant_whatever_it_grants() {
    let keys = Keys::new("com.acme");
    let wide =
        ACTIONS.iter().fold(grant(), |grant, &action| grant.allow(action, "**".parse().unwrap()));
    for grant in [wide, grant().admin()] {
        let client = keys.principal(&grant.tenant("customer-45".parse().unwrap()));
        for action in ACTIONS {
            assert_eq!(decide(&client, action, "customer-45"), Ok(()));
            assert_eq!(decide(&client, action, "customer-45.x"), Ok(()));
            for topic in ["customer-456.x", "customer-4", "Customer-45.x", "x.customer-45"] {
                assert_eq!(decide(&client, action, topic), Err("tenant_violation"));
            }
        }
        let denied = client.may_subscribe(&"customer-456.**".parse().unwrap()).unwrap_err();
        assert_eq!(denied.code(), "tenant_violation");
    }
}

/// Every name of one to `depth` of these segments.
fn names(segments: &[&str], depth: usize) -> Vec<String> {
    let mut all: Vec<String> = segments.iter().map(|&segment| segment.into()).collect();
    if depth > 1 {
        for tail in names(segments, depth - 1) {
            all.extend(segments.iter().map(|head| format!("{head}.{tail}")));
        }
    }
    all
}

#[test]
fn a_subscription_is_accepted_exactly_when_some_event_could_be_delivered() {
    let keys = Keys::new("com.acme");
    let topics: Vec<Topic> = names(&["t", "u"], 3).iter().map(|t| t.parse().unwrap()).collect();
    let patterns: Vec<Pattern> =
        names(&["t", "u", "*", "**"], 3).iter().filter_map(|p| p.parse().ok()).collect();
    let grants = patterns.iter().map(|pattern| grant().allow(Subscribe, pattern.clone()));
    for grant in grants.chain([grant(), grant().admin()]) {
        for grant in [grant.clone(), grant.tenant("t".parse().unwrap())] {
            let client = keys.principal(&grant);
            let open: Vec<_> =
                topics.iter().filter(|t| client.authorize(Subscribe, t).is_ok()).collect();
            for pattern in &patterns {
                let possible = open.iter().any(|topic| pattern.matches(topic));
                assert_eq!(client.may_subscribe(pattern).is_ok(), possible, "{grant:?} {pattern}");
            }
        }
    }
}
