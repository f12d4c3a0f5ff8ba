//! Subscription groups: each event goes to one member.
//!
//! Every origin has a [`dealer`] for each group, which reads the origin's own events as a subscriber
//! would and deals them to the nodes with members. There a [`seat`] takes them one by one. What is
//! not taken soon goes back to the dealer, so nothing is elected and a slow member hoards nothing.

mod dealer;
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
}

#[derive(Default)]
pub(crate) struct Groups {
    /// Those with members on this node, and how many.
    local: Mutex<HashMap<GroupKey, (Arc<Group>, usize)>>,
    dealers: Mutex<Dealers>,
}

impl Groups {
    pub(crate) fn close(&self) {
        self.local.lock().values().for_each(|(group, _)| group.close());
        self.dealers.lock().close();
    }
}

/// Keeps one member in a group.
pub(crate) struct Membership {
    shared: Arc<Shared>,
    key: GroupKey,
    group: Arc<Group>,
    /// It wants the events that are stamped later.
    pub(crate) since: u64,
    _advertised: Advertised,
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
        let shared = realm.shared();
        let mut hash = blake3::Hasher::new_derive_key("mesh 2026 subscription group");
        hash.update(name.as_bytes()).update(&[0]).update(&realm.actor().scope(pattern));
        let key = GroupKey {
            pattern: pattern.clone(),
            group: hash.finalize().as_bytes().as_chunks().0[0],
        };
        let from_now = start == Start::Now;
        let since = start.into_cursor(shared.local.clock.mark()).since;
        let advertised = Advertised::new(
            shared,
            Advert::seat(pattern.clone(), key.group, since, rand::random()),
        )?;
        let confirmed = advertised.confirmed(pattern, from_now.then_some(since))?;
        let group = {
            let mut local = shared.groups.local.lock();
            let (group, members) = local.entry(key.clone()).or_default();
            *members += 1;
            group.clone()
        };
        shared.set_seat(&key, shared.id, since, true);
        Ok((Self { shared: shared.clone(), key, group, since, _advertised: advertised }, confirmed))
    }

    pub(crate) fn seat(&self) -> Seat {
        Seat::new(self.group.clone())
    }
}

impl Drop for Membership {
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
