//! The handle that keeps a node in its realm, and says who is acting.

use std::fmt;
use std::sync::Arc;

use mesh_auth::Principal;
use mesh_link::Inbox;
use mesh_wire::Realm;
use parking_lot::Mutex;

use crate::access::Actor;
use crate::context::Context;
use crate::driver;

/// This node's place in one realm, acting for the program, for one client or as a gateway. Clones share it.
///
/// When the last handle is dropped, the node vanishes from the realm as if it had crashed.
/// [`leave`](Self::leave) tells the other nodes first.
#[derive(Clone)]
pub struct Handle {
    owner: Arc<Owner>,
    actor: Arc<Actor>,
    other_realm: Option<String>,
}

struct Owner {
    context: Context,
    /// The driver takes this when the node joins.
    inbox: Mutex<Option<Inbox>>,
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.context.dispatcher().close();
    }
}

impl Handle {
    pub(crate) fn new(context: Context, inbox: Inbox) -> Self {
        let actor = Arc::new(Actor::program(context.access()));
        let owner = Arc::new(Owner { context, inbox: Mutex::new(Some(inbox)) });
        Self { owner, actor, other_realm: None }
    }

    /// The realm's services.
    #[inline]
    pub fn context(&self) -> &Context {
        &self.owner.context
    }

    /// Who acts through this handle.
    #[inline]
    pub fn actor(&self) -> &Arc<Actor> {
        &self.actor
    }

    /// Starts to join the realm, and to serve other nodes. Register first the protocols that they expect this
    /// node to have. A second call does nothing. See [`Context::ready`].
    pub fn join(&self) {
        let (context, inbox) = (self.context(), self.owner.inbox.lock().take());
        if let Some(inbox) = inbox {
            let (dispatcher, access) = (context.dispatcher(), context.access().clone());
            dispatcher.lifecycle.start();
            context.spawn(async move { access.meters.keep_saved().await });
            driver::spawn(dispatcher, inbox, &context.config().seeds);
        }
    }

    /// A handle that acts for a client, and so may do only what the client may.
    pub fn as_client(&self, client: Principal) -> Self {
        self.with_actor(Actor::client(self.context().access(), client))
    }

    /// A handle that acts as a gateway, for what comes `from` another realm. The rules may select by that realm.
    pub fn as_gateway(&self, from: Realm) -> Self {
        self.with_actor(Actor::gateway(self.context().access(), from))
    }

    pub(crate) fn with_actor(&self, actor: Actor) -> Self {
        Self { owner: self.owner.clone(), actor: Arc::new(actor), other_realm: None }
    }

    /// A handle whose subscriptions, history and calls go to `realm` unless they name another. `None` stands
    /// for the node's own realm.
    pub fn targeting(&self, realm: Option<&str>) -> Self {
        let other_realm = realm.filter(|realm| self.context().realm() != *realm).map(Into::into);
        Self { other_realm, ..self.clone() }
    }

    /// The other realm that this handle [targets](Self::targeting), if any.
    pub fn target(&self) -> Option<&str> {
        self.other_realm.as_deref()
    }

    /// Marks the node as [leaving](Context::is_leaving), so that its protocols take no new work while they
    /// finish what they have.
    pub fn begin_leaving(&self) {
        self.context().dispatcher().lifecycle.begin_leaving();
    }

    /// Tells the other nodes that this one is leaving, and closes its protocols and links.
    pub async fn leave(&self) {
        let dispatcher = self.context().dispatcher();
        dispatcher.control.input(|control, now| control.leave(now));
        dispatcher.flush();
        dispatcher.close();
        dispatcher.links.close().await;
        dispatcher.access.meters.save().await;
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle")
            .field("context", self.context())
            .field("actor", &self.actor)
            .finish()
    }
}
