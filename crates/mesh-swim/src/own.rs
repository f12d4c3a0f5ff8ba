//! The local node's own record: changing it, defending it, and outranking earlier runs.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use crate::message::Item;
use crate::record::{Age, Claim, Profile, Version};
use crate::swim::Mode;
use crate::{ConfigError, Event, Member, Swim};

/// The pause after raising the boot count doubles each time, up to this many probe intervals.
const LONGEST_PAUSE: u32 = 64;
/// Raises count as one series until this many probe intervals pass without one.
const SERIES_GAP: u32 = 4 * LONGEST_PAUSE;
/// One raise is a lost disk, and a second may be an older run that a far peer still held.
const RAISES_BEFORE_CONFLICT: u32 = 3;

#[derive(Default)]
pub(crate) struct Standing {
    pub left: bool,
    /// Death notices for incarnations below this one have been reported.
    reported_below: u64,
    /// When to raise the boot count, and past what.
    pending_raise: Option<(Instant, u64)>,
    last_raise: Option<Instant>,
    raises: u32,
}

impl Standing {
    pub(crate) fn due(&self) -> Option<Instant> {
        self.pending_raise.map(|(due, _)| due)
    }
}

impl Swim {
    pub(crate) fn change_metadata(&mut self, metadata: Bytes) -> Result<(), ConfigError> {
        let profile = Profile { metadata, ..Profile::clone(&self.local().profile) };
        profile.check()?;
        if !self.standing.left && profile.metadata != self.local().metadata() {
            self.publish(self.next_version(), profile);
        }
        Ok(())
    }

    pub(crate) fn announce_leave(&mut self) {
        if !self.standing.left {
            self.standing.left = true;
            self.standing.pending_raise = None;
            self.reissue(self.next_version());
        }
        // The whole record, since this node will not be there to be asked for its profile.
        let record = [Item::record(self.local(), true)];
        for peer in self.next_peers(self.neighbours.len().max(self.config.gossip_fanout)) {
            self.send(peer, &record, Mode::ANSWER);
        }
    }

    /// Publishes a renewed credential, before newcomers find the old one expired.
    pub(crate) fn refresh_credential(&mut self) {
        if !self.standing.left && self.notary.credential() != self.local().credential() {
            self.reissue(self.next_version());
        }
    }

    /// Refutes a suspicion or a death. The incarnation only ever steps by one, because nobody can
    /// hold a higher one than this run has signed.
    pub(crate) fn defend(&mut self, accused: Version, dead: bool) {
        let own = self.local().claim.version;
        let age = accused.against(own);
        if self.standing.left || accused.boot != own.boot || matches!(age, Age::Newer | Age::Rival)
        {
            return;
        }
        if age == Age::Same {
            self.doubt_own_health();
            self.reissue(self.next_version());
        }
        if dead && accused.incarnation >= self.standing.reported_below {
            self.standing.reported_below = self.local().incarnation();
            self.output.emit(Event::WasDeclaredDead);
        }
    }

    /// Whether a record of our id with this version would call for a raise not yet planned.
    pub(crate) fn outranks_us(&self, version: Version) -> bool {
        !self.standing.left
            && matches!(version.against(self.local().claim.version), Age::Newer | Age::Rival)
            && self.standing.pending_raise.is_none_or(|(_, past)| version.boot > past)
    }

    /// Acts on a verified record that another run signed under our id.
    pub(crate) fn on_other_run(&mut self, boot: u64) {
        let interval = self.config.probe_interval;
        let standing = &mut self.standing;
        let due = match standing.last_raise {
            Some(last) if self.now < last + interval * SERIES_GAP => {
                last + interval * 2u32.saturating_pow(standing.raises).min(LONGEST_PAUSE)
            }
            _ => {
                standing.raises = 0;
                self.now
            }
        };
        standing.pending_raise = Some((due, boot));
        self.run_boot_raise();
    }

    pub(crate) fn run_boot_raise(&mut self) {
        let now = self.now;
        let Some((_, past)) = self.standing.pending_raise.take_if(|(due, _)| *due <= now) else {
            return;
        };
        self.standing.last_raise = Some(now);
        self.standing.raises = self.standing.raises.saturating_add(1);
        let raised = past.checked_add(1);
        if let Some(boot) = raised {
            self.standing.reported_below = 0;
            self.reissue(Version { boot, incarnation: 0, ..self.local().claim.version });
            self.output.emit(Event::BootRaised(boot));
        }
        if raised.is_none() || self.standing.raises >= RAISES_BEFORE_CONFLICT {
            self.output.emit(Event::NameConflict);
        }
    }

    fn next_version(&self) -> Version {
        let version = self.local().claim.version;
        Version { incarnation: version.incarnation.saturating_add(1), ..version }
    }

    fn reissue(&mut self, version: Version) {
        self.publish(version, Profile::clone(&self.local().profile));
    }

    fn publish(&mut self, version: Version, mut profile: Profile) {
        // The signature is made with the notary's present key, so its credential must go with it.
        profile.credential = self.notary.credential();
        let claim = Claim::sign(&*self.notary, self.id, version, self.standing.left, &profile);
        self.rumours.spread(self.id, &Item::Claim(claim.clone()));
        self.table.put(Member::new(claim, Arc::new(profile)), self.now);
    }
}
