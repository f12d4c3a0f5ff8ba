//! Hole punching. Each end of a direct link says where it sees the other. The ends of a relayed
//! link swap those addresses and dial them at the same moment, so that each NAT takes the other's
//! packets for answers. The supervisors then hand over to the direct link, as to any other.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mesh_wire::frame::FrameType;
use mesh_wire::{WireError, codec};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::Link;
use crate::dial;
use crate::links::Shared;

/// The most addresses that one end offers, or dials.
const MAX_CANDIDATES: usize = 4;
/// The shortest time between two rounds, however often the peer asks.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Punching {
    /// Where the peer sees this node.
    observed: Mutex<Option<SocketAddr>>,
    /// Where the peer was last told that it is seen.
    told: Mutex<Option<SocketAddr>>,
    /// The addresses in the peer's latest [`FrameType::PUNCH`].
    candidates: watch::Sender<Vec<SocketAddr>>,
}

fn parse(text: &str) -> Option<SocketAddr> {
    let address: SocketAddr = text.parse().ok()?;
    let ip = address.ip().to_canonical();
    let group = ip.is_multicast() || ip == std::net::Ipv4Addr::BROADCAST;
    (!group && !ip.is_unspecified() && address.port() != 0)
        .then(|| SocketAddr::new(ip, address.port()))
}

impl Link {
    /// Tells the peer where its packets come from, if that is news.
    pub(super) fn tell_observed(&self) {
        let address = self.connection.remote_address();
        if !self.relayed && self.punching.told.lock().replace(address) != Some(address) {
            self.control.push(FrameType::OBSERVED, &codec::encode(&address.to_string()));
        }
    }

    pub(super) fn on_observed(&self, body: &[u8]) -> Result<(), WireError> {
        *self.punching.observed.lock() =
            parse(&codec::decode::<String>(body)?).filter(|_| !self.relayed);
        Ok(())
    }

    pub(super) fn on_punch(&self, body: &[u8]) -> Result<(), WireError> {
        if body.len() > 1024 {
            return Err(WireError::TooLarge { size: body.len() as u64, limit: 1024 });
        }
        let offered: Vec<String> = codec::decode(body)?;
        let usable = offered.iter().filter_map(|text| parse(text)).take(MAX_CANDIDATES);
        self.punching.candidates.send_replace(usable.collect());
        Ok(())
    }

    /// Starts trying for a direct path, if this link is relayed.
    pub(super) fn start_punching(self: &Arc<Self>, shared: &Arc<Shared>) {
        if self.relayed && shared.config.hole_punching {
            shared.spawn(self.clone().punch(shared.clone(), self.punching.candidates.subscribe()));
        }
    }

    async fn punch(
        self: Arc<Self>,
        shared: Arc<Shared>,
        mut offers: watch::Receiver<Vec<SocketAddr>>,
    ) {
        let (id, mut backoff) = (self.peer.id(), shared.config.backoff());
        // A dial is not cut short when this link ends, since its success is what ends it.
        while let Some(candidates) =
            self.ending.run_until_cancelled(self.agree(&shared, &mut offers)).await
        {
            let addresses: Vec<_> = candidates.iter().map(ToString::to_string).collect();
            let dials = addresses.iter().map(|address| dial::direct(&shared, address, Some(id)));
            for error in join_all(dials).await.into_iter().filter_map(Result::err) {
                tracing::debug!("no hole to node {id:?}: {error}");
            }
            let wait = if self.is_outbound() { PAUSE + backoff.next_delay() } else { PAUSE };
            self.ending.run_until_cancelled(sleep(wait)).await;
        }
    }

    /// Swaps addresses, and returns the peer's at about the moment that the peer does likewise.
    /// The end that dialled this link begins.
    async fn agree(
        &self,
        shared: &Shared,
        offers: &mut watch::Receiver<Vec<SocketAddr>>,
    ) -> Vec<SocketAddr> {
        let offer = || self.control.push(FrameType::PUNCH, &codec::encode(&own_addresses(shared)));
        if self.is_outbound() {
            offers.mark_unchanged();
            offer();
            if timeout(shared.config.handshake_timeout, offers.changed()).await.is_err() {
                return Vec::new();
            }
        } else {
            // The sender is in `self`, so this cannot fail.
            let _ = offers.changed().await;
            offer();
            sleep((self.connection.rtt() / 2).min(PAUSE)).await;
        }
        offers.borrow_and_update().clone()
    }
}

/// Where this node's neighbours see it. What most of them say comes first, so a few that lie or
/// sit behind the same NAT do not crowd it out.
fn own_addresses(shared: &Shared) -> Vec<String> {
    let book = shared.book.lock();
    let healthy = book.links.values().filter(|link| link.is_healthy());
    let mut seen: Vec<_> = healthy.filter_map(|link| *link.punching.observed.lock()).collect();
    drop(book);
    seen.sort_unstable();
    let mut votes: Vec<_> = seen.chunk_by(|a, b| a == b).collect();
    votes.sort_by_key(|same| std::cmp::Reverse(same.len()));
    votes.iter().take(MAX_CANDIDATES).map(|same| same[0].to_string()).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_address_of_one_host_is_a_candidate() {
        for text in [
            "host.test:1",
            "0.0.0.0:1",
            "224.0.0.251:5353",
            "255.255.255.255:1",
            "[ff02::1]:1",
            "127.0.0.1:0",
        ] {
            assert_eq!(super::parse(text), None, "{text}");
        }
        assert_eq!(super::parse("[::ffff:127.0.0.1]:7"), "127.0.0.1:7".parse().ok());
    }
}
