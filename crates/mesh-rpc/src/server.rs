//! Serves the calls that other nodes make to this node's providers.

use std::time::Duration;

use bytes::Bytes;
use mesh_event::call::Reply;
use mesh_link::Channel;
use mesh_realm::Context;
use mesh_telemetry::{Step, span};
use mesh_wire::codec;
use tokio::time::{Instant, timeout, timeout_at};

use crate::protocol::{ACCEPT, CREDIT, Offer, PAYLOAD, TOO_LARGE, enforce_size, frame_of};
use crate::registry::ProviderRegistry;
use crate::window::SendWindow;

/// How long the payload of an accepted call may take to arrive. Memory is reserved for it meanwhile.
const PAYLOAD_TIMEOUT: Duration = Duration::from_secs(60);

/// Serves a channel that opened with `offer`. Returns `None` if the call ended early, because the caller
/// broke off, lost the right to call, or reached its deadline.
pub(crate) async fn serve_call(
    context: &Context,
    registry: &ProviderRegistry,
    channel: &mut Channel,
    offer: &[u8],
) -> Option<()> {
    let (offer, limit) = (codec::decode::<Offer>(offer).ok()?, context.max_message_size());
    let access = context.access();
    let Channel { sender, receiver, remote, .. } = channel;
    let (action, resource, procedure, mut changes) =
        (offer.action(), offer.resource(), offer.procedure.clone(), access.changes());
    let allowed = || {
        action
            .is_some_and(|action| access.peer_may_as(remote.claims(), action, resource, &procedure))
    };
    if !allowed() {
        access.count_denials(1);
        if let Some(action) = action {
            access.record_peer_denial(remote.claims(), action, procedure.as_str());
        }
        let (kind, body) = frame_of(Reply::Undelivered);
        return sender.send(kind, body).await.ok();
    }
    if offer.size as usize > limit {
        return sender.send(TOO_LARGE, codec::encode(&limit)).await.ok();
    }
    let Some(memory) = registry.reserve(&offer) else {
        let (kind, body) = frame_of(Reply::Undelivered);
        return sender.send(kind, body).await.ok();
    };
    let deadline = Instant::now() + Duration::from_millis(offer.millis.into());
    sender.send(ACCEPT, Bytes::new()).await.ok()?;
    let (PAYLOAD, payload) =
        timeout(PAYLOAD_TIMEOUT, receiver.recv(offer.size as usize)).await.ok()?.ok()?
    else {
        return None;
    };
    let _span = span(Step::Serve, &offer.headers, context.realm(), &procedure);
    let mut replies = registry.enqueue(offer, payload, deadline, memory);

    let window = SendWindow::new();
    let sending = async {
        loop {
            let reply = enforce_size(replies.next().await, limit);
            let more = matches!(reply, Reply::Part(_));
            if let Reply::Part(part) = &reply {
                window.spend(part).await?;
            }
            let (kind, body) = frame_of(reply);
            sender.send(kind, body).await.ok()?;
            if !more {
                return Some(());
            }
        }
    };
    let listening = async {
        loop {
            if let (CREDIT, body) = receiver.recv(64).await.ok()? {
                window.refill(codec::decode(&body).ok()?);
            }
        }
    };
    tokio::select! {
        sent = timeout_at(deadline, sending) => sent.ok()?,
        cancelled = listening => cancelled,
        () = async { while changes.changed().await.is_ok() && allowed() {} } => None,
    }
}
