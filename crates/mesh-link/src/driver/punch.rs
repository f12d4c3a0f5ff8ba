//! Hole punching, which turns a relayed link into a direct one.
//!
//! Each end of a direct link tells the other which address it sees. The ends of a relayed link swap
//! those addresses and dial them at the same moment, so that each NAT takes the other's packets for
//! answers. The supervisors then hand over to the direct link, as to any other.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mesh_wire::frame::FrameType;
use mesh_wire::{WireError, codec};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::config::Config;
use crate::dial::Dialer;
use crate::link::Link;
use crate::router::Router;

/// The most addresses that one end offers, or dials.
const MAX_CANDIDATES: usize = 4;
/// The shortest time between two rounds of dials, however often the peer asks.
const PAUSE: Duration = Duration::from_secs(1);

/// Parses an address from a peer. Only that of a single host, with a port, is accepted.
pub(super) fn parse_address(text: &str) -> Option<SocketAddr> {
    let address: SocketAddr = text.parse().ok()?;
    let ip = address.ip().to_canonical();
    let group = ip.is_multicast() || ip == std::net::Ipv4Addr::BROADCAST;
    (!group && !ip.is_unspecified() && address.port() != 0)
        .then(|| SocketAddr::new(ip, address.port()))
}

/// The usable addresses in the body of a [`FrameType::PUNCH`].
pub(super) fn decode_offer(body: &[u8]) -> Result<Vec<SocketAddr>, WireError> {
    if body.len() > 1024 {
        return Err(WireError::TooLarge { size: body.len() as u64, limit: 1024 });
    }
    let offered: Vec<String> = codec::decode(body)?;
    Ok(offered.iter().filter_map(|text| parse_address(text)).take(MAX_CANDIDATES).collect())
}

/// Tries for a direct path to the peer of one relayed link, for as long as that link lasts.
pub(super) struct HolePuncher {
    pub(super) link: Arc<Link>,
    pub(super) config: Arc<Config>,
    pub(super) router: Arc<Router>,
    pub(super) dialer: Arc<Dialer>,
}

impl HolePuncher {
    /// `offers` holds the addresses in the peer's latest [`FrameType::PUNCH`].
    pub(super) async fn run(self, mut offers: watch::Receiver<Vec<SocketAddr>>) {
        let (link, mut backoff) = (&self.link, self.config.backoff());
        let id = link.traffic.id;
        // A dial is not cut short when this link ends, since its success is what ends the link.
        while let Some(candidates) =
            link.ending.run_until_cancelled(self.swap_addresses(&mut offers)).await
        {
            let addresses: Vec<_> = candidates.iter().map(ToString::to_string).collect();
            let dials = addresses.iter().map(|address| self.dialer.direct(address, Some(id)));
            for error in join_all(dials).await.into_iter().filter_map(Result::err) {
                tracing::debug!("no hole to node {id:?}: {error}");
            }
            let wait = if link.is_outbound() { PAUSE + backoff.next_delay() } else { PAUSE };
            link.ending.run_until_cancelled(sleep(wait)).await;
        }
    }

    /// Swaps addresses with the peer, and returns the peer's at about the moment when the peer
    /// gets this node's. The end that dialled the relayed link begins.
    async fn swap_addresses(
        &self,
        offers: &mut watch::Receiver<Vec<SocketAddr>>,
    ) -> Vec<SocketAddr> {
        let link = &self.link;
        let offer = || link.control.push(FrameType::PUNCH, &codec::encode(&self.own_addresses()));
        // The control reader holds the sender, and is gone only once the link has ended.
        if link.is_outbound() {
            offers.mark_unchanged();
            offer();
            let answer = timeout(self.config.handshake_timeout, offers.changed()).await;
            if !matches!(answer, Ok(Ok(()))) {
                return Vec::new();
            }
        } else {
            if offers.changed().await.is_err() {
                return Vec::new();
            }
            offer();
            sleep((link.connection.rtt() / 2).min(PAUSE)).await;
        }
        offers.borrow_and_update().clone()
    }

    /// The addresses at which this node's neighbours see it. The most often reported comes first,
    /// so a few neighbours that lie or sit behind the same NAT do not crowd it out.
    fn own_addresses(&self) -> Vec<String> {
        let healthy = self.router.links().into_iter().filter(|link| link.is_healthy());
        let mut seen: Vec<_> = healthy.filter_map(|link| *link.observed_address.lock()).collect();
        seen.sort_unstable();
        let mut votes: Vec<_> = seen.chunk_by(|a, b| a == b).collect();
        votes.sort_by_key(|same| std::cmp::Reverse(same.len()));
        votes.iter().take(MAX_CANDIDATES).map(|same| same[0].to_string()).collect()
    }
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
            assert_eq!(super::parse_address(text), None, "{text}");
        }
        assert_eq!(super::parse_address("[::ffff:127.0.0.1]:7"), "127.0.0.1:7".parse().ok());
    }
}
