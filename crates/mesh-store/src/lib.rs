//! Stored events in one realm: keeping them, copying them to other nodes, and reading them in order.
//!
//! Each node is the only writer of its own log. That log is a *source*, and the node is its *origin*. Readers
//! pull from a position in a source, so the log is also the retransmission buffer, and nothing is elected. A
//! gateway offers the logs of another realm as *derived* sources, through [`Exports`].
//!
//! ```no_run
//! # use mesh_event::{Message, Qos};
//! # async fn run(mut setup: mesh_realm::Setup) -> Result<(), mesh_realm::Error> {
//! use mesh_store::{OpenedStorage, StorageConfig, Store};
//!
//! let mut config = StorageConfig::default();
//! config.dir = Some("data".into());
//! let storage = OpenedStorage::open(&mut setup, config).await?;
//! let node = setup.attach()?;
//! let router = mesh_router::Router::start(node.context(), Default::default())?;
//! let store = Store::start(&router, storage)?;
//! node.join();
//!
//! let message = Message::new("orders.new", "42")?.qos(Qos::AtLeastOnce);
//! store.publish(node.actor(), message).await?.await?;
//! let page = store.history(&node, "orders.*").await?;
//! # Ok(()) }
//! ```
//!
//! [`Store`] only assembles the components, which are in layers. Each module may use those
//! above it in this table.
//!
//! | module | job |
//! | --- | --- |
//! | `wire` | the messages between stores |
//! | `tracking` | who holds a log, and where each listener stands in it |
//! | `disk` | this node's logs, summaries and quotas |
//! | `base` | what the components share: the realm, the settings, the logs and the set of storage nodes |
//! | `locate` | asking other nodes what they hold |
//! | `replica_set` | which nodes are this node's replicas, and how far each has come |
//! | `fetch` | reading a batch from the best copy of a log |
//! | `read` | delivering to listeners, replay, and pages of history |
//! | `replicate` | copying logs, repairing them, and detecting a log that went back in time |
//! | `serve` | answering other nodes, and telling them of news |
//! | `tombstones` | removing deleted keys from every node |
//! | `publish` | appending to this node's log |
//! | `store` | the public interface |

mod base;
mod disk;
mod fetch;
mod locate;
mod publish;
mod read;
mod replica_set;
mod replicate;
mod serve;
mod store;
mod tombstones;
mod tracking;
mod wire;

pub use base::exports::{Exports, cursor_at};
pub use disk::attributes::{record_of, restamp};
pub use disk::config::StorageConfig;
pub use disk::copies::Copies;
pub use disk::quota::Allowance;
pub use disk::storage::OpenedStorage;
pub use publish::Ack;
pub use read::history::History;
pub use read::orphans::{LostEnd, Orphan};
pub use store::{LateRange, LateRanges, Stats, Store, Unverified};
pub use wire::protocol::{Batch, Hole, Loss, Pull, Want};

/// Makes a property test try the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        cases: 64,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
