//! Tells quinn when it may write to a socket that is not the system's.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use quinn::UdpPoller;

/// The poller of a socket that drops what it cannot send.
#[derive(Debug)]
pub(crate) struct AlwaysWritable;

impl UdpPoller for AlwaysWritable {
    fn poll_writable(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
