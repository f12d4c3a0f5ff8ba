//! This node's own record: changing it, refuting accusations, and outranking earlier runs.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use mesh_wire::Signer;

use crate::config::ConfigError;
use crate::context::{Context, SendOptions};
use crate::member::Member;
use crate::message::Item;
use crate::output::Event;
use crate::record::{Age, Claim, Profile, Version};

/// The pause after raising the boot count doubles each time, up to this many probe intervals.
const LONGEST_PAUSE: u32 = 64;
/// Raises count as one series until this many probe intervals pass without one.
const SERIES_GAP: u32 = 4 * LONGEST_PAUSE;
/// The raises in one series that are reported as a name conflict. A lost disk explains one raise,
/// and an older run that a distant peer still held explains a second.
const RAISES_BEFORE_CONFLICT: u32 = 3;

/// Signs this node's record, and keeps track of the reasons to sign it again.
pub(crate) struct OwnRecord {
    signer: Arc<dyn Signer>,
    /// Reports of this node's death at incarnations below this one have already been passed to the
    /// driver.
    reported_below: u64,
    /// When to raise the boot count next, and the count that it must then exceed.
    pending_raise: Option<(Instant, u64)>,
    last_raise: Option<Instant>,
    raises: u32,
}

impl OwnRecord {
    pub(crate) fn new(signer: Arc<dyn Signer>) -> Self {
        Self { signer, reported_below: 0, pending_raise: None, last_raise: None, raises: 0 }
    }

    pub(crate) fn due(&self) -> Option<Instant> {
        self.pending_raise.map(|(due, _)| due)
    }

    pub(crate) fn change_metadata(
        &mut self,
        cx: &mut Context,
        metadata: Bytes,
    ) -> Result<(), ConfigError> {
        let profile = Profile { metadata, ..Profile::clone(&cx.table.local().profile) };
        profile.check()?;
        if !cx.left && profile.metadata != cx.table.local().metadata() {
            self.publish(cx, next_version(cx), profile);
        }
        Ok(())
    }

    pub(crate) fn announce_leave(&mut self, cx: &mut Context) {
        if !cx.left {
            cx.left = true;
            self.pending_raise = None;
            self.reissue(cx, next_version(cx));
        }
        // The whole record is sent, since peers cannot ask this node for its profile once it is
        // gone.
        let record = [Item::record(cx.table.local(), true)];
        for peer in cx.next_peers(cx.neighbour_count().max(cx.config.gossip_fanout)) {
            cx.send(peer, &record, SendOptions::ANSWER);
        }
    }

    /// Publishes a renewed credential, before newcomers find the old one expired.
    pub(crate) fn refresh_credential(&mut self, cx: &mut Context) {
        if !cx.left && self.signer.credential() != cx.table.local().credential() {
            self.reissue(cx, next_version(cx));
        }
    }

    /// Refutes a suspicion or a death. The incarnation only ever steps by one, because nobody can
    /// hold a higher one than this run has signed.
    pub(crate) fn refute(&mut self, cx: &mut Context, accused: Version, dead: bool) {
        let own = cx.table.local().claim.version;
        let age = accused.compare(own);
        if cx.left || accused.boot != own.boot || matches!(age, Age::Newer | Age::Rival) {
            return;
        }
        if age == Age::Same {
            cx.lower_health();
            self.reissue(cx, next_version(cx));
        }
        if dead && accused.incarnation >= self.reported_below {
            self.reported_below = cx.table.local().incarnation();
            cx.output.emit(Event::WasDeclaredDead);
        }
    }

    /// Whether a record with this node's id and `version` calls for a raise of the boot count that
    /// is not yet planned.
    pub(crate) fn outranks_us(&self, cx: &Context, version: Version) -> bool {
        !cx.left
            && matches!(version.compare(cx.table.local().claim.version), Age::Newer | Age::Rival)
            && self.pending_raise.is_none_or(|(_, past)| version.boot > past)
    }

    /// Plans a raise of the boot count past `boot`, because another run has signed a record with
    /// this node's id.
    pub(crate) fn on_other_run(&mut self, cx: &mut Context, boot: u64) {
        let interval = cx.config.probe_interval;
        let due = match self.last_raise {
            Some(last) if cx.now < last + interval * SERIES_GAP => {
                last + interval * 2u32.saturating_pow(self.raises).min(LONGEST_PAUSE)
            }
            _ => {
                self.raises = 0;
                cx.now
            }
        };
        self.pending_raise = Some((due, boot));
        self.run_boot_raise(cx);
    }

    pub(crate) fn run_boot_raise(&mut self, cx: &mut Context) {
        let now = cx.now;
        let Some((_, past)) = self.pending_raise.take_if(|(due, _)| *due <= now) else {
            return;
        };
        self.last_raise = Some(now);
        self.raises = self.raises.saturating_add(1);
        let raised = past.checked_add(1);
        if let Some(boot) = raised {
            self.reported_below = 0;
            self.reissue(cx, Version { boot, incarnation: 0, ..cx.table.local().claim.version });
            cx.output.emit(Event::BootRaised(boot));
        }
        if raised.is_none() || self.raises >= RAISES_BEFORE_CONFLICT {
            cx.output.emit(Event::NameConflict);
        }
    }

    fn reissue(&mut self, cx: &mut Context, version: Version) {
        self.publish(cx, version, Profile::clone(&cx.table.local().profile));
    }

    fn publish(&mut self, cx: &mut Context, version: Version, mut profile: Profile) {
        // The signature is made with the signer's present key, so its credential must go with it.
        profile.credential = self.signer.credential();
        let claim = Claim::sign(&*self.signer, cx.id, version, cx.left, &profile);
        cx.rumours.spread(cx.id, &Item::Claim(claim.clone()));
        cx.table.put(Member::new(claim, Arc::new(profile)), cx.now);
    }
}

fn next_version(cx: &Context) -> Version {
    let version = cx.table.local().claim.version;
    Version { incarnation: version.incarnation.saturating_add(1), ..version }
}
