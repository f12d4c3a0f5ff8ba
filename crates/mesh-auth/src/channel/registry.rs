//! Channels' settings by name.

use std::collections::BTreeMap;

use super::{ChannelConfig, ChannelConfigError, ChannelName};
use crate::list::Checked;

const MAX_CHANNELS: usize = 65_536;

/// The settings of at most 65,536 channels. They are found by the whole name, never by its hash.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ChannelRegistry(BTreeMap<ChannelName, ChannelConfig>);

impl ChannelRegistry {
    /// Adds a channel. Fails if it is invalid or already listed, or if the registry is full.
    pub fn register(&mut self, config: ChannelConfig) -> Result<(), ChannelConfigError> {
        config.validate()?;
        let problem = if self.0.contains_key(&config.name) {
            "it is listed twice; merge the two"
        } else if self.0.len() == MAX_CHANNELS {
            "there are over 65,536 channels; remove some"
        } else {
            self.0.insert(config.name.clone(), config);
            return Ok(());
        };
        Err(ChannelConfigError { name: config.name, problem })
    }

    /// The settings of exactly this channel.
    pub fn get(&self, name: &ChannelName) -> Option<&ChannelConfig> {
        self.0.get(name)
    }

    /// All channels, in the order of their names.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &ChannelConfig> {
        self.0.values()
    }
}

impl Checked for ChannelRegistry {
    type Item = ChannelConfig;
    fn add(&mut self, config: ChannelConfig) -> Result<(), String> {
        self.register(config).map_err(|error| error.to_string())
    }
}
