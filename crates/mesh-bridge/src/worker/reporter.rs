//! Where a route reports what happens on it: its counters, the audit trail and the log.

use std::collections::BTreeMap;
use std::sync::Arc;

use mesh_gateway::{Name, Operation, Route};
use mesh_log::Source;
use mesh_realm::access::Party;
use parking_lot::Mutex;

use super::counters::{BacklogGuard, Counters};
use super::transfer::Transfer;
use crate::audit::{Crossed, DropRecord, Entries, WriteError};
use crate::context::GatewayContext;
use crate::realm::JoinedRealm;
use crate::{RouteState, RouteStatus};

/// The most events on one line of the audit trail.
const MAX_EVENTS_PER_LINE: usize = 256;

/// The operation by which events cross `route`.
pub(crate) fn event_operation(route: &Route) -> Operation {
    if route.allows(Operation::Publish) { Operation::Publish } else { Operation::Subscribe }
}

/// Counts and audits what crosses one route and what does not, and keeps the route's problems.
#[derive(Debug)]
pub(crate) struct Reporter {
    route: Arc<Route>,
    gateway: Arc<GatewayContext>,
    counters: Arc<Counters>,
    /// The realm whose operators are shown the route's denials, and whether that is the far one.
    denials_realm: JoinedRealm,
    shows_denials_far: bool,
    /// The current problems, each under the activity that has it.
    problems: Mutex<BTreeMap<&'static str, String>>,
}

impl Reporter {
    pub(crate) fn new(
        route: Arc<Route>,
        near: &JoinedRealm,
        far: &JoinedRealm,
        gateway: Arc<GatewayContext>,
        counters: Arc<Counters>,
    ) -> Self {
        // The far realm must not learn of names that are kept from it. A partner's names are the
        // exception, since the partner has already sent them to this organisation.
        let shows_denials_far = near.is_link();
        let denials_realm = if shows_denials_far { far } else { near }.clone();
        let problems = Mutex::default();
        Self { route, gateway, counters, denials_realm, shows_denials_far, problems }
    }

    pub(crate) fn status(&self, state: RouteState) -> RouteStatus {
        let Counters { crossed, denied, rate_limited, dropped, backlog, delay } = &*self.counters;
        let own = self.problems.lock().values().next().cloned();
        RouteStatus {
            from: self.route.from().clone(),
            to: self.route.to().clone(),
            state,
            problem: self.gateway.trail.failure().map(|failure| failure.to_string()).or(own),
            crossed: crossed.get(),
            denied: denied.get(),
            rate_limited: rate_limited.get(),
            dropped: dropped.get(),
            backlog: backlog.get(),
            delay: delay.read(),
        }
    }

    /// Sets or clears the problem that `activity` has. A new problem is logged.
    pub(crate) fn set_problem(&self, activity: &'static str, problem: Option<String>) {
        let mut problems = self.problems.lock();
        let known = problems.remove(activity);
        if let Some(problem) = problem {
            if known.as_ref() != Some(&problem) {
                let (from, to) = (self.route.from(), self.route.to());
                tracing::warn!("route from {from} to {to}: {problem}");
            }
            problems.insert(activity, problem);
        }
    }

    /// Begins a batch in the route's backlog.
    pub(crate) fn backlog(&self) -> BacklogGuard {
        BacklogGuard::new(self.counters.clone())
    }

    /// Reports `count` events that were lost, though nothing refused them.
    pub(crate) fn dropped(&self, reason: &'static str, count: u64) {
        self.counters.dropped.add(count);
        let operation = event_operation(&self.route);
        let record = DropRecord::new("dropped", reason, &self.route, operation, None);
        self.gateway.trail.count_drop(record, count);
    }

    /// Reports that the policy or the access rules refused something called `name`, `count` times.
    pub(crate) fn denied(
        &self,
        operation: Operation,
        reason: &'static str,
        name: &Name,
        count: u64,
    ) {
        self.counters.denied.add(count);
        let party = match self.shows_denials_far {
            true => (Party::RouteFrom, self.route.from()),
            false => (Party::RouteTo, self.route.to()),
        };
        self.denials_realm.handle.note_denial(
            party,
            operation.as_str(),
            name.topic(),
            reason,
            count,
        );
        let record = DropRecord::new("denied", reason, &self.route, operation, Some(name));
        self.gateway.trail.count_drop(record, count);
    }

    /// Reports that the rate limit delayed, dropped or refused something, as `outcome` says.
    pub(crate) fn rate_limited(&self, operation: Operation, outcome: &'static str, name: &Name) {
        self.counters.rate_limited.add(1);
        let record = DropRecord::new("rate_limited", outcome, &self.route, operation, Some(name));
        self.gateway.trail.count_drop(record, 1);
    }

    /// Syncs `transfers` to the audit trail, and counts them. They may cross only if this succeeds.
    pub(crate) async fn crossed<'a>(
        &self,
        kind: &'static str,
        operation: Operation,
        source: Option<Source>,
        transfers: impl Iterator<Item = Transfer<'a>>,
    ) -> Result<(), WriteError> {
        let (lines, count) = self.lines(kind, operation, source, transfers);
        self.gateway.trail.write(lines).await?;
        self.counters.crossed.add(count);
        Ok(())
    }

    /// The audit lines for `transfers`, and how many transfers there are.
    ///
    /// Stored events, which have a `source`, get a line each with their id. Others that come in a
    /// row under one name differ only in their sizes, so they share a line.
    fn lines<'a>(
        &self,
        kind: &'static str,
        operation: Operation,
        source: Option<Source>,
        transfers: impl Iterator<Item = Transfer<'a>>,
    ) -> (Entries, u64) {
        let (mut lines, mut count, mut by_name) =
            (Entries::default(), 0, BTreeMap::<_, Crossed<'_>>::new());
        let mut id = source
            .map(|source| format!("{}-{:x}-", source.origin, source.epoch))
            .unwrap_or_default();
        let (prefix, mut last) = (id.len(), None::<((&Name, &Name), Vec<u8>)>);
        let (mut transfers, mut sizes) = (transfers.peekable(), Vec::new());
        while let Some(Transfer { original, name, sequence, payload, .. }) = transfers.next() {
            count += 1;
            let line = || Crossed::new(kind, &self.route, operation, original, name, payload);
            if self.route.audit_detail().log_all {
                id.truncate(prefix);
                id.push_str(itoa::Buffer::new().format(sequence));
                let id = source.map(|_| &*id);
                if self.route.audit_detail().log_payloads {
                    lines.push(&line().with_id(id));
                    continue;
                }
                last.take_if(|(names, _)| *names != (original, name));
                let (_, head) = last.get_or_insert_with(|| ((original, name), line().head()));
                sizes.push(payload.len());
                let goes_on = |next: &Transfer<'_>| (next.original, next.name) == (original, name);
                if id.is_some()
                    || sizes.len() == MAX_EVENTS_PER_LINE
                    || !transfers.peek().is_some_and(goes_on)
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
