//! Finds *orphans*: logs that their origin no longer serves, of which other nodes have copies.

use std::collections::BTreeSet;

use mesh_event::Cursor;
use mesh_event::delivery::LogKey;
use mesh_log::Source;
use mesh_wire::{NodeId, Pattern, TenantId};
use tokio::time::timeout;

use crate::base::eligibility::{absent_storage_nodes, confined};
use crate::fetch::fetcher::Fetcher;
use crate::read::absent::{Absence, absences};
use crate::tracking::Holders;
use crate::wire::notice::{Inquiry, InquiryKind};
use crate::wire::protocol::{HolderKind, Pull, TransferError, key_of};

/// A log that its origin no longer serves, and of which other nodes have copies.
#[derive(Debug)]
pub struct Orphan {
    /// The log.
    pub source: Source,
    /// Whether the origin is back without this log and no node that may have a copy is away, so that what the copies
    /// lack is gone for good.
    pub disowned: bool,
    pub(crate) holders: Holders,
}

impl Orphan {
    /// Returns the log's key in a cursor.
    pub fn log(&self) -> LogKey {
        key_of(self.source)
    }

    /// How far its longest copy goes.
    pub fn tail(&self) -> u64 {
        self.holders.copied_through()
    }

    /// How far its longest replica goes. A subscriber's copy that goes further may lack any event.
    pub fn replicated_tail(&self) -> u64 {
        self.holders.replicated_through()
    }
}

/// The end of a log whose origin is gone, with events that no copy has.
#[derive(Debug)]
pub struct LostEnd {
    /// The log.
    pub source: Source,
    /// The sequence of the last such event.
    pub last: u64,
    pub(crate) timestamp: u64,
    /// Whether the origin is back without this log, and no node that may have a copy is away.
    pub disowned: bool,
}

impl LostEnd {
    /// Returns the log's key in a cursor.
    pub fn log(&self) -> LogKey {
        key_of(self.source)
    }
}

/// Whether every node that can have a copy of a log of `origin` is live, and none is among the `silent`.
fn is_nobody_away(fetcher: &Fetcher, silent: &BTreeSet<NodeId>, origin: &NodeId) -> bool {
    let access = &fetcher.base.access;
    let may_hold =
        |node: &NodeId| access.claims_of(node).is_none_or(|it| access.may_hold_log(&it, origin));
    !silent.iter().chain(&absent_storage_nodes(&fetcher.base)).any(may_hold)
}

/// The lost ends that have events which match `pattern` within `tenant`.
pub(crate) async fn find_lost_ends(
    fetcher: &Fetcher,
    pattern: &Pattern,
    tenant: Option<&TenantId>,
) -> Vec<LostEnd> {
    let patterns = confined(&fetcher.base, std::slice::from_ref(pattern), tenant);
    let survey = fetcher.locator.survey(Inquiry::new(&patterns, 0, InquiryKind::Extents)).await;
    let lost_end = |absence: Absence| {
        let source = absence.known.filter(|_| !survey.silent.contains(&absence.origin))?;
        let (last, disowned) = (
            survey.extents.get(&source)?.last,
            absence.is_final && is_nobody_away(fetcher, &survey.silent, &source.origin),
        );
        Some(LostEnd { source, last: last.sequence, timestamp: last.timestamp, disowned })
    };
    let absences = absences(fetcher, &survey, &patterns, &Cursor::default()).await;
    absences.into_iter().filter_map(lost_end).collect()
}

/// The orphans with events that match `pattern`, and whether every node answered.
pub(crate) async fn find_orphans(fetcher: &Fetcher, pattern: &Pattern) -> (Vec<Orphan>, bool) {
    let inquiry = Inquiry::new(std::slice::from_ref(pattern), 0, InquiryKind::Holdings);
    let survey = fetcher.locator.survey(inquiry).await;
    let (mut orphans, mut complete) = (Vec::new(), survey.silent.is_empty());
    for (source, holdings) in survey.holders {
        if holdings.iter().any(|(_, holding)| holding.kind == HolderKind::Origin)
            || survey.silent.contains(&source.origin)
        {
            continue;
        }
        // An origin also leaves out a log in which it has nothing that matches, so it is asked.
        let is_back = fetcher.base.storage_nodes.is_live(&source.origin);
        if is_back {
            let probe = fetcher.fetch(source.origin, Pull::of(source, Vec::new()));
            match timeout(fetcher.base.context.confirm_timeout(), probe).await {
                Ok(Err(TransferError::NotHeld)) => {}
                answer => {
                    complete &= matches!(answer, Ok(Ok(_)));
                    continue;
                }
            }
        }
        let mut holders = Holders::new(source);
        holdings.into_iter().for_each(|(node, holding)| holders.add(node, holding));
        holders.forget(source.origin, HolderKind::Origin);
        let disowned = is_back && is_nobody_away(fetcher, &survey.silent, &source.origin);
        orphans.push(Orphan { source, disowned, holders });
    }
    (orphans, complete)
}
