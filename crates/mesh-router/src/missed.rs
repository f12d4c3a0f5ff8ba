//! Lets a gateway tell a realm's subscribers that live events have been lost on their way to it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use mesh_event::{Gap, GapCause};
use mesh_link::Channel;
use mesh_realm::{Context, ServeError};
use mesh_wire::{NodeId, codec};
use tokio::time::{sleep, timeout};

use crate::listener::{Listener, ListenerKind};
use crate::missed_notice::Missed;
use crate::receive::LocalState;
use crate::table::distinct;

/// The frame that opens a channel. Its body is a [`Missed`].
pub(crate) const MISSED: u8 = 54;
/// The answer, which is empty.
const NOTED: u8 = 55;
/// A node that is out of reach for longer than these attempts take gets a gap for that reason.
const ATTEMPTS: usize = 4;
const ATTEMPT: Duration = Duration::from_secs(5);

/// Gives a gap to the listeners here that `missed` concerns.
fn deliver(context: &Context, local: &LocalState, gateway: NodeId, missed: Missed) {
    let Some(claims) = local.access.claims_of(&gateway) else { return };
    let is_concerned = |listener: &&Arc<Listener>| {
        let takes_gap = match &listener.kind {
            ListenerKind::Subscriber(actor) => {
                actor.reads_realm(&missed.realm)
                    && listener.could_receive_from(&local.access, &claims)
            }
            // A gateway dispatches the live events that it brings in to groups, as its own.
            ListenerKind::OwnEvents => gateway == context.id(),
            // A further gateway is given the notice itself, since it must count the hops.
            ListenerKind::Gateway { .. } | ListenerKind::Imported => false,
        };
        takes_gap && listener.could_receive_on(&local.access, &missed.patterns)
    };
    let gap = Gap::from_parts(GapCause::Link, Some(gateway), None);
    let mailboxes = distinct(local.table.read().all_listeners().filter(is_concerned));
    mailboxes.iter().for_each(|mailbox| mailbox.push_gap(gap.clone()));
    // It is no error if no gateway runs here.
    let _ = local.missed.send(Arc::new(missed));
}

/// Tells the subscribers on this node, which is a gateway, and on the nodes that may want those events.
pub(crate) async fn report(context: &Context, local: &LocalState, missed: Missed) {
    let mut nodes = BTreeSet::new();
    for pattern in &missed.patterns {
        local.table.read().advertisers_under(pattern.literal_prefix(), &mut nodes);
    }
    deliver(context, local, context.id(), missed.clone());
    let tell_once = async |node, body: &Bytes| {
        let mut exchange = context.exchange(node).await?;
        exchange.send(MISSED, body.clone()).await?;
        exchange.recv(0).await
    };
    let tell = async |(node, body): (NodeId, Bytes)| {
        for _ in 0..ATTEMPTS {
            match timeout(ATTEMPT, tell_once(node, &body)).await {
                Ok(Some(_)) => return,
                // The link broke, or the node runs a release that does not know the frame.
                Ok(None) => sleep(ATTEMPT / 10).await,
                Err(_) => {}
            }
        }
    };
    // A tenant's node must not learn the names of other tenants' topics.
    let with_body = |node: NodeId| {
        let claims = local.access.claims_of(&node).filter(|it| local.access.exchanges_with(it))?;
        let patterns: Vec<_> =
            missed.patterns.iter().filter_map(|it| local.access.confine(&claims, it)).collect();
        (!patterns.is_empty())
            .then(|| (node, codec::encode(&Missed { patterns, ..missed.clone() })))
    };
    join_all(nodes.into_iter().filter_map(with_body).map(tell)).await;
}

/// Takes a notice from the other end of `channel`, if that is a gateway.
pub(crate) async fn serve(
    context: &Context,
    local: &LocalState,
    channel: &mut Channel,
    body: &[u8],
) -> Result<(), ServeError> {
    let sender = channel.remote.claims();
    let missed = codec::decode::<Missed>(body).ok().filter(|missed| {
        sender.is_gateway()
            && local.access.exchanges_with(sender)
            && missed.patterns.len() <= Missed::MAX_PATTERNS
    });
    deliver(context, local, sender.id(), missed.ok_or(ServeError::Refused)?);
    channel.sender.send(NOTED, Bytes::new()).await.map_err(|_| ServeError::no_answer())
}
