//! Hosts, each a network namespace, and the faults of the network between them.

use std::fs;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

pub(crate) const PORT: u16 = 4433;

pub(crate) fn output(command: &mut Command) -> Result<String> {
    let output =
        command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(
        output.status.success(),
        "{command:?} failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8(output.stdout)?)
}

/// Runs a program and its arguments, which have spaces between them. There is no shell.
pub(crate) fn run(line: &str) -> Result<String> {
    let mut words = line.split_whitespace();
    output(Command::new(words.next().context("no command")?).args(words))
}

/// A command that runs whatever is added to it on `host`.
pub(crate) fn on(host: &str) -> Command {
    let mut command = Command::new("ip");
    command.args(["netns", "exec", host]);
    command
}

fn nft(host: &str, rules: &str) -> Result<()> {
    output(on(host).args(["nft", rules])).map(drop)
}

pub(crate) fn v4(number: u8) -> String {
    format!("10.77.0.{number}")
}

pub(crate) fn v6(number: u8) -> String {
    format!("fd77::{number}")
}

/// Makes the sandbox's bridge, and gives it files of its own for namespaces and host names.
pub(crate) fn prepare() -> Result<()> {
    let routes = run("ip route show table all")?;
    ensure!(routes.trim().is_empty(), "this network namespace is not a new one: {routes}");
    for (file, text) in
        [("hosts", "127.0.0.1 localhost\n"), ("resolv.conf", "nameserver 127.0.0.1\n")]
    {
        fs::write(file, text)?;
        if fs::exists(format!("/etc/{file}"))? {
            run(&format!("mount --bind {file} /etc/{file}"))?;
        }
    }
    fs::create_dir_all("/run/netns")?;
    run("mount -t tmpfs none /run/netns")?;
    run("ip link add lan up type bridge mcast_snooping 0").map(drop)
}

/// Sets what a name resolves to, on every host.
pub(crate) fn set_name(name: &str, address: &str) -> Result<()> {
    Ok(fs::write("hosts", format!("127.0.0.1 localhost\n{address} {name}\n"))?)
}

fn add_namespace(host: &str) -> Result<()> {
    run(&format!("ip netns add {host}"))?;
    run(&format!("ip -n {host} link set lo up"))?;
    nft(
        host,
        "add table inet faults; add chain inet faults in { type filter hook input priority 0; }",
    )
}

/// A host on the bridge.
pub(crate) fn add_host(host: &str, number: u8) -> Result<()> {
    add_namespace(host)?;
    run(&format!("ip link add {host} up master lan type veth peer name eth0 netns {host}"))?;
    // One packet at a time, so that a rule which drops a tenth sees each of them.
    run(&format!("ip -n {host} link set eth0 up gso_max_segs 1"))?;
    set_address(host, number)
}

pub(crate) fn set_address(host: &str, number: u8) -> Result<()> {
    run(&format!("ip -n {host} address flush dev eth0 scope global"))?;
    run(&format!("ip -n {host} address add {}/24 dev eth0", v4(number)))?;
    run(&format!("ip -n {host} address add {}/64 dev eth0 nodad", v6(number))).map(drop)
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Nat {
    /// A socket keeps its port, whomever it sends to.
    Preserving,
    /// Each destination sees another port.
    Random,
}

/// A host behind a router of its own, which has the address `number` and lets only answers in.
pub(crate) fn add_host_behind(nat: Nat, host: &str, number: u8) -> Result<()> {
    let router = format!("{host}-router");
    add_host(&router, number)?;
    add_namespace(host)?;
    run(&format!("ip -n {router} link add inner up type veth peer name eth0 netns {host}"))?;
    run(&format!("ip -n {router} address add 10.77.{number}.1/24 dev inner"))?;
    run(&format!("ip -n {host} address add 10.77.{number}.2/24 dev eth0"))?;
    run(&format!("ip -n {host} link set eth0 up"))?;
    run(&format!("ip -n {host} route add 10.77.0.0/16 via 10.77.{number}.1"))?;
    output(on(&router).args(["sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward"]))?;
    let ports = if nat == Nat::Random { "fully-random" } else { "" };
    nft(
        &router,
        &format!(
            "add table ip nat
        add chain ip nat out {{ type nat hook postrouting priority 100; }}
        add rule ip nat out oifname eth0 masquerade {ports}
        add chain ip nat through {{ type filter hook forward priority 0; }}
        add rule ip nat through iifname eth0 ct state new drop
        add rule inet faults in iifname eth0 ct state new drop"
        ),
    )
}

/// Has `host` drop the mesh's packets that meet an nftables `condition`.
pub(crate) fn drop_packets(host: &str, condition: &str) -> Result<()> {
    nft(host, &format!("add rule inet faults in udp dport {PORT} {condition} counter drop"))
}

/// Ends the faults at `host`. It fails if they dropped nothing, since they then proved nothing.
pub(crate) fn heal(host: &str) -> Result<()> {
    let rules = output(on(host).args(["nft", "list chain inet faults in"]))?;
    let dropped = rules.split("counter packets ").skip(1).any(|count| !count.starts_with('0'));
    ensure!(dropped, "the fault at {host} dropped no packet");
    nft(host, "flush chain inet faults in")
}
