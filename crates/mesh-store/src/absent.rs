//! Works out which events a reader cannot get because the nodes that have them are away.

use std::collections::BTreeSet;

use mesh_log::Source;
use mesh_swim::State;
use mesh_wire::{NodeId, Pattern, TenantId, scoped};

use crate::key_of;
use crate::locate::Survey;
use crate::protocol::{Pull, Want};
use crate::store::Store;
use crate::summary::Extent;
use mesh_event::{Cursor, Gap, GapCause};
use mesh_realm::Isolation;

/// How much later than it was last seen a node that died may have stamped an event, in microseconds.
const UNSEEN: u64 = 15_000_000;

/// Events of one node that are, or may be, out of reach.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Absence {
    pub(crate) origin: NodeId,
    /// The log, if some of its events are known to exist beyond every copy in reach.
    pub(crate) known: Option<Source>,
    /// The node is back without that log, so there is no use in waiting.
    pub(crate) is_final: bool,
}

impl Absence {
    pub(crate) fn gap(&self) -> Gap {
        Gap::from_parts(GapCause::Unavailable, Some(self.origin), None)
    }
}

/// The part of `patterns` that a reader in `tenant` could get events of.
pub(crate) fn confined(
    store: &Store,
    patterns: &[Pattern],
    tenant: Option<&TenantId>,
) -> Vec<Pattern> {
    let Some(tenant) = tenant else { return patterns.to_vec() };
    let rules = store.access.rules();
    patterns.iter().filter_map(|it| scoped::confine(it, rules.prefix_of(tenant)?)).collect()
}

impl Store {
    /// The members with storage that died or left, and are not forgotten yet.
    pub(crate) fn departed_keepers(&self) -> Vec<NodeId> {
        let gone = self.context.storage_members(|state| matches!(state, State::Dead | State::Left));
        gone.into_iter().map(|(node, _)| node).collect()
    }

    /// What a reader of `patterns` at `cursor` cannot get from the nodes that answered `survey`, which
    /// asked for [extents](super::notice::Request::Extents).
    pub(crate) async fn absences(
        &self,
        survey: &Survey,
        patterns: &[Pattern],
        cursor: &Cursor,
    ) -> Vec<Absence> {
        let mut away: BTreeSet<_> = self.departed_keepers().into_iter().collect();
        away.extend(&survey.silent);
        let mut found = Vec::new();
        for extent in survey.extents.values() {
            let (Extent { source, last, .. }, origin) = (*extent, extent.source.origin);
            let is_final = survey.answered.contains(&origin);
            let (position, since) =
                (cursor.position(key_of(source)), self.since_in(cursor, &source));
            let mut copied = survey.replicated_through(&source);
            if position.max(copied) < last.sequence && last.sequence <= survey.through(&source) {
                copied = self.partly_copied(survey, extent, patterns).await;
            }
            let is_known = last.sequence > position.max(copied) && last.timestamp > since;
            // A node that died could not say how far its log went, or may be writing on out of reach.
            let may_go_on = !extent.closed
                && (away.contains(&origin) && !is_final
                    || since < extent.seen.saturating_add(UNSEEN));
            let is_uncopied = last.unreplicated > 0
                || last.sequence > 0 && !survey.replicas.contains_key(&source);
            if cursor.reads(origin) && (is_known || may_go_on && is_uncopied) {
                found.push(Absence { origin, known: is_known.then_some(source), is_final });
            } else if extent.is_routed
                && !is_final
                && cursor.origin.is_none_or(|only| only.is_derived())
                && !self.context.gateways().is_imported(patterns, |gateway| !away.contains(gateway))
            {
                found.push(Absence { origin, known: None, is_final });
            }
        }
        // Of a node that told nobody of its log, only its copies can say anything.
        let is_told = |node: &NodeId| {
            survey.extents.keys().chain(survey.holders.keys()).any(|source| source.origin == *node)
        };
        let unknown = away.into_iter().filter(|node| {
            cursor.reads(*node) && !is_told(node) && self.could_have_stored(node, patterns)
        });
        found.extend(unknown.map(|origin| Absence { origin, known: None, is_final: false }));
        found
    }

    /// The sequence of the last matching event of `extent` if a subscriber's node has that, or else 0. Such a
    /// copy can go further on other topics and still lack it.
    async fn partly_copied(&self, survey: &Survey, extent: &Extent, patterns: &[Pattern]) -> u64 {
        let (source, last) = (extent.source, extent.last.sequence);
        let want = |pattern: &Pattern| Want { pattern: pattern.clone(), after: last - 1, since: 0 };
        let pull = Pull { until: last, ..Pull::of(source, patterns.iter().map(want).collect()) };
        let holders = survey.holders.get(&source).map_or(&[][..], Vec::as_slice);
        let batch = self.read_best(pull, holders).await;
        if batch.is_some_and(|(_, batch)| !batch.records.is_empty()) { last } else { 0 }
    }

    /// Whether `node` could have events for `patterns` that this node may read.
    pub(crate) fn could_have_stored(&self, node: &NodeId, patterns: &[Pattern]) -> bool {
        let Some(claims) = self.access.claims_of(node) else { return true };
        // Only gateways have other realms' events, and a strict node takes none from one.
        let fits = |pattern: &Pattern| match claims.is_gateway() {
            true => self.access.isolation() != Isolation::Strict,
            false => {
                !scoped::is_reserved(pattern.as_str())
                    && self.access.confine(&claims, pattern).is_some()
            }
        };
        let own = self.access.claims_of(&self.id);
        own.is_none_or(|own| self.access.may_read_log(&own, node)) && patterns.iter().any(fits)
    }

    /// The nodes with storage that are away, including those that only the summaries remember.
    pub(crate) fn dead_keepers(&self) -> Vec<NodeId> {
        let remembered = self.storage.iter().flat_map(|storage| storage.summaries.origins());
        let mut away: BTreeSet<_> = remembered.filter(|node| !self.is_keeper(node)).collect();
        away.extend(self.departed_keepers());
        away.into_iter().collect()
    }
}
