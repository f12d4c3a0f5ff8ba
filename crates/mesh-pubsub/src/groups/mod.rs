//! Subscription groups: each event goes to one member.
//!
//! Every origin has a [`dealer`] for each group, which reads the origin's own events as a subscriber
//! would and deals them to the nodes with members. There a [`seat`] takes them one by one. What is
//! not taken soon goes back to the dealer, so nothing is elected and a slow member hoards nothing.
//!
//! The stored events that gateways bring in have no origin here, so one gateway deals them all.

mod dealer;
mod floors;
mod protocol;
mod seat;

use std::sync::Arc;

use foldhash::HashMap;
use mesh_wire::Pattern;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use self::dealer::Dealers;
pub(crate) use self::protocol::DEAL;
use self::seat::Group;
pub(crate) use self::seat::Seat;
use crate::access::Actor;
use crate::directory::Advert;
use crate::handle::Shared;
use crate::subscription::Advertised;
use crate::{Confirmation, Error, PubSub, Start};

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct GroupKey {
    pub(crate) pattern: Pattern,
    /// A hash of its name, and of which part of the pattern its members may read. So no member can
    /// use up events that it may not see.
    pub(crate) group: [u8; 16],
    /// Whose group it is. A tenant's node can have seats only in its tenant's.
    pub(crate) tenant: Option<mesh_wire::TenantId>,
}

#[derive(Default)]
pub(crate) struct Groups {
    /// Those with members on this node, and how many.
    local: Mutex<HashMap<GroupKey, (Arc<Group>, usize)>>,
    dealers: Mutex<Dealers>,
    /// The bytes that each part of each dealer may hold.
    share: Arc<std::sync::atomic::AtomicUsize>,
}

impl Groups {
    pub(crate) fn close(&self) {
        self.local.lock().values().for_each(|(group, _)| group.close());
        self.dealers.lock().close();
    }
}

/// A member's place in the group that its rights put it in.
struct Place {
    shared: Arc<Shared>,
    key: GroupKey,
    group: Arc<Group>,
    since: u64,
    advertised: Advertised,
}

impl Place {
    fn take(shared: &Arc<Shared>, key: GroupKey, since: u64) -> Result<Self, Error> {
        let advertised = Advertised::new(shared, Advert::seat(key.clone(), since, rand::random()))?;
        let group = {
            let mut local = shared.groups.local.lock();
            let (group, members) = local.entry(key.clone()).or_default();
            *members += 1;
            group.clone()
        };
        shared.set_seat(&key, shared.id, since, true);
        Ok(Self { shared: shared.clone(), key, group, since, advertised })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.shared.set_seat(&self.key, self.shared.id, self.since, false);
        let mut local = self.shared.groups.local.lock();
        if let Some((_, members)) = local.get_mut(&self.key) {
            *members -= 1;
            if *members == 0 {
                local.remove(&self.key);
            }
        }
    }
}

struct Member {
    actor: Arc<Actor>,
    name: String,
    place: Mutex<Place>,
}

fn key_of(actor: &Actor, pattern: &Pattern, name: &str) -> GroupKey {
    let mut hash = blake3::Hasher::new_derive_key("mesh 2026 subscription group");
    hash.update(name.as_bytes()).update(&[0]).update(&actor.scope(pattern));
    GroupKey {
        pattern: pattern.clone(),
        group: hash.finalize().as_bytes().as_chunks().0[0],
        tenant: actor.tenant().cloned(),
    }
}

impl Member {
    /// Its group under the present rules. If that is another, it begins there after the time `taken`.
    fn review(&self, taken: u64) -> Arc<Group> {
        let mut place = self.place.lock();
        let key = key_of(&self.actor, &place.key.pattern, &self.name);
        if key != place.key {
            match Place::take(&place.shared, key, taken.max(place.since)) {
                Ok(new) => *place = new,
                Err(error) => tracing::error!(
                    "a member of group {:?} cannot follow the new rules: {error}",
                    self.name
                ),
            }
        }
        place.group.clone()
    }
}

/// Keeps one member in a group.
pub(crate) struct Membership {
    member: Arc<Member>,
    /// It wants the events that are stamped later.
    pub(crate) since: u64,
}

impl Membership {
    /// The future waits for the other nodes to have it.
    pub(crate) fn join(
        realm: &PubSub,
        pattern: &Pattern,
        name: &str,
        start: Start,
    ) -> Result<(Self, impl Future<Output = Result<Confirmation, Error>> + use<>), Error> {
        if !(1..=128).contains(&name.len()) || name.contains(char::is_control) {
            return Err(Error::Invalid(
                "a group's name must have 1 to 128 bytes, and no control characters",
            ));
        } else if matches!(start, Start::Cursor(_)) {
            return Err(Error::Invalid("a group keeps its own place, so it takes no cursor"));
        }
        let (shared, from_now) = (realm.shared(), start == Start::Now);
        let since = start.into_cursor(shared.local.clock.mark()).since;
        let place = Place::take(shared, key_of(realm.actor(), pattern, name), since)?;
        let confirmed = place.advertised.confirmed(pattern, from_now.then_some(since))?;
        let member =
            Member { actor: realm.actor().clone(), name: name.into(), place: Mutex::new(place) };
        Ok((Self { member: Arc::new(member), since }, confirmed))
    }

    pub(crate) fn seat(&self) -> Seat {
        let place = self.member.place.lock();
        Seat::new(place.group.clone(), Arc::downgrade(&self.member), place.shared.access.clone())
    }
}
