//! Works out what this node holds, in answer to an inquiry.

use mesh_log::Source;
use mesh_realm::clock::{ClockOffset, TOLERANCE};
use mesh_rt::blocking;
use mesh_wire::Pattern;

use crate::base::node::Base;
use crate::disk::reader::{extent, has_any, replica_state};
use crate::disk::storage::Storage;
use crate::wire::notice::{
    Inquiry, InquiryKind, MAX_HOLDINGS, MAX_REPORTED, ReplicaState, Reply, Report,
};
use crate::wire::protocol::{HolderKind, Holding};

/// Answers `inquiry` with what this node holds, in its logs or as a gateway.
pub(crate) async fn reply_to(base: &Base, inquiry: Inquiry) -> Reply {
    let mut report = Report { time: clock_readings(base), ..Report::default() };
    if has_nothing_for(base, &inquiry) {
        return Reply { holdings: Vec::new(), report: Some(report) };
    }
    let (Inquiry { patterns, since, request }, storage) = (inquiry, base.storage.clone());
    let mut holdings = Vec::new();
    if !matches!(request, InquiryKind::Copies(_)) {
        holdings = exported(base, patterns.clone(), since).await;
    }
    let is_start = request == InquiryKind::Start;
    if is_start {
        holdings.extend(lagging_logs(base, &patterns, since).await);
    }
    report.offsets = offsets_of(base, &holdings);
    if let Some(storage) = storage {
        if request == InquiryKind::Extents {
            report.extents = storage.summaries.extents(&patterns);
            // A live origin can be asked for its own extent, so those are the first to be cut from a
            // long list.
            report.extents[1..].sort_by_key(|it| base.storage_nodes.is_live(&it.source.origin));
            report.extents.truncate(MAX_REPORTED);
        }
        if let InquiryKind::Copies(sources) = &request {
            report.extents = storage.summaries.extents(&[]);
            report.extents.retain(|extent| sources.contains(&extent.source));
        }
        let held;
        (held, report.replicas) =
            blocking(move || held_by(&storage, &patterns, since, &request)).await;
        holdings.extend(held);
    }
    report.time = clock_readings(base);
    for (_, log) in base.storage.iter().filter(|_| is_start).flat_map(Storage::logs) {
        report.time.1 = report.time.1.max(log.last_timestamp());
    }
    // Room is left in the envelope for the report.
    let listed = report.offsets.len() + 2 * report.extents.len() + report.replicas.len();
    holdings.truncate(MAX_HOLDINGS.saturating_sub(2 * listed));
    Reply { holdings, report: Some(report) }
}

/// Whether the answer is known to be empty without reading a log. That is the usual case when a
/// subscription begins or clocks are compared.
pub(crate) fn has_nothing_for(base: &Base, Inquiry { patterns, since, request }: &Inquiry) -> bool {
    let is_quiet = || {
        let mut logs = base.storage.iter().flat_map(Storage::logs);
        logs.all(|(_, log)| log.last_timestamp() <= *since)
            && base.exports().is_none()
            && !is_behind(base, ClockOffset::default(), *since)
    };
    match request {
        InquiryKind::Holdings => patterns.is_empty(),
        InquiryKind::Start => is_quiet(),
        InquiryKind::Copies(sources) => sources.is_empty(),
        InquiryKind::Extents => false,
    }
}

/// Whether a clock with that `offset` from this node's is clearly behind `time`.
fn is_behind(base: &Base, offset: ClockOffset, time: u64) -> bool {
    offset.latest(base.clock.physical()).saturating_add_signed(TOLERANCE / 2) < time
}

/// Returns this node's physical time, and the timestamp that it would give an event now.
pub(crate) fn clock_readings(base: &Base) -> (u64, u64) {
    (base.clock.physical(), base.clock.now())
}

/// The logs whose next events would be stamped before `time`.
async fn lagging_logs(base: &Base, patterns: &[Pattern], time: u64) -> Vec<Holding> {
    let mut found = exported(base, patterns.to_vec(), 0).await;
    let exports = base.exports();
    found.retain(|holding| {
        let offset = exports.as_ref().and_then(|exports| exports.clock_offset(holding.source));
        is_behind(base, offset.unwrap_or_default(), time)
    });
    if let Some(Storage { own, .. }) = &base.storage
        && is_behind(base, ClockOffset::default(), time)
    {
        found.push(Holding {
            source: own.source(),
            kind: HolderKind::Origin,
            through: base.own_tail(),
        });
    }
    found
}

/// Returns the derived sources that this node offers for `patterns`, if it is a gateway.
pub(crate) async fn exported(base: &Base, patterns: Vec<Pattern>, since: u64) -> Vec<Holding> {
    let Some(exports) = base.exports().filter(|_| !patterns.is_empty()) else {
        return Vec::new();
    };
    let sources = exports.holdings(patterns, since).await.into_iter().take(MAX_HOLDINGS);
    sources.map(|(source, through)| Holding { source, kind: HolderKind::Origin, through }).collect()
}

/// The clocks of the derived sources among `holdings`, those furthest behind first.
pub(crate) fn offsets_of(base: &Base, holdings: &[Holding]) -> Vec<(Source, ClockOffset)> {
    let Some(exports) = base.exports() else { return Vec::new() };
    let derived = holdings.iter().map(|it| it.source).filter(|it| it.origin.is_derived());
    let mut offsets: Vec<_> =
        derived.filter_map(|source| Some((source, exports.clock_offset(source)?))).collect();
    offsets.sort_by_key(|(_, offset)| offset.certain());
    offsets.truncate(MAX_REPORTED);
    offsets
}

/// Lists what the logs hold for an inquiry, and the state of the replicas among that. It blocks.
fn held_by(
    storage: &Storage,
    patterns: &[Pattern],
    since: u64,
    request: &InquiryKind,
) -> (Vec<Holding>, Vec<ReplicaState>) {
    let (mut holdings, mut replicas) = (Vec::new(), Vec::new());
    for (kind, log) in storage.logs() {
        for info in log.sources().iter().filter(|info| !info.source.origin.is_derived()) {
            let (source, through) = (info.source, extent(log, kind, info.source));
            // A log of copies lists a source of its own, which it never writes.
            if through == 0 && kind != HolderKind::Origin {
                continue;
            }
            let (is_held, is_reported) = match request {
                InquiryKind::Copies(sources) => {
                    (sources.contains(&source), sources.contains(&source))
                }
                _ => (
                    info.last_timestamp > since && has_any(log, source, patterns, since),
                    *request == InquiryKind::Extents,
                ),
            };
            holdings.extend(is_held.then_some(Holding { source, kind, through }));
            if kind == HolderKind::Replica && is_reported && replicas.len() < MAX_REPORTED {
                replicas.push(replica_state(log, info));
            }
        }
    }
    (holdings, replicas)
}
