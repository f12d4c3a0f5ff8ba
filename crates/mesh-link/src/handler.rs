//! The traits through which the layer above receives what peers send.

use std::pin::Pin;

use mesh_identity::Claims;

use crate::channel::Channel;
use crate::hello::RemoteNode;
use crate::incoming::IncomingEvents;

/// Takes the events and channels that peers send in one realm, and may refuse a peer.
///
/// Give it to [`Attachment::handler`](crate::Attachment::handler).
///
/// ```
/// use mesh_link::{DeliveryFuture, EventReceiver, Incoming, IncomingEvents, LinkHandler, RemoteNode};
///
/// struct Printer;
///
/// impl LinkHandler for Printer {
///     fn receiver(&self, _from: &RemoteNode) -> Box<dyn EventReceiver> {
///         Box::new(Printer)
///     }
/// }
///
/// impl EventReceiver for Printer {
///     fn deliver<'a>(&'a mut self, events: &'a mut IncomingEvents) -> DeliveryFuture<'a> {
///         Box::pin(async move {
///             while let Some(incoming) = events.take() {
///                 match incoming {
///                     Incoming::Event(topic, event) => println!("{topic}: {:?}", event.payload),
///                     Incoming::Gap(missed) => println!("{missed} events were lost"),
///                     _ => {}
///                 }
///             }
///         })
///     }
/// }
/// ```
pub trait LinkHandler: Send + Sync + 'static {
    /// Makes the receiver for the events of one link. When a link replaces another to the same
    /// peer, its receiver is made only after the old one has finished, which keeps events in order.
    fn receiver(&self, from: &RemoteNode) -> Box<dyn EventReceiver>;

    /// Decides whether a peer whose certificate is valid may link. The default admits all.
    ///
    /// It is called in every handshake, and must not block. An error refuses the link, and its text
    /// is logged at both ends.
    fn admit(&self, _claims: &Claims) -> Result<(), String> {
        Ok(())
    }

    /// Takes a channel that a peer has opened. It must not block. The default drops the channel.
    fn channel(&self, channel: Channel) {
        drop(channel);
    }
}

/// The future that [`EventReceiver::deliver`] returns.
pub type DeliveryFuture<'a> = Pin<Box<dyn Future<Output = ()> + Send + 'a>>;

/// Takes one link's events, in order.
pub trait EventReceiver: Send {
    /// Takes a batch of events. Those that are left in `events` are discarded.
    ///
    /// The link reads no more events until the future completes, so a slow receiver slows the
    /// sender down.
    fn deliver<'a>(&'a mut self, events: &'a mut IncomingEvents) -> DeliveryFuture<'a>;
}
