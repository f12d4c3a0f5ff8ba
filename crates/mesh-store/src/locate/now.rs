//! Finds where a subscription "from now" begins in each log, however the nodes' clocks are set.
//!
//! A cursor has one time for all logs, which keeps it short. A log whose clock disagrees with that time gets
//! a position instead, which its node is asked for. For a log that turns up later, the time is translated
//! with the measured offset of its clock.

use std::collections::BTreeSet;

use mesh_event::Cursor;
use mesh_realm::DirectoryMode;
use mesh_realm::clock::TOLERANCE;
use mesh_swim::State;
use mesh_wire::Pattern;

use crate::base::start::cursor_by_time;
use crate::locate::locator::Locator;
use crate::wire::notice::{Inquiry, InquiryKind};
use crate::wire::protocol::key_of;

/// Returns the cursor that follows all that is stored so far on `patterns`. It waits for the other nodes
/// for at most a quarter of `confirm_timeout`.
pub(crate) async fn cursor_now(locator: &Locator, patterns: &[Pattern]) -> Cursor {
    let mut cursor = cursor_by_time(&locator.base);
    let inquiry = Inquiry::new(patterns, cursor.since, InquiryKind::Start);
    let limit = locator.base.context.confirm_timeout() / 4;
    let survey = locator.survey_among(asked_at_start(locator), inquiry, limit).await;
    // A node whose clock agrees has named its log only for events that came while it was being asked.
    let earliest = cursor.since.saturating_add_signed(-TOLERANCE / 2);
    let agreeing = earliest..=cursor_by_time(&locator.base).since;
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

/// Returns the nodes to ask when a subscription begins. A realm that uses the DHT is too large to ask
/// every node, so there the nodes whose clocks are known to agree are left out.
fn asked_at_start(locator: &Locator) -> BTreeSet<mesh_wire::NodeId> {
    let mut nodes = locator.base.storage_nodes.others().clone();
    if locator.base.context.config().directory == DirectoryMode::Dht {
        let is_gateway =
            |node| locator.base.access.claims_of(node).is_some_and(|it| it.is_gateway());
        let asked = nodes
            .iter()
            .filter(|node| locator.base.clock.skews().may_differ(node) || is_gateway(node));
        nodes = asked.copied().collect();
    }

    nodes.retain(|node| locator.base.context.member_state(node) == Some(State::Alive));
    nodes
}
