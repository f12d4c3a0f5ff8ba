//! UDP sockets.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::task::{Context, Poll, Waker};

use mesh_rt::sim::Datagrams;
use rand::RngExt;

use crate::machine::Owner;
use crate::simulation::{scheduler, world};

/// The most that an Ethernet frame holds. Larger datagrams are dropped.
const MAX_DATAGRAM: usize = 1472;
/// The most datagrams that wait for a program to read them.
const MAX_WAITING: usize = 1024;

struct Port {
    owner: Owner,
    waiting: VecDeque<(SocketAddr, Vec<u8>)>,
    reader: Option<Waker>,
}

#[derive(Default)]
pub(crate) struct Ports(BTreeMap<SocketAddr, Port>);

impl Ports {
    pub(crate) fn close_all(&mut self, process: usize) {
        self.0.retain(|_, port| port.owner.process != process);
    }
}

#[derive(Debug)]
pub(crate) struct Socket {
    owner: Owner,
    address: SocketAddr,
}

impl Socket {
    pub(crate) fn bind(owner: Owner, address: SocketAddr) -> io::Result<Self> {
        let ports = &mut world().udp.0;
        if ports.contains_key(&address) {
            return Err(ErrorKind::AddrInUse.into());
        }
        ports.insert(address, Port { owner, waiting: VecDeque::new(), reader: None });
        Ok(Self { owner, address })
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let _closed = world().udp.0.remove(&self.address);
    }
}

fn deliver(from: SocketAddr, to: SocketAddr, datagram: Vec<u8>) {
    let mut world = world();
    let Some(port) = world.udp.0.get_mut(&to).filter(|port| port.waiting.len() < MAX_WAITING)
    else {
        return;
    };
    port.waiting.push_back((from, datagram));
    let reader = port.reader.take();
    drop(world);
    reader.into_iter().for_each(Waker::wake);
}

impl Datagrams for Socket {
    fn local_address(&self) -> SocketAddr {
        self.address
    }

    fn send(&self, to: SocketAddr, datagram: &[u8]) {
        scheduler().record(datagram);
        let world = world();
        let Some(receiver) = world.udp.0.get(&to).map(|port| port.owner.machine) else { return };
        let copies = 1 + u8::from(scheduler().rng.random_bool(world.routes.conditions.duplication));
        for _ in 0..copies {
            if datagram.len() <= MAX_DATAGRAM && world.routes.passes(self.owner.machine, receiver) {
                let (delay, from, datagram) =
                    (world.routes.delay(), self.address, datagram.to_vec());
                scheduler().call_later(
                    delay,
                    receiver.0,
                    Box::new(move || deliver(from, to, datagram)),
                );
            }
        }
    }

    fn poll_recv(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<(usize, SocketAddr)> {
        let mut world = world();
        let port = world.udp.0.get_mut(&self.address).expect("an open socket has its port");
        let Some((from, datagram)) = port.waiting.pop_front() else {
            port.reader = Some(cx.waker().clone());
            return Poll::Pending;
        };
        let len = datagram.len().min(buffer.len());
        buffer[..len].copy_from_slice(&datagram[..len]);
        Poll::Ready((len, from))
    }
}
