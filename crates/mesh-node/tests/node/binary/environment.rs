//! Settings from environment variables.

use super::site::*;

/// What Kubernetes sets in every pod beside a service called `mesh`.
const INJECTED: [(&str, &str); 4] = [
    ("MESH_PORT", "tcp://127.0.0.1:8443"),
    ("MESH_PORT_8443_TCP_ADDR", "127.0.0.1"),
    ("MESH_SERVICE_HOST", "127.0.0.1"),
    ("MESH_SERVICE_PORT", "8443"),
];

#[test]
fn a_node_runs_as_its_variables_say_and_ignores_those_of_others() {
    let site = Site::new();
    let first = site.node("a", &[]);
    site.issue("b");
    // Without the variables, this file would start a second `a` on the first one's port, with no
    // API.
    let file =
        format!("listen: {}\napi: {{enabled: false}}\nrealms: [{{identity: a}}]", first.address);
    site.write("node.yaml", file);
    let ours = [
        ("MESH__LISTEN", "127.0.0.1:0"),
        ("MESH__DATA_DIR", "elsewhere"),
        ("MESH__API__ENABLED", "true"),
        ("MESH__API__LISTEN", "127.0.0.1:0"),
        ("MESH__REALMS__0__IDENTITY", "b"),
        ("MESH__REALMS__0__SEEDS", &first.address),
    ];
    let process = site.spawn_with(&[&ours[..], &INJECTED].concat(), "run --config node.yaml");
    assert!(process.logged("the settings are those of the file").contains("MESH__DATA_DIR"));
    let (address, url) = (process.logged("listens on UDP "), process.logged("the API is at "));
    let second = NodeProcess { process, address, url };
    until(|| site.members(&second) == ["a alive", "b alive"]);
    assert!(site.path("elsewhere/boot").exists());
}

#[test]
fn check_says_which_variables_it_took_refused_or_ignored() {
    let site = Site::new();
    site.issue("a");
    site.write("node.yaml", "realms: [{identity: a}]");
    let check = |variables: &[(&str, &str)]| {
        let (code, out, err) = site.spawn_with(variables, "check node.yaml").finish();
        (code.unwrap(), [err, out].concat().join("\n"))
    };
    assert_eq!(check(&INJECTED), (0, "node.yaml is valid".into()));
    for (variable, code, words) in [
        (("MESH__API__TLS", "false"), 0, "node.yaml is valid with MESH__API__TLS"),
        (("MESH_API_TLS", "false"), 0, "warning: the variable MESH_API_TLS is ignored"),
        (("MESH__API__TSL", "false"), 1, "the variable MESH__API__TSL: unknown key `tsl`"),
        (("MESH__API__MAX_BATCH", "0"), 1, "node.yaml with MESH__API__MAX_BATCH: "),
        (("MESH__REALMS__1__SEEDS", "127.0.0.1:1"), 1, "a realm has no `identity`"),
    ] {
        let outcome = check(&[variable]);
        assert!(outcome.0 == code && outcome.1.contains(words), "{variable:?}: {outcome:?}");
    }
}
