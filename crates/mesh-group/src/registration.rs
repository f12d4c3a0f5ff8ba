//! Enters a member of this node in its group, and starts the tasks that a group needs while it has members here.

use std::sync::Arc;

use mesh_event::Cursor;
use mesh_realm::access::Actor;
use mesh_realm::{AdvertGuard, Context, Error};
use parking_lot::Mutex;

use crate::advert::{self, MemberInfo};
use crate::backup::Backups;
use crate::key::GroupKey;
use crate::local::{LocalGroup, LocalGroups};
use crate::progress_store::ProgressStore;
use crate::supervisor::DispatchSupervisor;
use crate::takeover::Takeovers;

/// The parts that must learn of a member when it comes or goes.
pub(crate) struct Registrar {
    pub(crate) context: Context,
    pub(crate) progress: Arc<ProgressStore>,
    pub(crate) local: Arc<LocalGroups>,
    pub(crate) supervisor: Arc<DispatchSupervisor>,
    pub(crate) backups: Arc<Backups>,
    pub(crate) takeovers: Takeovers,
}

impl Registrar {
    /// Adds a member to the group. `start` counts only if the group has no earlier one.
    pub(crate) fn register(
        self: &Arc<Self>,
        key: GroupKey,
        start: Cursor,
    ) -> Result<GroupRegistration, Error> {
        let progress = self.progress.of(&key);
        progress.update(|progress| progress.offer_start(start.clone()));
        let info = MemberInfo::of(progress.read().start().unwrap_or(&start));
        let advert = self.context.advertise(advert::encode(key.clone(), info))?;
        // The supervisor is told first of a member that comes, and last of one that goes. So the dispatchers run
        // for as long as the local group exists.
        self.supervisor.count_member(&key, self.context.id(), info, true);
        let (group, is_first) = self.local.add_member(&key, progress);
        if is_first && !self.context.access().is_federation_link() {
            self.backups.start_for(key.clone(), group.clone());
            self.takeovers.start_for(&key, group.deserted.clone());
        }
        Ok(GroupRegistration { registrar: self.clone(), key, group, info, advert })
    }
}

/// Keeps a member in one group, until it is dropped.
pub(crate) struct GroupRegistration {
    pub(crate) registrar: Arc<Registrar>,
    pub(crate) key: GroupKey,
    pub(crate) group: Arc<LocalGroup>,
    info: MemberInfo,
    pub(crate) advert: AdvertGuard,
}

impl Drop for GroupRegistration {
    fn drop(&mut self) {
        let Registrar { context, local, supervisor, .. } = &*self.registrar;
        local.remove_member(&self.key);
        supervisor.count_member(&self.key, context.id(), self.info, false);
    }
}

/// A member on this node. Its group depends on its rights, and so can change with the rules.
pub(crate) struct LocalMember {
    pub(crate) actor: Arc<Actor>,
    /// The name of the group.
    pub(crate) name: String,
    pub(crate) registration: Mutex<GroupRegistration>,
}

impl LocalMember {
    /// Returns the member's group under the present rules. If that is another group, the member moves there,
    /// and asks to start after the timestamp `last_taken`.
    pub(crate) fn follow_rules(&self, last_taken: u64) -> Arc<LocalGroup> {
        let mut current = self.registration.lock();
        let key = GroupKey::new(&self.actor, &current.key.pattern, &self.name);
        if key != current.key {
            let start = Cursor::after(last_taken.max(current.info.since));
            match current.registrar.register(key, start) {
                Ok(new) => *current = new,
                Err(error) => tracing::error!(
                    "a member of group {:?} cannot follow the new rules: {error}",
                    self.name
                ),
            }
        }
        current.group.clone()
    }
}
