//! Peers that send more than their share meet a bound, and others go on.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::BytesMut;
use mesh_link::{
    Attachment, Channel, DeliveryFuture, Endpoint, EventReceiver, IncomingEvents, LinkHandler,
    RemoteNode,
};
use mesh_wire::frame::{self, FrameType};
use mesh_wire::{Envelope, Protocol};

use crate::raw::Raw;
use crate::support::*;

/// Other systems have only one address on loopback.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn one_host_that_stalls_its_handshakes_leaves_room_for_others() {
    use mesh_identity::tls;
    use quinn::crypto::rustls::QuicClientConfig;

    let ca = authority("com.acme");
    let patient =
        config(|it| (it.max_handshakes, it.handshake_timeout) = (16, Duration::from_secs(60)));
    let host = Host::with(identity(&ca, "host"), patient.clone());
    let crypto =
        QuicClientConfig::try_from(tls::link_client_config(&identity(&ca, "rogue")).unwrap());
    let client = quinn::ClientConfig::new(Arc::new(crypto.unwrap()));
    let rogue = quinn::Endpoint::client("127.0.0.2:0".parse().unwrap()).unwrap();
    let (to, name) = (host.endpoint.local_address(), tls::link_server_name(ca.realm()));
    let mut stalled = Vec::new();
    for _ in 0..20 {
        stalled.extend(bounded(rogue.connect_with(client.clone(), to, &name).unwrap()).await);
    }
    assert_eq!(stalled.len(), 16 / 2 + 16 / 8);
    let honest = Host::with(identity(&ca, "honest"), patient);
    assert_eq!(honest.links.dial(&host.address).await, Ok(host.id));
}

/// Reads frames of any size from each channel, and counts the channels that fail.
#[derive(Clone, Default)]
struct Trusting(Arc<AtomicUsize>);

impl LinkHandler for Trusting {
    fn channel(&self, mut channel: Channel) {
        let failed = self.0.clone();
        tokio::spawn(async move {
            while let Ok((kind, body)) = channel.receiver.recv(usize::MAX).await {
                let _ = channel.sender.send(kind, body).await;
            }
            failed.fetch_add(1, Relaxed);
        });
    }

    fn receiver(&self, _: &RemoteNode) -> Box<dyn EventReceiver> {
        Box::new(self.clone())
    }
}

impl EventReceiver for Trusting {
    fn deliver<'a>(&'a mut self, _: &'a mut IncomingEvents) -> DeliveryFuture<'a> {
        Box::pin(async {})
    }
}

#[tokio::test]
async fn unfinished_frames_on_all_of_a_peers_channels_share_384_mib() {
    let (ca, sink) = (authority("com.acme"), Trusting::default());
    let patient = config(|it| it.heartbeat_interval = Duration::from_secs(60));
    let endpoint =
        Endpoint::bind("127.0.0.1:0".parse().unwrap(), &[identity(&ca, "host")], patient).unwrap();
    let attachment = Attachment::new(ca.realm().clone()).handler(Arc::new(sink.clone()));
    let _links = endpoint.attach(attachment).unwrap();
    let raw = Raw::connect(&ca, &endpoint, |_| ()).await;
    let begin = async |len, sent| {
        let (mut bytes, (mut send, receive)) =
            (BytesMut::new(), raw.connection.open_bi().await.unwrap());
        frame::put_header(&mut bytes, FrameType(1), len);
        send.write_all(&[&bytes[..], &vec![7; sent]].concat()).await.unwrap();
        (send, receive)
    };
    let echoes = async |len| bounded(begin(len, len).await.1.read(&mut [0])).await == Ok(Some(1));

    let mut begun = Vec::new();
    for _ in 0..10 {
        begun.push(begin((64 << 20) + (15 << 10), 1).await);
    }
    until(|| sink.0.load(Relaxed) == 4).await;
    assert!(!echoes(30_000).await && echoes(1000).await);
    drop(begun);
    until(|| sink.0.load(Relaxed) == 12).await;
    assert!(echoes(30_000).await);
}

#[tokio::test]
async fn unread_envelopes_take_8_mib_and_keep_no_larger_buffer_alive() {
    let ca = authority("com.acme");
    let patient = config(|it| it.heartbeat_interval = Duration::from_secs(60));
    let mut host = Host::with(identity(&ca, "host"), patient);
    let mut raw = Raw::connect(&ca, &host.endpoint, |_| ()).await;
    let (mut bytes, from) = (BytesMut::new(), identity(&ca, "raw").claims().id());
    for size in [1, 1].into_iter().chain([Envelope::MAX_PAYLOAD; 40]) {
        Envelope::new(from, host.id, Protocol(99), vec![0; size].into()).encode(&mut bytes);
    }
    bounded(raw.control.write_all(&bytes)).await.unwrap();
    until(|| host.links.counters().envelopes_dropped == 40 - 31).await;
    assert!(host.inbox.next().await.unwrap().payload.is_unique());
}

#[tokio::test]
async fn only_so_many_dials_are_under_way_at_once() {
    let few = config(|it| (it.max_dials, it.handshake_timeout) = (3, Duration::from_secs(60)));
    let host = Host::with(identity(&authority("com.acme"), "host"), few);
    let silent = [(); 10].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    for socket in &silent {
        socket.set_nonblocking(true).unwrap();
        host.links.add_seed(&socket.local_addr().unwrap().to_string());
    }
    // Until three have been sent their first packet several times.
    let mut packets = [0; 10];
    until(|| {
        for (socket, count) in silent.iter().zip(&mut packets) {
            *count += usize::from(socket.recv(&mut [0; 2000]).is_ok());
        }
        packets.iter().filter(|count| **count >= 4).count() >= 3
    })
    .await;
    assert_eq!(packets.iter().filter(|count| **count > 0).count(), 3);
}
