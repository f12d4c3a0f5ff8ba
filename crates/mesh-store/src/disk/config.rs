//! The settings of a node's storage.

use std::path::PathBuf;
use std::time::Duration;

use mesh_realm::{Error, check_timeout};
use mesh_wire::Pattern;

use crate::wire::protocol::MAX_REPLICAS;

/// Where and how a node keeps one realm's events.
///
/// ```
/// let mut config = mesh_store::StorageConfig::default();
/// config.dir = Some("data".into());
/// config.replicas.push(("orders.**".parse()?, 3));
/// config.validate()?;
/// # Ok::<_, Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct StorageConfig {
    /// The folder. Without one the node stores nothing, and cannot publish at QoS 1 or 2.
    pub dir: Option<PathBuf>,
    /// Syncing, retention and limits. They hold for the node's own events and, apart from those, for
    /// the ones that it keeps as a replica.
    pub log: mesh_log::Config,
    /// The bytes kept of other nodes' events that subscribers here were sent. Default 1 GiB.
    pub received_bytes: u64,
    /// The fewest nodes that hold each stored event that is published here on a matching topic.
    pub replicas: Vec<(Pattern, u8)>,
    /// How long a publish waits for its replicas. Default 30 s.
    pub replica_timeout: Duration,
    /// How long a dead node is waited for: before another takes its place as a replica, and before
    /// subscribers go on without events that it alone holds. Default 30 s.
    pub patience: Duration,
}

impl Default for StorageConfig {
    fn default() -> Self {
        Self {
            dir: None,
            log: mesh_log::Config::default(),
            received_bytes: 1 << 30,
            replicas: Vec::new(),
            replica_timeout: Duration::from_secs(30),
            patience: Duration::from_secs(30),
        }
    }
}

impl StorageConfig {
    /// Checks that every setting is in its range.
    pub fn validate(&self) -> Result<(), Error> {
        check_timeout("replica_timeout", self.replica_timeout)?;
        check_timeout("patience", self.patience)?;
        self.log.validate()?;
        self.for_received().validate()?;
        self.replicas.iter().try_for_each(|(_, count)| check_replicas(*count))
    }

    /// Sets what every log of a node needs, whatever its user has set.
    pub(crate) fn adapt_to_node(&mut self, tenants: &mesh_log::Tenants) {
        // The node sets its own tenants, and these settings may be a clone of another node's.
        self.log.tenants = mesh_log::Tenants::union([self.log.tenants.clone(), tenants.clone()]);
        self.log.hold_tombstones = true;
        self.log.clock.get_or_insert_default();
    }

    pub(crate) fn for_received(&self) -> mesh_log::Config {
        let mut config = self.log.clone();
        config.max_bytes = self.received_bytes;
        config
    }
}

pub(crate) fn check_replicas(count: u8) -> Result<(), Error> {
    let valid = (1..=MAX_REPLICAS).contains(&count);
    valid
        .then_some(())
        .ok_or(Error::Invalid("replicas must be from 1 to 7, counting the node that publishes"))
}
