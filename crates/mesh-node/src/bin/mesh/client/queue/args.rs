//! The arguments that name a queue, which most `mesh queue` commands share.

use anyhow::Result;
use mesh_client::{Queue, Realm, Topic};

use crate::client::target::Target;

#[derive(Debug, clap::Args)]
pub(crate) struct QueueArgs {
    /// The queue's name
    pub(super) queue: Topic,
    #[command(flatten)]
    pub(super) target: Target,
}

impl QueueArgs {
    pub(super) async fn open(&self, realm: Option<&Realm>) -> Result<Queue> {
        Ok(realm
            .into_iter()
            .try_fold(self.target.connect().await?.queue(&self.queue)?, Queue::in_realm)?)
    }
}
