//! Decides who may be at each end of a channel.
//!
//! The full check of rules, capabilities and tokens is too slow for every message. So its result is cached,
//! until the rules or a certificate change, or a token expires.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use mesh_auth::{
    Action, AuthGuard, ChannelConfig, ChannelEnd, ChannelToken, GuardName, TokenError,
    TokenVerifier, Verdict,
};
use mesh_identity::Claims;
use mesh_realm::Context;
use mesh_realm::access::{Access, Actor};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::error::ChannelError;

/// The cache of the [`ChannelGrant`]s that have passed their full check.
pub(crate) struct Authorizer {
    context: Context,
    cache: AuthGuard,
    /// This is also locked during a full check, so that no cached result outlives the rules that it came from.
    changes: Mutex<watch::Receiver<()>>,
    next_grant_id: AtomicU64,
}

impl Authorizer {
    pub(crate) fn new(context: &Context) -> Self {
        Self {
            context: context.clone(),
            cache: AuthGuard::default(),
            changes: Mutex::new(context.access().changes()),
            next_grant_id: AtomicU64::new(0),
        }
    }

    pub(crate) fn access(&self) -> &Access {
        self.context.access()
    }

    /// Clears the cache if the rules or a certificate have changed. Call it before each message's checks.
    pub(crate) fn refresh(&self) {
        let mut changes = self.changes.lock();
        if changes.has_changed().unwrap_or(true) {
            changes.mark_unchanged();
            self.cache.clear();
        }
    }
}

/// This node as the publisher of a channel, or as one of its subscribers.
pub(crate) struct Participant {
    /// Either `Publish` or `Subscribe`.
    action: Action,
    pub(crate) actor: Arc<Actor>,
    /// The program's own settings, which apply in addition to those of the rules.
    pub(crate) config: ChannelConfig,
    token: Option<ChannelToken>,
    /// The token as it is sent to the other end. It is empty if there is none.
    pub(crate) token_text: String,
}

impl Participant {
    pub(crate) fn new(
        context: &Context,
        actor: &Arc<Actor>,
        action: Action,
        config: ChannelConfig,
        token: Option<String>,
    ) -> Result<Self, ChannelError> {
        config.validate()?;
        let token_text = token.as_deref().map(str::trim);
        let token = token_text.map(|token| verify(context, token)).transpose()?;
        Ok(Self {
            action,
            actor: actor.clone(),
            config,
            token,
            token_text: token_text.unwrap_or("").into(),
        })
    }
}

/// Checks that this realm's key signed `token`, and that it has not expired.
fn verify(context: &Context, token: &str) -> Result<ChannelToken, TokenError> {
    let verifier = context
        .identity()
        .token_key()
        .map(|key| TokenVerifier::new().trust(context.realm().clone(), &key));
    verifier.unwrap_or_default().verify_channel(token, SystemTime::now())
}

/// A participant's permission to use its channel, either by itself or together with one other node.
///
/// Making one checks nothing. The permission holds only while [`check`](Self::check) succeeds.
pub(crate) struct ChannelGrant {
    authorizer: Arc<Authorizer>,
    participant: Arc<Participant>,
    peer: Option<(Claims, Option<ChannelToken>)>,
    /// Together with `name`, this is the grant's key in the cache.
    id: u64,
    name: GuardName,
    /// When the token of each end expires, which calls for a new full check.
    expiries: Vec<SystemTime>,
    /// When the last full check passed.
    checked: Mutex<SystemTime>,
}

impl ChannelGrant {
    /// `peer` is the other node's certificate and the token that it showed.
    pub(crate) fn new(
        authorizer: &Arc<Authorizer>,
        participant: &Arc<Participant>,
        peer: Option<(&Claims, &str)>,
    ) -> Self {
        let peer =
            peer.map(|(claims, token)| (claims.clone(), verify(&authorizer.context, token).ok()));
        let tokens = participant.token.iter().chain(peer.iter().flat_map(|(_, token)| token));
        Self {
            expiries: tokens.map(ChannelToken::expires).collect(),
            checked: Mutex::new(SystemTime::UNIX_EPOCH),
            id: authorizer.next_grant_id.fetch_add(1, Relaxed),
            name: GuardName::new(participant.config.name.as_str()),
            authorizer: authorizer.clone(),
            participant: participant.clone(),
            peer,
        }
    }

    /// Checks the permission, from the cache if possible. Call [`Authorizer::refresh`] first.
    pub(crate) fn check(&self) -> Result<(), ChannelError> {
        let authorizer = &*self.authorizer;
        let expired = self.next_expiry().is_some_and(|end| end <= SystemTime::now());
        if expired || authorizer.cache.check(self.id, &self.name) != Verdict::Allowed {
            let (_deciding, now) = (authorizer.changes.lock(), SystemTime::now());
            self.check_in_full(now)?;
            *self.checked.lock() = now;
            // If the cache has no room, the next check is simply a full one again.
            authorizer.cache.authorize(self.id, &self.name);
        }
        Ok(())
    }

    /// Waits until the permission no longer holds, and returns why. This ends an idle subscription too.
    pub(crate) async fn revoked(&self) -> ChannelError {
        let mut changes = self.authorizer.access().changes();
        loop {
            self.authorizer.refresh();
            if let Err(error) = self.check() {
                return error;
            }
            let left = self
                .next_expiry()
                .map(|end| end.duration_since(SystemTime::now()).unwrap_or_default());
            // The wait is capped, since the wall clock may be set meanwhile. The sender of `changes` cannot
            // close, because the authorizer's context keeps it alive.
            let _ = tokio::time::timeout(
                left.unwrap_or(Duration::MAX).min(Duration::from_secs(60)),
                changes.changed(),
            )
            .await;
        }
    }

    /// The first expiry of a token since the last full check.
    fn next_expiry(&self) -> Option<SystemTime> {
        self.expiries.iter().copied().filter(|&end| end > *self.checked.lock()).min()
    }

    /// The full check, of this node and then of the other one.
    fn check_in_full(&self, now: SystemTime) -> Result<(), ChannelError> {
        let (Participant { action, actor, config, token, .. }, access) =
            (&*self.participant, self.authorizer.access());
        let (rules, claims, topic) = (
            access.rules(),
            &self.authorizer.context.identity().current_claims(),
            config.name.topic(),
        );
        let (own, publishing) = (end(claims, token), *action == Action::Publish);
        let mut configs = rules.channels().get(&config.name).into_iter().chain([config]);
        actor.check(*action, topic)?;
        if publishing {
            configs.clone().try_for_each(|config| config.may_publish(own, now))?;
        }
        let Some((claims, token)) = &self.peer else { return Ok(()) };
        let (other, wanted) =
            (end(claims, token), if publishing { Action::Subscribe } else { Action::Publish });
        if !access.peer_may(claims, wanted, topic) {
            return Err(ChannelError::PeerDenied(denied_by_rules(wanted, topic)));
        }
        let peer_denied = |denied: mesh_auth::Denied| ChannelError::PeerDenied(denied.to_string());
        configs.try_for_each(|config| match publishing {
            true => config.may_subscribe(other, own.subnet, now).map_err(peer_denied),
            false => {
                config.may_subscribe(own, other.subnet, now)?;
                config.may_publish(other, now).map_err(peer_denied)
            }
        })
    }
}

/// The reason that is given for a refusal by the access rules.
pub(crate) fn denied_by_rules(action: Action, topic: &mesh_wire::Topic) -> String {
    format!("the access rules do not allow {action} on {topic}")
}

fn end<'a>(claims: &'a Claims, token: &'a Option<ChannelToken>) -> ChannelEnd<'a> {
    ChannelEnd::new(claims.id(), claims.capabilities(), claims.subnet(), token.as_ref())
}

impl Drop for ChannelGrant {
    fn drop(&mut self) {
        self.authorizer.cache.revoke(self.id, &self.name);
    }
}
