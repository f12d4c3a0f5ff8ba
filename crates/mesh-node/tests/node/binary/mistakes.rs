//! Each mistake gets one line with its cause and its remedy.

use std::fs;
use std::net::{TcpListener, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, SystemTime};

use mesh_node::identity::{Authority, Request};

use super::site::*;

#[test]
fn a_wrong_config_is_explained() {
    let site = Site::new();
    site.issue("a");
    let cases: [(&str, &[&str]); 16] = [
        ("api:\n  max_batch: 10,000", &["line 2", "give a whole number, with no"]),
        ("links: {hop_limit: 300}", &["line 1", "a whole number up to 255"]),
        ("listen:\u{a0}127.0.0.1:1", &["line 1", "unusual space (\\u{a0})"]),
        (
            "realms:\n  - identity: a\n    seed: []",
            &["node.yaml, line 3", "unknown key `seed`", "nearest known key is `seeds`"],
        ),
        ("lisen: 127.0.0.1:1", &["line 1", "nearest known key is `listen`"]),
        ("", &["no realm to join", "mesh ca issue"]),
        ("realms:\n  - seeds: []", &["line 2", "identity"]),
        ("realms: [\n", &["node.yaml, line"]),
        ("\nlisten: 4433", &["line 2", "\"4433\" is not an IP address and port"]),
        ("links:\n  heartbeat_interval: 5", &["line 2", "a number and a unit"]),
        ("links: {max_message_size: 65 MiB}", &["max_message_size must be from 4 KiB to 64 MiB"]),
        ("realms: [{identity: a, directory: dth}]", &["line 1", "gossip", "dht"]),
        ("realms: [{identity: a, seeds: [node2]}]", &["\"node2\" must be host:port"]),
        ("realms: [{identity: nowhere}]", &["nowhere", "mesh ca issue"]),
        ("realms: [{identity: a}, {identity: a}]", &["realm com.acme is listed twice"]),
        (
            "realms: [{identity: a}]\napi: {listen: '0.0.0.0:1', tls: false}",
            &["behind_proxy: true"],
        ),
    ];
    for (text, words) in cases {
        site.write("node.yaml", text);
        site.refuses("check node.yaml", words);
        site.refuses("run --config node.yaml", words);
    }
    site.refuses("check missing.yaml", &["missing.yaml"]);
    assert!(!site.path("data").exists());
}

#[test]
fn rules_and_policies_that_are_not_yaml_are_checked_as_what_they_were_meant_to_be() {
    let site = Site::new();
    let cases: [(&str, &[&str]); 3] = [
        ("tenants:\n\t- id: t1\n\t\ttopic_prefix: t", &["line 2", "tabs"]),
        ("tenants:\n  - id:\u{a0}t1\n    topic_prefix: t", &["line 2", "unusual space"]),
        ("gateway:\n  policies:\n    - from_realm:\u{a0}a\n", &["line 3", "unusual space"]),
    ];
    for (text, words) in cases {
        site.write("file.yaml", text);
        site.refuses("check file.yaml", words);
    }
}

#[test]
fn a_config_is_read_as_people_save_it_and_its_paths_start_at_the_file() {
    let site = Site::new();
    site.issue("a");
    fs::create_dir(site.path("etc")).unwrap();
    let text = "\u{feff}api:  \r\n  max_batch: 1_000 \r\nlinks:\r\nrealms:\r\n  - identity: ../a  \r\n    seeds:\r\n";
    let wide: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), &wide] {
        site.write("etc/node.yaml", bytes);
        assert_eq!(site.run("check etc/node.yaml"), ["etc/node.yaml is valid"]);
    }
}

#[test]
fn a_port_or_a_data_folder_in_use_is_explained() {
    let site = Site::new();
    let _running = site.node("a", &[]);
    let (udp, tcp) =
        (UdpSocket::bind("127.0.0.1:0").unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (udp, tcp) = (udp.local_addr().unwrap().port(), tcp.local_addr().unwrap().port());
    for (listen, api, words) in [
        (udp, 0, ["UDP", "in use", "`listen`"]),
        (0, tcp, ["TCP", "in use", "`api.listen`"]),
        (0, 0, ["data folder", "in use", "`data_dir`"]),
    ] {
        site.write("node.yaml", format!("listen: 127.0.0.1:{listen}\napi:\n  listen: 127.0.0.1:{api}\nrealms: [{{identity: a}}]"));
        site.refuses("run --config node.yaml", &words);
    }
}

#[test]
fn a_mismatched_key_and_an_expired_certificate_are_explained() {
    let site = Site::new();
    site.issue("a");
    site.issue("b");
    fs::copy(site.path("b/key.pem"), site.path("a/key.pem")).unwrap();
    site.write("node.yaml", "realms: [{identity: a}]");
    site.refuses("run --config node.yaml", &["a/key.pem", "cert.pem", "issue"]);

    let hour = Duration::from_secs(3600);
    let request =
        Request::new("old".parse().unwrap()).valid_from(SystemTime::now() - 2 * hour).ttl(hour);
    Authority::open(site.path("ca"))
        .unwrap()
        .issue(&request)
        .unwrap()
        .write(site.path("old"))
        .unwrap();
    site.write("node.yaml", "realms: [{identity: old}]");
    site.refuses("run --config node.yaml", &["old/cert.pem", "expired", "issue"]);
}

#[test]
fn an_unreachable_seed_is_explained_and_the_node_keeps_running() {
    let site = Site::new();
    site.issue("a");
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let seed = silent.local_addr().unwrap();
    let start = "listen: 127.0.0.1:0\napi: {enabled: false}\nlinks: {handshake_timeout: 100ms}";
    site.write("node.yaml", format!("{start}\nrealms: [{{identity: a, seeds: ['{seed}']}}]"));
    let node = site.spawn("run --config node.yaml");
    assert!(node.logged(&format!("cannot link to seed {seed}")).contains("no firewall blocks UDP"));
    node.signal("TERM");
    node.succeed();
}

#[test]
fn both_sides_log_why_a_stranger_is_refused() {
    let (site, elsewhere) = (Site::new(), Site::new());
    let node = site.node("a", &[]);
    elsewhere.issue("b");
    let realms = format!("realms: [{{identity: b, seeds: ['{}']}}]", node.address);
    elsewhere.write("node.yaml", format!("listen: 127.0.0.1:0\napi: {{enabled: false}}\n{realms}"));
    let stranger = elsewhere.spawn("run --config node.yaml");
    assert!(stranger.logged("cannot link to seed").contains("not signed by a CA"));
    assert!(node.process.logged("no link from").contains("not signed by a CA"));

    elsewhere.refuses(&format!("members --url {}", node.url), &["cannot connect", "--ca"]);
    site.refuses(&format!("pub t x --token x.y.z --url {}", node.url), &["invalid_token"]);
}

#[test]
fn keys_are_private_and_never_overwritten() {
    let site = Site::new();
    site.issue("a");
    let folders =
        ["ca", "a"].into_iter().flat_map(|folder| fs::read_dir(site.path(folder)).unwrap());
    let files = folders
        .map(|entry| entry.unwrap().path())
        .filter_map(|path| Some((fs::read_to_string(&path).ok()?, path)));
    let keys: Vec<_> = files.filter(|(text, _)| text.contains("PRIVATE KEY")).collect();
    assert_eq!(keys.len(), 3);

    site.refuses("ca init --realm com.acme --dir ca", &["exists"]);
    site.refuses("ca issue --ca ca --name other --out a", &["exists"]);
    for (text, path) in keys {
        assert_eq!(
            (
                fs::read_to_string(&path).unwrap(),
                path.metadata().unwrap().permissions().mode() & 0o777
            ),
            (text, 0o600)
        );
    }
}

#[test]
fn udp_buffers_that_the_system_does_not_grant_are_warned_of() {
    let site = Site::new();
    site.issue("a");
    let start = "listen: 127.0.0.1:0\napi: {enabled: false}\nlinks: {socket_buffer: 1 GiB}";
    site.write("node.yaml", format!("{start}\nrealms: [{{identity: a}}]"));
    let warning = site.spawn("run --config node.yaml").logged("UDP buffers of");
    assert!(
        warning.contains("not 1073741824") && warning.contains("net.core.rmem_max"),
        "{warning}"
    );
}
