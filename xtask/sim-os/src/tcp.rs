//! TCP connections. Loss and partitions show as delay, until one end gives up or is gone.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use mesh_rt::sim;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::machine::Owner;
use crate::simulation::{World, nanos, scheduler, world};

/// The most bytes that one end can have written and the other not read.
const WINDOW: usize = 64 << 10;
/// How long it takes until a lost packet is sent again.
const RETRANSMIT: Duration = Duration::from_millis(200);

struct PortState {
    owner: Owner,
    accepted: VecDeque<usize>,
    acceptor: Option<Waker>,
}

/// One end of a connection.
struct End {
    owner: Owner,
    /// What it has written, and has not arrived yet.
    sending: VecDeque<u8>,
    /// What has arrived here, and has not been read yet.
    received: VecDeque<u8>,
    /// Whether a delivery of `sending` is scheduled.
    in_transit: bool,
    /// Whether it has ended its writing, and whether the news has arrived here that its peer has.
    finished: bool,
    peer_finished: bool,
    /// Whether its program no longer has it.
    closed: bool,
    /// Whether it has learnt that its peer is closed.
    reset: bool,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

/// All ports and connections. The ends of a connection have numbers that differ in the lowest bit.
#[derive(Default)]
pub(crate) struct Connections {
    ports: BTreeMap<SocketAddr, PortState>,
    ends: Vec<End>,
}

impl Connections {
    fn add_end(&mut self, owner: Owner) -> usize {
        self.ends.push(End {
            owner,
            sending: VecDeque::new(),
            received: VecDeque::new(),
            in_transit: false,
            finished: false,
            peer_finished: false,
            closed: false,
            reset: false,
            reader: None,
            writer: None,
        });
        self.ends.len() - 1
    }
}

/// Has what `end` wrote arrive after `delay` nanoseconds, unless a delivery is under way.
fn transmit(world: &mut World, end: usize, delay: u64) {
    if !std::mem::replace(&mut world.tcp.ends[end].in_transit, true) {
        let receiver = world.tcp.ends[end ^ 1].owner.machine;
        scheduler().call_later(delay, receiver.0, Box::new(move || deliver(end)));
    }
}

fn deliver(end: usize) {
    let mut guard = world();
    let world = &mut *guard;
    let [sender, receiver] = world.tcp.ends.get_disjoint_mut([end, end ^ 1]).expect("both exist");
    let (from, to) = (sender.owner.machine, receiver.owner.machine);
    sender.in_transit = false;
    if sender.closed && (receiver.closed || !sender.finished) {
        return;
    }
    if !(world.machines[to.0].has_power && world.routes.passes(from, to)) {
        return transmit(world, end, nanos(RETRANSMIT));
    }
    if receiver.closed {
        let delay = world.routes.delay();
        return scheduler().call_later(delay, from.0, Box::new(move || reset(end)));
    }
    receiver.received.append(&mut sender.sending);
    receiver.peer_finished = sender.finished;
    let reader = receiver.reader.take();
    drop(guard);
    reader.into_iter().for_each(Waker::wake);
}

fn reset(end: usize) {
    let mut world = world();
    let end = &mut world.tcp.ends[end];
    end.reset = true;
    let waiting = [end.reader.take(), end.writer.take()];
    drop(world);
    waiting.into_iter().flatten().for_each(Waker::wake);
}

fn finish(world: &mut World, end: usize) {
    world.tcp.ends[end].finished = true;
    transmit(world, end, world.routes.delay());
}

/// Closes an end. Its peer is told only if the machine still has power.
fn close(world: &mut World, end: usize) {
    world.tcp.ends[end].closed = true;
    if world.machines[world.tcp.ends[end].owner.machine.0].has_power {
        finish(world, end);
    }
    // A peer whose window is full would otherwise never send again, and so never be reset.
    if !world.tcp.ends[end].received.is_empty() {
        transmit(world, end ^ 1, nanos(RETRANSMIT));
    }
}

pub(crate) fn close_all(world: &mut World, process: usize) {
    world.tcp.ports.retain(|_, port| port.owner.process != process);
    for end in 0..world.tcp.ends.len() {
        if world.tcp.ends[end].owner.process == process && !world.tcp.ends[end].closed {
            close(world, end);
        }
    }
}

/// Connects to `address`. It keeps trying for as long as there is no answer.
pub(crate) async fn connect(owner: Owner, address: SocketAddr) -> io::Result<Stream> {
    let target = world().machine_at(address.ip()).ok_or(ErrorKind::HostUnreachable)?;
    loop {
        let round_trip = Duration::from_nanos(2 * world().routes.delay());
        tokio::time::sleep(round_trip).await;
        let answers = |world: &World| {
            world.machines[target.0].has_power
                && world.routes.passes(owner.machine, target)
                && world.routes.passes(target, owner.machine)
        };
        if answers(&world()) {
            break;
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    let mut world = world();
    let server = world.tcp.ports.get(&address).ok_or(ErrorKind::ConnectionRefused)?.owner;
    let [own, other] = [owner, server].map(|owner| world.tcp.add_end(owner));
    let port = world.tcp.ports.get_mut(&address).expect("it was just found");
    port.accepted.push_back(other);
    let acceptor = port.acceptor.take();
    drop(world);
    acceptor.into_iter().for_each(Waker::wake);
    Ok(Stream(own))
}

#[derive(Debug)]
pub(crate) struct Port(SocketAddr);

impl Port {
    pub(crate) fn listen(owner: Owner, address: SocketAddr) -> io::Result<Self> {
        let ports = &mut world().tcp.ports;
        if ports.contains_key(&address) {
            return Err(ErrorKind::AddrInUse.into());
        }
        ports.insert(address, PortState { owner, accepted: VecDeque::new(), acceptor: None });
        Ok(Self(address))
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        let mut world = world();
        let port = world.tcp.ports.remove(&self.0);
        port.iter().flat_map(|port| &port.accepted).for_each(|end| close(&mut world, *end));
    }
}

impl sim::Listener for Port {
    fn local_address(&self) -> SocketAddr {
        self.0
    }

    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<Box<dyn sim::Stream>> {
        let mut world = world();
        let port = world.tcp.ports.get_mut(&self.0).expect("an open listener has its port");
        let Some(end) = port.accepted.pop_front() else {
            port.acceptor = Some(cx.waker().clone());
            return Poll::Pending;
        };
        Poll::Ready(Box::new(Stream(end)))
    }
}

#[derive(Debug)]
pub(crate) struct Stream(usize);

impl Drop for Stream {
    fn drop(&mut self) {
        close(&mut world(), self.0);
    }
}

impl sim::Stream for Stream {
    fn poll_peek(&self, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<usize>> {
        let end = &mut world().tcp.ends[self.0];
        if end.received.is_empty() && !end.peer_finished {
            if end.reset {
                return Poll::Ready(Err(ErrorKind::ConnectionReset.into()));
            }
            end.reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let len = end.received.len().min(buffer.remaining());
        buffer.put_slice(&end.received.make_contiguous()[..len]);
        Poll::Ready(Ok(len))
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        sim::Stream::poll_peek(&*self, cx, buffer).map_ok(|len| {
            let mut world = world();
            world.tcp.ends[self.0].received.drain(..len);
            let writer = world.tcp.ends[self.0 ^ 1].writer.take();
            drop(world);
            writer.into_iter().for_each(Waker::wake);
        })
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let world = &mut *world();
        let unread = world.tcp.ends[self.0 ^ 1].received.len();
        let end = &mut world.tcp.ends[self.0];
        if end.reset || end.finished {
            return Poll::Ready(Err(ErrorKind::BrokenPipe.into()));
        }
        let len = bytes.len().min(WINDOW - unread - end.sending.len());
        if len == 0 && !bytes.is_empty() {
            end.writer = Some(cx.waker().clone());
            return Poll::Pending;
        }
        end.sending.extend(&bytes[..len]);
        scheduler().record(&bytes[..len]);
        transmit(world, self.0, world.routes.delay());
        Poll::Ready(Ok(len))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        finish(&mut world(), self.0);
        Poll::Ready(Ok(()))
    }
}
