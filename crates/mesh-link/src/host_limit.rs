//! Limits how many handshakes one host may have under way.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use parking_lot::Mutex;

/// The number of handshakes under way from each host. Clones share the counts.
#[derive(Clone, Default)]
pub(crate) struct HostLimit(Arc<Mutex<HashMap<IpAddr, usize>>>);

/// Counts one handshake of a host until it is dropped.
pub(crate) struct HostPermit(HostLimit, IpAddr);

impl HostLimit {
    /// Counts a handshake from `address`, or returns `None` if its host has `limit` already. A
    /// whole IPv6 /64 counts as one host, because a host can usually choose any address in it.
    pub(crate) fn add(&self, address: IpAddr, limit: usize) -> Option<HostPermit> {
        let host = match address.to_canonical() {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            ip => ip,
        };
        let mut counts = self.0.lock();
        let count = counts.entry(host).or_default();
        (*count < limit.max(1)).then(|| {
            *count += 1;
            HostPermit(self.clone(), host)
        })
    }
}

impl Drop for HostPermit {
    fn drop(&mut self) {
        let mut counts = self.0.0.lock();
        match counts.get_mut(&self.1) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(counts.remove(&self.1)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_is_an_ipv4_address_however_it_is_written_or_an_ipv6_network() {
        let count = HostLimit::default();
        let hosts = [
            "fd00::1",
            "fd00::2",
            "fd00:0:0:1::1",
            "::ffff:127.0.0.1",
            "127.0.0.1",
            "::ffff:127.0.0.2",
        ];
        let added = hosts.map(|host| count.add(host.parse().unwrap(), 1));
        assert_eq!(added.map(|counted| counted.is_some()), [true, false, true, true, false, true]);
        assert!(count.0.lock().is_empty());
    }
}
