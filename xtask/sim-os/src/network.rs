//! A process's way to the network.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};

use mesh_rt::sim::{Connecting, Datagrams, Listener, Network};

use crate::machine::Owner;
use crate::{tcp, udp};

impl Owner {
    /// Checks the address that a socket is to have. A program must name its machine and a port.
    fn check(self, address: SocketAddr) -> io::Result<SocketAddr> {
        let is_valid = address.ip() == self.machine.ip() && address.port() != 0;
        if is_valid { Ok(address) } else { Err(ErrorKind::AddrNotAvailable.into()) }
    }
}

impl Network for Owner {
    fn bind(&self, address: SocketAddr) -> io::Result<Box<dyn Datagrams>> {
        Ok(Box::new(udp::Socket::bind(*self, self.check(address)?)?))
    }

    fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>> {
        Ok(Box::new(tcp::Port::listen(*self, self.check(address)?)?))
    }

    fn connect(&self, host: &str, port: u16) -> Connecting {
        let (owner, ip) = (*self, host.parse::<IpAddr>());
        Box::pin(async move {
            let ip = ip.map_err(|_| io::Error::other("the simulated network has no names"))?;
            Ok(Box::new(tcp::connect(owner, SocketAddr::new(ip, port)).await?) as _)
        })
    }
}
