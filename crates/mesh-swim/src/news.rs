//! Weighing what others say against what is held. Staleness is checked before any signature.

use std::sync::Arc;

use mesh_wire::NodeId;

use crate::message::{Item, Status};
use crate::record::{Age, Claim, Profile, Version};
use crate::swim::Mode;
use crate::{Event, Member, State, Swim};

impl Swim {
    /// Whether the record behind `status` would change anything here.
    pub(crate) fn needs(&self, status: &Status) -> bool {
        if status.id == self.id {
            return self.outranks_us(status.version);
        }
        match self.table.get(&status.id) {
            Some(held) => {
                status.version.against(held.claim.version) == Age::Newer
                    && (status.state.is_live() || held.state.is_live())
            }
            None => status.state.is_live() && self.has_room(),
        }
    }

    /// As [`needs`](Self::needs), but counts a newcomer that there is no room for.
    pub(crate) fn admits(&mut self, status: &Status) -> bool {
        if !self.has_room() && status.state.is_live() && self.table.get(&status.id).is_none() {
            self.output.stats.refused_members += 1;
        }
        self.needs(status)
    }

    pub(crate) fn has_room(&self) -> bool {
        self.table.len() < self.config.max_members || self.table.longest_departed().is_some()
    }

    /// Returns what to answer.
    pub(crate) fn on_claim(&mut self, from: NodeId, claim: Claim) -> Option<Item> {
        if claim.id != self.id
            && let Some(held) = self.table.get(&claim.id)
        {
            match claim.version.against(held.claim.version) {
                Age::Same => return None,
                Age::Older | Age::Rival => {
                    self.warn_of_other_run(from, claim.id, claim.version);
                    return None;
                }
                Age::Newer if claim.profile == held.claim.profile => {
                    if claim.verify(&*self.notary, held.credential()) {
                        self.accept(Member::new(claim, held.profile.clone()));
                    } else {
                        self.output.stats.rejected_records += 1;
                    }
                    return None;
                }
                Age::Newer => {}
            }
        }
        let state = if claim.left { State::Left } else { State::Alive };
        let status = Status { id: claim.id, version: claim.version, state };
        self.admits(&status).then(|| self.want(from, &status))?
    }

    /// Takes in a whole record, and the `state` that its sender holds the member in.
    pub(crate) fn on_record(
        &mut self,
        from: NodeId,
        claim: Claim,
        mut profile: Profile,
        state: State,
    ) {
        let (id, version) = (claim.id, claim.version);
        let status = Status { id, version, state: if claim.left { State::Left } else { state } };
        if !self.admits(&status) {
            return self.warn_of_other_run(from, id, version);
        }
        if let Some(held) = self.table.get(&id).filter(|_| profile.credential.is_empty()) {
            profile.credential = held.credential().clone();
        }
        let genuine = profile.check().is_ok()
            && id == NodeId::new(&self.realm, &profile.name)
            && claim.profile == profile.hash()
            && claim.verify(&*self.notary, &profile.credential);
        if !genuine {
            self.output.stats.rejected_records += 1;
        } else if id == self.id {
            self.on_other_run(version.boot);
        } else {
            self.accept(Member::new(claim, Arc::new(profile)));
            self.weigh(&status, &[]);
        }
    }

    /// Returns what to answer.
    pub(crate) fn on_accusation(
        &mut self,
        from: NodeId,
        status: &Status,
        accusers: &[NodeId],
    ) -> Option<Item> {
        if self.needs(status) {
            // An honest accuser has the signed claim that it speaks of. Without it, this is noise.
            return self.want(from, status);
        }
        self.weigh(status, accusers);
        let held = self.table.get(&status.id)?;
        let refuted = status.version.against(held.claim.version) == Age::Older;
        (refuted && held.state != State::Dead).then(|| Item::Claim(held.claim.clone()))
    }

    /// Acts on a report of suspicion or death, if it is about the very version that is held.
    pub(crate) fn weigh(&mut self, status: &Status, accusers: &[NodeId]) {
        let dead = match status.state {
            State::Alive | State::Left => return,
            State::Suspect => false,
            State::Dead => true,
        };
        if status.id == self.id {
            self.defend(status.version, dead);
        } else if self.table.get(&status.id).is_some_and(|m| m.claim.version == status.version) {
            self.suspect(status.id, accusers, dead);
        }
    }

    /// Shows a member the claim that is held for it, if it seems to be running under a boot count
    /// that cannot replace that one.
    pub(crate) fn warn_of_other_run(&mut self, from: NodeId, id: NodeId, seen: Version) {
        let Some(held) = self.table.get(&id).filter(|_| id != self.id) else { return };
        let version = held.claim.version;
        if seen.against(version) == Age::Rival || (from == id && seen.boot < version.boot) {
            self.send(id, &[Item::Claim(held.claim.clone())], Mode::ANSWER);
        }
    }

    /// Stores another member's verified, newer record, reports the change and passes it on.
    fn accept(&mut self, member: Member) {
        let id = member.id();
        match self.table.get(&id) {
            Some(held) if member.state == State::Left => {
                if held.state != State::Left {
                    self.output.emit(Event::Left(id));
                }
            }
            Some(held) if held.state.is_live() && held.boot() == member.boot() => {
                if held.state == State::Suspect {
                    self.output.emit(Event::Recovered(id));
                }
                if held.claim.profile != member.claim.profile {
                    self.output.emit(Event::Updated(id));
                }
            }
            Some(_) => self.output.emit(Event::Joined(id)),
            None => {
                if self.table.len() >= self.config.max_members {
                    self.expire_one();
                }
                self.output.emit(Event::Joined(id));
            }
        }
        self.suspicions.clear(id);
        self.rumours.spread(id, &Item::Claim(member.claim.clone()));
        self.table.put(member, self.now);
    }
}
