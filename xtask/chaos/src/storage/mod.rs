//! Faults of disks, clocks and consumers, under thousands of stored events a second.
//!
//! Four equal nodes each have a publisher. Everything is judged by what clients were told and got.

mod checker;
mod clocks;
mod traffic;
mod workers;

use std::fs::{self, File};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mesh_client::{QueueOptions, Start};

use self::checker::Promise;
use self::clocks::DAY;
pub(crate) use self::clocks::find_libfaketime;
use self::traffic::{QUEUE, Reader, TOPIC, Target, Traffic};
pub(crate) use self::workers::run_member;
use self::workers::{GROUP, Workers};
use crate::net::{self, PORT};
use crate::site::{Layout, NODES, REALMS, Site};
use crate::until;

const REPLICATED: Target = Target::Topic { replicas: 3 };
/// For how long every node must report no events with too few copies. A node that has not yet noticed a
/// loss reports none as well.
const STEADY: Duration = Duration::from_secs(10);

fn new_site() -> Result<Site> {
    let mut site = Site::new(Layout::Plain, None)?;
    net::run(&format!("ip address add {}/24 dev lan", net::v4(254)))?;
    site.seeds = NODES.map(|node| format!("{}:{PORT}", net::v4(node))).into();
    site.patience = "5s";
    Ok(site)
}

fn start_nodes(site: &mut Site, target: Target, rate: u32) -> Result<Traffic> {
    site.start_all()?;
    site.converge()?;
    Traffic::new(site, target, rate)
}

/// Starts the nodes, a subscriber that can fail over, and then the load.
fn begin(site: &mut Site, target: Target, rate: u32) -> Result<(Traffic, Reader)> {
    let mut traffic = start_nodes(site, target, rate)?;
    let reader = traffic.subscribe(&NODES, Start::Now)?;
    traffic.resume();
    traffic.advance(&NODES)?;
    Ok((traffic, reader))
}

/// Starts a node that was ended, and waits until all is at work again.
fn restart(site: &mut Site, traffic: &Traffic, node: u8) -> Result<()> {
    site.start(node)?;
    site.converge()?;
    traffic.advance(&NODES)
}

/// Stops the load, and judges the subscriber that saw it all and two readers that begin only now.
fn finish(site: &mut Site, mut traffic: Traffic, reader: &Reader, late: Promise) -> Result<()> {
    traffic.pause()?;
    let late = Promise { gapless: true, ..late };
    let outcomes = [
        traffic.check(reader, &Promise::everything()),
        traffic.check_replay(2, &late),
        traffic.subscribe(&[3], Start::Beginning).and_then(|reader| traffic.check(&reader, &late)),
        site.check_running(),
    ];
    let failures: Vec<_> =
        outcomes.into_iter().filter_map(Result::err).map(|error| format!("{error:#}")).collect();
    ensure!(failures.is_empty(), "{}", failures.join("\n"));
    Ok(())
}

/// Waits as an operator would before the next disk is taken out. A release that lacks the gauge gets
/// only [`STEADY`].
fn await_copies(site: &mut Site) -> Result<()> {
    let mut since = Instant::now();
    until("no node reports events with too few copies", || {
        site.check_running()?;
        for node in NODES {
            let page = site.get(node, "/metrics")?;
            let mut gauges =
                page.lines().filter(|line| line.starts_with("mesh_under_replicated_events"));
            if gauges.any(|line| !line.ends_with(" 0")) {
                since = Instant::now();
            }
        }
        Ok(since.elapsed() >= STEADY)
    })
}

fn data(node: u8) -> String {
    format!("data/n{node}")
}

pub(crate) fn disk_loss(rate: u32) -> Result<()> {
    let site = &mut new_site()?;
    let (traffic, reader) = begin(site, REPLICATED, rate)?;
    for node in NODES {
        site.end(node, "KILL")?;
        fs::remove_dir_all(data(node))?;
        restart(site, &traffic, node)?;
        await_copies(site)?;
    }
    finish(site, traffic, &reader, Promise::everything())
}

/// Copies a node's folder while the node is frozen, as a snapshot of its file system would.
fn take_backup(site: &Site, node: u8) -> Result<()> {
    site.signal(node, "STOP")?;
    net::run(&format!("cp -a {} backup", data(node)))?;
    site.signal(node, "CONT")
}

fn restore_backup(site: &mut Site, node: u8) -> Result<()> {
    site.end(node, "KILL")?;
    fs::remove_dir_all(data(node))?;
    Ok(fs::rename("backup", data(node))?)
}

/// Takes the last third off the newest segment of a node's own log.
fn cut_log(node: u8) -> Result<()> {
    let files = fs::read_dir(format!("{}/realms/{}/own", data(node), REALMS[0]))?.flatten();
    let segments =
        files.map(|file| file.path()).filter(|path| path.extension() == Some("seg".as_ref()));
    let newest = segments.max().context("the log has no segment")?;
    // The file may end in room that was set aside and never written.
    let written = fs::read(&newest)?.iter().rposition(|byte| *byte != 0).unwrap_or(0);
    ensure!(written > 100_000, "{newest:?} holds too little to cut");
    Ok(File::options().write(true).open(newest)?.set_len(written as u64 * 2 / 3)?)
}

pub(crate) fn rollback(rate: u32) -> Result<()> {
    let site = &mut new_site()?;
    let (traffic, reader) = begin(site, REPLICATED, rate)?;
    site.end(2, "KILL")?;
    cut_log(2)?;
    restart(site, &traffic, 2)?;
    await_copies(site)?;

    take_backup(site, 3)?;
    traffic.advance(&NODES)?;
    restore_backup(site, 3)?;
    restart(site, &traffic, 3)?;
    await_copies(site)?;
    finish(site, traffic, &reader, Promise::everything())
}

pub(crate) fn backup(rate: u32) -> Result<()> {
    let site = &mut new_site()?;
    let (mut traffic, reader) = begin(site, Target::Topic { replicas: 1 }, rate)?;
    traffic.pause()?;
    take_backup(site, 2)?;
    let kept = traffic.marks()[1];
    traffic.resume();
    traffic.advance(&NODES)?;
    // What the backup lacks has no other copy, so the subscriber must have it before it is destroyed.
    traffic.pause()?;
    traffic.check(&reader, &Promise::everything())?;
    let destroyed = Some((1, kept..traffic.marks()[1]));
    restore_backup(site, 2)?;
    traffic.resume();
    restart(site, &traffic, 2)?;
    finish(site, traffic, &reader, Promise { destroyed, ..Promise::everything() })
}

pub(crate) fn clocks(rate: u32) -> Result<()> {
    let site = &mut new_site()?;
    // No event gets this old, unless a wrong clock is believed.
    (site.topics, site.storage) =
        ("{pattern: load, max_age: 6h}", "segment_bytes: 256KiB, retention_interval: 1s");
    clocks::install(site)?;
    let (traffic, reader) = begin(site, Target::Topic { replicas: 1 }, rate)?;
    for (node, jump) in [(2, DAY), (3, -DAY)] {
        clocks::set(site, node, jump)?;
        clocks::set(site, node, 0)?;
        traffic.check_new_subscriber(node)?;
    }
    site.end(2, "TERM")?;
    restart(site, &traffic, 2)?;
    traffic.check_new_subscriber(2)?;
    for (node, stamp) in NODES.into_iter().zip(traffic.latest_stamps()) {
        let error = clocks::right_time().duration_since(stamp.context("there is no receipt")?);
        let error = error.unwrap_or_else(|ahead| ahead.duration());
        ensure!(
            error < Duration::from_secs(300),
            "after the jumps, n{node} stamps events {error:?} off"
        );
    }

    clocks::set(site, 4, 11 * 60)?;
    clocks::set(site, 3, -11 * 60)?;
    [4, 3, 1].into_iter().try_for_each(|node| traffic.check_new_subscriber(node))?;
    finish(site, traffic, &reader, Promise::everything())
}

pub(crate) fn groups(rate: u32) -> Result<()> {
    let site = &mut new_site()?;
    let mut traffic = start_nodes(site, REPLICATED, rate)?;
    let mut workers = Workers::new(site);
    let subscribe = format!("sub {TOPIC} --group {GROUP} --from start");
    workers.start_member("steady", &[1, 2])?;
    workers.start_member("killed", &[2])?;
    workers.start_mesh("stopped", &[2], &subscribe)?;
    traffic.resume();
    ["steady", "killed", "stopped"].into_iter().try_for_each(|name| workers.await_work(name))?;
    traffic.advance(&NODES)?;

    // An origin that restarts in good order, with nothing on its way, must deal nothing again.
    let once = Promise { once: true, ..Promise::at_least_once() };
    traffic.pause()?;
    workers.check(&traffic, &once)?;
    site.end(3, "TERM")?;
    traffic.resume();
    restart(site, &traffic, 3)?;
    traffic.pause()?;
    workers.check(&traffic, &once).context("after an origin's clean restart")?;
    traffic.resume();

    // These two are frozen first, so that they end with events on their way to them.
    for (name, signal) in [("killed", "KILL"), ("stopped", "TERM")] {
        workers.signal(name, "STOP")?;
        traffic.advance(&NODES)?;
        workers.end(name, signal)?;
    }
    site.end(1, "KILL")?;
    workers.await_work("steady")?;
    restart(site, &traffic, 1)?;

    // The group has no member while an origin stores more, and is lost with its disk.
    workers.end("steady", "KILL")?;
    traffic.advance(&NODES)?;
    site.end(4, "KILL")?;
    fs::remove_dir_all(data(4))?;
    site.await_view(1, &[4], "dead")?;
    workers.start_member("late", &[1, 2])?;
    workers.start_mesh("later", &[3], &subscribe)?;
    traffic.advance(&[1, 2, 3])?;
    traffic.pause()?;
    workers.check(&traffic, &Promise::at_least_once())?;
    println!("  {} deliveries", workers.deliveries());
    site.check_running()
}

pub(crate) fn queues(rate: u32) -> Result<()> {
    let site = &mut new_site()?;
    let mut traffic = start_nodes(site, Target::Queue, rate)?;
    let client = traffic.connect(&[1])?;
    let queue = client.queue(QUEUE)?;
    let options = QueueOptions::new().visibility_timeout(Duration::from_secs(10)).max_deliveries(0);
    traffic.runtime.block_on(queue.declare(options))?;
    let mut workers = Workers::new(site);
    let receive = format!("queue receive {QUEUE} --follow --ack --max 1000");
    workers.start_mesh("steady", &[2, 3], &receive)?;
    workers.start_mesh("killed", &[3], &receive)?;
    workers.start_mesh("frozen", &[4], &receive)?;
    traffic.resume();
    ["steady", "killed", "frozen"].into_iter().try_for_each(|name| workers.await_work(name))?;

    workers.signal("frozen", "STOP")?;
    workers.signal("killed", "STOP")?;
    traffic.advance(&NODES)?;
    workers.end("killed", "KILL")?;
    // While the queue's node is down the others fill their outboxes, and one of them is killed too.
    site.end(1, "KILL")?;
    traffic.advance(&[2, 3, 4])?;
    site.end(2, "KILL")?;
    site.start(2)?;
    restart(site, &traffic, 1)?;
    workers.signal("frozen", "CONT")?;
    NODES.into_iter().try_for_each(|node| site.end(node, "KILL"))?;
    [2, 3, 4].into_iter().try_for_each(|node| site.start(node))?;
    restart(site, &traffic, 1)?;

    traffic.pause()?;
    workers.check(&traffic, &Promise::at_least_once())?;
    until("the queue is empty", || {
        let status = traffic.runtime.block_on(queue.status())?;
        Ok(status.ready + status.in_flight == 0)
    })?;
    println!("  {} deliveries", workers.deliveries());
    check_long_job(&traffic, &mut workers)?;
    site.check_running()
}

/// A job that outlasts a visibility timeout which was lowered under its worker must go to nobody else.
fn check_long_job(traffic: &Traffic, workers: &mut Workers) -> Result<()> {
    let (runtime, client) = (&traffic.runtime, traffic.connect(&[1])?);
    let queue = client.queue("long")?;
    fs::write("long.sh", "seconds=$(cat); touch started-$seconds; sleep $seconds")?;
    let run_job = |visibility, seconds: u32| {
        runtime.block_on(queue.declare(QueueOptions::new().visibility_timeout(visibility)))?;
        runtime.block_on(queue.send(seconds.to_string()))?;
        until("the job starts", || Ok(fs::exists(format!("started-{seconds}"))?))
    };
    runtime.block_on(
        queue.declare(QueueOptions::new().visibility_timeout(Duration::from_secs(3600))),
    )?;
    workers.start_mesh("long", &[2], "queue work long -- sh long.sh")?;
    run_job(Duration::from_secs(3600), 0)?;
    run_job(Duration::from_secs(4), 60)?;
    let stolen = runtime.block_on(queue.receive(1, Duration::from_secs(9)))?;
    ensure!(stolen.is_empty(), "a job that was still running was delivered again");
    Ok(())
}
