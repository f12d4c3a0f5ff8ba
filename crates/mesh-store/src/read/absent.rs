//! Works out which events a reader cannot get because the nodes that have them are away.

use std::collections::BTreeSet;

use mesh_event::{Cursor, Gap, GapCause};
use mesh_log::Source;
use mesh_wire::{NodeId, Pattern};

use crate::base::eligibility::{could_have_stored, departed_storage_nodes};
use crate::base::start::since_in;
use crate::fetch::fetcher::Fetcher;
use crate::locate::survey::Survey;
use crate::wire::protocol::{Pull, Want, key_of};
use crate::wire::summary::Extent;

/// How much later than it was last seen a node that died may have stamped an event, in microseconds.
const UNSEEN: u64 = 15_000_000;
/// Events of one node that are, or may be, out of reach.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Absence {
    pub(crate) origin: NodeId,
    /// The log, if it is known to have wanted events that no reachable copy has.
    pub(crate) known: Option<Source>,
    /// The node is back without that log, so there is no use in waiting.
    pub(crate) is_final: bool,
}

impl Absence {
    pub(crate) fn gap(&self) -> Gap {
        Gap::from_parts(GapCause::Unavailable, Some(self.origin), None)
    }
}

/// Returns what a reader of `patterns` at `cursor` cannot get from the nodes that answered `survey`. The
/// survey must have asked for [`InquiryKind::Extents`](crate::wire::notice::InquiryKind::Extents).
pub(crate) async fn absences(
    fetcher: &Fetcher,
    survey: &Survey,
    patterns: &[Pattern],
    cursor: &Cursor,
) -> Vec<Absence> {
    let mut away: BTreeSet<_> = departed_storage_nodes(&fetcher.base).into_iter().collect();
    away.extend(&survey.silent);
    let mut found = Vec::new();
    for extent in survey.extents.values() {
        let (Extent { source, last, .. }, origin) = (*extent, extent.source.origin);
        let is_final = survey.answered.contains(&origin);
        let (position, since) =
            (cursor.position(key_of(source)), since_in(&fetcher.base, cursor, &source));
        let mut copied = survey.replicated_through(&source);
        if position.max(copied) < last.sequence && last.sequence <= survey.through(&source) {
            copied = partly_copied(fetcher, survey, extent, patterns).await;
        }
        let is_known = last.sequence > position.max(copied) && last.timestamp > since;
        // A node that died could not say how far its log went, or may be writing on out of reach.
        let may_go_on = !extent.closed
            && (away.contains(&origin) && !is_final || since < extent.seen.saturating_add(UNSEEN));
        let is_uncopied =
            last.unreplicated > 0 || last.sequence > 0 && !survey.replicas.contains_key(&source);
        if cursor.reads(origin) && (is_known || may_go_on && is_uncopied) {
            found.push(Absence { origin, known: is_known.then_some(source), is_final });
        } else if extent.is_routed
            && !is_final
            && cursor.origin.is_none_or(|only| only.is_derived())
            && !fetcher
                .base
                .context
                .gateways()
                .is_imported(patterns, |gateway| !away.contains(gateway))
        {
            found.push(Absence { origin, known: None, is_final });
        }
    }
    // A node with no summary and no copy anywhere may have stored anything that the rules allow it.
    let is_told = |node: &NodeId| {
        survey.extents.keys().chain(survey.holders.keys()).any(|source| source.origin == *node)
    };
    let unknown = away.into_iter().filter(|node| {
        cursor.reads(*node) && !is_told(node) && could_have_stored(&fetcher.base, node, patterns)
    });
    found.extend(unknown.map(|origin| Absence { origin, known: None, is_final: false }));
    found
}

/// Returns the sequence of the last matching event of `extent` if a partial copy has that event, or else
/// 0. A partial copy can go further on other topics and still lack it.
async fn partly_copied(
    fetcher: &Fetcher,
    survey: &Survey,
    extent: &Extent,
    patterns: &[Pattern],
) -> u64 {
    let (source, last) = (extent.source, extent.last.sequence);
    let want = |pattern: &Pattern| Want { pattern: pattern.clone(), after: last - 1, since: 0 };
    let pull = Pull { until: last, ..Pull::of(source, patterns.iter().map(want).collect()) };
    let holders = survey.holders.get(&source).map_or(&[][..], Vec::as_slice);
    let batch = fetcher.read_best(pull, holders).await;
    if batch.is_some_and(|(_, batch)| !batch.records.is_empty()) { last } else { 0 }
}
