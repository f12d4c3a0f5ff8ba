//! Sends a request between two nodes that can reach each other only through a third.

use std::error::Error;
use std::sync::Arc;

use mesh_identity::{Authority, Request};
use mesh_link::{
    Attachment, Channel, Config, DeliveryFuture, Endpoint, EventReceiver, IncomingEvents,
    LinkHandler, Links, RemoteNode,
};
use mesh_wire::NodeId;

/// Answers each frame of a channel in capital letters, and ignores events.
struct Capitals;

impl LinkHandler for Capitals {
    fn receiver(&self, _from: &RemoteNode) -> Box<dyn EventReceiver> {
        Box::new(Self)
    }

    fn channel(&self, mut channel: Channel) {
        tokio::spawn(async move {
            while let Ok((kind, body)) = channel.receiver.recv(1024).await
                && channel.sender.send(kind, body.to_ascii_uppercase().into()).await.is_ok()
            {
            }
        });
    }
}

impl EventReceiver for Capitals {
    fn deliver<'a>(&'a mut self, _events: &'a mut IncomingEvents) -> DeliveryFuture<'a> {
        Box::pin(async {})
    }
}

struct Node {
    id: NodeId,
    endpoint: Endpoint,
    links: Links,
}

fn start(ca: &Authority, name: &str) -> Result<Node, Box<dyn Error>> {
    let identity = ca.issue(&Request::new(name.parse()?))?.identity()?;
    let id = identity.claims().id();
    let endpoint = Endpoint::bind("127.0.0.1:0".parse()?, &[identity], Config::default())?;
    let attachment = Attachment::new(ca.realm().clone()).handler(Arc::new(Capitals));
    let (links, _inbox) = endpoint.attach(attachment)?;
    Ok(Node { id, endpoint, links })
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let ca = Authority::generate(&"com.example".parse()?)?;
    let (left, hub, right) = (start(&ca, "left")?, start(&ca, "hub")?, start(&ca, "right")?);
    for (node, other) in [(&left, &right), (&right, &left)] {
        node.links.dial(&hub.endpoint.local_address().to_string()).await?;
        // Each knows that the other is a member, but has no address for it, as behind a NAT.
        node.links.set_member(other.id, "", 0);
    }

    let mut channel = left.links.peer(right.id).open_channel().await?;
    channel.sender.send(1, "hello".into()).await?;
    let (_, answer) = channel.receiver.recv(1024).await?;
    println!("{} answered {answer:?}", channel.remote.claims().name());
    println!("the hub relayed {} bytes that it could not read", hub.links.counters().relayed_bytes);

    drop(channel);
    for node in [left, right, hub] {
        node.links.shutdown().await;
        node.endpoint.close().await;
    }
    Ok(())
}
