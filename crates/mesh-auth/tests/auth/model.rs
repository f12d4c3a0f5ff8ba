//! The ACL engine against a model that lists the names and the subjects of each rule.

use std::collections::BTreeSet;

use mesh_auth::Action::{self, Call, Publish};
use mesh_auth::{Resource, Rules, Subject};
use mesh_wire::{Pattern, Topic};
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::json;

use crate::support::{names, seeded};

type Text = &'static str;
/// Realm, tenant, role and client: what a subject has, or what a rule asks for.
type Attributes = [Option<Text>; 4];

#[derive(Debug, Clone)]
struct Rule {
    pattern: String,
    allow: bool,
    actions: Vec<Action>,
    resource: Option<Resource>,
    selectors: Attributes,
}

/// Tenant `t` has the prefix `b.a`. Tenants `a`, `b`, `c` and `z` are unlisted, and `b` has no names,
/// since its id overlaps that prefix.
fn prefix(tenant: Text) -> Text {
    if tenant == "t" { "b.a" } else { tenant }
}

fn maybe(values: &[Text], chance: f64) -> impl Strategy<Value = Option<Text>> + use<> {
    prop::option::weighted(chance, select(values.to_vec()))
}

fn pattern(segments: &[Text]) -> impl Strategy<Value = String> + use<> {
    (prop::collection::vec(select(segments.to_vec()), 0..=2), prop::bool::weighted(0.6)).prop_map(
        |(mut parts, open)| {
            if open || parts.is_empty() {
                parts.push("**");
            }
            parts.join(".")
        },
    )
}

fn acl() -> impl Strategy<Value = Vec<Rule>> {
    let selectors = [
        maybe(&["x", "y"], 0.15),
        maybe(&["t", "a"], 0.15),
        maybe(&["gateway", "ops"], 0.15),
        maybe(&["a", "k"], 0.15),
    ];
    let actions = select(vec![vec![Call], vec![Call, Publish], vec![Publish, Call], vec![Publish]]);
    let resource =
        prop::option::weighted(0.2, select(vec![Resource::Rpc, Resource::Stream, Resource::Queue]));
    let rule = (
        pattern(&["a", "b", "*", "*", "{tenant}", "{client}"]),
        prop::bool::weighted(0.65),
        actions,
        resource,
        selectors,
    );
    let rule = rule.prop_map(|(pattern, allow, actions, resource, selectors)| Rule {
        pattern,
        allow,
        actions,
        resource,
        selectors,
    });
    prop::collection::vec(rule, 0..12)
}

fn who(client: f64) -> impl Strategy<Value = Attributes> {
    (
        maybe(&["t", "a", "b"], 0.35),
        maybe(&["gateway", "ops"], 0.6),
        maybe(&["a", "b", "k", "*", "a.b"], 0.7),
        0.0..1.0,
    )
        .prop_map(move |(tenant, role, id, coin)| {
            [Some("x"), tenant, role, id.filter(|_| coin < client)]
        })
}

fn resource() -> impl Strategy<Value = Resource> {
    select(vec![Resource::Rpc, Resource::Stream])
}

fn engine(acl: &[Rule]) -> Rules {
    let rule = |rule: &Rule| {
        let [realm, tenant, role, client] = rule.selectors;
        let mut keys = json!({"pattern": rule.pattern, "allow": rule.allow, "action": rule.actions, "resource": rule.resource, "realm": realm, "tenant": tenant, "role": role, "client": client});
        keys.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        keys
    };
    let acl: Vec<_> = acl.iter().map(rule).collect();
    serde_json::from_value(json!({"tenants": [{"id": "t", "topic_prefix": "b.a"}], "acl": acl}))
        .unwrap()
}

fn subject([realm, tenant, role, client]: Attributes) -> Subject {
    let node =
        Subject::new(realm.unwrap().parse().unwrap()).tenant(tenant.map(|id| id.parse().unwrap()));
    let node = node.roles(&Vec::from_iter(role.map(String::from)));
    client.into_iter().fold(node, Subject::client)
}

fn topics(segments: &[&str], depth: usize) -> Vec<Topic> {
    names(segments, depth).iter().map(|name| name.parse().unwrap()).collect()
}

/// The names that a pattern stands for, up to a length that tells any two patterns apart. `?` is
/// any segment that no rule has.
fn members(pattern: &[&str]) -> BTreeSet<Vec<String>> {
    let mut all = BTreeSet::from([Vec::new()]);
    let longer = |names: &BTreeSet<Vec<String>>, choices: &[&str]| -> BTreeSet<_> {
        let short = names.iter().filter(|name| name.len() < 5);
        short
            .flat_map(|name| choices.iter().map(|&next| [name.clone(), vec![next.into()]].concat()))
            .collect()
    };
    for &segment in pattern {
        match segment {
            "**" => (0..5).for_each(|_| all.extend(longer(&all, &["?"]))),
            "*" => all = longer(&all, &["?"]),
            text => all = longer(&all, &[text]),
        }
    }
    all.remove(&Vec::new());
    all
}

fn matches(pattern: &[&str], name: &[&str]) -> bool {
    match (pattern, name) {
        (["**"], _) | ([], []) => true,
        ([first, pattern @ ..], [head, name @ ..]) => {
            (*first == "*" || first == head) && matches(pattern, name)
        }
        _ => false,
    }
}

fn within(inner: &[&str], outer: &[&str]) -> bool {
    members(inner)
        .iter()
        .all(|name| matches(outer, &name.iter().map(String::as_str).collect::<Vec<_>>()))
}

fn model(acl: &[Rule], who: Attributes, resource: Resource, topic: &Topic) -> bool {
    let name: Vec<_> = topic.segments().collect();
    let [_, tenant, _, client] = who;
    if tenant.is_some_and(|id| {
        id == "b" || !name.starts_with(&prefix(id).split('.').collect::<Vec<_>>())
    }) {
        return false;
    }
    let asks_only_for = |rule: Attributes, has: Attributes| {
        (0..4).all(|at| rule[at].is_none() || rule[at] == has[at])
    };
    let mut matching = Vec::new();
    for rule in acl {
        let mut bound = Vec::new();
        for segment in rule.pattern.split('.') {
            match segment {
                "{tenant}" => bound.extend(tenant.map_or("no name", prefix).split('.')),
                "{client}" => bound.push(client.filter(|id| *id != "*").unwrap_or("no name")),
                other => bound.push(other),
            }
        }
        let covered = rule.resource.is_none_or(|own| own == resource || own == Resource::Rpc);
        if covered
            && rule.actions.contains(&Call)
            && asks_only_for(rule.selectors, who)
            && matches(&bound, &name)
        {
            matching.push((rule, bound));
        }
    }
    let (allows, denies): (Vec<_>, Vec<_>) = matching.iter().partition(|(rule, _)| rule.allow);
    let subset = |(a, inner): &(&Rule, Vec<&str>), (b, outer): &(&Rule, Vec<&str>)| {
        asks_only_for(b.selectors, a.selectors) && within(inner, outer)
    };
    !allows.is_empty()
        && denies
            .iter()
            .all(|deny| allows.iter().any(|allow| subset(allow, deny) && !subset(deny, allow)))
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn decisions_are_the_models_in_any_order(
        (acl, shuffled) in acl().prop_flat_map(|acl| (Just(acl.clone()), Just(acl).prop_shuffle())),
        who in who(1.0),
        resource in resource(),
    ) {
        let (rules, other_order, subject) = (engine(&acl), engine(&shuffled), subject(who));
        for topic in topics(&["a", "b", "c"], 3) {
            let decision = rules.authorize(&subject, Call, resource, &topic);
            prop_assert_eq!(decision.is_ok(), model(&acl, who, resource, &topic), "{}", topic);
            prop_assert_eq!(decision.is_ok(), rules.explain(&subject, Call, resource, &topic).is_allowed());
            prop_assert_eq!(decision, other_order.authorize(&subject, Call, resource, &topic));
        }
    }

    #[test]
    fn a_node_may_carry_exactly_what_it_or_a_client_may_do(acl in acl(), who in who(0.0), resource in resource()) {
        let (rules, [_, tenant, role, _]) = (engine(&acl), who);
        let realms = if role == Some("gateway") { &["x", "y", "z"][..] } else { &["x"] };
        let tenants = ["t", "a", "b", "c"].map(Some).into_iter().chain([None]);
        let mut everyone = Vec::new();
        for tenant in tenants.filter(|id| tenant.is_none() || *id == tenant) {
            for client in ["a", "b", "c", "k", "z"].map(Some).into_iter().chain([None]) {
                everyone.extend(realms.iter().map(|&realm| subject([Some(realm), tenant, role, client])));
            }
        }
        for topic in topics(&["a", "b", "c"], 3) {
            let anyone = everyone.iter().any(|one| rules.authorize(one, Call, resource, &topic).is_ok());
            let carried = rules.may_carry(&subject(who), Call, resource, &topic);
            prop_assert_eq!(carried.is_ok(), anyone, "{}", topic);
        }
    }

    #[test]
    fn what_is_said_of_a_pattern_holds_for_its_names(
        acl in acl(),
        everyone in prop::collection::vec(who(1.0), 4),
        pattern in pattern(&["a", "b", "*"]),
    ) {
        let (rules, pattern) = (engine(&acl), Pattern::new(&pattern).unwrap());
        let mut topics = topics(&["a", "b", "k"], 4);
        topics.retain(|topic| pattern.matches(topic));
        let mut parts = std::collections::HashMap::new();
        for who in everyone.into_iter().map(subject) {
            let allowed = |topic| rules.authorize(&who, Call, Resource::Rpc, topic).is_ok();
            let part: Vec<_> = topics.iter().map(allowed).collect();
            let reaches = rules.reaches(&who, Call, Resource::Rpc, &pattern).is_ok();
            prop_assert!(reaches || !part.contains(&true));
            let print = rules.fingerprint(&who, Call, Resource::Rpc, &pattern);
            prop_assert!(print.is_some() || !part.contains(&false));
            prop_assert_eq!(&*parts.entry(print).or_insert(part.clone()), &part);
        }
    }
}
