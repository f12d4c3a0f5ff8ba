//! Channels: their names and settings, and who may be at each end.

mod config;
mod name;
mod registry;
mod token;

pub use self::config::{ChannelConfig, ChannelConfigError, ChannelEnd, Visibility};
pub use self::name::{ChannelName, ChannelNameError};
pub use self::registry::ChannelRegistry;
pub use self::token::{ChannelGrant, ChannelToken};
