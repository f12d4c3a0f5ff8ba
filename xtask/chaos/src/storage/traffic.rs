//! The publishers and the readers. They are tasks of the process that causes the faults.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use mesh_client::{Client, Error, EventId, Message, Options, Qos, Start};
use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use super::checker::{self, Key, Marks, Outcome, PUBLISHERS, Promise, Received, Sent};
use crate::site::{self, NODES, Site};
use crate::{net, until};

pub(super) const TOPIC: &str = "load";
pub(super) const QUEUE: &str = "jobs";
/// The least time between two batches of one publisher.
const PACE: Duration = Duration::from_millis(100);
const MAX_BATCH: usize = 1000;
/// The acknowledgements that each publisher must get for the load to have advanced.
const STEP: usize = 2000;
/// A reader that is owed events and gets none for this long will not get them.
const STANDSTILL: Duration = Duration::from_secs(60);

/// Where the publishers send.
#[derive(Clone, Copy)]
pub(super) enum Target {
    Topic { replicas: u8 },
    Queue,
}

#[derive(Default)]
struct State {
    sent: Sent<EventId>,
    acknowledged: Marks,
    /// The timestamp of each publisher's latest receipt.
    stamps: [Option<SystemTime>; PUBLISHERS],
    /// How many batches failed with each code.
    errors: BTreeMap<String, usize>,
    is_running: bool,
    batches_under_way: usize,
}

/// A subscriber, or a reader of history. It stops when this is dropped.
pub(super) struct Reader {
    name: String,
    received: Arc<Mutex<Received<EventId>>>,
    task: JoinHandle<()>,
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub(super) fn urls(nodes: &[u8]) -> Vec<String> {
    nodes.iter().map(|node| site::url(&net::v4(*node))).collect()
}

/// One publisher at each node, which never fails over, so that its events have one origin.
pub(super) struct Traffic {
    pub(super) runtime: Runtime,
    token: String,
    state: Arc<Mutex<State>>,
    /// For how long the publishers ran before, and since when they run now.
    ran: Duration,
    since: Option<Instant>,
}

impl Traffic {
    /// The publishers wait for [`resume`](Self::resume).
    pub(super) fn new(site: &Site, target: Target, rate: u32) -> Result<Self> {
        let traffic = Self {
            runtime: Runtime::new()?,
            token: site.admin_token().into(),
            state: Arc::default(),
            ran: Duration::ZERO,
            since: None,
        };
        for (publisher, node) in NODES.into_iter().enumerate() {
            let (client, state) = (traffic.connect(&[node])?, traffic.state.clone());
            let rate = f64::from(rate) / PUBLISHERS as f64;
            traffic.runtime.spawn(publish(client, publisher, target, rate, state));
        }
        Ok(traffic)
    }

    pub(super) fn connect(&self, nodes: &[u8]) -> Result<Client> {
        let options = Options::new().ca(site::api_ca()).token(&self.token);
        Ok(self.runtime.block_on(Client::connect(urls(nodes), options))?)
    }

    pub(super) fn resume(&mut self) {
        self.state.lock().is_running = true;
        self.since.get_or_insert_with(Instant::now);
    }

    /// Returns once every batch has its outcome.
    pub(super) fn pause(&mut self) -> Result<()> {
        self.state.lock().is_running = false;
        until("the publishers pause", || Ok(self.state.lock().batches_under_way == 0))?;
        self.ran += self.since.take().map_or(Duration::ZERO, |since| since.elapsed());
        Ok(())
    }

    /// The number of each publisher's next event.
    pub(super) fn marks(&self) -> Marks {
        self.state.lock().sent.each_ref().map(Vec::len)
    }

    /// The number after each publisher's last acknowledged event.
    fn acknowledged_marks(&self) -> Marks {
        let last = |events: &Vec<_>| events.iter().rposition(|it| *it != Outcome::InDoubt);
        self.state.lock().sent.each_ref().map(|events| last(events).map_or(0, |last| last + 1))
    }

    pub(super) fn latest_stamps(&self) -> [Option<SystemTime>; PUBLISHERS] {
        self.state.lock().stamps
    }

    /// Waits until the publishers at `nodes` have each had some thousand more events acknowledged.
    pub(super) fn advance(&self, nodes: &[u8]) -> Result<()> {
        let before = self.state.lock().acknowledged;
        let advanced = until(&format!("the publishers at nodes {nodes:?} get receipts"), || {
            let now = self.state.lock().acknowledged;
            let mut publishers = nodes.iter().map(|node| usize::from(node - 1));
            Ok(publishers.all(|publisher| now[publisher] >= before[publisher] + STEP))
        });
        advanced.map_err(|error| error.context(format!("errors: {:?}", self.state.lock().errors)))
    }

    /// Subscribes at the first of `nodes`, and fails over to the others.
    pub(super) fn subscribe(&self, nodes: &[u8], start: Start) -> Result<Reader> {
        let name = format!("a subscriber from {start:?} at n{}", nodes[0]);
        let client = self.connect(nodes)?;
        let mut events =
            self.runtime.block_on(client.subscribe(TOPIC).start(start).into_future())?;
        ensure!(events.confirmation().is_complete(), "{name} got {:?}", events.confirmation());
        let received = Arc::new(Mutex::new(Received::default()));
        let shared = received.clone();
        let task = self.runtime.spawn(async move {
            while let Some(item) = events.recv().await {
                match item {
                    Ok(event) => shared
                        .lock()
                        .push(&String::from_utf8_lossy(event.payload()), Some(event.id())),
                    Err(gap) => shared.lock().gaps.push(gap.to_string()),
                }
            }
            eprintln!("  a subscription has ended: {:?}", events.error());
            drop(client);
        });
        Ok(Reader { name, received, task })
    }

    /// Reads all history at `node`, once, and judges it.
    pub(super) fn check_replay(&self, node: u8, promise: &Promise) -> Result<()> {
        let (client, mut received) = (self.connect(&[node])?, Received::default());
        let mut start = Some(Start::Beginning);
        while let Some(from) = start.take() {
            let page = client.history(TOPIC).start(from).limit(4096).into_future();
            let page = self.runtime.block_on(page)?;
            for event in &page.events {
                received.push(&String::from_utf8_lossy(event.payload()), Some(event.id()));
            }
            received.gaps.extend(page.gaps.iter().map(ToString::to_string));
            start = page.more.then_some(Start::Cursor(page.cursor));
        }
        self.judge(&format!("a replay at n{node}"), &received, promise)
    }

    /// Checks that a subscriber that begins now at `node` gets all that follows, and nothing older.
    pub(super) fn check_new_subscriber(&self, node: u8) -> Result<()> {
        let not_before = self.acknowledged_marks();
        let reader = self.subscribe(&[node], Start::Now)?;
        let first = self.marks();
        self.advance(&NODES)?;
        let end = self.acknowledged_marks();
        let due = std::array::from_fn(|publisher| first[publisher]..end[publisher]);
        self.check(&reader, &Promise { due, not_before, gapless: true, ..Promise::everything() })
    }

    /// Waits until `reader` has all that it is owed or stands still, and judges it.
    pub(super) fn check(&self, reader: &Reader, promise: &Promise) -> Result<()> {
        await_arrival(|| Ok(self.owed(&reader.received.lock(), promise)))?;
        self.judge(&reader.name, &reader.received.lock(), promise)
    }

    /// How many events are still to come.
    pub(super) fn owed(&self, received: &Received<EventId>, promise: &Promise) -> usize {
        let missing = checker::missing(&self.state.lock().sent, received, promise);
        missing.iter().map(|(_, run)| run.len()).sum()
    }

    pub(super) fn judge(
        &self,
        name: &str,
        received: &Received<EventId>,
        promise: &Promise,
    ) -> Result<()> {
        checker::check(&self.state.lock().sent, received, promise).into_result(name)
    }
}

/// Reports the load, whether or not the scenario has passed.
impl Drop for Traffic {
    fn drop(&mut self) {
        let ran = self.ran + self.since.map_or(Duration::ZERO, |since| since.elapsed());
        let State { sent, acknowledged, errors, .. } = &*self.state.lock();
        let (sent, acknowledged) =
            (sent.iter().map(Vec::len).sum::<usize>(), acknowledged.iter().sum::<usize>());
        println!(
            "  {acknowledged} acknowledged in {} s of load, {:.0} a second; {} refused or in doubt {errors:?}",
            ran.as_secs(),
            acknowledged as f64 / ran.as_secs_f64().max(0.001),
            sent - acknowledged,
        );
    }
}

/// Returns once `owed` gives 0, or has stopped falling.
pub(super) fn await_arrival(mut owed: impl FnMut() -> Result<usize>) -> Result<()> {
    let (mut least, mut progress) = (usize::MAX, Instant::now());
    loop {
        let now = owed()?;
        if now < least {
            (least, progress) = (now, Instant::now());
        }
        if now == 0 || progress.elapsed() > STANDSTILL {
            return Ok(());
        }
        thread::sleep(Duration::from_secs(1));
    }
}

/// Sends one batch at a time, each as large as `rate` allows since the one before.
async fn publish(
    client: Client,
    publisher: usize,
    target: Target,
    rate: f64,
    state: Arc<Mutex<State>>,
) {
    let mut last = tokio::time::Instant::now();
    loop {
        tokio::time::sleep_until(last + PACE).await;
        let count = ((last.elapsed().as_secs_f64() * rate) as usize).clamp(1, MAX_BATCH);
        last = tokio::time::Instant::now();
        let numbers = {
            let state = &mut *state.lock();
            if !state.is_running {
                continue;
            }
            state.batches_under_way += 1;
            let first = state.sent[publisher].len();
            state.sent[publisher].resize(first + count, Outcome::InDoubt);
            first..first + count
        };
        let payloads = numbers.clone().map(|number| Key { publisher, number }.payload());
        let answer = send(&client, target, payloads.collect()).await;
        let state = &mut *state.lock();
        state.batches_under_way -= 1;
        match answer {
            Ok(receipts) => {
                state.acknowledged[publisher] += count;
                state.stamps[publisher] = receipts.last().map(|receipt| receipt.timestamp());
                for (index, outcome) in state.sent[publisher][numbers].iter_mut().enumerate() {
                    *outcome =
                        Outcome::Acknowledged(receipts.get(index).map(|receipt| receipt.id()));
                }
            }
            Err(error) => *state.errors.entry(error.code().into()).or_default() += 1,
        }
    }
}

async fn send(
    client: &Client,
    target: Target,
    payloads: Vec<String>,
) -> Result<Vec<mesh_client::Receipt>, Error> {
    let Target::Topic { replicas } = target else {
        client.queue(QUEUE)?.send_all(payloads.into_iter().map(Into::into).collect()).await?;
        return Ok(Vec::new());
    };
    let topic: mesh_client::Topic = TOPIC.parse()?;
    let message =
        |payload| Message::to(topic.clone(), payload).qos(Qos::AtLeastOnce).replicas(replicas);
    client.publish_all(payloads.into_iter().map(message).collect()).await
}
