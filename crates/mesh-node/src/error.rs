//! Why a node could not start.

use std::io;
use std::path::PathBuf;

/// Why a node could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The socket could not be opened, or a link setting is invalid.
    #[error(transparent)]
    Endpoint(#[from] mesh_link::BindError),
    /// A realm's settings are invalid, or its logs cannot be opened.
    #[error(transparent)]
    Realm(#[from] mesh_pubsub::Error),
    /// The gateway's policy does not suit the node, or its files cannot be used.
    #[error(transparent)]
    Gateway(#[from] mesh_bridge::Error),
    /// The settings of the queues are invalid, or their log cannot be opened.
    #[error(transparent)]
    Queues(#[from] mesh_queue::Error),
    /// Another process is using the data folder.
    #[error("the data folder {0:?} is in use by another node; give each node its own `data_dir`")]
    DataDirInUse(PathBuf),
    /// The data folder cannot be read or written.
    #[error("cannot use {path:?}: {cause}")]
    #[non_exhaustive]
    DataDir {
        /// The file or folder.
        path: PathBuf,
        /// What went wrong.
        cause: io::Error,
    },
}
