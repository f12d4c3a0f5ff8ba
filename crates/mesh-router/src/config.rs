//! Settings.

use std::time::Duration;

use mesh_realm::{Error, check_timeout};

/// The limits of subscribers' queues.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The bytes of events that a subscription holds before publishers wait. Default 8 MiB.
    pub subscription_queue: usize,
    /// How long a subscriber may take over half of its queue. After that it is lagging, and loses events
    /// instead of holding others up. Default 2 s.
    pub subscriber_stall: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self { subscription_queue: 8 << 20, subscriber_stall: Duration::from_secs(2) }
    }
}

impl Config {
    /// Checks that every setting is in its range.
    pub fn validate(&self) -> Result<(), Error> {
        check_timeout("subscriber_stall", self.subscriber_stall)?;
        match (16 << 10..=1 << 30).contains(&self.subscription_queue) {
            true => Ok(()),
            false => Err(Error::Config("subscription_queue must be from 16 KiB to 1 GiB".into())),
        }
    }
}
