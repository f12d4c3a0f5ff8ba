//! The rules by which a member is suspected, declared dead, and finally forgotten.

use std::time::{Duration, Instant};

use mesh_wire::NodeId;

use crate::context::{Context, SendOptions};
use crate::member::State;
use crate::output::Event;
use crate::suspects::Suspicion;

/// How many *last calls* end a suspicion. In each, the suspect and some neighbours are asked
/// whether it was refuted. Gossip misses a node now and then, and in a large realm that would
/// otherwise cause false deaths.
const LAST_CALLS: u32 = 2;
const LAST_CALL_NEIGHBOURS: usize = 2;

/// Lifeguard's suspicion time-out. It falls from `longest` to `shortest` as confirmations arrive,
/// and the first ones shorten it most.
fn timeout(shortest: Duration, longest: Duration, confirmed: usize, needed: usize) -> Duration {
    if confirmed >= needed {
        return shortest;
    }
    let progress = (confirmed as f64).ln_1p() / (needed as f64).ln_1p();
    longest - (longest - shortest).mul_f64(progress)
}

/// Suspects a member because this node's own probe of it failed.
pub(crate) fn accuse(cx: &mut Context, id: NodeId) {
    suspect(cx, id, &[cx.id], false);
    cx.output.emit(Event::Unanswered(id));
    // An empty message carries the accusation, so the suspect hears of it before the gossip starts.
    cx.send(id, &[], SendOptions::PLAIN);
}

/// Starts or strengthens the suspicion of a live member, and passes on whatever is new.
pub(crate) fn suspect(cx: &mut Context, id: NodeId, accusers: &[NodeId], reported_dead: bool) {
    let Some(state) = cx.table.get(&id).map(|m| m.state).filter(|s| s.is_live()) else {
        return;
    };
    let mut news = state == State::Alive;
    if news {
        cx.table.set_state(id, State::Suspect, cx.now);
        cx.output.emit(Event::Suspected(id));
    }
    let mut suspicion = cx.suspects.take(id).unwrap_or(Suspicion {
        since: cx.now,
        due: cx.now,
        accusers: Vec::new(),
        reported_dead: false,
        calls: 0,
        extended: false,
    });
    let most = usize::from(cx.config.confirmations) + 1;
    for accuser in accusers.iter().take(most) {
        let counts = suspicion.accusers.len() < most
            && *accuser != id
            && !suspicion.accusers.contains(accuser)
            && cx.table.get(accuser).is_some();
        if counts {
            suspicion.accusers.push(*accuser);
            news = true;
        }
    }
    news |= reported_dead && !suspicion.reported_dead;
    suspicion.reported_dead |= reported_dead;
    if news && suspicion.calls == 0 {
        let calls = cx.config.probe_timeout * LAST_CALLS;
        let wait = duration_of(cx, &suspicion).saturating_sub(calls);
        suspicion.due = cx.now.max(suspicion.since + wait);
    }
    cx.suspects.put(id, suspicion);
    if news {
        spread_accusation(cx, id);
    }
}

fn duration_of(cx: &Context, suspicion: &Suspicion) -> Duration {
    let live = cx.live_count();
    let shortest = cx.config.shortest_suspicion(live);
    if suspicion.reported_dead {
        return shortest;
    }
    // Neither the suspect nor the first accuser can confirm.
    let needed = usize::from(cx.config.confirmations).min(live.saturating_sub(2));
    let confirmed = suspicion.accusers.len().saturating_sub(1);
    timeout(shortest, shortest * cx.config.unconfirmed_multiplier, confirmed, needed)
}

fn spread_accusation(cx: &mut Context, id: NodeId) {
    if let Some(item) = cx.accusation(id) {
        cx.rumours.spread(id, &item);
    }
}

pub(crate) fn run(cx: &mut Context) {
    while let Some((id, mut suspicion)) = cx.suspects.take_due(cx.now) {
        if suspicion.calls < LAST_CALLS {
            suspicion.calls += 1;
        } else if cx.stalled_past(suspicion.due) && !suspicion.extended {
            suspicion.extended = true;
        } else {
            cx.table.set_state(id, State::Dead, cx.now);
            cx.output.emit(Event::Died(id));
            if !suspicion.reported_dead {
                spread_accusation(cx, id);
            }
            continue;
        }
        suspicion.due = cx.now + cx.probe_timeout();
        cx.suspects.put(id, suspicion);
        last_call(cx, id);
    }
}

/// Repeats an accusation to the suspect and some neighbours. A node that knows it to be stale
/// answers with the refutation.
fn last_call(cx: &mut Context, id: NodeId) {
    let accusation = cx.accusation(id);
    cx.send(id, &[], SendOptions::PLAIN);
    for peer in cx.next_peers(LAST_CALL_NEIGHBOURS).into_iter().filter(|&peer| peer != id) {
        cx.send(peer, accusation.as_slice(), SendOptions::PLAIN);
    }
}

pub(crate) fn expiry_due(cx: &Context) -> Option<Instant> {
    cx.table.longest_departed().map(|(at, _)| at + cx.config.departed_ttl)
}

pub(crate) fn run_expiry(cx: &mut Context) {
    while expiry_due(cx).is_some_and(|due| due <= cx.now) {
        expire_one(cx);
    }
}

/// Forgets the member that departed longest ago.
pub(crate) fn expire_one(cx: &mut Context) {
    if let Some((_, id)) = cx.table.longest_departed() {
        cx.table.remove(id);
        cx.rumours.forget(id);
        cx.output.emit(Event::Expired(id));
    }
}
