//! The faults. Each scenario shows that its fault took hold, heals it, and has the histories judged.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::history::Record;
use crate::load::{Clients, Load};
use crate::net::{self, Nat, PORT};
use crate::site::{Layout, NODES, Site, host};
use crate::{soak, storage, until};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Scenario {
    /// SIGKILL: one node until it is taken for dead, and then all at once
    Kill,
    /// SIGSTOP until the node is taken for dead
    Freeze,
    /// Two halves that take each other for dead, and then a cut in one direction
    Partition,
    /// A tenth of all packets between nodes is lost
    Loss,
    /// One node's address changes while it runs, and another's across a restart
    Address,
    /// A node's disk fills, and is freed
    Disk,
    /// Two nodes behind NATs that keep ports move to a direct path
    Nat,
    /// Two nodes behind NATs that pick random ports stay relayed
    NatRandom,
    /// Nodes with no seeds find each other by mDNS
    Mdns,
    /// A seed's name resolves only later, to IPv6, and then to another node's IPv4
    Names,
    /// A rolling restart with new certificates, and no seeds
    Rolling,
    /// Each node's disk is replaced in turn, with three copies of each event
    DiskLoss,
    /// A node's log is cut short, and another node starts from an old backup, with three copies
    Rollback,
    /// A node starts from an old backup, with no replicas
    Backup,
    /// Clocks jump by a day, and then stay 11 minutes off
    Clocks,
    /// A group's members are killed, frozen and stopped, and an origin is lost
    Groups,
    /// A queue's consumers, its node and its senders' nodes are killed
    Queues,
    /// Load and churn for --minutes, with flat memory and open files
    Soak,
}

impl Scenario {
    /// `length` is the soak's, and `rate` the storage scenarios' events a second.
    pub(crate) fn run(self, length: Duration, rate: u32) -> Result<()> {
        let scenario: &dyn Fn(&mut Site) -> Result<Load> = match self {
            Self::DiskLoss => return storage::disk_loss(rate),
            Self::Rollback => return storage::rollback(rate),
            Self::Backup => return storage::backup(rate),
            Self::Clocks => return storage::clocks(rate),
            Self::Groups => return storage::groups(rate),
            Self::Queues => return storage::queues(rate),
            Self::Soak => &|site| soak::run(site, length),
            Self::Kill => &kill,
            Self::Freeze => &freeze,
            Self::Partition => &partition,
            Self::Loss => &loss,
            Self::Address => &address,
            Self::Disk => &disk,
            Self::Nat | Self::NatRandom => &|site| behind_nat(site, self == Self::Nat),
            Self::Mdns => &mdns,
            Self::Names => &names,
            Self::Rolling => &rolling,
        };
        let nat = match self {
            Self::Nat => Some(Nat::Preserving),
            Self::NatRandom => Some(Nat::Random),
            _ => None,
        };
        let site = &mut Site::new(Layout::Tenants, nat)?;
        // Where no link breaks, even events at QoS 0 must all arrive.
        scenario(site)?.finish(site, matches!(self, Self::Nat | Self::NatRandom | Self::Mdns))
    }
}

pub(crate) fn begin(site: &mut Site, clients: Clients) -> Result<Load> {
    site.start_all()?;
    Load::start(site, clients)
}

fn kill(site: &mut Site) -> Result<Load> {
    let mut load = begin(site, Clients::FailingOver)?;
    site.end(2, "KILL")?;
    site.await_view(1, &[2], "dead")?;
    load.advance(&NODES)?;
    site.start(2)?;
    site.converge()?;
    NODES.into_iter().try_for_each(|node| site.end(node, "KILL"))?;
    site.start_all()?;
    Ok(load)
}

fn freeze(site: &mut Site) -> Result<Load> {
    let mut load = begin(site, Clients::FailingOver)?;
    site.signal(2, "STOP")?;
    site.await_view(1, &[2], "dead")?;
    load.advance(&NODES)?;
    site.signal(2, "CONT")?;
    Ok(load)
}

fn deafen(node: u8, to: &[u8]) -> Result<()> {
    to.iter().try_for_each(|other| {
        net::drop_packets(&host(node), &format!("ip saddr {}", net::v4(*other)))
    })
}

fn heal(nodes: &[u8]) -> Result<()> {
    nodes.iter().try_for_each(|node| net::heal(&host(*node)))
}

fn partition(site: &mut Site) -> Result<Load> {
    let mut load = begin(site, Clients::Pinned)?;
    NODES
        .into_iter()
        .try_for_each(|node| deafen(node, if node <= 2 { &[3, 4] } else { &[1, 2] }))?;
    site.await_view(1, &[3, 4], "dead")?;
    site.await_view(3, &[1, 2], "dead")?;
    load.advance(&NODES)?;
    heal(&NODES)?;
    site.converge()?;

    deafen(2, &[3])?;
    until("n2 and n3 talk through a relay", || site.logged(2, "linked to n3 through relays"))?;
    load.advance(&NODES)?;
    heal(&[2])?;
    Ok(load)
}

fn loss(site: &mut Site) -> Result<Load> {
    let mut load = begin(site, Clients::Pinned)?;
    NODES
        .into_iter()
        .try_for_each(|node| net::drop_packets(&host(node), "numgen random mod 100 < 10"))?;
    (0..4).try_for_each(|_| load.advance(&NODES))?;
    // Handshakes and catching up meet the loss too.
    site.end(3, "TERM")?;
    site.start(3)?;
    site.converge()?;
    load.advance(&NODES)?;
    heal(&NODES)?;
    Ok(load)
}

fn address(site: &mut Site) -> Result<Load> {
    let mut load = begin(site, Clients::Pinned)?;
    net::set_address(&host(3), 103)?;
    load.advance(&NODES)?;
    site.end(2, "KILL")?;
    net::set_address(&host(2), 102)?;
    site.start(2)?;
    until("n1 learns the new address", || {
        site.logged(1, &format!("n2 is a member, at {}", net::v4(102)))
    })?;
    Ok(load)
}

fn disk(site: &mut Site) -> Result<Load> {
    fs::create_dir_all("data/n2")?;
    net::run("mount -t tmpfs -o size=64m none data/n2")?;
    let mut load = begin(site, Clients::Pinned)?;
    let filled = io::copy(&mut io::repeat(1).take(65 << 20), &mut File::create("data/n2/filler")?);
    ensure!(
        filled.is_err_and(|error| error.kind() == ErrorKind::StorageFull),
        "the disk did not fill"
    );
    load.await_more(
        &[2],
        "are told that the disk is full",
        3,
        |record| matches!(record, Record::Failed { code, .. } if code == "storage_failed"),
    )?;
    load.advance(&[1, 3, 4])?;
    fs::remove_file("data/n2/filler")?;
    Ok(load)
}

fn behind_nat(site: &mut Site, punchable: bool) -> Result<Load> {
    let mut load = begin(site, Clients::Pinned)?;
    until("n2 and n3 talk through a relay", || site.logged(2, "linked to n3 through relays"))?;
    let direct = format!("the link to n3 is direct now, at {}:", net::v4(3));
    if punchable {
        until("n2 and n3 move to a direct path", || site.logged(2, &direct))?;
    } else {
        (0..6).try_for_each(|_| load.advance(&NODES))?;
        ensure!(
            !site.logged(2, &direct)?,
            "the NATs let a direct link through, so relaying was not tested"
        );
    }
    Ok(load)
}

fn mdns(site: &mut Site) -> Result<Load> {
    (site.seeds, site.discovery) = (Vec::new(), "mdns: true, remember: false");
    begin(site, Clients::Pinned)
}

fn names(site: &mut Site) -> Result<Load> {
    (site.listen, site.seeds, site.discovery) =
        ("[::]", vec![format!("seed.test:{PORT}")], "remember: false");
    site.start_all()?;
    until("the seed's name fails", || site.logged(2, "cannot resolve seed.test"))?;
    net::set_name("seed.test", &net::v6(1))?;
    let mut load = Load::start(site, Clients::Pinned)?;
    site.end(1, "TERM")?;
    site.end(2, "TERM")?;
    // Having left, n2 is dialled by nobody, and its seed's old address is silent.
    site.start(2)?;
    load.advance(&[3, 4])?;
    net::set_name("seed.test", &net::v4(3))?;
    site.await_view(2, &[3, 4], "alive")?;
    site.start(1)?;
    Ok(load)
}

fn rolling(site: &mut Site) -> Result<Load> {
    let mut load = begin(site, Clients::FailingOver)?;
    site.seeds.clear();
    // The first node goes last: the others dial their seed again, and would find it that way.
    for node in NODES.into_iter().rev() {
        site.issue(node)?;
        site.end(node, "TERM")?;
        site.start(node)?;
        site.converge()?;
        load.advance(&NODES)?;
    }
    Ok(load)
}
