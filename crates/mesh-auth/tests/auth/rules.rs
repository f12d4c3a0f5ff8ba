use mesh_auth::Action::{Call, Publish, Subscribe};
use mesh_auth::{Resource, Rules, Subject};

use crate::support::{node, rules};

fn of(tenant: &str) -> Subject {
    node().tenant(Some(tenant.parse().unwrap()))
}

fn reads(rules: &Rules, who: &Subject, topic: &str) -> &'static str {
    let decision = rules.authorize(who, Subscribe, Resource::Topic, &topic.parse().unwrap());
    decision.map_or_else(|denied| denied.code(), |()| "ok")
}

const HOME: &str = r#"
acl:
  - { pattern: "home.**", action: [publish, subscribe], allow: true }
  - { pattern: "home.*.private.**", action: subscribe, allow: false }
  - { pattern: "home.{client}.private.**", action: subscribe, allow: true }
  - { pattern: "home.**", action: subscribe, role: ops, allow: true }
"#;

#[test]
fn an_acl_that_is_present_denies_by_default_even_if_it_is_empty() {
    assert_eq!(reads(&rules("tenants:"), &node(), "a"), "ok");
    for text in ["acl: []", "acl:", "acl: null", "acl:\n  # - all rules commented out\n", HOME] {
        assert!(!rules(text).is_open(), "{text}");
        assert_eq!(reads(&rules(text), &node(), "a"), "forbidden");
    }
}

#[test]
fn the_explanation_names_the_rule_that_decides() {
    let ops = node().roles(&["ops".into()]);
    for (who, topic, allowed, rule) in [
        (node(), "home.hall", true, Some(1)),
        (node(), "garden", false, None),
        (node().client("bo"), "home.al.private", false, Some(2)),
        (node().client("al"), "home.al.private", true, Some(3)),
        (node().client("*"), "home.al.private", false, Some(2)),
        (ops, "home.al.private", false, Some(2)),
    ] {
        let said = rules(HOME).explain(&who, Subscribe, Resource::Topic, &topic.parse().unwrap());
        assert_eq!((said.is_allowed(), said.rule()), (allowed, rule), "{said}");
    }
}

#[test]
fn a_client_id_with_a_dot_does_not_reach_into_anothers_names() {
    let rules = rules(r#"acl: [{ pattern: "inbox.{client}.**", action: subscribe, allow: true }]"#);
    assert_eq!(reads(&rules, &node().client("al"), "inbox.al.bank"), "ok");
    assert_eq!(reads(&rules, &node().client("al.bank"), "inbox.al.bank"), "forbidden");
}

#[test]
fn a_tenant_stays_under_its_prefix_by_whole_segments() {
    let rules = rules("tenants: [{ id: acme, topic_prefix: eu.acme, quotas: { max_nodes: 3 } }]");
    for (tenant, own, others) in [
        ("acme", "eu.acme", ["acme.x", "eu.acme2.x", "eu"]),
        ("customer-45", "customer-45.x", ["customer-456.x", "Customer-45", "x.customer-45"]),
    ] {
        assert_eq!(reads(&rules, &of(tenant), own), "ok");
        assert_eq!(others.map(|topic| reads(&rules, &of(tenant), topic)), ["tenant_violation"; 3]);
    }
    assert_eq!(reads(&rules, &of("eu"), "eu.acme.x"), "tenant_violation");
    let [acme, other] = ["acme", "other"].map(|id| id.parse().unwrap());
    assert_eq!([rules.prefix_of(&acme), rules.prefix_of(&other)], [Some("eu.acme"), Some("other")]);
    assert_eq!(rules.prefix_of(&"eu".parse().unwrap()), None);
    assert_eq!([rules.quotas(&acme).max_nodes, rules.quotas(&other).max_nodes], [Some(3), None]);
}

#[test]
fn a_rule_for_rpc_covers_streams_but_not_the_reverse() {
    for (resource, expected) in [("rpc", [true, true, false]), ("stream", [false, true, false])] {
        let rules = rules(&format!(
            "acl: [{{ pattern: a, action: call, resource: {resource}, allow: true }}]"
        ));
        let allowed =
            |resource| rules.authorize(&node(), Call, resource, &"a".parse().unwrap()).is_ok();
        assert_eq!([Resource::Rpc, Resource::Stream, Resource::Queue].map(allowed), expected);
    }
}

#[test]
fn a_pattern_under_a_winning_deny_or_under_no_allow_is_refused() {
    let (rules, al) = (rules(HOME), node().client("al"));
    for (who, pattern, reached, whole) in [
        (&al, "home.hall.light", true, true),
        (&al, "home.al.**", true, true),
        (&al, "**", true, false),
        (&al, "home.*.private.x", true, false),
        (&al, "home.bo.private.**", false, false),
        (&node(), "*.*.private.**", false, false),
        (&al, "garden.**", false, false),
        (&of("t"), "home.**", false, false),
    ] {
        let pattern = pattern.parse().unwrap();
        assert_eq!(
            rules.reaches(who, Subscribe, Resource::Topic, &pattern).is_ok(),
            reached,
            "{pattern}"
        );
        assert_eq!(
            rules.fingerprint(who, Subscribe, Resource::Topic, &pattern).is_none(),
            whole,
            "{pattern}"
        );
    }
    let print = |id, action| {
        rules.fingerprint(&node().client(id), action, Resource::Topic, &"**".parse().unwrap())
    };
    assert_eq!(print("al", Publish), print("bo", Publish));
    assert_ne!(print("al", Subscribe), print("bo", Subscribe));
}

#[test]
fn a_mistake_is_reported_with_its_line() {
    let rule = |keys| {
        format!(
            "acl:\n  - {{ pattern: a, action: call, allow: true }}\n  - {{ {keys} }}\n  - {{ pattern: a, action: call, allow: true }}"
        )
    };
    let tenant = |keys| format!("tenants:\n  - {{ id: a }}\n  - {keys}\n  - {{ id: z }}");
    let channel =
        |keys| format!("channels:\n  - {{ name: a }}\n  - {{ {keys} }}\n  - {{ name: z }}");
    for (text, cause) in [
        (rule("pattern: a.**.b, action: call, allow: true"), "last segment"),
        (rule("pattern: 'a.{user}', action: call, allow: true"), "placeholders"),
        (rule("pattern: 'a.x{client}', action: call, allow: true"), "whole segment"),
        (rule("pattern: a, action: cal, allow: true"), "cal"),
        (rule("pattern: a, action: [], allow: true"), "empty"),
        (rule("pattern: a, action: call"), "allow"),
        (rule("pattern: a, action: call, allow: true, tenants: t"), "tenants"),
        (rule("pattern: a, action: call, allow: true, role: null"), "no value"),
        (tenant("{ id: a, topic_prefix: b }"), "twice"),
        (tenant("{ id: b, topic_prefix: a }"), "overlaps"),
        (tenant("id: b\n    topic_prefix: a.b"), "overlaps"),
        (tenant("{ id: b, quotas: { max_node: 1 } }"), "max_node"),
        (channel("name: a"), "twice"),
        (channel("name: b, export_to: [eu]"), "go together"),
        (channel("name: b, max_rate_pps: 0"), "zero"),
    ] {
        let error = serde_saphyr::from_str::<Rules>(&text).unwrap_err();
        let message = error.without_snippet().to_string();
        assert!(message.contains(cause), "{message}");
        assert_eq!(error.location().map(|at| at.line()), Some(3), "{message}");
    }
    assert!(
        serde_saphyr::from_str::<Rules>("tenants: [{ id: b, topic_prefix: a.b }, { id: a }]")
            .is_err()
    );
}

#[test]
fn rules_that_do_nothing_are_warned_of() {
    assert_eq!(rules(HOME).warnings(), [""; 0]);
    for (acl, warning) in [
        ("", "everything is denied"),
        ("{ pattern: a, action: publish, resource: rpc, allow: true }", "none of its actions"),
        ("{ pattern: a.b, action: publish, tenant: t, allow: true }", "start with t"),
        ("{ pattern: a, action: call, client: '*', allow: true }", "literal"),
        (
            "{ pattern: a, action: call, allow: true }, { pattern: a, action: call, allow: false }",
            "no effect",
        ),
    ] {
        let warnings = rules(&format!("acl: [{acl}]")).warnings();
        assert!(matches!(&warnings[..], [only] if only.contains(warning)), "{warnings:?}");
    }
}
