//! Decodes the frames of a peer's event stream.

use std::fmt;

use bytes::{Buf, Bytes};
use mesh_wire::frame::{self, FrameType};
use mesh_wire::{EventFrame, Topic, TopicRef, WireError, codec, decode_alias};

use crate::outbox::{MAX_ALIASES, Position};

/// One item of a peer's event stream.
#[derive(Debug)]
#[non_exhaustive]
pub enum Incoming<'a> {
    /// An event and its topic.
    Event(&'a Topic, EventFrame),
    /// This many events were dropped at the sender, or lost with a link.
    Gap(u64),
}

/// A batch of frames from one peer, which [`take`](Self::take) decodes one at a time.
#[derive(Default)]
pub struct IncomingEvents {
    frames: Bytes,
    aliases: Vec<Option<Topic>>,
    inline: Option<Topic>,
    max_message_size: usize,
    /// The id of the sender's queue. `position` counts the events of that queue before the next
    /// one.
    queue: Option<u64>,
    position: u64,
    confirm: bool,
    /// The events decoded since the link last added them to its counter.
    pub(crate) uncounted: u64,
    error: Option<WireError>,
}

impl IncomingEvents {
    /// Prepares for another link's stream. Only the position carries over.
    pub(crate) fn start_stream(&mut self, max_message_size: usize) {
        let Self { queue, position, .. } = *self;
        *self = Self { queue, position, max_message_size, ..Self::default() };
    }

    /// Loads a batch of whole frames.
    pub(crate) fn load(&mut self, frames: Bytes) {
        self.frames = frames;
    }

    /// Ends a batch, discarding the events that were not taken. Returns the position, if the sender
    /// asked to have it confirmed.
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

    /// The bytes of this batch that are not decoded yet. The payloads of a batch share one
    /// allocation, so keeping one of them keeps all of it in memory.
    pub fn remaining_bytes(&self) -> usize {
        self.frames.len()
    }

    /// Decodes the next item. Returns `None` at the end of the batch, or at a malformed frame,
    /// which then closes the link.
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
            FrameType::POSITION => Ok(self.seek(&codec::decode(&body)?)),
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

    /// Moves to the position that the sender announced, and reports any events that were skipped.
    fn seek(&mut self, to: &Position) -> Step {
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
