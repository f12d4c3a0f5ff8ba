//! Fills a log with 10 M events over 100,000 topics, and checks memory, open files and restarts.
//!
//! `cargo run --profile dist -p mesh-log --example scale [-- --tenth]`
//!
//! It needs Linux, and 2.5 GB in the temporary folder, which it gives back. Each phase is a process
//! of its own, so that its peak memory is its own and the kill is real.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, ExitCode, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use bytes::Bytes;
use mesh_log::{Config, Limits, Log, NewRecord, Pending, Query, Receipt, Start};
use mesh_wire::{NodeId, Pattern, Topic};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

const MAX_MEMORY_MIB: u64 = 256;
const MAX_FILES: usize = 256;
const MAX_RESTART: Duration = Duration::from_secs(2);
const KILL: &str = "kill me after ";

static PEAK_FILES: AtomicUsize = AtomicUsize::new(0);

fn main() -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let outcome = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] => conduct(10_000_000),
        ["--tenth"] => conduct(1_000_000),
        ["--phase", phase, dir, events, expected] => perform(phase, dir, events, expected),
        _ => Err("usage: scale [--tenth]".into()),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("{error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn conduct(events: u64) -> Result {
    println!("{events} events of 128 B over {} topics", events / 100);
    let (dir, mut expected) = (tempfile::tempdir()?, 0);
    for phase in ["fill", "after-close", "after-kill"] {
        let mut command = Command::new(env::current_exe()?);
        command.args(["--phase", phase]).arg(dir.path());
        command.args([events, expected].map(|number| number.to_string()));
        let mut child = command.stdout(Stdio::piped()).spawn()?;
        let mut killed = false;
        expected = events;
        for line in BufReader::new(child.stdout.take().ok_or("no output")?).lines() {
            let line = line?;
            match line.strip_prefix(KILL) {
                Some(acknowledged) => {
                    child.kill()?;
                    (expected, killed) = (acknowledged.parse()?, true);
                }
                None => println!("{phase:>11}: {line}"),
            }
        }
        if !child.wait()?.success() && !killed {
            return Err(format!("the phase {phase} failed").into());
        }
    }
    Ok(())
}

fn perform(phase: &str, dir: &str, events: &str, expected: &str) -> Result {
    let (events, expected): (u64, u64) = (events.parse()?, expected.parse()?);
    thread::spawn(|| {
        loop {
            PEAK_FILES.fetch_max(fs::read_dir("/proc/self/fd").map_or(0, Iterator::count), Relaxed);
            thread::sleep(Duration::from_millis(10));
        }
    });
    let name = |n| Topic::new(&format!("site.{}.sensor.{}", n / 100, n % 100));
    let topics = (0..events / 100).map(name).collect::<std::result::Result<Vec<_>, _>>()?;

    let began = Instant::now();
    let log = Log::open(dir, NodeId::from_bytes([1; 32]), Config::default())?;
    let (opening, tail) = (began.elapsed(), log.tail(log.source()));
    println!("opened in {} ms with {tail} events", opening.as_millis());
    ensure(opening < MAX_RESTART, "the restart took too long")?;
    ensure(tail >= expected && log.damage().is_empty(), "events were lost")?;

    match phase {
        "fill" => {
            // Two rounds each, in turn, since a disk's speed drifts.
            for (in_flight, count) in [(1, 1000), (256, 200_000), (1, 1000), (256, 200_000)] {
                let bare = bare_file(dir, count, in_flight)?;
                let rate = append(&log, &topics, count, in_flight)?;
                println!("{in_flight} in flight: {rate:.0} /s; a bare file takes {bare:.0} /s");
            }
            let (rest, timer) = (events - log.tail(log.source()), Timer::start()?);
            append(&log, &topics, rest, 16_384)?;
            println!("16384 in flight: {}", timer.report(rest)?);
            let stats = log.stats();
            println!(
                "{} MiB in {} segments, {} commits",
                stats.bytes >> 20,
                stats.segments,
                stats.commits
            );
            log.close()?;
        }
        "after-close" => {
            read(&log, &topics)?;
            // The worst moment to die: a full segment that has no index or checkpoint yet.
            let segments = log.stats().segments;
            while log.stats().segments == segments {
                append(&log, &topics, 4096, 4096)?;
            }
            report_peaks()?;
            println!("{KILL}{}", log.tail(log.source()));
            append(&log, &topics, events / 10, 256)?;
            return Err("nobody killed this process".into());
        }
        _ => {
            replay(&log, "**", tail)?;
            let few = Log::open(format!("{dir}/few"), log.source().origin, Config::default())?;
            println!("for comparison, a log of 10 topics:");
            append(&few, &topics[..10], 1_000_000, 16_384)?;
            replay(&few, "**", 1_000_000)?;
        }
    }
    report_peaks()
}

/// Goes round the topics, so that every segment has all of them. Returns events a second.
fn append(log: &Log, topics: &[Topic], count: u64, in_flight: usize) -> Result<f64> {
    let (payload, began) = (Bytes::from_static(&[b'x'; 128]), Instant::now());
    let mut pending: VecDeque<Pending<Receipt>> = VecDeque::new();
    let first = log.tail(log.source()) as usize % topics.len();
    for topic in topics[first..].iter().chain(topics.iter().cycle()).take(count as usize) {
        pending.push_back(log.append(NewRecord::new(
            topic.clone(),
            payload.clone(),
            mesh_log::now(),
        ))?);
        if pending.len() == in_flight {
            pending.pop_front().map(Pending::wait).transpose()?;
        }
    }
    pending.into_iter().try_for_each(|pending| pending.wait().map(drop))?;
    Ok(count as f64 / began.elapsed().as_secs_f64())
}

/// The disk's limit: the same payloads, with one write and one sync for all in flight.
fn bare_file(dir: &str, count: u64, in_flight: usize) -> Result<f64> {
    let (mut file, began) = (tempfile::tempfile_in(dir)?, Instant::now());
    let group = vec![b'x'; 128 * in_flight];
    for _ in (0..count).step_by(in_flight) {
        file.write_all(&group)?;
        file.sync_data()?;
    }
    Ok(count as f64 / began.elapsed().as_secs_f64())
}

/// Measures processor time too, which other work on the machine disturbs less than elapsed time.
struct Timer(Instant, Duration);

impl Timer {
    fn start() -> Result<Self> {
        let stat = fs::read_to_string("/proc/self/stat")?;
        let fields = stat.rsplit(") ").next().unwrap_or_default().split(' ');
        let ticks = fields.skip(11).take(2).map(str::parse::<u64>);
        let ticks = ticks.sum::<std::result::Result<u64, _>>()?;
        Ok(Self(Instant::now(), Duration::from_millis(ticks * 10)))
    }

    fn report(&self, events: u64) -> Result<String> {
        let (took, processor) = (self.0.elapsed(), Self::start()?.1 - self.1);
        let rate = events as f64 / took.as_secs_f64() / 1e3;
        Ok(format!("{events} events in {took:.1?} ({processor:.1?} of CPU), {rate:.0} k/s"))
    }
}

fn read(log: &Log, topics: &[Topic]) -> Result {
    let (source, tail) = (log.source(), log.tail(log.source()));
    replay(log, "**", tail)?;
    replay(log, "site.**", tail)?;
    replay(log, "*.*.sensor.7", tail / 100)?;
    replay(log, "site.7.**", 100 * 100)?;
    replay(log, "site.7.sensor.7", 100)?;

    let began = Instant::now();
    for n in 0..1000 {
        let (topic, offset) = (&topics[n * 7919 % topics.len()], n as u64 % 100);
        let page = log.read_topic(topic, source, Start::Offset(offset), Limits::new(1, 1 << 20))?;
        ensure(page.records.first().is_some_and(|r| r.offset == offset), "a seek went wrong")?;
    }
    println!("seek by offset: {:.0?}", began.elapsed() / 1000);

    let (query, began) = (Query::new(source, [Pattern::new("*.*.sensor.*")?]), Instant::now());
    for _ in 0..1000 {
        ensure(log.read(&query.clone().after(tail - 10))?.records.len() == 10, "a short tail")?;
    }
    println!("the last 10 events by wildcard: {:.0?}", began.elapsed() / 1000);
    Ok(())
}

fn replay(log: &Log, pattern: &str, expected: u64) -> Result {
    let mut query = Query::new(log.source(), [Pattern::new(pattern)?]);
    let (mut count, timer) = (0, Timer::start()?);
    while query.after < log.tail(query.source) {
        let page = log.read(&query)?;
        (query.after, count) = (page.through, count + page.records.len() as u64);
    }
    println!("replayed {pattern}: {}", timer.report(count)?);
    ensure(count == expected, "the replay is incomplete")
}

fn report_peaks() -> Result {
    let status = fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).ok_or("no VmHWM")?;
    let memory = peak.trim_end_matches("kB").trim().parse::<u64>()? >> 10;
    let files = PEAK_FILES.load(Relaxed);
    println!("peak memory {memory} MiB, peak open files {files}");
    ensure(memory < MAX_MEMORY_MIB && files < MAX_FILES, "a limit was passed")
}

fn ensure(holds: bool, problem: &str) -> Result {
    if holds { Ok(()) } else { Err(problem.into()) }
}
