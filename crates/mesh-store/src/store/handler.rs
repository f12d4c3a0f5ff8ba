//! Passes each of the realm's channels, envelopes and changes to the component that deals with it.

use std::sync::Arc;

use bytes::Bytes;
use mesh_link::Channel;
use mesh_realm::{Advert, Member, ProtocolHandler, ServeError, Serving};
use mesh_wire::{NodeId, WireError, codec};

use crate::base::node::Base;
use crate::publish::Publisher;
use crate::replicate::replica::ReplicaServer;
use crate::serve::audience::Audiences;
use crate::serve::membership::MemberWatcher;
use crate::serve::pulls::PullServer;
use crate::serve::responder::Responder;
use crate::tombstones::purge::PurgeServer;
use crate::wire::protocol::{PULL, REPLICATE, TransferError};

/// The store's entry in the realm's registry of protocols.
#[derive(Clone)]
pub(super) struct Handler {
    pub(super) base: Arc<Base>,
    pub(super) pulls: Arc<PullServer>,
    pub(super) replicas: Arc<ReplicaServer>,
    pub(super) purges: Arc<PurgeServer>,
    pub(super) responder: Arc<Responder>,
    pub(super) audiences: Arc<Audiences>,
    pub(super) members: Arc<MemberWatcher>,
    pub(super) publisher: Arc<Publisher>,
}

impl ProtocolHandler for Handler {
    fn accept<'a>(&'a self, frame: u8, body: Bytes, channel: &'a mut Channel) -> Serving<'a> {
        let served = async move {
            match frame {
                PULL => self.pulls.serve_pull(channel, codec::decode(&body)?).await,
                REPLICATE => self.replicas.keep_copy(channel, &body).await,
                _ => self.purges.serve(channel).await,
            }
        };
        Box::pin(async {
            served.await.map_err(|failure| match failure {
                TransferError::NotHeld => ServeError::Refused,
                TransferError::Log(error) => ServeError::Failed(error.to_string()),
                other => ServeError::Interrupted(other.to_string()),
            })
        })
    }

    fn envelope(&self, from: NodeId, payload: &[u8]) -> Result<(), WireError> {
        self.responder.handle_notice(from, payload)
    }

    fn advert(&self, node: NodeId, advert: &Advert, present: bool) {
        if present {
            self.audiences.advert_arrived(node, advert.pattern());
        }
    }

    fn member_up(&self, member: &Member) {
        self.members.member_up(member.id, member.has_storage);
    }

    fn member_down(&self, node: NodeId) {
        self.members.member_down(node);
    }

    fn access_changed(&self) {
        self.publisher.quotas.follow_rules();
    }

    fn close(&self) {
        self.base.set_exports(None);
    }
}
