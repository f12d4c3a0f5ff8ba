//! Rules files: checked, explained, and changed under a running node.

use super::site::*;

const HOME: &str = r#"acl:
  - { pattern: "home.**", action: [publish, subscribe], allow: true }
"#;
const PRIVATE: &str = r#"  - { pattern: "home.private", action: subscribe, allow: false }
"#;

#[test]
fn a_changed_file_takes_effect_on_a_live_subscription_and_a_bad_one_does_not() {
    let site = Site::new();
    site.write("rules.yaml", HOME);
    let a = site.node_with("a", &[], ", rules: rules.yaml");
    let b = site.node_with("b", &[&a], ", rules: rules.yaml");
    let subscriber = site.subscribe(&b, "home.**");
    let private_gets_through = || {
        for topic in ["home.private", "home.hall"] {
            site.run(&format!("pub {topic} x --url {}", a.url));
        }
        let through = subscriber.line() == "home.private x";
        assert!(!through || subscriber.line() == "home.hall x");
        through
    };
    let both_log = |words| [&a, &b].map(|node| node.process.logged(words));
    assert!(private_gets_through());
    site.refuses(&format!("pub garden x --url {}", a.url), &["access rules"]);

    site.write("rules.yaml", [HOME, PRIVATE].concat());
    both_log("are in force");
    assert!(!private_gets_through());

    for (text, cause) in [
        (Some("acl:\n  - { patern: a }\n"), "line 2"),
        (Some("# later\n"), "is empty"),
        (None, "rules.yaml"),
    ] {
        match text {
            Some(text) => site.write("rules.yaml", text),
            None => std::fs::remove_file(site.path("rules.yaml")).unwrap(),
        }
        for report in both_log("the old rules stay") {
            assert!(report.contains(cause), "{report}");
        }
        assert!(!private_gets_through());
    }

    site.write("rules.yaml", HOME);
    both_log("are in force");
    assert!(private_gets_through());
}

#[test]
fn check_reads_a_rules_file_alone_or_through_a_node_file() {
    let site = Site::new();
    site.issue("a");
    site.write("node.yaml", "realms: [{ identity: a, rules: rules.yaml }]");
    site.refuses("check node.yaml", &["rules.yaml"]);
    for file in ["rules.yaml", "node.yaml"] {
        let check = format!("check {file}");
        site.write("rules.yaml", HOME);
        assert_eq!(site.run(&check), [format!("{file} is valid")]);
        site.write("rules.yaml", HOME.replace("acl", "acls"));
        site.refuses(&check, &["rules.yaml, line 1", "`acl`"]);
        site.write("rules.yaml", [HOME, &PRIVATE.replace("private", "**.x")].concat());
        site.refuses(&check, &["rules.yaml, line 3", "last segment"]);
        site.write("rules.yaml", "acl:\n");
        let (code, _, warnings) = site.spawn(&check).finish();
        assert!(code == Some(0) && warnings[0].contains("everything is denied"), "{warnings:?}");
    }
    site.write("node.yaml", "realms:\n  - identity: a\n    rules:\n");
    site.refuses("check node.yaml", &["line 3", "no value"]);
}

#[test]
fn explain_names_the_rule_that_decides() {
    let site = Site::new();
    let ops = "  - { pattern: home.private, action: subscribe, role: ops, allow: true }\n";
    site.write("rules.yaml", [HOME, PRIVATE, ops].concat());
    for (case, start) in [
        ("publish home.private", "allowed: rule 1 "),
        ("subscribe home.private --client al", "denied: rule 2 "),
        ("subscribe home.private --role ops", "allowed: rule 3 "),
        ("call home.hall", "denied: no rule"),
        ("publish home.hall --tenant t", "denied: home.hall is outside tenant t"),
    ] {
        let said = site.run(&format!("policy explain rules.yaml {case}"));
        assert!(said[0].starts_with(start), "{said:?}");
    }
    let json = site.run("policy explain rules.yaml subscribe home.private --json");
    assert!(json[0].contains(r#""allowed":false"#) && json[0].contains(r#""rule":2"#), "{json:?}");
    site.refuses("policy explain rules.yaml call a --resource queue", &["no action call"]);
}

#[test]
fn a_channel_token_from_the_command_line_permits_what_it_names() {
    use mesh_auth::{Action, TokenVerifier};
    let site = Site::new();
    site.issue("a");
    let [token] = site
        .run("token channel --ca ca --node a --channel s/lidar --subscribe")
        .try_into()
        .unwrap();
    let (identity, now) =
        (mesh_node::Identity::load(site.path("a")).unwrap(), std::time::SystemTime::now());
    let verifier = TokenVerifier::new()
        .trust(identity.claims().realm().clone(), &identity.token_key().unwrap());
    let token = verifier.verify_channel(&token, now).unwrap();
    let permits =
        |action| token.permits(identity.claims().id(), &"s/lidar".parse().unwrap(), action, now);
    assert_eq!([Action::Subscribe, Action::Publish].map(permits), [true, false]);
}
