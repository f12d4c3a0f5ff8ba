//! Checks a release's command line against new nodes, and that its commands and flags remain.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::site::{Mesh, Node, await_members, make_realm, realm_settings, until};

pub(super) fn check(folder: &Path, old: &Path, new: &Path) -> Result<()> {
    let nodes = [Node::new("n1")?, Node::new("n2")?];
    let admin = make_realm(&Mesh::new(old, folder), &nodes)?;
    let commands = compare_help(&admin, &admin.using(new), "")?;
    eprintln!("{commands} commands keep their flags and variables");

    let start = |node| Node::start(node, &admin.using(new), &realm_settings(node, &nodes));
    let running = [start(&nodes[0])?, start(&nodes[1])?];
    await_members(&admin, &nodes)?;
    let (n1, n2) = (admin.at(&nodes[0]), admin.at(&nodes[1]));
    events(&n1, &n2).context("events")?;
    calls(&n1, &n2).context("calls")?;
    queues(&n1, &n2).context("queues")?;
    credentials(&n1).context("credentials")?;
    n1.prints_like("members", "n1 ...alive...\nn2 ...alive...")?;
    n1.prints_like("trace orders.new --json", r#"{"findings":[{"node":"n1","passes":true..."#)?;
    n1.fails("federation list", "cross_realm_forbidden")?;
    let bench =
        format!("bench --count 200 --qos 1 --json --sub-url https://{}", nodes[1].address());
    n1.prints_like(&bench, r#"{"events":200,..."#)?;
    running.into_iter().try_for_each(|node| node.stop())
}

fn events(n1: &Mesh, n2: &Mesh) -> Result<()> {
    n1.start("pub orders.new --replicas 2", "1\n2\n3\n")?.finish()?;
    n2.prints("replay orders.*", "orders.new 1\norders.new 2\norders.new 3")?;
    n2.prints("replay orders.new --origin n1 --offset 1 --limit 1", "orders.new 2")?;
    n2.prints("sub orders.** --from start --count 2", "orders.new 1\norders.new 2")?;
    n2.prints("sub orders.new --group workers --from start --count 1", "orders.new 1")?;

    let once = "pub once 4 --header colour=red --key k --idempotency-key i --json";
    n1.prints_like(once, r#"{"id":"...","offset":0,..."synced":true,"duplicate":false}"#)?;
    n1.prints_like(once, r#"{"id":"...","offset":0,..."duplicate":true}"#)?;
    n2.prints_like("replay once --json", r#"{"id":..."headers":{"colour":"red"}..."payload":4}"#)?;

    n1.run("pub signed 5 --sign")?;
    n2.prints("sub signed --from start --count 1 --verify com.example=ca/ca.pem", "signed 5")?;

    // A QoS 0 event reaches only a subscription that is in force, so it is sent until one arrives.
    let subscriber = n2.start("sub live --count 1", "")?;
    until(|| {
        n1.run("pub live 6 --qos 0")?;
        ensure!(subscriber.lines()? == ["live 6"], "no QoS 0 event has arrived");
        Ok(())
    })?;
    n1.fails("pub orders.new 7 --replicas 3", "too_few_nodes")
}

fn calls(n1: &Mesh, n2: &Mesh) -> Result<()> {
    let _providers = [
        n1.start("serve echo.*", "")?,
        n1.start("serve upper -- tr a-z A-Z", "")?,
        n1.start("serve broken -- false", "")?,
    ];
    n2.prints("call echo.one hello --timeout 1m --idempotent --header a=b", "hello")?;
    n2.prints("call echo.many hello --timeout 1m --stream", "hello")?;
    n1.prints("call upper quiet --timeout 1m", "QUIET")?;
    n2.fails("call broken --timeout 1m", "command_failed")?;
    until(|| n2.fails("call nobody --timeout 500ms", "no_provider"))
}

fn queues(n1: &Mesh, n2: &Mesh) -> Result<()> {
    let declare = "queue declare jobs --max-deliveries 3 --visibility-timeout 1h --json";
    n1.prints(declare, r#"{"created":true}"#)?;
    until(|| n2.prints_like("queue list", "...jobs..."))?;
    n2.start("queue send jobs", "1\n2\n")?.finish()?;
    let status = r#"{"ready":2,"in_flight":0,"bytes":2,..."max_deliveries":3,..."#;
    until(|| n2.prints_like("queue status jobs --json", status))?;

    let receive = |expected: &str| {
        let line = n2.run("queue receive jobs --wait 1m")?;
        let (receipt, rest) = line.split_once(' ').context("no message was received")?;
        ensure!(rest == expected, "received {rest:?}, and not {expected:?}");
        Ok(receipt.to_owned())
    };
    // A line has the count of deliveries, and then the payload.
    let receipt = receive("1 1")?;
    n2.run(&format!("queue extend jobs {receipt} --for 2h"))?;
    n2.run(&format!("queue nack jobs {receipt}"))?;
    n1.run(&format!("queue ack jobs {}", receive("2 1")?))?;
    n2.prints("queue work jobs --count 1 -- cat", "2")?;
    n1.prints_like("queue status jobs --json", r#"{"ready":0,"in_flight":0,..."#)?;
    n2.run("queue delete jobs")?;
    n1.fails("queue status jobs", "not_found")
}

fn credentials(admin: &Mesh) -> Result<()> {
    let token = admin.run("token issue --ca ca --client meter --tenant red --publish red.a")?;
    let tenant = admin.with("MESH_TOKEN", &token);
    tenant.run("pub red.a 1")?;
    tenant.fails("pub red.b 1", "forbidden")?;
    tenant.fails("pub blue.a 1", "tenant_violation")?;

    // The node reads the file of keys again about a second after it changes.
    let key = admin.run("key issue --keys keys.jsonl --realm com.example --client app --admin")?;
    until(|| admin.with("MESH_TOKEN", &key).prints("replay red.*", "red.a 1"))?;

    admin.run("ca client --ca ca --client device --out ids/device --subscribe red.*")?;
    admin.without("MESH_TOKEN").prints("replay red.* --cert ids/device", "red.a 1")
}

/// Checks that `command` and all its subcommands keep their flags and environment variables.
/// Returns how many commands it compared.
fn compare_help(old: &Mesh, new: &Mesh, command: &str) -> Result<usize> {
    let line = format!("{command} --help");
    let (before, after) = (old.run(&line)?, new.run(&line)?);
    let lost: Vec<_> = options(&before).difference(&options(&after)).copied().collect();
    ensure!(lost.is_empty(), "`mesh{command}` has lost {}", lost.join(", "));
    let mut count = 1;
    for name in subcommands(&before) {
        count += compare_help(old, new, &format!("{command} {name}"))?;
    }
    Ok(count)
}

/// The flags that a help text lists, and the environment variables that set them.
fn options(help: &str) -> BTreeSet<&str> {
    let flags = help.lines().flat_map(|line| {
        let words = line.split_whitespace().take_while(|word| word.starts_with('-'));
        words.map(|word| word.trim_end_matches([',', '.']))
    });
    let variables = help.split("[env: ").skip(1).filter_map(|rest| rest.split(['=', ']']).next());
    flags.chain(variables).collect()
}

fn subcommands(help: &str) -> Vec<&str> {
    let list = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = list.map_while(|line| line.split_whitespace().next());
    names.filter(|name| *name != "help").collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const HELP: &str = "\
Commands:
  send  Send messages
  help  Print this message

Options:
  -H, --header <NAME>  Like --other
      --url <URL>      A node [env: MESH_URL=] [default: x]
";

    #[test]
    fn a_help_text_gives_its_commands_flags_and_variables() {
        assert_eq!(subcommands(HELP), ["send"]);
        assert_eq!(options(HELP), ["-H", "--header", "--url", "MESH_URL"].into());
    }
}
