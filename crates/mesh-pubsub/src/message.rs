//! What a publisher hands over, and what it gets back.

use std::time::SystemTime;

use bytes::Bytes;
use mesh_wire::{Headers, Topic};

use crate::{Error, EventId};

/// An event to publish, with more than a topic and a payload.
#[derive(Debug, Clone)]
pub struct Message {
    pub(crate) topic: Topic,
    pub(crate) headers: Headers,
    pub(crate) payload: Bytes,
}

impl Message {
    /// Fails if `topic` is not a valid [`Topic`].
    pub fn new(topic: impl AsRef<str>, payload: impl Into<Bytes>) -> Result<Self, Error> {
        let topic = Topic::new(topic.as_ref())?;
        Ok(Self { topic, headers: Headers::new(), payload: payload.into() })
    }

    /// Sets one header.
    pub fn header(mut self, name: &str, value: &str) -> Result<Self, Error> {
        self.headers.insert(name, value)?;
        Ok(self)
    }

    /// Replaces all headers.
    pub fn headers(mut self, headers: Headers) -> Self {
        self.headers = headers;
        self
    }

    /// The topic that it goes to.
    pub fn topic(&self) -> &Topic {
        &self.topic
    }
}

/// What became of a published event.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Receipt {
    pub(crate) id: EventId,
    pub(crate) timestamp: u64,
    pub(crate) offset: Option<u64>,
}

impl Receipt {
    /// The event's name.
    pub fn id(&self) -> EventId {
        self.id
    }

    /// The time that it was stamped with.
    pub fn timestamp(&self) -> SystemTime {
        crate::clock::to_time(self.timestamp)
    }

    /// Its place in its topic at this node. Only stored events have one.
    pub fn offset(&self) -> Option<u64> {
        self.offset
    }
}
