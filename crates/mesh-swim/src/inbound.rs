//! Handles the claims, records and accusations that arrive. Staleness is checked before any
//! signature, because it is cheaper.

use std::sync::Arc;

use mesh_wire::{NodeId, Realm, Signer};

use crate::context::Context;
use crate::fetch::Fetches;
use crate::member::{Member, State};
use crate::merge::{accept, admits, apply_report, needs, warn_of_other_run};
use crate::message::{Item, Status};
use crate::own_record::OwnRecord;
use crate::record::{Age, Claim, Profile};

/// What it takes to check that a record is a genuine one of this realm.
pub(crate) struct RecordVerifier {
    pub(crate) realm: Realm,
    pub(crate) signer: Arc<dyn Signer>,
}

/// Takes in a signed claim. Returns a request for the whole record, if that is needed.
pub(crate) fn on_claim(
    cx: &mut Context,
    own: &OwnRecord,
    fetches: &mut Fetches,
    verifier: &RecordVerifier,
    from: NodeId,
    claim: Claim,
) -> Option<Item> {
    if claim.id != cx.id
        && let Some(held) = cx.table.get(&claim.id)
    {
        match claim.version.compare(held.claim.version) {
            Age::Same => return None,
            Age::Older | Age::Rival => {
                warn_of_other_run(cx, from, claim.id, claim.version);
                return None;
            }
            Age::Newer if claim.profile == held.claim.profile => {
                if claim.verify(&*verifier.signer, held.credential()) {
                    accept(cx, Member::new(claim, held.profile.clone()));
                } else {
                    cx.output.stats.rejected_records += 1;
                }
                return None;
            }
            Age::Newer => {}
        }
    }
    let state = if claim.left { State::Left } else { State::Alive };
    let status = Status { id: claim.id, version: claim.version, state };
    admits(cx, own, &status).then(|| fetches.want(cx, from, &status))?
}

/// Takes in a whole record. `state` is what its sender believes of the member.
pub(crate) fn on_record(
    cx: &mut Context,
    own: &mut OwnRecord,
    verifier: &RecordVerifier,
    from: NodeId,
    claim: Claim,
    mut profile: Profile,
    state: State,
) {
    let (id, version) = (claim.id, claim.version);
    let status = Status { id, version, state: if claim.left { State::Left } else { state } };
    if !admits(cx, own, &status) {
        return warn_of_other_run(cx, from, id, version);
    }
    if let Some(held) = cx.table.get(&id).filter(|_| profile.credential.is_empty()) {
        profile.credential = held.credential().clone();
    }
    let genuine = profile.check().is_ok()
        && id == NodeId::new(&verifier.realm, &profile.name)
        && claim.profile == profile.hash()
        && claim.verify(&*verifier.signer, &profile.credential);
    if !genuine {
        cx.output.stats.rejected_records += 1;
    } else if id == cx.id {
        own.on_other_run(cx, version.boot);
    } else {
        accept(cx, Member::new(claim, Arc::new(profile)));
        apply_report(cx, own, &status, &[]);
    }
}

/// Takes in a report that a member is suspect or dead. Returns what to answer: a request for a
/// record that this node lacks, or the claim that refutes the report.
pub(crate) fn on_accusation(
    cx: &mut Context,
    own: &mut OwnRecord,
    fetches: &mut Fetches,
    from: NodeId,
    status: &Status,
    accusers: &[NodeId],
) -> Option<Item> {
    if needs(cx, own, status) {
        // The report is about a version that this node has not seen. An honest accuser can show
        // that signed claim, and until it does the report is ignored.
        return fetches.want(cx, from, status);
    }
    apply_report(cx, own, status, accusers);
    let held = cx.table.get(&status.id)?;
    let refuted = status.version.compare(held.claim.version) == Age::Older;
    (refuted && held.state != State::Dead).then(|| Item::Claim(held.claim.clone()))
}
