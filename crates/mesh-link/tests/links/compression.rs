//! zstd, where both ends ask for it.

use bytes::Bytes;
use mesh_link::{Config, Features, OutgoingEvent};
use mesh_wire::{Headers, Topic};

use crate::support::*;

fn pair(features: [Features; 2], config: &Config) -> [Host; 2] {
    let ca = authority("com.acme");
    [0, 1].map(|n| Host::featuring(identity(&ca, &format!("n{n}")), config.clone(), features[n]))
}

fn noise(size: usize) -> Bytes {
    let mut random = <rand::rngs::SmallRng as rand::SeedableRng>::seed_from_u64(size as u64);
    (0..size).map(|_| rand::Rng::next_u32(&mut random) as u8).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn events_are_compressed_only_if_both_ends_ask() {
    let (on, off) = (Features::COMPRESSION, Features::default());
    // A run of events is far larger than the largest one.
    let small = config(|config| config.max_message_size = 4096);
    for features in [[on, on], [on, off], [off, on]] {
        let [a, mut b] = pair(features, &small);
        let peer = a.peer(&b);
        tokio::join!(send(&peer, 0..4000, 1000), b.expect(0..4000));
        let (sent, received) = (a.links.status().remove(0), b.links.status().remove(0));
        if features == [on, on] {
            assert!(sent.bytes_sent < 1_000_000 && sent.bytes_saved > 3_000_000, "{sent:?}");
            assert_eq!(sent.bytes_saved, received.bytes_saved);
        } else {
            assert!(sent.bytes_sent > 4_000_000 && received.bytes_received > 4_000_000, "{sent:?}");
            assert_eq!(sent.bytes_saved, 0);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn plain_and_compressed_events_of_any_size_arrive_whole_and_in_order() {
    let [a, mut b] = pair([Features::COMPRESSION; 2], &Config::default());
    let (peer, topic, headers) = (a.peer(&b), Topic::new("t").unwrap(), Headers::new());
    let sizes = [0, 255, 256, 4097, 200_000, 1 << 20].repeat(3);
    let payloads: Vec<_> =
        sizes.into_iter().flat_map(|size| [noise(size), vec![b'x'; size].into()]).collect();
    let sending = async {
        for (n, payload) in (0..).zip(&payloads) {
            peer.send(&OutgoingEvent::new(&topic, n, 0, &headers, payload)).await;
        }
    };
    let receiving = async {
        for expected in &payloads {
            assert!(matches!(b.next().await, Seen::Event { payload, .. } if payload == expected));
        }
    };
    tokio::join!(sending, receiving);
}

#[tokio::test]
async fn a_channels_frames_are_compressed_where_it_pays_and_held_to_the_readers_limit() {
    let [a, b] = pair([Features::COMPRESSION; 2], &Config::default());
    let mut channel = bounded(a.peer(&b).open_channel()).await.unwrap();
    echo(&mut channel, noise(64 << 10)).await.unwrap();
    assert_eq!(a.links.status()[0].bytes_saved, 0);
    echo(&mut channel, vec![0; 64 << 10].into()).await.unwrap();
    assert!(a.links.status()[0].bytes_saved > 120_000);
    assert!(channel.sender.send(255, Bytes::new()).await.is_err());
    for size in [1001, 60_000] {
        channel.sender.send(7, vec![0; size].into()).await.unwrap();
        let error = bounded(channel.receiver.recv(1000)).await.unwrap_err().to_string();
        assert!(error.contains("over the limit"), "{error}");
    }
}
