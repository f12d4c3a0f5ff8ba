//! The address that a node gives its peers when it listens on all interfaces.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

/// The address from which this machine reaches its first seed, or else its first outside address.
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

/// Connecting a UDP socket only asks the routing table. Nothing is sent.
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
