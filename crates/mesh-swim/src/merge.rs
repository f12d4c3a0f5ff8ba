//! Compares what other nodes report with what this node holds, and takes in what is newer.

use mesh_wire::NodeId;

use crate::context::{Context, SendOptions};
use crate::member::{Member, State};
use crate::message::{Item, Status};
use crate::output::Event;
use crate::own_record::OwnRecord;
use crate::record::{Age, Version};
use crate::suspicion;

/// Whether the record behind `status` would change anything here.
pub(crate) fn needs(cx: &Context, own: &OwnRecord, status: &Status) -> bool {
    if status.id == cx.id {
        return own.outranks_us(cx, status.version);
    }
    match cx.table.get(&status.id) {
        Some(held) => {
            status.version.compare(held.claim.version) == Age::Newer
                && (status.state.is_live() || held.state.is_live())
        }
        None => status.state.is_live() && cx.has_room(),
    }
}

/// Like [`needs`], but also counts a new member that is refused for lack of room.
pub(crate) fn admits(cx: &mut Context, own: &OwnRecord, status: &Status) -> bool {
    if !cx.has_room() && status.state.is_live() && cx.table.get(&status.id).is_none() {
        cx.output.stats.refused_members += 1;
    }
    needs(cx, own, status)
}

/// Acts on a report of suspicion or death, if it is about exactly the version that this node holds.
pub(crate) fn apply_report(
    cx: &mut Context,
    own: &mut OwnRecord,
    status: &Status,
    accusers: &[NodeId],
) {
    let dead = match status.state {
        State::Alive | State::Left => return,
        State::Suspect => false,
        State::Dead => true,
    };
    if status.id == cx.id {
        own.refute(cx, status.version, dead);
    } else if cx.table.get(&status.id).is_some_and(|m| m.claim.version == status.version) {
        suspicion::suspect(cx, status.id, accusers, dead);
    }
}

/// Sends a member the claim that this node holds for it, if the member seems to run under a boot
/// count that cannot replace that claim. The member then raises its count.
pub(crate) fn warn_of_other_run(cx: &mut Context, from: NodeId, id: NodeId, seen: Version) {
    let Some(held) = cx.table.get(&id).filter(|_| id != cx.id) else { return };
    let version = held.claim.version;
    if seen.compare(version) == Age::Rival || (from == id && seen.boot < version.boot) {
        cx.send(id, &[Item::Claim(held.claim.clone())], SendOptions::ANSWER);
    }
}

/// Stores another member's verified, newer record, reports the change and passes it on.
pub(crate) fn accept(cx: &mut Context, member: Member) {
    let id = member.id();
    match cx.table.get(&id) {
        Some(held) if member.state == State::Left => {
            if held.state != State::Left {
                cx.output.emit(Event::Left(id));
            }
        }
        Some(held) if held.state.is_live() && held.boot() == member.boot() => {
            if held.state == State::Suspect {
                cx.output.emit(Event::Recovered(id));
            }
            if held.claim.profile != member.claim.profile {
                cx.output.emit(Event::Updated(id));
            }
        }
        Some(_) => cx.output.emit(Event::Joined(id)),
        None => {
            if cx.table.len() >= cx.config.max_members {
                suspicion::expire_one(cx);
            }
            cx.output.emit(Event::Joined(id));
        }
    }
    cx.suspects.clear(id);
    cx.rumours.spread(id, &Item::Claim(member.claim.clone()));
    cx.table.put(member, cx.now);
}
