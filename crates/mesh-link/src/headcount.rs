//! How many handshakes each host has under way.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use parking_lot::Mutex;

#[derive(Clone, Default)]
pub(crate) struct Headcount(Arc<Mutex<HashMap<IpAddr, usize>>>);

/// Counts for as long as it lives.
pub(crate) struct Counted(Headcount, IpAddr);

impl Headcount {
    /// `None` if the host has `limit` already. An IPv6 host usually has a whole /64 to choose from.
    pub(crate) fn add(&self, address: IpAddr, limit: usize) -> Option<Counted> {
        let host = match address.to_canonical() {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            ip => ip,
        };
        let mut counts = self.0.lock();
        let count = counts.entry(host).or_default();
        (*count < limit.max(1)).then(|| {
            *count += 1;
            Counted(self.clone(), host)
        })
    }
}

impl Drop for Counted {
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
        let count = Headcount::default();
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
