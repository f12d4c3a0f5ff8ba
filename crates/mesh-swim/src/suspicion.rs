//! From suspicion to death to being forgotten.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use mesh_wire::NodeId;

use crate::message::{Item, Status};
use crate::swim::Mode;
use crate::{Event, State, Swim};

/// How often, at the end of a suspicion, the suspect and some neighbours are asked whether it was
/// refuted. Gossip misses a node now and then, and in a large realm that would be a false death.
const LAST_CALLS: u32 = 2;
const LAST_CALL_NEIGHBOURS: usize = 2;

/// One entry for each member in [`State::Suspect`].
#[derive(Default)]
pub(crate) struct Suspicions {
    open: BTreeMap<NodeId, Suspicion>,
    timers: BTreeSet<(Instant, NodeId)>,
}

struct Suspicion {
    since: Instant,
    due: Instant,
    /// At most one more than `Config::confirmations`.
    accusers: Vec<NodeId>,
    /// Whether some node has already given its verdict.
    reported_dead: bool,
    calls: u32,
    /// Whether it was already given more time because this node stalled.
    extended: bool,
}

impl Suspicions {
    pub(crate) fn due(&self) -> Option<Instant> {
        self.timers.first().map(|&(due, _)| due)
    }

    pub(crate) fn clear(&mut self, id: NodeId) {
        self.take(id);
    }

    fn take(&mut self, id: NodeId) -> Option<Suspicion> {
        let suspicion = self.open.remove(&id)?;
        self.timers.remove(&(suspicion.due, id));
        Some(suspicion)
    }

    fn put(&mut self, id: NodeId, suspicion: Suspicion) {
        self.timers.insert((suspicion.due, id));
        self.open.insert(id, suspicion);
    }
}

/// Lifeguard's time-out: from `longest` down to `shortest`, the first confirmations counting most.
fn timeout(shortest: Duration, longest: Duration, confirmed: usize, needed: usize) -> Duration {
    if confirmed >= needed {
        return shortest;
    }
    let progress = (confirmed as f64).ln_1p() / (needed as f64).ln_1p();
    longest - (longest - shortest).mul_f64(progress)
}

impl Swim {
    /// Acts on a failed probe of our own.
    pub(crate) fn accuse(&mut self, id: NodeId) {
        self.suspect(id, &[self.id], false);
        self.output.emit(Event::Unanswered(id));
        // The suspect hears of it before the gossip starts.
        self.send(id, &[], Mode::PLAIN);
    }

    /// Starts or strengthens the suspicion of a live member, and passes on whatever is new.
    pub(crate) fn suspect(&mut self, id: NodeId, accusers: &[NodeId], reported_dead: bool) {
        let Some(state) = self.table.get(&id).map(|m| m.state).filter(|s| s.is_live()) else {
            return;
        };
        let mut news = state == State::Alive;
        if news {
            self.table.set_state(id, State::Suspect, self.now);
            self.output.emit(Event::Suspected(id));
        }
        let mut suspicion = self.suspicions.take(id).unwrap_or(Suspicion {
            since: self.now,
            due: self.now,
            accusers: Vec::new(),
            reported_dead: false,
            calls: 0,
            extended: false,
        });
        let most = usize::from(self.config.confirmations) + 1;
        for accuser in accusers.iter().take(most) {
            let counts = suspicion.accusers.len() < most
                && *accuser != id
                && !suspicion.accusers.contains(accuser)
                && self.table.get(accuser).is_some();
            if counts {
                suspicion.accusers.push(*accuser);
                news = true;
            }
        }
        news |= reported_dead && !suspicion.reported_dead;
        suspicion.reported_dead |= reported_dead;
        if news && suspicion.calls == 0 {
            let calls = self.config.probe_timeout * LAST_CALLS;
            let wait = self.duration_of(&suspicion).saturating_sub(calls);
            suspicion.due = self.now.max(suspicion.since + wait);
        }
        self.suspicions.put(id, suspicion);
        if news {
            self.spread_accusation(id);
        }
    }

    fn duration_of(&self, suspicion: &Suspicion) -> Duration {
        let live = self.live_count();
        let shortest = self.config.shortest_suspicion(live);
        if suspicion.reported_dead {
            return shortest;
        }
        // Neither the suspect nor the first accuser can confirm.
        let needed = usize::from(self.config.confirmations).min(live.saturating_sub(2));
        let confirmed = suspicion.accusers.len().saturating_sub(1);
        timeout(shortest, shortest * self.config.unconfirmed_multiplier, confirmed, needed)
    }

    /// What is held against a member, if anything.
    pub(crate) fn accusation(&self, id: NodeId) -> Option<Item> {
        let mut status = Status::of(self.table.get(&id)?);
        let accusers = match status.state {
            State::Alive | State::Left => return None,
            State::Dead => Vec::new(),
            State::Suspect => {
                let suspicion = self.suspicions.open.get(&id)?;
                if suspicion.reported_dead {
                    // Passed on as it came, so that the member learns what others made of it.
                    status.state = State::Dead;
                }
                suspicion.accusers.clone()
            }
        };
        Some(Item::Accusation { status, accusers })
    }

    fn spread_accusation(&mut self, id: NodeId) {
        if let Some(item) = self.accusation(id) {
            self.rumours.spread(id, &item);
        }
    }

    pub(crate) fn run_suspicions(&mut self) {
        while let Some(&(due, id)) = self.suspicions.timers.first()
            && due <= self.now
            && let Some(mut suspicion) = self.suspicions.take(id)
        {
            if suspicion.calls < LAST_CALLS {
                suspicion.calls += 1;
            } else if self.stalled_past(due) && !suspicion.extended {
                suspicion.extended = true;
            } else {
                self.table.set_state(id, State::Dead, self.now);
                self.output.emit(Event::Died(id));
                if !suspicion.reported_dead {
                    self.spread_accusation(id);
                }
                continue;
            }
            suspicion.due = self.now + self.patience();
            self.suspicions.put(id, suspicion);
            self.last_call(id);
        }
    }

    /// Repeats an accusation. Whoever knows it to be stale answers with the refutation.
    fn last_call(&mut self, id: NodeId) {
        let accusation = self.accusation(id);
        self.send(id, &[], Mode::PLAIN);
        for peer in self.next_peers(LAST_CALL_NEIGHBOURS).into_iter().filter(|&peer| peer != id) {
            self.send(peer, accusation.as_slice(), Mode::PLAIN);
        }
    }

    pub(crate) fn expiry_due(&self) -> Option<Instant> {
        self.table.longest_departed().map(|(at, _)| at + self.config.departed_ttl)
    }

    pub(crate) fn run_expiry(&mut self) {
        while self.expiry_due().is_some_and(|due| due <= self.now) {
            self.expire_one();
        }
    }

    /// Forgets the member that departed longest ago.
    pub(crate) fn expire_one(&mut self) {
        if let Some((_, id)) = self.table.longest_departed() {
            self.table.remove(id);
            self.rumours.forget(id);
            self.output.emit(Event::Expired(id));
        }
    }
}
