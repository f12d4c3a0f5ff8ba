//! Joining a group, in two steps: one that waits, and one that does not.

use std::fmt;
use std::sync::Arc;

use futures_util::future::join;
use mesh_event::{Confirmation, Cursor, Start};
use mesh_realm::Error;
use mesh_realm::access::Actor;
use mesh_store::Store;
use mesh_wire::Pattern;
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::key::GroupKey;
use crate::reader::MemberReader;
use crate::registration::{GroupRegistration, LocalMember, Registrar};

/// A member that is ready to join its group. It comes from [`Groups::prepare_join`](crate::Groups::prepare_join).
#[must_use = "the group is not joined until `join` is called"]
pub struct PreparedJoin {
    registrar: Arc<Registrar>,
    actor: Arc<Actor>,
    pattern: Pattern,
    name: String,
    start: Start,
    /// The present moment, if `start` is now.
    now: Option<Cursor>,
}

impl PreparedJoin {
    /// Finds the present moment, if `start` is now. If the group is new to this node, it meanwhile asks the
    /// backups where the group began, since only the first member's start counts.
    pub(crate) async fn new(
        registrar: Arc<Registrar>,
        store: &Store,
        actor: Arc<Actor>,
        pattern: &Pattern,
        name: &str,
        start: Start,
    ) -> Self {
        let Registrar { context, backups, progress, .. } = &*registrar;
        let key = GroupKey::new(&actor, pattern, name);
        let progress = progress.of(&key);
        let recall = async {
            if progress.read().start().is_none() && !context.access().is_federation_link() {
                let asked = Box::pin(backups.ask_all(&key, &progress, &[]));
                let _ = timeout(context.confirm_timeout() / 4, asked).await;
            }
        };
        let (now, ()) =
            join(store.cursor_if_now(&start, std::slice::from_ref(pattern)), recall).await;
        Self { registrar, actor, pattern: pattern.clone(), name: name.into(), start, now }
    }

    /// Joins the group. This does not wait, so it can be called under a lock. The returned future waits for the
    /// other nodes to confirm that they know of the member.
    ///
    /// It fails if the group's name is invalid, or the start is a cursor with more than a time.
    pub fn join(
        self,
    ) -> Result<(Membership, impl Future<Output = Result<Confirmation, Error>> + use<>), Error>
    {
        let Self { registrar, actor, pattern, name, start, now } = self;
        if !(1..=128).contains(&name.len()) || name.contains(char::is_control) {
            return Err(Error::Invalid(
                "a group's name must have 1 to 128 bytes, and no control characters",
            ));
        }
        // A cursor that holds only a time is allowed: that is how SDKs give a time, and rejoin after a failover.
        if matches!(&start, Start::Cursor(cursor) if *cursor != Cursor::after(cursor.since)) {
            return Err(Error::Invalid("a group keeps its own place, so it takes no cursor"));
        }
        let from_now = now.is_some();
        let start = now.unwrap_or_else(|| start.into_cursor(0));
        let since = start.since;
        let registration = registrar.register(GroupKey::new(&actor, &pattern, &name), start)?;
        let confirmed = registration.advert.confirmed_since(from_now.then_some(since))?;
        let member = LocalMember { actor, name, registration: Mutex::new(registration) };
        Ok((Membership { member: Arc::new(member), since }, confirmed))
    }
}

impl fmt::Debug for PreparedJoin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PreparedJoin").field(&self.pattern).field(&self.name).finish()
    }
}

/// Keeps one member in a group, until it is dropped.
///
/// ```no_run
/// # use mesh_event::Start;
/// # async fn example(groups: &mesh_group::Groups, node: &mesh_realm::Handle) -> Result<(), mesh_realm::Error> {
/// let prepared = groups.prepare_join(node, &"jobs.*".parse()?, "workers", Start::Now).await;
/// let (membership, confirmed) = prepared.join()?;
/// let mut reader = membership.reader();
/// confirmed.await?;
/// while let Some(item) = std::future::poll_fn(|cx| reader.poll_next(cx)).await {
///     println!("{item:?}");
/// }
/// # Ok(()) }
/// ```
pub struct Membership {
    member: Arc<LocalMember>,
    /// The member asked for the events whose timestamps are later than this.
    since: u64,
}

impl Membership {
    /// The time at which the member asked to begin.
    pub fn cursor(&self) -> Cursor {
        Cursor::after(self.since)
    }

    /// Creates a reader of the member's events. If a member has several readers, each event goes to one of them.
    pub fn reader(&self) -> MemberReader {
        let registration = self.member.registration.lock();
        let access = registration.registrar.context.access().clone();
        MemberReader::new(registration.group.clone(), Arc::downgrade(&self.member), access)
    }

    /// Returns a future that saves the group's progress on this node, and sends it to the backups. It can be
    /// awaited after the member has left.
    pub(crate) fn store_progress(&self) -> impl Future<Output = ()> + use<> {
        let GroupRegistration { registrar, key, group, .. } = &*self.member.registration.lock();
        let (registrar, key, progress) = (registrar.clone(), key.clone(), group.progress.clone());
        async move {
            join(registrar.progress.save(), registrar.backups.send(&key, &progress)).await;
        }
    }
}

impl fmt::Debug for Membership {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Membership").field(&self.member.name).finish()
    }
}
