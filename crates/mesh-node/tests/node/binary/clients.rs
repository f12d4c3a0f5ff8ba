//! The client commands, and the credentials that they use.

use std::fs;
use std::process::Command;

use serde_json::Value;

use super::site::*;

fn serve(site: &Site, node: &NodeProcess, arguments: &str) -> Process {
    let process = site.spawn(&format!("serve --url {} {arguments}", node.url));
    process.logged("Serving");
    process
}

#[test]
fn a_call_reaches_an_echo_a_fixed_reply_or_a_command_on_another_node() {
    let site = Site::new();
    let a = site.node("a", &[]);
    let b = site.node("b", &[&a]);
    let call = |arguments: &str| format!("call --timeout 60s --url {} {arguments}", a.url);
    for (provider, arguments, reply) in [
        ("echo.*", "echo.1 [1] --json", r#"{"payload":[1]}"#),
        ("echo.*", "echo.2 \u{1b}[2J --stream", r"\u{1b}[2J"),
        ("status --reply ok", "status", "ok"),
        ("upper -- tr a-z A-Z", "upper abc", "ABC"),
        ("who.* -- printenv MESH_PROCEDURE", "who.me", "who.me"),
    ] {
        let provider = serve(&site, &b, &format!("--count 1 {provider}"));
        assert_eq!(site.run(&call(arguments)), [reply]);
        provider.succeed();
    }
    let failing = serve(&site, &b, "bad -- false");
    site.refuses(&call("bad"), &["exit status: 1", "(command_failed)"]);
    site.refuses(&call("bad --realm com.other"), &["(cross_realm_forbidden)"]);
    failing.signal("TERM");
    failing.succeed();
    site.refuses(&format!("call bad --timeout 100ms --url {}", b.url), &["(no_provider)"]);
}

#[test]
fn a_subscriber_moves_to_the_next_url_and_gives_up_when_none_is_left() {
    let site = Site::new();
    let a = site.node("a", &[]);
    let b = site.node("b", &[&a]);
    let urls = format!("--url {},{}", b.url, a.url);
    let (moving, stuck) =
        (site.spawn(&format!("sub t --count 2 --retry-for 1m {urls}")), site.subscribe(&b, "u"));
    moving.logged("Subscribed");
    site.run(&format!("pub t one --url {}", a.url));
    assert_eq!(moving.line(), "t one");
    drop(b);
    site.run(&format!("pub t two {urls}"));
    assert_eq!(moving.succeed(), ["t two"]);
    let (code, _, err) = stuck.finish();
    assert!(code == Some(1) && err.concat().contains("--retry-for: cannot connect"), "{err:?}");
}

#[test]
fn bench_measures_and_completions_complete() {
    let site = Site::new();
    let node = site.node("a", &[]);
    for qos in [0, 1] {
        let result: Value = serde_json::from_str(
            &site.run(&format!("bench --count 50 --qos {qos} --json --url {}", node.url))[0],
        )
        .unwrap();
        assert!(
            result["events_per_second"].as_f64() > Some(0.0)
                && result["latency_p50_us"].as_u64() > Some(0),
            "{result}"
        );
    }
    assert_eq!(site.run(&format!("replay bench.events --origin a --url {}", node.url)).len(), 100);
    assert!(site.run("completions bash").concat().contains("--idempotency-key"));
}

#[test]
fn keys_are_issued_listed_and_revoked_under_a_running_node() {
    let site = Site::new();
    site.issue("a");
    let config = |more| {
        format!(
            "listen: 127.0.0.1:0\napi: {{listen: '127.0.0.1:0', keys: keys{more}}}\nrealms: [{{identity: a}}]"
        )
    };
    site.write("a.yaml", config(", issuers: [{issuer: i, audience: m, jwks: none.json}]"));
    site.refuses("check a.yaml", &["none.json"]);
    site.write("a.yaml", config(""));
    let node = site.spawn("run --config a.yaml");
    let url = node.logged("the API is at ");
    let key =
        site.run("key issue --keys keys --realm com.acme --client reader --subscribe t").remove(0);
    assert!(!fs::read_to_string(site.path("keys")).unwrap().contains(&key));
    assert!(
        site.run("key list --keys keys")[1]
            .ends_with("reader  com.acme  -       never    subscribe:t")
    );
    until(|| site.spawn(&format!("members --url {url} --token {key}")).finish().0 == Some(0));
    site.refuses(&format!("pub t x --url {url} --token {key}"), &["(forbidden)"]);
    let subscriber = site.spawn(&format!("sub t --url {url} --token {key}"));
    subscriber.logged("Subscribed");
    site.refuses("key revoke --keys keys writer", &["no such key", "mesh key list"]);
    site.run("key revoke --keys keys reader");
    let (code, _, err) = subscriber.finish();
    assert!(code == Some(1) && err.concat().contains("revoked"), "{err:?}");

    site.write("keys", "nonsense");
    assert!(node.logged("line 1 of the API keys").contains("stays in force"));
    site.refuses("key issue --keys keys --realm com.acme --client c", &["line 1"]);
    site.refuses("check a.yaml", &["keys", "line 1"]);
}

#[test]
fn a_client_certificate_grants_what_it_names_until_it_is_revoked() {
    let site = Site::new();
    let node = site.node("a", &[]);
    site.run("ca client --ca ca --client meter --out meter --publish m --subscribe m");
    let target = format!("--cert meter --url {}", node.url);
    let subscriber = site.spawn(&format!("sub m {target}"));
    subscriber.logged("Subscribed");
    site.run(&format!("pub m 1 {target}"));
    assert_eq!(subscriber.line(), "m 1");
    site.refuses(&format!("pub other 1 {target}"), &["(forbidden)"]);
    let curl = |header: &str| {
        let mut curl = Command::new("curl");
        curl.args(
            "-s --noproxy * --cacert ca/ca.pem --cert meter/cert.pem --key meter/key.pem -H"
                .split(' '),
        );
        Process::spawn(
            curl.args([header, &format!("{}/api/v1/members", node.url)]).current_dir(site.path("")),
        )
        .succeed()
        .concat()
    };
    assert!(
        curl("accept: */*").contains("alive")
            && curl("origin: https://example.com").contains("api.cors")
    );

    site.run("ca revoke --ca ca --client meter");
    fs::copy(site.path("ca/crl.pem"), site.path("a/crl.pem")).unwrap();
    assert_eq!(subscriber.finish().0, Some(1));
    site.refuses(&format!("members {target}"), &["cannot connect", "revoked"]);
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let site = Site::new();
    let node = site.node("a", &[]);
    site.run(&format!("pub t x --url {}", node.url));
    for line in ["replay t", "sub t --from start", "members", "trace t"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = Command::new(env!("CARGO_BIN_EXE_mesh"));
        command.args(line.split(' ')).args(["--url", &node.url, "--token", &site.token, "--ca"]);
        let output = command.arg(site.path("ca/ca.pem")).stdout(writer).output().unwrap();
        let errors = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{line}: {errors}");
        assert!(errors.lines().all(|line| line.contains("Subscribed")), "{line}: {errors}");
    }
}

#[test]
fn publishing_another_event_under_a_used_idempotency_key_fails() {
    let site = Site::new();
    let node = site.node("a", &[]);
    let publish = |payload| format!("pub --url {} --idempotency-key k t {payload}", node.url);
    site.run(&publish(1));
    site.run(&publish(1));
    site.refuses(&publish(2), &["a different event", "(idempotency_conflict)"]);
}
