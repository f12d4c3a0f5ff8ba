//! Subscription groups: each event goes to one member.
//!
//! Every origin has a [`dealer`] for each group, which reads the origin's own events as a subscriber
//! would and deals them to the nodes with members. There a [`seat`] takes them one by one from a
//! [`hand`], or lends them to a [`remote`] program. What is not taken soon goes back to the dealer, so
//! nothing is elected and a slow member hoards nothing.
//!
//! The stored events that gateways bring in have no origin here, so one gateway deals them all. Those
//! of an origin that is gone are dealt by a member's node, as [`takeover`] says.
//!
//! Dealers and members' nodes record the group's [`progress`] in their [`store`], and copy it to a
//! [`backup`] or two. A dealer that starts goes on from what they all know.

mod backup;
mod dealer;
mod dealers;
mod hand;
mod progress;
mod protocol;
mod remote;
mod seat;
mod store;
mod takeover;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::future::{join, join_all};
use mesh_event::delivery::LogKey;
use mesh_identity::Claims;
use mesh_wire::{NodeId, Pattern, Topic};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub(crate) use self::backup::{PROGRESS, serve_progress};
use self::dealers::Dealers;
pub(crate) use self::protocol::DEAL;
pub use self::remote::RemoteMember;
use self::seat::Group;
pub use self::seat::MemberReader;
use self::store::{ProgressStore, SharedProgress};
use self::takeover::Takeover;
use mesh_event::{Confirmation, Cursor, Start};
use mesh_realm::access::{Access, Actor};
use mesh_realm::{
    Advert, AdvertGuard, Context, Error, Handle, Protocol, ProtocolHandler, ServeError, Serving,
};
use mesh_store::Store;
use mesh_wire::codec;

/// The groups that search for the logs of lost origins at once.
const MAX_SEARCHES: usize = 8;
/// How long a node that is leaving waits for backups to take its groups' progress.
const LAST_BACKUP: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct GroupKey {
    pub(crate) pattern: Pattern,
    /// A hash of its name, and of which part of the pattern its members may read. So no member can
    /// use up events that it may not see.
    pub(crate) group: [u8; 16],
    /// Whose group it is. A tenant's node can have seats only in its tenant's.
    pub(crate) tenant: Option<mesh_wire::TenantId>,
}

impl GroupKey {
    /// Whether the node with `claims` can have members in this group.
    pub(crate) fn is_open_to(&self, claims: &Claims) -> bool {
        claims.tenant().is_none_or(|own| self.tenant.as_ref() == Some(own))
    }
}

/// What a member's advert says beside its group.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SeatTerms {
    /// The group wants the events that are stamped later.
    pub(crate) since: u64,
    /// Whether that is the moment at which it began "now", and not a time that was asked for.
    pub(crate) is_moment: bool,
    /// Whether the group's start also has positions in logs, for which dealers must ask the node.
    pub(crate) has_positions: bool,
    /// Whether the node answers for a group's progress and takes over from lost origins. A node of
    /// protocol 1.0 does neither.
    pub(crate) keeps_progress: bool,
}

impl SeatTerms {
    fn of(start: &Cursor) -> Self {
        let (is_moment, has_positions) = (start.is_moment(), start.logs() > 0);
        Self { since: start.since, is_moment, has_positions, keeps_progress: true }
    }

    /// The group's start, without its positions.
    fn start(&self) -> Cursor {
        if self.is_moment { Cursor::at_moment(self.since) } else { Cursor::after(self.since) }
    }
}

/// Whether `log` is one of the logs of `origin`.
fn is_log_of(log: LogKey, origin: &NodeId) -> bool {
    (LogKey::new(origin, 0)..=LogKey::new(origin, u64::MAX)).contains(&log)
}

/// A topic that `pattern` matches.
fn sample_topic(pattern: &Pattern) -> Option<Topic> {
    let segments = pattern.segments().map(|it| if it.starts_with('*') { "_" } else { it });
    Topic::new(&segments.collect::<Vec<_>>().join(".")).ok()
}

/// The kind of an advert which says that the node has a member of a group.
const MEMBER: u16 = 4;

/// A random number in the advert tells the member from the node's other members of the group.
fn member_advert(GroupKey { pattern, group, tenant }: GroupKey, terms: SeatTerms) -> Advert {
    let flags = (terms.has_positions, terms.is_moment);
    Advert::new(
        MEMBER,
        pattern,
        codec::encode(&(group, tenant, terms.since, rand::random::<u64>(), flags)),
    )
}

fn decode_member_advert(advert: &Advert) -> Option<(GroupKey, SeatTerms)> {
    let (group, tenant, since) = codec::decode(advert.detail()).ok()?;
    // The advert of protocol 1.0 ends after the random number.
    type Detail = ([u8; 16], Option<mesh_wire::TenantId>, u64, u64, (bool, bool));
    let flags = codec::decode::<Detail>(advert.detail()).ok().map(|detail| detail.4);
    let ((has_positions, is_moment), keeps_progress) = (flags.unwrap_or_default(), flags.is_some());
    let key = GroupKey { pattern: advert.pattern().clone(), group, tenant };
    Some((key, SeatTerms { since, is_moment, has_positions, keeps_progress }))
}

struct Handler(Arc<Groups>);

impl ProtocolHandler for Handler {
    fn accept<'a>(
        &'a self,
        frame: u8,
        body: bytes::Bytes,
        channel: &'a mut mesh_link::Channel,
    ) -> Serving<'a> {
        Box::pin(async move {
            if frame == DEAL {
                return self.0.serve_deal(channel, &body).await.ok_or_else(ServeError::no_answer);
            }
            let permits = self.0.context.costly_requests(channel.remote.claims().id());
            let _permit = permits.acquire().await;
            serve_progress(&self.0, channel, &body).await.ok_or_else(ServeError::no_answer)
        })
    }

    fn advert(&self, node: NodeId, advert: &Advert, present: bool) {
        // Gateways join no groups, and each member would cost this node a queue.
        if !self.0.access.is_federation_link()
            && let Some((key, terms)) = decode_member_advert(advert)
        {
            let belongs = self.0.access.claims_of(&node).is_some_and(|it| key.is_open_to(&it));
            self.0.set_seat(&key, node, terms, present && belongs);
        }
    }

    fn close(&self) {
        self.0.close();
    }
}

/// What groups had taken when the node last stopped. Give it to [`Groups::start`].
pub struct SavedProgress(ProgressStore);

impl SavedProgress {
    /// Reads the file in `dir`, if there is one. Without a folder, progress is kept only in memory.
    pub fn open(dir: Option<&Path>) -> Result<Self, Error> {
        ProgressStore::open(dir).map(Self)
    }
}

/// One realm's subscription groups on this node.
pub struct Groups {
    id: NodeId,
    context: Context,
    access: Arc<Access>,
    clock: Arc<mesh_realm::clock::Clock>,
    router: Arc<mesh_router::Router>,
    store: Arc<Store>,
    /// Those with members on this node, and how many.
    local: Mutex<HashMap<GroupKey, (Arc<Group>, usize)>>,
    dealers: Mutex<Dealers>,
    /// The bytes that each part of each dealer may hold.
    share: Arc<AtomicUsize>,
    progress: ProgressStore,
    searches: Semaphore,
    /// The tasks that keep backups current. Each sends once more and ends when `leaving` is cancelled.
    backups: TaskTracker,
    leaving: CancellationToken,
}

impl Groups {
    /// Registers groups with the store's realm, and starts the task that saves their progress.
    pub fn start(
        store: &Arc<Store>,
        SavedProgress(progress): SavedProgress,
    ) -> Result<Arc<Self>, Error> {
        let (router, context) = (store.router(), store.router().context());
        let (local, dealers, share, backups, leaving) = Default::default();
        let groups = Arc::new(Self {
            id: context.id(),
            context: context.clone(),
            access: context.access().clone(),
            clock: context.clock().clone(),
            router: router.clone(),
            store: store.clone(),
            local,
            dealers,
            share,
            progress,
            searches: Semaphore::new(MAX_SEARCHES),
            backups,
            leaving,
        });
        let protocol = Protocol::new("groups", Handler(groups.clone()));
        context.register(protocol.channels([DEAL, PROGRESS]).adverts([MEMBER]))?;
        let owner = groups.clone();
        context.spawn(async move { owner.progress.maintain().await });
        Ok(groups)
    }

    pub(crate) fn close(&self) {
        self.local.lock().values().for_each(|(group, _)| group.close());
        self.dealers.lock().close();
    }

    /// Saves the groups' progress for the last time.
    pub async fn save(&self) {
        let groups: Vec<_> = self.local.lock().values().map(|(group, _)| group.clone()).collect();
        join_all(groups.iter().map(|group| group.settled())).await;
        self.progress.save().await;
    }

    async fn finish_backups(&self) {
        self.leaving.cancel();
        self.backups.close();
        let _ = timeout(LAST_BACKUP, self.backups.wait()).await;
    }

    fn local_group(&self, key: &GroupKey) -> Option<Arc<Group>> {
        self.local.lock().get(key).map(|(group, _)| group.clone())
    }

    /// See [`Group::settled`].
    async fn settled(&self, key: &GroupKey) {
        if let Some(group) = self.local_group(key) {
            group.settled().await;
        }
    }
}

/// A member's place in the group that its rights put it in.
struct Place {
    groups: Arc<Groups>,
    key: GroupKey,
    group: Arc<Group>,
    terms: SeatTerms,
    advertised: AdvertGuard,
}

impl Place {
    /// `start` counts only if the group has no earlier one.
    fn take(groups: &Arc<Groups>, key: GroupKey, start: Cursor) -> Result<Self, Error> {
        let progress = groups.progress.of(&key);
        progress.update(|progress| progress.offer_start(start.clone()));
        let terms = SeatTerms::of(progress.read().start().unwrap_or(&start));
        let advertised = groups.context.advertise(member_advert(key.clone(), terms))?;
        // The seat comes before the group and goes after it, so a group's dealers last as long as it does.
        groups.set_seat(&key, groups.id, terms, true);
        let (group, is_first) = {
            let mut local = groups.local.lock();
            let (group, members) =
                local.entry(key.clone()).or_insert_with(|| (Arc::new(Group::new(progress)), 0));
            *members += 1;
            (group.clone(), *members == 1)
        };
        if is_first && !groups.access.is_federation_link() {
            let backup = backup::keep_current(groups.clone(), key.clone(), group.clone());
            groups.context.spawn(groups.backups.track_future(backup));
            // Another realm's topics have no origins in this one.
            let seats = groups.dealers.lock().seats_of(&key);
            if let Some(seats) =
                seats.filter(|_| !mesh_wire::scoped::is_reserved(key.pattern.as_str()))
            {
                groups
                    .context
                    .spawn(Takeover::new(groups, &key, seats).run(group.deserted.clone()));
            }
        }
        Ok(Self { groups: groups.clone(), key, group, terms, advertised })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut local = self.groups.local.lock();
        if let Some((group, members)) = local.get_mut(&self.key) {
            *members -= 1;
            if *members == 0 {
                group.deserted.cancel();
                local.remove(&self.key);
            }
        }
        drop(local);
        self.groups.set_seat(&self.key, self.groups.id, self.terms, false);
    }
}

struct Member {
    actor: Arc<Actor>,
    name: String,
    place: Mutex<Place>,
}

fn key_of(actor: &Actor, pattern: &Pattern, name: &str) -> GroupKey {
    let mut hash = blake3::Hasher::new_derive_key("mesh 2026 subscription group");
    hash.update(name.as_bytes()).update(&[0]).update(&actor.read_scope(pattern));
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
            match Place::take(&place.groups, key, Cursor::after(taken.max(place.terms.since))) {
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

impl Groups {
    /// The first step of joining the group `name`, which does all the waiting.
    pub async fn prepare_join(
        self: &Arc<Self>,
        handle: &Handle,
        pattern: &Pattern,
        name: &str,
        start: Start,
    ) -> PreparedJoin {
        let key = key_of(handle.actor(), pattern, name);
        let progress = self.progress.of(&key);
        let recall = async {
            if progress.read().start().is_none() && !self.access.is_federation_link() {
                let asked = Box::pin(backup::ask_backups(self, &key, &progress, &[]));
                let _ = timeout(self.context.confirm_timeout() / 4, asked).await;
            }
        };
        let now =
            join(self.store.cursor_if_now(&start, std::slice::from_ref(pattern)), recall).await.0;
        let (groups, actor) = (self.clone(), handle.actor().clone());
        PreparedJoin { groups, actor, pattern: pattern.clone(), name: name.into(), start, now }
    }
}

/// The result of [`Groups::prepare_join`].
pub struct PreparedJoin {
    groups: Arc<Groups>,
    actor: Arc<Actor>,
    pattern: Pattern,
    name: String,
    start: Start,
    now: Option<Cursor>,
}

impl PreparedJoin {
    /// Joins the group without waiting. The future waits for the other nodes to have the member.
    pub fn join(
        self,
    ) -> Result<(Membership, impl Future<Output = Result<Confirmation, Error>> + use<>), Error>
    {
        let Self { groups, actor, pattern, name, start, now } = self;
        if !(1..=128).contains(&name.len()) || name.contains(char::is_control) {
            return Err(Error::Invalid(
                "a group's name must have 1 to 128 bytes, and no control characters",
            ));
        } else if matches!(&start, Start::Cursor(cursor) if *cursor != Cursor::after(cursor.since))
        {
            // A cursor that holds only a time is how SDKs give a time, and rejoin after a failover.
            return Err(Error::Invalid("a group keeps its own place, so it takes no cursor"));
        }
        let from_now = now.is_some();
        let start = now.unwrap_or_else(|| start.into_cursor(0));
        let since = start.since;
        let place = Place::take(&groups, key_of(&actor, &pattern, &name), start)?;
        let confirmed = place.advertised.confirmed_since(from_now.then_some(since))?;
        let member = Member { actor, name, place: Mutex::new(place) };
        Ok((Membership { member: Arc::new(member), since }, confirmed))
    }
}

/// Keeps one member in a group.
pub struct Membership {
    member: Arc<Member>,
    /// It wants the events that are stamped later.
    since: u64,
}

impl Membership {
    /// Where it began.
    pub fn cursor(&self) -> Cursor {
        Cursor::after(self.since)
    }

    fn progress(&self) -> (GroupKey, Arc<SharedProgress>) {
        let place = self.member.place.lock();
        (place.key.clone(), place.group.progress.clone())
    }

    /// Creates a reader of the member's events.
    pub fn reader(&self) -> MemberReader {
        let place = self.member.place.lock();
        MemberReader::new(
            place.group.clone(),
            Arc::downgrade(&self.member),
            place.groups.access.clone(),
        )
    }
}
