//! Where a subscription "from now" begins in each log, however the nodes' clocks are set.
//!
//! A cursor has one time for all logs, which keeps it short. A log whose clock disagrees with that time
//! gets a position instead, by asking its node. For a log that turns up later, the time is translated
//! with the measured offset of its clock.

use std::collections::BTreeSet;
use std::time::Duration;

use mesh_log::Source;
use mesh_swim::State;
use mesh_wire::Pattern;

use crate::key_of;
use crate::locate::Inquiry;
use crate::notice::Request;
use crate::protocol::Want;
use crate::store::Store;
use mesh_event::{Cursor, Start};
use mesh_realm::DirectoryMode;
use mesh_realm::clock::TOLERANCE;
use mesh_router::Listener;

impl Store {
    /// The place after all that is stored so far on `patterns`. It waits for the other nodes for a
    /// quarter of the time that confirming may take.
    pub(crate) async fn cursor_now(&self, patterns: &[Pattern]) -> Cursor {
        let mut cursor = self.cursor_by_time();
        let inquiry = Inquiry::new(patterns, cursor.since, Request::Start);
        let limit = self.context.confirm_timeout() / 4;
        let survey = self.survey_among(self.asked_at_start(), inquiry, limit).await;
        // A node whose clock agrees has named its log only for events that came while it was being asked.
        let earliest = cursor.since.saturating_add_signed(-TOLERANCE / 2);
        let agreeing = earliest..=self.cursor_by_time().since;
        let agrees = |node| {
            let is_within =
                |(time, stamp): &(u64, u64)| agreeing.contains(time) && agreeing.contains(stamp);
            survey.times.get(node).is_some_and(is_within)
        };
        for (source, holders) in &survey.holders {
            if source.origin.is_derived() || !holders.iter().all(|(node, _)| agrees(node)) {
                cursor.pin(key_of(*source), survey.through(source));
            }
        }
        cursor
    }

    /// The same, if `start` is now.
    pub async fn cursor_if_now(&self, start: &Start, patterns: &[Pattern]) -> Option<Cursor> {
        match start {
            Start::Now => Some(Box::pin(self.cursor_now(patterns)).await),
            _ => None,
        }
    }

    /// The present moment, with no log's position.
    pub(crate) fn cursor_by_time(&self) -> Cursor {
        let clock = &self.clock;
        let since = clock.skews().common_time(clock.physical());
        clock.observe(since);
        Cursor::at_moment(since)
    }

    /// The place that a subscription which began at `began`, and is still being fed, has come to.
    pub fn cursor_since(&self, began: &Cursor) -> Cursor {
        let mut cursor = self.cursor_by_time();
        if let Some(own) = self.storage.as_ref().map(|storage| &storage.own)
            && own.last_timestamp() > cursor.since
        {
            cursor.pin(key_of(own.source()), self.own_tail());
        }
        let listed = began.is_pinned().then(|| self.feeds.ends());
        for (source, through) in listed.into_iter().flatten() {
            if began.position(key_of(source)) > 0 {
                cursor.pin(key_of(source), through.max(began.position(key_of(source))));
            }
        }
        cursor
    }

    /// A realm that is too large for gossip is too large to ask everybody, so there the nodes whose
    /// clocks are known to agree are left out.
    fn asked_at_start(&self) -> BTreeSet<mesh_wire::NodeId> {
        let mut nodes = self.keepers.borrow().clone();
        if self.context.config().directory == DirectoryMode::Dht {
            let is_gateway = |node| self.access.claims_of(node).is_some_and(|it| it.is_gateway());
            let asked =
                nodes.iter().filter(|node| self.clock.skews().may_differ(node) || is_gateway(node));
            nodes = asked.copied().collect();
        }

        nodes.retain(|node| self.context.member_state(node) == Some(State::Alive));
        nodes
    }

    /// The timestamp after which a reader at `cursor` wants the events of `source`.
    pub(crate) fn since_in(&self, cursor: &Cursor, source: &Source) -> u64 {
        self.since_at_age(cursor, Duration::ZERO, source)
    }

    /// The same for a listener.
    pub(crate) fn since_of(&self, listener: &Listener, source: &Source) -> u64 {
        self.since_at_age(&listener.start, listener.created.elapsed(), source)
    }

    fn since_at_age(&self, cursor: &Cursor, age: Duration, source: &Source) -> u64 {
        let clock = &self.clock;
        match cursor.position(key_of(*source)) {
            0 if cursor.is_moment() => {
                clock.skews().translate(source, cursor.since, age, clock.physical())
            }
            0 => cursor.since,
            _ => 0,
        }
    }

    /// What `listener` wants of `source` after `position`.
    pub(crate) fn wants_of<'a>(
        &self,
        listener: &'a Listener,
        source: &Source,
        position: u64,
    ) -> impl Iterator<Item = Want> + use<'a> {
        let since = self.since_of(listener, source);
        listener.patterns.iter().map(move |it| Want { pattern: it.clone(), after: position, since })
    }
}
