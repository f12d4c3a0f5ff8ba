//! The queue of outputs that the parts of the directory share.

use std::collections::VecDeque;

use bytes::Bytes;
use mesh_wire::{NodeId, Protocol};

use crate::output::Output;

pub(super) type Outputs = VecDeque<Output>;

pub(super) fn send(out: &mut Outputs, to: NodeId, payload: Bytes) {
    send_by(out, to, payload, 0);
}

pub(super) fn send_by(out: &mut Outputs, to: NodeId, payload: Bytes, path: u8) {
    out.push_back(Output::Send { to, protocol: Protocol::DIRECTORY, payload, path });
}
