//! The address that a node gives its peers when it listens on all interfaces.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

/// Guesses the address at which peers can dial this node: the one from which this machine reaches
/// its first resolvable seed, or else its first address that is not loopback or link-local.
pub(crate) async fn guess(listen: SocketAddr, seeds: &[String]) -> SocketAddr {
    let towards_seed = async {
        for seed in seeds {
            let mut found = tokio::net::lookup_host(seed).await.into_iter().flatten();
            if let Some(ip) = found.find_map(|to| source_for(listen.ip(), to)) {
                return Some(ip);
            }
        }
        None
    };
    let ip = tokio::time::timeout(Duration::from_secs(2), towards_seed).await.ok().flatten();
    let ip = ip.or_else(|| outside_address(listen.is_ipv6())).unwrap_or(Ipv4Addr::LOCALHOST.into());
    SocketAddr::new(ip, listen.port())
}

/// The local address that packets to `to` would come from. Connecting a UDP socket only consults
/// the routing table, so nothing is sent.
fn source_for(any: IpAddr, to: SocketAddr) -> Option<IpAddr> {
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect(to).ok()?;
    Some(socket.local_addr().ok()?.ip().to_canonical())
}

fn outside_address(both_families: bool) -> Option<IpAddr> {
    let interfaces = if_addrs::get_if_addrs().ok()?.into_iter();
    let outside =
        interfaces.filter(|interface| !interface.is_loopback() && !interface.is_link_local());
    outside
        .map(|interface| interface.ip())
        .filter(|ip| both_families || ip.is_ipv4())
        .min_by_key(IpAddr::is_ipv6)
}
