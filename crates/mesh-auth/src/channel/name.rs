//! The name of a channel.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use mesh_wire::Topic;
use serde::{Deserialize, Serialize};

/// A text that is not a channel's name. The message is safe to log.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("invalid channel name {shown:?}: {reason}")]
pub struct ChannelNameError {
    shown: String,
    reason: &'static str,
}

/// A channel's name, such as `sensors/lidar`: at most 255 bytes of `a-z A-Z 0-9 - _ . /`, with no
/// `/` first, last or doubled.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ChannelName {
    text: Arc<str>,
    topic: Topic,
}

impl ChannelName {
    /// Checks that `text` is a valid name.
    pub fn new(text: &str) -> Result<Self, ChannelNameError> {
        let invalid = |reason| ChannelNameError { shown: text.chars().take(64).collect(), reason };
        if !(1..=255).contains(&text.len()) {
            return Err(invalid("it must be 1 to 255 bytes long"));
        }
        if !text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_./".contains(&byte)) {
            return Err(invalid("use only a-z, A-Z, 0-9, -, _, . and /"));
        }
        if text.split('/').any(str::is_empty) {
            return Err(invalid("it has a / at its start or end, or two in a row"));
        }
        let segments: Vec<_> =
            text.split(['/', '.']).map(|part| if part.is_empty() { "_" } else { part }).collect();
        let topic = Topic::new(&segments.join(".")).map_err(|_| {
            invalid("its topic, with _ for each empty segment, is over 255 bytes; use fewer dots")
        })?;
        Ok(Self { text: text.into(), topic })
    }

    /// The text.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The number of segments between slashes.
    pub fn depth(&self) -> usize {
        self.text.split('/').count()
    }

    /// Whether `other` is this name, or below it by whole segments.
    pub fn is_prefix_of(&self, other: &Self) -> bool {
        other
            .text
            .strip_prefix(&*self.text)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    /// The 64-bit xxh3 hash of the text. It is not cryptographic, so someone can craft two names with
    /// the same hash.
    pub fn xxh3(&self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(self.text.as_bytes())
    }

    /// The topic under which the rules authorise the channel. It has `.` for each `/`, and `_` for an
    /// empty segment.
    pub fn topic(&self) -> &Topic {
        &self.topic
    }
}

impl FromStr for ChannelName {
    type Err = ChannelNameError;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::new(text)
    }
}

impl TryFrom<String> for ChannelName {
    type Error = ChannelNameError;
    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::new(&text)
    }
}

impl From<ChannelName> for String {
    fn from(name: ChannelName) -> Self {
        name.as_str().into()
    }
}

impl AsRef<str> for ChannelName {
    fn as_ref(&self) -> &str {
        &self.text
    }
}

impl fmt::Display for ChannelName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

impl fmt::Debug for ChannelName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.text, f)
    }
}
