//! `mesh check` and `mesh policy` on a gateway's policy.

use super::site::Site;

const POLICY: &str = "gateway:
  realms: [plant, cloud]
  pseudonym_key_file: shared.key
  policies:
    - from_realm: plant
      to_realm: cloud
      allowed_topics: [plant.line.**]
      denied_topics: [plant.line.*]
      topic_translation: [{from: 'plant.line.{n}.speed', to: 'cloud.speed.{n}'}]
      transformations: {anonymize_fields: [operator]}
";

#[test]
fn check_names_the_line_of_an_error_and_warns_of_a_narrow_deny() {
    let site = Site::new();
    site.write("policy.yaml", POLICY);
    site.refuses("check policy.yaml", &["shared.key", "mesh policy key"]);
    site.run("policy key shared.key");
    site.refuses("policy key shared.key", &["shared.key", "exists"]);
    let (code, out, err) = site.spawn("check policy.yaml").finish();
    assert_eq!((code, out.concat(), err.len()), (Some(0), "policy.yaml is valid".into(), 1));
    assert!(
        err[0].starts_with("warning: policy.yaml, line 8: \"plant.line.*\" does not cover"),
        "{err:?}"
    );
    site.write("policy.yaml", POLICY.replace("denied_", "deny_"));
    site.refuses("check policy.yaml", &["policy.yaml, line 8", "`denied_topics`"]);
}

#[test]
fn test_shows_what_would_cross_and_why_not() {
    let site = Site::new();
    site.write("policy.yaml", POLICY);
    site.write("shared.key", "07".repeat(32) + "\r\n");
    let test = |event: &str| format!("policy test policy.yaml --from plant --to cloud {event}");
    let shown = site.run(&test(r#"line.4.speed {"operator":"ann","rpm":90}"#));
    let ann = mesh_gateway::PseudonymKey::from_bytes([7; 32]).pseudonym_of("ann");
    assert_eq!(shown[0], "crosses as speed.4 of cloud");
    assert_eq!(shown[2], format!(r#"  payload  {{"operator":"{ann}","rpm":90}}"#));
    site.refuses(&test("line.4"), &["would not cross", "line 8"]);
    site.refuses(&test("line.4.speed ann"), &["not JSON"]);
    site.refuses(&test("line.4.speed --operation call"), &["allowed_operations"]);
    site.refuses("policy test policy.yaml --from cloud --to plant x", &["no policy"]);
}

#[test]
fn a_signed_event_crosses_a_running_gateway_and_is_in_its_audit_trail() {
    let site = Site::new();
    site.run("ca init --realm plant --dir plant");
    site.run("ca issue --ca plant --name bridge --role gateway --out near");
    site.run("ca issue --ca ca --name bridge --role gateway --out far");
    site.write("policy.yaml", "gateway: {realms: [plant, com.acme], policies: [{from_realm: plant, to_realm: com.acme, allowed_topics: [plant.kwh]}]}");
    let settings = "listen: 127.0.0.1:0\ndata_dir: data/bridge\napi: {listen: '127.0.0.1:0'}\ngateway: policy.yaml\nrealms: [{identity: near}, {identity: far}]";
    site.write("bridge.yaml", settings.replace("far}", "far, isolation: strict}"));
    site.refuses("check bridge.yaml", &["com.acme", "isolation: strict"]);
    site.write("bridge.yaml", settings);
    let process = site.spawn("run --config bridge.yaml");
    let (address, url) = (process.logged("listens on UDP "), process.logged("the API is at "));
    super::site::until(|| site.run("audit tail data/bridge").concat().contains("serving"));
    let gateway = super::site::NodeProcess { process, address, url };

    let member = site.node_with("member", &[&gateway], ", isolation: gateway");
    let reader = site.subscribe(&member, "kwh --realm plant --verify plant=plant/ca.pem --count 1");
    let token = site.run("token issue --ca plant --client meter --admin").concat();
    for event in ["1", "2 --sign"] {
        site.run(&format!(
            "pub kwh {event} --url {} --ca plant/ca.pem --token {token}",
            gateway.url
        ));
    }
    reader.logged("is not signed");
    assert_eq!(reader.succeed(), ["kwh 2"]);

    assert!(
        site.run("audit tail data/bridge -n 1")[0]
            .contains("crossed  plant -> com.acme  publish  kwh")
    );
    assert!(site.run("audit verify data/bridge")[0].starts_with("The chain is whole"));
    let file = "data/bridge/audit/0000000001.jsonl";
    site.write(file, std::fs::read_to_string(site.path(file)).unwrap().replacen("kwh", "kWh", 1));
    site.refuses("audit verify data/bridge", &["0000000001.jsonl, line", "has been changed"]);
}

#[test]
fn encryption_cannot_be_turned_off() {
    let site = Site::new();
    site.write("shared.key", "07".repeat(32));
    site.write("policy.yaml", format!("{POLICY}      require_encryption: false\n"));
    let (code, _, err) = site.spawn("check policy.yaml").finish();
    assert!(code == Some(0) && err.concat().contains("every link is encrypted"), "{err:?}");
}
