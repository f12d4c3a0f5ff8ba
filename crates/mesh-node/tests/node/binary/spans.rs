//! JSON logs, and spans across nodes and gateways.

use serde_json::Value;

use super::site::*;

const PARENT: &str = "00-5ca1ab1e5ca1ab1e5ca1ab1e5ca1ab1e-0ddba1100ddba110-01";

/// Sends a traced event and an untraced one through a gateway, and gives the three nodes' logs.
fn logs_of_a_crossing(site: &Site) -> [Vec<String>; 3] {
    let (nodes, reach) = site.gateway("allowed_topics: [com.acme.kwh.*]");
    let reader = site.spawn(&format!("sub kwh.* --realm com.acme --count 2 --json {reach}"));
    reader.logged("Subscribed");
    let token = format!("Authorization: Bearer {}", site.token);
    let later_version = format!("traceparent: 01{}-for no log", &PARENT[2..]);
    for (topic, header) in [("traced", &*later_version), ("plain", "x: y")] {
        let event = format!(r#"{{"topic": "kwh.{topic}", "payload": "for no log"}}"#);
        site.curl(&nodes[1], "/api/v1/events", &["-H", &token, "-H", header, "-d", &event]);
    }
    let events = reader.succeed();
    assert!(
        events[0].contains(&format!("\"{PARENT}\"")) && !events[1].contains("traceparent"),
        "{events:#?}"
    );
    nodes.map(|node| {
        node.process.signal("TERM");
        node.process.finish().2
    })
}

#[test]
fn a_json_log_has_each_step_of_a_traced_event_and_no_secret() {
    let mut site = Site::new();
    site.variables = vec![("MESH_LOG_FORMAT", "json".into()), ("RUST_LOG", "debug".into())];
    let steps = logs_of_a_crossing(&site).map(|log| {
        let mut steps = Vec::new();
        for line in log {
            assert!(!line.contains("for no log") && !line.contains(&site.token), "{line}");
            let line: Value = line.parse().expect(&line);
            if line["message"] == "traced" {
                assert_eq!(line["span"]["traceparent"], PARENT);
                assert!(line["span"]["topic"].as_str().unwrap().ends_with("kwh.traced"));
                steps.push(line["span"]["name"].as_str().unwrap().to_owned());
            }
        }
        steps
    });
    let [gateway, local, remote] = steps;
    assert!(gateway.contains(&"cross".into()), "{gateway:?}");
    assert_eq!((local.concat(), remote.concat()), ("publish".into(), "receive".into()));
}

#[test]
fn a_traced_call_has_a_span_where_it_is_made_and_where_it_is_served() {
    let mut site = Site::new();
    site.variables = vec![("MESH_LOG_FORMAT", "json".into()), ("RUST_LOG", "debug".into())];
    let a = site.node("a", &[]);
    let b = site.node("b", &[&a]);
    site.variables.clear();
    let provider = site.spawn(&format!("serve --url {} echo -- cat", b.url));
    provider.logged("Serving");
    for header in [format!("traceparent={PARENT}"), "x=y".into()] {
        assert_eq!(site.run(&format!("call echo hello -H {header} --url {}", a.url)), ["hello"]);
    }
    let steps = [a, b].map(|node| {
        node.process.signal("TERM");
        let log = node.process.finish().2.into_iter().map(|line| line.parse::<Value>().unwrap());
        let spans = log.filter(|line| line["message"] == "traced").map(|line| {
            assert_eq!(line["span"]["traceparent"], PARENT);
            line["span"]["name"].as_str().unwrap().to_owned()
        });
        spans.collect::<String>()
    });
    assert_eq!(steps, ["call", "serve"]);
}

#[cfg(feature = "otlp")]
#[test]
fn spans_reach_a_collector_as_children_of_the_senders() {
    use std::io::{BufRead, BufReader, Read, Write};

    let collector = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let mut site = Site::new();
    let url = format!("http://{}", collector.local_addr().unwrap());
    site.variables = vec![("OTEL_EXPORTER_OTLP_ENDPOINT", url), ("NO_PROXY", "127.0.0.1".into())];
    let (sender, bodies) = std::sync::mpsc::sync_channel(1000);
    std::thread::spawn(move || {
        for stream in collector.incoming() {
            let mut stream = BufReader::new(stream.unwrap());
            let head: Vec<_> =
                (&mut stream).lines().map(Result::unwrap).take_while(|it| !it.is_empty()).collect();
            assert!(head[0].starts_with("POST /v1/traces"));
            let length = head.iter().find_map(|line| line.strip_prefix("content-length: "));
            let mut body = vec![0; length.unwrap().parse().unwrap()];
            stream.read_exact(&mut body).unwrap();
            sender.send(body).unwrap();
            let answer = b"HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";
            stream.get_mut().write_all(answer).unwrap();
        }
    });
    logs_of_a_crossing(&site);
    let all = bodies.try_iter().collect::<Vec<_>>().concat();
    let has = |part: &[u8]| all.windows(part.len()).any(|window| window == part);
    // In a span, field 1 is the trace, field 4 the parent and field 5 the name.
    assert!(has(&[&b"\x0a\x10"[..], &b"\x5c\xa1\xab\x1e".repeat(4)].concat()));
    assert!(has(&[&b"\x22\x08"[..], &b"\x0d\xdb\xa1\x10".repeat(2)].concat()));
    assert!(has(b"\x2a\x07publish") && has(b"\x2a\x05cross") && has(b"\x2a\x07receive"));
    assert!(!has(b"kwh.plain") && !has(b"for no log"));
}
