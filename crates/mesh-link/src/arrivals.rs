//! The receiving end of a peer's events.

use std::fmt;
use std::pin::Pin;

use bytes::{Buf, Bytes};
use mesh_identity::Claims;
use mesh_wire::frame::{self, FrameType};
use mesh_wire::{EventFrame, Topic, TopicRef, WireError, codec, decode_alias};

use crate::outbox::{MAX_ALIASES, Position};
use crate::{Channel, RemoteNode};

/// Where a realm's incoming events go.
pub trait LinkHandler: Send + Sync + 'static {
    /// Called for each link that carries events. A peer's receivers never run at the same time.
    fn receiver(&self, from: &RemoteNode) -> Box<dyn EventReceiver>;

    /// Asked in each handshake, once the certificate is admitted. An error refuses the link, and is
    /// logged at both ends. It must not block, and is asked again whenever the node reconnects.
    fn admit(&self, _claims: &Claims) -> Result<(), String> {
        Ok(())
    }

    /// Called for each channel that a peer opens. It must not block. The default refuses them.
    fn channel(&self, channel: Channel) {
        drop(channel);
    }
}

/// The work of one [`EventReceiver::deliver`].
pub type DeliveryFuture<'a> = Pin<Box<dyn Future<Output = ()> + Send + 'a>>;

/// Takes one link's events, in order.
pub trait EventReceiver: Send {
    /// Takes what has arrived. No more is read until this is done, which slows the sender down.
    fn deliver<'a>(&'a mut self, arrivals: &'a mut IncomingEvents) -> DeliveryFuture<'a>;
}

/// One thing that came from a peer.
#[derive(Debug)]
#[non_exhaustive]
pub enum Incoming<'a> {
    /// An event and its topic.
    Event(&'a Topic, EventFrame),
    /// This many events were dropped at the sender, or lost with a link.
    Gap(u64),
}

/// The frames that have arrived from one peer and wait to be decoded.
#[derive(Default)]
pub struct IncomingEvents {
    frames: Bytes,
    aliases: Vec<Option<Topic>>,
    inline: Option<Topic>,
    max_message_size: usize,
    /// The sender's queue, and the position of the next event in it.
    queue: Option<u64>,
    position: u64,
    confirm: bool,
    /// The events since the link last counted them.
    pub(crate) uncounted: u64,
    error: Option<WireError>,
}

impl IncomingEvents {
    /// Prepares for another link's stream. Only the position carries over.
    pub(crate) fn start_stream(&mut self, max_message_size: usize) {
        let Self { queue, position, .. } = *self;
        *self = Self { queue, position, max_message_size, ..Self::default() };
    }

    /// Takes a run of whole frames.
    pub(crate) fn load(&mut self, frames: Bytes) {
        self.frames = frames;
    }

    /// Ends a run. Returns the position, if the sender asked to have it confirmed.
    pub(crate) fn finish(&mut self) -> Result<Option<u64>, WireError> {
        while self.take().is_some() {}
        // Even an empty slice would keep the read buffer alive.
        self.frames = Bytes::new();
        match self.error.take() {
            Some(error) => Err(error),
            None => Ok(std::mem::take(&mut self.confirm).then_some(self.position)),
        }
    }

    pub(crate) fn position(&self) -> u64 {
        self.position
    }

    /// The bytes left. The payloads of the events in them share one allocation.
    pub fn remaining_bytes(&self) -> usize {
        self.frames.len()
    }

    /// The next arrival. `None` at the end, or at a malformed frame, over which the link closes.
    #[inline]
    pub fn take(&mut self) -> Option<Incoming<'_>> {
        let event = loop {
            match self.step() {
                Ok(Step::Event(event)) => break event,
                Ok(Step::Gap(missed)) => return Some(Incoming::Gap(missed)),
                Ok(Step::Other) => {}
                Ok(Step::End) => return None,
                Err(error) => {
                    (self.frames, self.error) = (Bytes::new(), Some(error));
                    return None;
                }
            }
        };
        let topic = match &event.topic {
            TopicRef::Alias(alias) => self.aliases[usize::from(alias.get())].as_ref()?,
            TopicRef::Inline(topic) => self.inline.insert(topic.clone()),
        };
        Some(Incoming::Event(topic, event))
    }

    #[inline]
    fn step(&mut self) -> Result<Step, WireError> {
        let Some(header) = frame::peek(&self.frames, usize::MAX)? else { return Ok(Step::End) };
        self.frames.advance(header.body_start);
        let body = self.frames.split_to(header.frame_len - header.body_start);
        match header.kind {
            FrameType::EVENT => self.event(body).map(Step::Event),
            FrameType::ALIAS => self.alias(&body).map(|()| Step::Other),
            FrameType::POSITION => Ok(self.jump(&codec::decode(&body)?)),
            _ => Ok(Step::Other),
        }
    }

    #[inline]
    fn event(&mut self, body: Bytes) -> Result<EventFrame, WireError> {
        let event = EventFrame::decode(body)?;
        if event.payload.len() > self.max_message_size {
            let size = event.payload.len() as u64;
            return Err(WireError::TooLarge { size, limit: self.max_message_size });
        }
        if let TopicRef::Alias(alias) = event.topic
            && self.aliases.get(usize::from(alias.get())).is_none_or(Option::is_none)
        {
            return Err(WireError::Invalid("topic alias"));
        }
        self.position = self.position.wrapping_add(1);
        self.uncounted += 1;
        Ok(event)
    }

    fn alias(&mut self, body: &[u8]) -> Result<(), WireError> {
        let (alias, topic) = decode_alias(body)?;
        let index = usize::from(alias.get());
        if index > MAX_ALIASES {
            return Err(WireError::Invalid("topic alias"));
        }
        if self.aliases.len() <= index {
            self.aliases.resize(index + 1, None);
        }
        self.aliases[index] = Some(topic);
        Ok(())
    }

    fn jump(&mut self, to: &Position) -> Step {
        let missed = match self.queue.replace(to.queue) == Some(to.queue) {
            true => to.next.saturating_sub(self.position),
            false => to.skipped,
        };
        self.position = to.next;
        self.confirm |= to.confirm;
        if missed > 0 { Step::Gap(missed) } else { Step::Other }
    }
}

enum Step {
    Event(EventFrame),
    Gap(u64),
    Other,
    End,
}

impl fmt::Debug for IncomingEvents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IncomingEvents").field("position", &self.position).finish_non_exhaustive()
    }
}
