//! `mesh trace`.

use super::site::*;

/// The table's rows, with one space between words.
fn trace(site: &Site, node: &NodeProcess, arguments: &str) -> Vec<String> {
    let table = site.run(&format!("trace {arguments} --url {}", node.url));
    table[1..].iter().map(|row| row.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

#[track_caller]
fn has(rows: &[String], start: &str, words: &str) {
    let found = rows.iter().any(|row| row.starts_with(start) && row.contains(words));
    assert!(found, "{start:?} and {words:?} are not in {rows:#?}");
}

#[test]
fn it_names_the_nodes_that_want_an_event_and_the_rule_that_stops_it() {
    let site = Site::new();
    site.write(
        "rules.yaml",
        "acl:
  - { pattern: 'home.**', action: [publish, subscribe], allow: true }
  - { pattern: home.safe, action: subscribe, client: guest, allow: false }
  - { pattern: home.hall, action: publish, client: guest, allow: false }
",
    );
    let a = site.node_with("a", &[], ", rules: rules.yaml");
    let b = site.node_with("b", &[&a], ", rules: rules.yaml");
    has(&trace(&site, &a, "home.hall"), "a local no", "no node has a subscription");

    let guest = site.run("token issue --ca ca --client guest --subscribe home.**").concat();
    let reader = site.subscribe(&b, &format!("home.** --token {guest}"));
    let rows = trace(&site, &a, "home.hall");
    has(&rows, "a local yes", "publishing is allowed");
    has(&rows, "b direct yes", "1 subscription gets it");
    assert_eq!(rows.len(), 2);
    has(&trace(&site, &a, "home.safe"), "b direct no client guest", "home.safe");
    let rows = trace(&site, &a, "home.hall --client guest");
    has(&rows, "a local no publishing is refused", "home.hall");
    assert_eq!(rows.len(), 1);

    let header = format!("Authorization: Bearer {}", site.token);
    let answer = site.curl(&a, "/api/v1/trace?topic=home.hall", &["-H", &header]);
    let printed = site.run(&format!("trace home.hall --json --url {}", a.url)).concat();
    let [answer, printed] = [answer, printed].map(|it| it.parse::<serde_json::Value>().unwrap());
    assert_eq!((&answer, &answer["findings"][1]["path"]), (&printed, &"direct".into()));

    let tenant = site.run("token issue --ca ca --client boss --admin --tenant t").concat();
    for token in [guest, tenant] {
        site.refuses(&format!("trace home.hall --url {} --token {token}", a.url), &["(forbidden)"]);
    }
    // None of that published anything.
    site.run(&format!("pub home.last x --url {}", a.url));
    assert_eq!(reader.line(), "home.last x");
}

#[test]
fn it_says_whether_a_gateway_lets_an_event_cross() {
    let site = Site::new();
    let ([gateway, local, _remote], reach) = site.gateway(
        "allowed_topics: [com.acme.kwh.*, com.acme.gas], denied_topics: [com.acme.kwh.secret], allowed_operations: [subscribe],
         topic_translation: [{from: 'com.acme.kwh.{n}', to: 'cloud.power.{n}'}]",
    );
    has(&trace(&site, &local, "kwh.7"), "bridge direct no", "nobody there subscribes");
    let reader = site.spawn(&format!("sub power.* {reach}"));
    reader.logged("Subscribed");
    has(&trace(&site, &local, "kwh.7"), "bridge direct yes it crosses to cloud", "power.7");
    has(&trace(&site, &local, "kwh.secret"), "bridge direct no it does not cross", "line 1");

    let strict = site.node("strict", &[&gateway]);
    has(&trace(&site, &strict, "kwh.7"), "bridge none no", "`isolation: strict`");
}
