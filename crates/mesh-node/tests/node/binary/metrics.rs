//! `/metrics`, and the alert rules that read it.

use std::collections::BTreeMap;
use std::process::Command;

use super::site::*;

const ALERTS: &str = include_str!("../../../deploy/alerts.yaml");
const MANUAL: &str = include_str!("../../../../../docs/monitoring.md");

/// Each series, without its `mesh_` and its quotes.
pub(super) fn samples(page: &str) -> BTreeMap<String, f64> {
    let lines = page.lines().filter_map(|line| line.strip_prefix("mesh_")?.rsplit_once(' '));
    lines.map(|(series, value)| (series.replace('"', ""), value.parse().unwrap())).collect()
}

/// The page of a gateway that has had traffic.
fn busy_gateway(site: &Site) -> ([NodeProcess; 3], String) {
    let (nodes, reach) =
        site.gateway("allowed_topics: [com.acme.kwh.*], denied_topics: [com.acme.kwh.secret]");
    let reader = site.spawn(&format!("sub kwh.* --realm com.acme --from start --count 2 {reach}"));
    reader.logged("Subscribed");
    for topic in ["kwh.one", "kwh.secret", "kwh.two"] {
        site.run(&format!("pub {topic} 1 --url {}", nodes[1].url));
    }
    reader.succeed();
    let mut page = String::new();
    until(|| {
        page = site.curl(&nodes[0], "/metrics", &[]);
        let crossed = samples(&page)["gateway_crossed_total{from=com.acme,to=cloud}"];
        crossed == 2.0 && page.contains("mesh_link_round_trip_seconds")
    });
    (nodes, page + "\n")
}

#[test]
fn the_figures_are_those_of_what_happened() {
    let site = Site::new();
    site.write(
        "rules.yaml",
        "acl: [{pattern: 'home.**', action: [publish, subscribe], allow: true}]",
    );
    let a = site.node_with("a", &[], ", rules: rules.yaml");
    let b = site.node_with("b", &[&a], ", rules: rules.yaml");
    let reader = site.subscribe(&b, "home.** --count 3");
    for qos in [0, 1, 1] {
        site.run(&format!("pub home.hall x --qos {qos} --url {}", a.url));
    }
    reader.succeed();
    site.refuses(&format!("pub garden x --url {}", a.url), &["access rules"]);
    site.curl(&a, "/api/v1/members", &["-H", "Authorization: Bearer forged"]);

    let page = site.curl(&a, "/metrics", &[]);
    assert!(!page.contains("home") && !page.contains("garden"));
    let (at_a, at_b) = (samples(&page), samples(&site.curl(&b, "/metrics", &[])));
    for (figures, series, value) in [
        (&at_a, "ready", 1),
        (&at_a, "api_refused_credentials_total", 1),
        (&at_a, "denials_total{realm=com.acme}", 1),
        (&at_a, "members{realm=com.acme,state=alive}", 2),
        (&at_a, "events_published_total{realm=com.acme,kind=live}", 1),
        (&at_a, "events_published_total{realm=com.acme,kind=stored}", 2),
        (&at_a, "log_records{realm=com.acme,log=own}", 2),
        (&at_a, "log_sync_seconds_count{realm=com.acme,log=own}", 2),
        (&at_a, "link_healthy{realm=com.acme,peer=b}", 1),
        (&at_a, "link_sent_events_total{realm=com.acme,peer=b}", 1),
        (&at_a, "link_send_delay_seconds_count{realm=com.acme,peer=b}", 1),
        (&at_b, "link_received_events_total{realm=com.acme,peer=a}", 1),
        (&at_b, "events_received_total{realm=com.acme,kind=live}", 1),
        (&at_b, "events_received_total{realm=com.acme,kind=stored}", 2),
        (&at_b, "denials_total{realm=com.acme}", 0),
    ] {
        assert_eq!(figures.get(series), Some(&f64::from(value)), "{series} in {figures:#?}");
    }
    assert!(at_b["delivery_seconds_count{realm=com.acme}"] >= 2.0);
    assert_eq!((at_a["certificate_expiry_seconds{realm=com.acme}"] / 86_400.0).round(), 30.0);

    site.run(&format!("sub home.hall --from start --count 2 --url {}", b.url));
    let replayed = samples(&site.curl(&b, "/metrics", &[]));
    assert_eq!(replayed["events_received_total{realm=com.acme,kind=stored}"], 4.0);

    site.run("ca init --realm com.acme --dir other");
    site.run("ca issue --ca other --name stranger --out stranger");
    // It trusts the realm, so it is `a` that refuses.
    let roots = ["ca", "other"].map(|ca| std::fs::read(site.path(ca).join("ca.pem")).unwrap());
    site.write("stranger/ca.pem", roots.concat());
    let realm = format!("[{{identity: stranger, seeds: ['{}']}}]", a.address);
    site.write("s.yaml", format!("listen: 127.0.0.1:0\napi: {{enabled: false}}\nrealms: {realm}"));
    let _stranger = site.spawn("run --config s.yaml");
    let refused = "certificates_refused_total{realm=com.acme}";
    assert_eq!(at_a[refused], 0.0);
    until(|| samples(&site.curl(&a, "/metrics", &[]))[refused] >= 1.0);
}

#[test]
fn the_manual_lists_every_metric_and_a_token_shows_only_its_realm() {
    let site = Site::new();
    let ([gateway, ..], page) = busy_gateway(&site);
    let families: Vec<_> = page
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE mesh_")?.split(' ').next())
        .collect();
    assert!(families.len() > 30);
    for family in &families {
        assert!(MANUAL.contains(&format!("`{family}`")), "{family} is not in the manual");
    }
    let rows = MANUAL.lines().skip_while(|line| !line.starts_with("| `ready`"));
    let cells = rows
        .take_while(|line| !line.starts_with('#'))
        .filter_map(|line| line.strip_prefix("| `")?.split_once("` |"));
    for listed in cells.flat_map(|(names, _)| names.split("`, `")) {
        assert!(families.contains(&listed), "the manual has {listed}, and the page does not");
    }
    let figures = samples(&page);
    let of_route = |name| figures[&format!("gateway_{name}{{from=com.acme,to=cloud}}")];
    assert_eq!(["healthy", "denied_total", "dropped_total"].map(of_route), [1.0, 1.0, 0.0]);
    assert!(of_route("delay_seconds_count") >= 1.0 && of_route("delay_seconds_sum") > 0.0);
    for used in ALERTS.split("mesh_").skip(1) {
        let name = used.split(|it: char| !it.is_ascii_lowercase() && it != '_').next().unwrap();
        assert!(families.contains(&name.trim_end_matches("_bucket")), "no metric is called {name}");
    }

    // As through a name that a web page has pointed at loopback.
    let ask = |token: &str| {
        let header = format!("Authorization: Bearer {token}");
        site.curl(&gateway, "/metrics", &["-H", "Host: pages.example", "-H", &header])
    };
    let token = |options| site.run(&format!("token issue --client c {options}")).concat();
    assert!(
        site.curl(&gateway, "/metrics", &["-H", "Host: pages.example"]).contains("unauthenticated")
    );
    for options in ["--ca ca --subscribe **", "--ca ca --admin --tenant t"] {
        assert!(ask(&token(options)).contains("forbidden"), "{options}");
    }
    let (near, far) = (ask(&site.token), ask(&token("--ca cloud --admin")));
    assert!(near.contains("gateway_crossed_total") && !near.contains("remote"), "{near}");
    assert!(far.contains("peer=\"remote\"") && !far.contains("com.acme"), "{far}");
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_page_and_the_alerts_fire_when_they_should() {
    let promtool = |line: &str| {
        let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/node/binary");
        Process::spawn(Command::new("promtool").args(line.split(' ')).current_dir(folder))
    };
    let mut check = promtool("check metrics");
    check.write(busy_gateway(&Site::new()).1.as_bytes()).unwrap();
    check.succeed();
    promtool("test rules alerts.yaml").succeed();
}
