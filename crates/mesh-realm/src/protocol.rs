//! What a protocol implements, and how it says which traffic is its own.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use mesh_directory::Advert;
use mesh_link::{Channel, EventReceiver, RemoteNode};
use mesh_wire::{NodeId, Realm, WireError};

use crate::member::Member;

/// The frame with which a node refuses a channel, such as one of a protocol that it does not have.
pub const REFUSED_FRAME: u8 = 5;
/// Channels that open with this frame type or a higher one are for applications. Lower types are reserved
/// for this project. Only the first frame's type is looked up, so later frames may have any type.
pub const FIRST_APPLICATION_FRAME: u8 = 192;
/// The most bytes in the frame that opens a channel.
pub const MAX_OPENING_FRAME: usize = 128 << 10;

/// Why a protocol stopped serving a channel.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServeError {
    /// The request is refused. The other node is sent a [`REFUSED_FRAME`].
    #[error("the request was refused")]
    Refused,
    /// The other node broke off, or sent something invalid. This is logged at debug level.
    #[error("{0}")]
    Interrupted(String),
    /// This node has a fault of its own. This is logged as a warning.
    #[error("{0}")]
    Failed(String),
}

impl ServeError {
    /// The other node broke off, or stayed silent for too long.
    pub fn no_answer() -> Self {
        Self::Interrupted("the node did not answer".into())
    }
}

/// The work of one [`ProtocolHandler::accept`].
pub type Serving<'a> = Pin<Box<dyn Future<Output = Result<(), ServeError>> + Send + 'a>>;

/// One protocol's end on this node. It owns its state, and the realm calls it when something concerns it.
///
/// Every method but [`accept`](Self::accept) must return quickly, since the control plane waits for it,
/// and must not panic, which would stop the control plane.
/// They may use the [`Context`](crate::Context). Calls about members and adverts come one at a time, in order.
pub trait ProtocolHandler: Send + Sync + 'static {
    /// Serves a channel that another node has opened with one of the [registered](Protocol::channels) frame
    /// types. It runs in a task of its own, which ends when the node closes.
    ///
    /// The link has proved who the other node is. What it may do is for the handler to ask of
    /// [`Access`](crate::access::Access).
    fn accept<'a>(&'a self, _frame: u8, _body: Bytes, _channel: &'a mut Channel) -> Serving<'a> {
        Box::pin(std::future::ready(Err(ServeError::Refused)))
    }

    /// Takes the payload of an envelope of the [registered](Protocol::envelopes) kind. Any member can send
    /// an envelope in another's name, so `from` is not proved.
    fn envelope(&self, _from: NodeId, _payload: &[u8]) -> Result<(), WireError> {
        Ok(())
    }

    /// Makes the receiver of the live events of one link, if the protocol has [asked](Protocol::events) for those.
    fn receiver(&self, _from: &RemoteNode) -> Option<Box<dyn EventReceiver>> {
        None
    }

    /// Another node has made an advert of a [registered](Protocol::adverts) kind, or that is no longer `present`.
    fn advert(&self, _node: NodeId, _advert: &Advert, _present: bool) {}

    /// Another node has joined, come back or restarted.
    fn member_up(&self, _member: &Member) {}

    /// Another node has died or left.
    fn member_down(&self, _node: NodeId) {}

    /// The rules or a certificate have changed, so earlier answers of [`Access`](crate::access::Access)
    /// may no longer hold.
    fn access_changed(&self) {}

    /// A node, or any node if `None`, was for a while without this node's adverts, because one of the two was
    /// taken for dead.
    fn adverts_missed(&self, _node: Option<NodeId>) {}

    /// The route of `gateway` to another `realm` was interrupted, so live events from there may have been lost.
    fn route_interrupted(&self, _gateway: NodeId, _realm: &Realm) {}

    /// In DHT mode, prefixes that were not in use are no longer watched. The next sweep drops the others too,
    /// unless [`watch_topic`](crate::Context::watch_topic) or [`is_watching`](crate::Context::is_watching) is
    /// called for them again.
    fn watches_swept(&self) {}

    /// The node has closed. The realm drops the handler after this call.
    fn close(&self) {}
}

/// A handler, and the traffic that it takes. Give it to [`Context::register`](crate::Context::register).
#[derive(Clone)]
#[must_use = "a protocol does nothing until it is registered"]
pub struct Protocol {
    pub(crate) name: &'static str,
    pub(crate) handler: Arc<dyn ProtocolHandler>,
    pub(crate) frames: Vec<u8>,
    pub(crate) advert_kinds: Vec<u16>,
    pub(crate) envelopes: Option<mesh_wire::Protocol>,
    pub(crate) events: bool,
}

impl Protocol {
    /// `name` appears in errors. So far the handler is told only of members and rules.
    pub fn new(name: &'static str, handler: impl ProtocolHandler) -> Self {
        let (frames, advert_kinds) = Default::default();
        Self {
            name,
            handler: Arc::new(handler),
            frames,
            advert_kinds,
            envelopes: None,
            events: false,
        }
    }

    /// Takes the channels that open with these frame types. See [`FIRST_APPLICATION_FRAME`].
    pub fn channels(mut self, frames: impl IntoIterator<Item = u8>) -> Self {
        self.frames.extend(frames);
        self
    }

    /// Follows other nodes' adverts of these kinds. Several protocols may follow one kind. See
    /// [`Advert::FIRST_APPLICATION_KIND`].
    pub fn adverts(mut self, kinds: impl IntoIterator<Item = u16>) -> Self {
        self.advert_kinds.extend(kinds);
        self
    }

    /// Takes the envelopes of this kind.
    pub fn envelopes(mut self, kind: mesh_wire::Protocol) -> Self {
        self.envelopes = Some(kind);
        self
    }

    /// Takes the live events that links bring. Only one protocol can.
    pub fn events(mut self) -> Self {
        self.events = true;
        self
    }
}

impl fmt::Debug for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Protocol").field(&self.name).finish()
    }
}
