//! Permission tokens: JWTs, signed by the realm's token key, that let one node use one channel.

use std::time::{Duration, SystemTime};

use mesh_wire::{NodeId, NodeName, Realm};
use serde::{Deserialize, Serialize};

use super::ChannelName;
use crate::jwt::{CHANNEL_TYPE, Jwt, in_force, lifetime};
use crate::{Action, TokenError, TokenIssuer, TokenVerifier};

/// What one node may do with one channel.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[must_use]
pub struct ChannelGrant {
    sub: NodeName,
    channel: ChannelName,
    scope: Vec<Action>,
}

impl ChannelGrant {
    /// Creates a grant that allows nothing yet.
    pub fn new(node: NodeName, channel: ChannelName) -> Self {
        Self { sub: node, channel, scope: Vec::new() }
    }

    /// Allows publishing.
    pub fn publish(mut self) -> Self {
        self.scope.push(Action::Publish);
        self
    }

    /// Allows subscribing.
    pub fn subscribe(mut self) -> Self {
        self.scope.push(Action::Subscribe);
        self
    }
}

#[derive(Serialize, Deserialize)]
struct Claims {
    realm: Realm,
    nbf: u64,
    exp: u64,
    #[serde(flatten)]
    grant: ChannelGrant,
}

/// A channel token that has been verified. It is of no use without the key of the node it names.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ChannelToken {
    node: NodeId,
    grant: ChannelGrant,
    expires: SystemTime,
}

impl ChannelToken {
    /// When the token expires.
    pub fn expires(&self) -> SystemTime {
        self.expires
    }

    /// Whether it lets `node` do `action` on `channel` at `now`.
    pub fn permits(
        &self,
        node: NodeId,
        channel: &ChannelName,
        action: Action,
        now: SystemTime,
    ) -> bool {
        self.node == node
            && self.grant.channel == *channel
            && self.grant.scope.contains(&action)
            && now < self.expires
    }
}

impl TokenIssuer {
    /// Issues a channel token. `now` and `ttl` work as in [`issue`](Self::issue).
    pub fn issue_channel(
        &self,
        grant: &ChannelGrant,
        now: SystemTime,
        ttl: Duration,
    ) -> Result<String, TokenError> {
        let (nbf, exp) = lifetime(now, ttl)?;
        self.sign(
            CHANNEL_TYPE,
            &Claims { realm: self.realm.clone(), nbf, exp, grant: grant.clone() },
        )
    }
}

impl TokenVerifier {
    /// Checks a channel token. Only a realm's own key can sign one.
    pub fn verify_channel(&self, token: &str, now: SystemTime) -> Result<ChannelToken, TokenError> {
        let jwt = Jwt::split(token)?;
        if !jwt.is_for_channel() {
            return Err(TokenError::Kind);
        }
        let Claims { realm, nbf, exp, grant } = jwt.claims()?;
        self.check_signature(&jwt, &realm)?;
        Ok(ChannelToken {
            node: NodeId::new(&realm, &grant.sub),
            expires: in_force(nbf, exp, now)?,
            grant,
        })
    }
}
