//! A route in service: the steps that everything takes on its way across.
//!
//! Whatever crosses is decided on, transformed, charged to the rate limit and written to the audit
//! trail, in that order, and only then handed to the far side.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use foldhash::HashMap;
use mesh_gateway::{Content, Crossing, Decision, Denial, Feed, Keys, Name, Operation};
use mesh_log::{Record, Source};
use mesh_pubsub::overview::Party;
use mesh_pubsub::port::{Port, restamp};
use mesh_rt::from_micros;
use mesh_telemetry::{Step, span};
use mesh_wire::{TenantId, Topic};
use parking_lot::RwLock;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::audit::{Crossed, Lines, Setback, Unwritten};
use crate::post::Post;
use crate::proxy::Offered;

const MAX_VERDICTS: usize = 65_536;
/// The most events on one line of the audit trail.
const MAX_SHARING: usize = 256;
/// How long events that a rate limit lets through one by one are gathered for one sync.
const GATHER: Duration = Duration::from_millis(50);

/// What becomes of one wire name of the near side.
#[derive(Debug)]
pub(crate) enum Verdict {
    Denied(Name, Denial),
    Crosses(Arc<Way>),
    Feeds(Name, Arc<[Feed]>),
}

/// A crossing, and its wire name on the far side.
#[derive(Debug)]
pub(crate) struct Way {
    pub(crate) crossing: Crossing,
    pub(crate) wire: Topic,
}

/// A stored event in the form in which it crosses.
#[derive(Debug)]
pub(crate) struct Passage {
    pub(crate) way: Arc<Way>,
    pub(crate) record: Record,
}

/// What the audit trail and the rate limit need to know of one thing that crosses.
pub(crate) struct Entry<'a> {
    pub(crate) original: &'a Name,
    pub(crate) name: &'a Name,
    pub(crate) sequence: u64,
    pub(crate) payload: &'a [u8],
    pub(crate) size: usize,
}

impl<'a> Entry<'a> {
    pub(crate) fn of_record(original: &'a Name, name: &'a Name, record: &'a Record) -> Self {
        let size = record.headers.encoded_len()
            + record.payload.len()
            + record.key.as_ref().map_or(0, |key| key.len());
        Self { original, name, sequence: record.sequence, payload: &record.payload, size }
    }

    pub(crate) fn new(crossing: &'a Crossing, payload: &'a [u8]) -> Self {
        Self {
            original: crossing.original(),
            name: crossing.name(),
            sequence: 0,
            payload,
            size: payload.len(),
        }
    }
}

impl Passage {
    pub(crate) fn entry(&self) -> Entry<'_> {
        Entry::of_record(self.way.crossing.original(), self.way.crossing.name(), &self.record)
    }
}

/// One spell of service of a [`Post`]. It ends with the policy, or when the gateway stands aside.
#[derive(Debug)]
pub(crate) struct Lane {
    post: Arc<Post>,
    /// The far side, acting for the realm that events come from.
    pub(crate) target: Port,
    pub(crate) stop: CancellationToken,
    pub(crate) offered: Offered,
    /// Whether a pull was refused or ended because the audit trail could not be written.
    pub(crate) turned_away: AtomicBool,
    tasks: TaskTracker,
    verdicts: RwLock<HashMap<Topic, Arc<Verdict>>>,
}

impl Deref for Lane {
    type Target = Post;

    fn deref(&self) -> &Post {
        &self.post
    }
}

impl Lane {
    pub(crate) fn new(post: &Arc<Post>) -> Arc<Self> {
        Arc::new(Self {
            post: post.clone(),
            target: post.far.port.from_realm(post.route.from()),
            stop: post.stop.child_token(),
            offered: Offered::default(),
            turned_away: AtomicBool::new(false),
            tasks: TaskTracker::new(),
            verdicts: RwLock::default(),
        })
    }

    /// `task` must end soon after [`stop`](Self::stop) is cancelled.
    pub(crate) fn spawn(&self, task: impl Future<Output: Send> + Send + 'static) {
        self.tasks.spawn(async {
            task.await;
        });
    }

    pub(crate) async fn unless_stopped<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.stop.run_until_cancelled(work).await
    }

    pub(crate) async fn end(&self) {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }

    /// Tries once a second until `attempt` works, or the lane stops. An attempt is never cut short.
    pub(crate) async fn persist<T, E: Display, F: Future<Output = Result<T, E>>>(
        &self,
        what: &'static str,
        attempt: impl Fn() -> F,
    ) -> Option<T> {
        let mut failed = false;
        loop {
            match attempt().await.map_err(|error| format!("cannot {what}: {error}")) {
                Ok(done) => {
                    if failed {
                        self.complain(what, None);
                    }
                    return Some(done);
                }
                Err(problem) => self.complain(what, Some(problem)),
            }
            failed = true;
            self.unless_stopped(sleep(Duration::from_secs(1))).await?;
        }
    }

    pub(crate) fn keys(&self) -> Keys {
        Keys::new(
            self.hub.verifier.read().clone(),
            self.near.identity.notary(),
            self.far.identity.notary(),
        )
    }

    pub(crate) fn derive(&self, source: Source) -> Source {
        let (origin, epoch) = self.route.derive(source.origin, source.epoch);
        Source { origin, epoch }
    }

    /// `None` for what is no name at all.
    pub(crate) fn verdict(&self, wire: &Topic) -> Option<Arc<Verdict>> {
        if let Some(known) = self.verdicts.read().get(wire) {
            return Some(known.clone());
        }
        let name = self.near.name(wire)?;
        let verdict = Arc::new(match self.route.decide(&name) {
            Decision::Denied(why) => Verdict::Denied(name, why),
            Decision::Feeds(feeds) => Verdict::Feeds(name, feeds.into()),
            Decision::Crosses(crossing) => match self.far.wire(crossing.name(), false) {
                Some(wire) => Verdict::Crosses(Arc::new(Way { crossing, wire })),
                None => Verdict::Denied(name, Denial::BadName),
            },
            _ => Verdict::Denied(name, Denial::NotAllowed),
        });
        let mut verdicts = self.verdicts.write();
        if verdicts.len() >= MAX_VERDICTS {
            verdicts.clear();
        }
        verdicts.insert(wire.clone(), verdict.clone());
        Some(verdict)
    }

    /// Verdicts hold signatures of this gateway, which a new certificate must make again.
    pub(crate) fn forget_verdicts(&self) {
        self.verdicts.write().clear();
    }

    /// The way of an event on `wire`, if it has one. A denial goes on the record.
    pub(crate) fn way(&self, wire: &Topic) -> Option<Arc<Way>> {
        match &*self.verdict(wire)? {
            Verdict::Crosses(way) => return Some(way.clone()),
            Verdict::Denied(name, why) => self.deny(self.operation(), why.code(), name, 1),
            Verdict::Feeds(..) => {}
        }
        None
    }

    /// Why the far realm would not take this.
    pub(crate) fn unwelcome(&self, wire: &Topic, content: &Content) -> Option<&'static str> {
        let too_large = content.payload.len() > self.target.realm().max_message_size();
        self.target
            .may_publish(wire)
            .err()
            .map(|_| "destination_rules")
            .or(too_large.then_some("too_large"))
    }

    /// The event as it crosses, if it does. A denial goes on the record.
    pub(crate) fn transform(
        &self,
        way: &Way,
        content: Content,
        timestamp: u64,
        keys: &Keys,
    ) -> Option<Content> {
        let name = way.crossing.original();
        let _span = span(Step::Cross, &content.headers, name.realm(), name.topic());
        let crossed = self
            .route
            .transform(&way.crossing, content, from_micros(timestamp), keys)
            .map_err(Denial::code);
        let welcome = crossed
            .and_then(|content| self.unwelcome(&way.wire, &content).map_or(Ok(content), Err));
        welcome.inspect_err(|reason| self.deny(self.operation(), reason, name, 1)).ok()
    }

    /// The same for a stored one, which becomes an event of `source`. Only what is named here is kept.
    pub(crate) fn carry(
        &self,
        way: Arc<Way>,
        near: Record,
        source: Source,
        keys: &Keys,
    ) -> Option<Passage> {
        let attributes = restamp(&near, |producer| self.route.producer(producer));
        let content = self.transform(
            &way,
            Content::new(near.headers, near.payload, near.key),
            near.timestamp,
            keys,
        )?;
        let mut record = Record::new(
            source,
            near.sequence,
            way.wire.clone(),
            way.offset(near.sequence, near.offset),
            near.timestamp,
            content.payload,
        );
        (record.headers, record.key, record.attributes) =
            (content.headers, content.key, attributes);
        Some(Passage { way, record })
    }

    pub(crate) fn deny(&self, operation: Operation, reason: &'static str, name: &Name, count: u64) {
        self.standing.counts.denied.add(count);
        // The far realm must not learn of names that are kept from it, unless they are a partner's,
        // who has sent them here already.
        let (side, route) = match self.near.is_link() {
            true => (&self.far, (Party::RouteFrom, self.route.from())),
            false => (&self.near, (Party::RouteTo, self.route.to())),
        };
        side.port.note_denial(route, operation.as_str(), name.topic(), reason, count);
        self.hub
            .trail
            .tally(Setback::new("denied", reason, &self.route, operation, Some(name)), count);
    }

    pub(crate) fn limited(&self, operation: Operation, outcome: &'static str, name: &Name) {
        self.standing.counts.rate_limited.add(1);
        self.hub
            .trail
            .tally(Setback::new("rate_limited", outcome, &self.route, operation, Some(name)), 1);
    }

    /// The tenant that a name belongs to by the near realm's rules, where that matters.
    pub(crate) fn tenant(&self, name: &Name) -> Option<TenantId> {
        self.limits_tenants.then(|| self.near.port.rules().owner_of(name.topic())).flatten()
    }

    /// Charges one message, or says how long it must wait.
    pub(crate) fn acquire(&self, name: &Name, size: usize) -> Result<(), Duration> {
        self.acquire_many(name, 1, size)
    }

    pub(crate) fn acquire_many(
        &self,
        name: &Name,
        messages: usize,
        size: usize,
    ) -> Result<(), Duration> {
        if self.unlimited {
            return Ok(());
        }
        let tenant = self.tenant(name);
        self.standing.limiter.lock().acquire_many(
            self.hub.started.elapsed(),
            tenant.as_ref(),
            messages,
            size,
        )
    }

    /// Waits until the first of `entries` may cross, and says how many may. `None` once stopped.
    pub(crate) async fn pace<'a>(
        &self,
        operation: Operation,
        entries: impl Iterator<Item = Entry<'a>>,
    ) -> Option<usize> {
        let (mut passed, mut first) = (0, None::<Instant>);
        for entry in entries {
            let mut waited = false;
            while let Err(wait) = self.acquire(entry.original, entry.size) {
                if first.is_some_and(|first| first.elapsed() + wait > GATHER) {
                    return Some(passed);
                }
                if !std::mem::replace(&mut waited, true) {
                    self.limited(operation, "delayed", entry.original);
                }
                self.unless_stopped(sleep(wait)).await?;
            }
            first.get_or_insert_with(Instant::now);
            passed += 1;
        }
        Some(passed).filter(|_| !self.stop.is_cancelled())
    }

    /// Puts `entries` on the record.
    pub(crate) async fn audit<'a>(
        &self,
        kind: &'static str,
        operation: Operation,
        source: Option<Source>,
        entries: impl Iterator<Item = Entry<'a>>,
    ) -> Result<(), Unwritten> {
        let (lines, count) = self.lines(kind, operation, source, entries);
        self.hub.trail.write(lines).await?;
        self.standing.counts.crossed.add(count);
        Ok(())
    }

    /// Their lines and their number. Those of a `source` are named by their ids. Others that have one
    /// name and come in a row would differ only in their sizes, so they share a line.
    fn lines<'a>(
        &self,
        kind: &'static str,
        operation: Operation,
        source: Option<Source>,
        entries: impl Iterator<Item = Entry<'a>>,
    ) -> (Lines, u64) {
        let (mut lines, mut count, mut by_name) =
            (Lines::default(), 0, BTreeMap::<_, Crossed<'_>>::new());
        let mut id = source
            .map(|source| format!("{}-{:x}-", source.origin, source.epoch))
            .unwrap_or_default();
        let (prefix, mut last) = (id.len(), None::<((&Name, &Name), Vec<u8>)>);
        let (mut entries, mut sizes) = (entries.peekable(), Vec::new());
        while let Some(Entry { original, name, sequence, payload, .. }) = entries.next() {
            count += 1;
            let line = || Crossed::new(kind, &self.route, operation, original, name, payload);
            if self.route.auditing().log_all {
                id.truncate(prefix);
                id.push_str(itoa::Buffer::new().format(sequence));
                let id = source.map(|_| &*id);
                if self.route.auditing().log_payloads {
                    lines.push(&line().with_id(id));
                    continue;
                }
                last.take_if(|(names, _)| *names != (original, name));
                let (_, head) = last.get_or_insert_with(|| ((original, name), line().head()));
                sizes.push(payload.len());
                let goes_on = |next: &Entry<'_>| (next.original, next.name) == (original, name);
                if id.is_some()
                    || sizes.len() == MAX_SHARING
                    || !entries.peek().is_some_and(goes_on)
                {
                    lines.push_crossed(head, id, &sizes);
                    sizes.clear();
                }
            } else {
                by_name
                    .entry((original, name))
                    .and_modify(|line| line.add(payload))
                    .or_insert_with(line);
            }
        }
        by_name.values().for_each(|line| lines.push(line));
        (lines, count)
    }
}

impl Way {
    /// Where several topics share a name, only the sequence is sure to differ.
    pub(crate) fn offset(&self, sequence: u64, offset: u64) -> u64 {
        if self.crossing.keeps_offsets() { offset } else { sequence.saturating_sub(1) }
    }
}
