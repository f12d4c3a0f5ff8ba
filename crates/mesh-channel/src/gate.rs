//! Who may be at each end of a channel: decided in full once, and then looked up for each message.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mesh_auth::{
    Action, AuthGuard, ChannelConfig, ChannelEnd, ChannelToken, GuardName, TokenError,
    TokenVerifier, Verdict,
};
use mesh_identity::Claims;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::ChannelError;
use crate::channels::Channels;
use mesh_realm::access::Actor;

pub(crate) struct Gate {
    guard: AuthGuard,
    /// Held during a full check too, so that no grant outlives the rules that it came from.
    changes: Mutex<watch::Receiver<()>>,
}

impl Gate {
    pub(crate) fn new(changes: watch::Receiver<()>) -> Self {
        Self { guard: AuthGuard::default(), changes: Mutex::new(changes) }
    }

    /// Forgets all grants if a decision may have changed. It comes before each message's checks.
    pub(crate) fn refresh(&self) {
        let mut changes = self.changes.lock();
        if changes.has_changed().unwrap_or(true) {
            changes.mark_unchanged();
            self.guard.clear();
        }
    }
}

/// This node's part in a channel.
#[derive(Clone)]
pub(crate) struct Role {
    pub(crate) action: Action,
    pub(crate) actor: Arc<Actor>,
    /// The program's own settings, which hold beside those of the rules.
    pub(crate) config: ChannelConfig,
    pub(crate) token: Option<ChannelToken>,
    /// The token as it is shown to the other end, or empty.
    pub(crate) shown: String,
}

impl Role {
    pub(crate) fn new(
        channels: &Channels,
        actor: &Arc<Actor>,
        action: Action,
        config: ChannelConfig,
        token: Option<String>,
    ) -> Result<Self, ChannelError> {
        config.validate()?;
        let shown = token.as_deref().map(str::trim);
        let token = shown.map(|token| verify(channels, token)).transpose()?;
        Ok(Self { action, actor: actor.clone(), config, token, shown: shown.unwrap_or("").into() })
    }
}

fn verify(channels: &Channels, token: &str) -> Result<ChannelToken, TokenError> {
    let verifier = channels
        .context
        .identity()
        .token_key()
        .map(|key| TokenVerifier::new().trust(channels.context.realm().clone(), &key));
    verifier.unwrap_or_default().verify_channel(token, SystemTime::now())
}

/// The standing of a role, alone or towards one other node.
pub(crate) struct Pass {
    channels: Arc<Channels>,
    role: Arc<Role>,
    peer: Option<(Claims, Option<ChannelToken>)>,
    subject: u64,
    name: GuardName,
    /// When each token ends, and so a grant may.
    ends: Vec<SystemTime>,
    /// When the last full check was made, if there are tokens.
    checked: Mutex<SystemTime>,
}

impl Pass {
    /// `peer` is the other node's certificate and the token that it showed.
    pub(crate) fn new(
        channels: &Arc<Channels>,
        role: &Arc<Role>,
        peer: Option<(&Claims, &str)>,
    ) -> Self {
        let peer = peer.map(|(claims, token)| (claims.clone(), verify(channels, token).ok()));
        let tokens = role.token.iter().chain(peer.iter().flat_map(|(_, token)| token));
        Self {
            ends: tokens.map(ChannelToken::expires).collect(),
            checked: Mutex::new(SystemTime::UNIX_EPOCH),
            subject: channels.serial(),
            name: GuardName::new(role.config.name.as_str()),
            channels: channels.clone(),
            role: role.clone(),
            peer,
        }
    }

    /// The check of every message, after [`Gate::refresh`].
    pub(crate) fn check(&self) -> Result<(), ChannelError> {
        let gate = &self.channels.gate;
        let lapsed = self.next_end().is_some_and(|end| end <= SystemTime::now());
        if lapsed || gate.guard.check(self.subject, &self.name) != Verdict::Allowed {
            let (_deciding, now) = (gate.changes.lock(), SystemTime::now());
            self.decide(now)?;
            *self.checked.lock() = now;
            // A full guard only makes the next check a full one too.
            gate.guard.authorize(self.subject, &self.name);
        }
        Ok(())
    }

    /// Waits until the pass no longer holds, whether or not there are messages.
    pub(crate) async fn lapse(&self) -> ChannelError {
        let mut changes = self.channels.access.changes();
        loop {
            self.channels.gate.refresh();
            if let Err(error) = self.check() {
                return error;
            }
            let left = self
                .next_end()
                .map(|end| end.duration_since(SystemTime::now()).unwrap_or_default());
            // The wall clock may be set meanwhile. The sender is in `channels`, so it cannot close.
            let _ = tokio::time::timeout(
                left.unwrap_or(Duration::MAX).min(Duration::from_secs(60)),
                changes.changed(),
            )
            .await;
        }
    }

    fn next_end(&self) -> Option<SystemTime> {
        self.ends.iter().copied().filter(|&end| end > *self.checked.lock()).min()
    }

    fn decide(&self, now: SystemTime) -> Result<(), ChannelError> {
        let (Role { action, actor, config, token, .. }, access) =
            (&*self.role, &self.channels.access);
        let (rules, claims, topic) = (
            access.rules(),
            &self.channels.context.identity().current_claims(),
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
            return Err(ChannelError::PeerDenied(by_rules(wanted, topic)));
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

pub(crate) fn by_rules(action: Action, topic: &mesh_wire::Topic) -> String {
    format!("the access rules do not allow {action} on {topic}")
}

fn end<'a>(claims: &'a Claims, token: &'a Option<ChannelToken>) -> ChannelEnd<'a> {
    ChannelEnd::new(claims.id(), claims.capabilities(), claims.subnet(), token.as_ref())
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.channels.gate.guard.revoke(self.subject, &self.name);
    }
}
