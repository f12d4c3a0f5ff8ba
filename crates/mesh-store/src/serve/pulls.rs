//! Answers another node's pull.

use std::sync::Arc;

use mesh_link::Channel;

use crate::base::node::Base;
use crate::fetch::fetcher::Fetcher;
use crate::fetch::stream::retain_topics;
use crate::serve::audience::Audiences;
use crate::wire::protocol::{ACK, MAX_WANTS, Pull, TransferError, receive_frame};

/// Sends batches to the nodes that pull them, within what the rules let each read.
pub(crate) struct PullServer {
    base: Arc<Base>,
    fetcher: Arc<Fetcher>,
    audiences: Arc<Audiences>,
}

impl PullServer {
    pub(crate) fn new(
        base: &Arc<Base>,
        fetcher: &Arc<Fetcher>,
        audiences: &Arc<Audiences>,
    ) -> Self {
        Self { base: base.clone(), fetcher: fetcher.clone(), audiences: audiences.clone() }
    }

    pub(crate) async fn serve_pull(
        &self,
        channel: &mut Channel,
        mut pull: Pull,
    ) -> Result<(), TransferError> {
        let (Channel { remote, sender, receiver, .. }, Pull { follow, source, .. }) =
            (channel, &pull);
        let (reader, follow, source) = (remote.claims(), *follow, *source);
        if !self.base.access.may_read_log(reader, &source.origin) {
            // A node that has only just joined is not known to accept gateways yet, so it should try again.
            return Err(if self.base.access.claims_of(&reader.id()).is_some() {
                TransferError::NotHeld
            } else {
                TransferError::Silent
            });
        }
        pull.wants.truncate(MAX_WANTS);
        pull.wants.retain_mut(|want| {
            self.base.access.confine(reader, &want.pattern).map(|own| want.pattern = own).is_some()
        });
        self.fetcher.guard.before_reading(reader.id(), &mut pull).await;
        // A reader that opens many pulls and reads none would otherwise have a page held for each.
        let turns = self.base.context.costly_requests(reader.id());
        let opening = if source.origin.is_derived() { None } else { turns.acquire().await.ok() };
        let mut local = self.fetcher.pull_here(pull).await?;
        drop(opening);
        let mut next = async || {
            let turn = match local.as_local() {
                Some(pull) => {
                    pull.ready().await?;
                    turns.acquire().await.ok()
                }
                // An export waits inside its stream, where a turn would be held for ever.
                None => None,
            };
            let mut batch = local.next().await?;
            if !self.base.access.exchanges_with(reader) {
                return Err(TransferError::Silent);
            }
            retain_topics(&mut batch, |topic| {
                self.base.access.peer_may(reader, mesh_auth::Action::Subscribe, topic)
            });
            Ok::<_, TransferError>((batch, turn))
        };
        if !follow {
            let (batch, _turn) = next().await?;
            return batch.send(sender).await;
        }
        let follower = self.audiences.following(reader.id(), source);
        let sending = async {
            let mut busy = true;
            loop {
                let (batch, _turn) = next().await?;
                // Commits that hold nothing for this reader are not worth a packet.
                if busy || !batch.records.is_empty() || !batch.holes.is_empty() {
                    batch.send(sender).await?;
                }
                busy = !batch.end;
            }
        };
        let listening = async {
            loop {
                follower.acknowledged(receive_frame(receiver, ACK).await?);
            }
        };
        tokio::select! {
            ended = sending => ended,
            ended = listening => ended,
        }
    }
}
