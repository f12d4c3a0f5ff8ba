//! A channel's settings, and the decisions that follow from them.

use std::num::NonZeroU32;
use std::time::SystemTime;

use mesh_wire::NodeId;
use serde::Deserialize;

use super::{ChannelName, ChannelToken};
use crate::word::is_word;
use crate::{Action, Denied};

/// The subnets from which a channel can be subscribed to. The publisher's own is always one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Visibility {
    /// Only the publisher's own subnet.
    SubnetLocal,
    /// Also the parent of the publisher's subnet, but neither its siblings nor the parent's parent.
    ParentVisible,
    /// Also exactly the subnets in [`export_to`](ChannelConfig::export_to).
    Exported,
    /// The whole realm.
    #[default]
    Global,
}

/// Why a channel's settings were refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("channel {name}: {problem}")]
pub struct ChannelConfigError {
    pub(super) name: ChannelName,
    pub(super) problem: &'static str,
}

/// Who may use a channel, and how it is sent.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ChannelConfig {
    /// The channel.
    pub name: ChannelName,
    /// Where it can be subscribed from. Default: the whole realm.
    #[serde(default)]
    pub visibility: Visibility,
    /// The subnets of [`Visibility::Exported`], such as `eu/plant-4`. `/` is the root subnet.
    #[serde(default)]
    pub export_to: Vec<String>,
    /// The capabilities that a publisher's certificate must all have.
    #[serde(default)]
    pub publish_caps: Vec<String>,
    /// The capabilities that a subscriber's certificate must all have.
    #[serde(default)]
    pub subscribe_caps: Vec<String>,
    /// Whether both ends need a [`ChannelToken`].
    #[serde(default)]
    pub require_token: bool,
    /// The channel's priority. On a busy link, a higher one is sent first. The default, 0, is that of
    /// topics.
    #[serde(default)]
    pub priority: u8,
    /// Whether a publish waits, by default, until each subscriber has the message.
    #[serde(default)]
    pub reliable: bool,
    /// The most messages a second from one publisher, with a burst of as many.
    #[serde(default)]
    pub max_rate_pps: Option<NonZeroU32>,
}

/// A node at one end of a channel, as its certificate and its verified token describe it.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct ChannelEnd<'a> {
    /// The node's id.
    pub node: NodeId,
    /// The capabilities in its certificate.
    pub capabilities: &'a [String],
    /// The subnet in its certificate. `None` is the root subnet.
    pub subnet: Option<&'a str>,
    /// The channel token that it presented, if any.
    pub token: Option<&'a ChannelToken>,
}

impl<'a> ChannelEnd<'a> {
    /// Creates an end from its fields.
    #[inline]
    pub fn new(
        node: NodeId,
        capabilities: &'a [String],
        subnet: Option<&'a str>,
        token: Option<&'a ChannelToken>,
    ) -> Self {
        Self { node, capabilities, subnet, token }
    }
}

impl ChannelConfig {
    /// A fire-and-forget channel that is open to all who may use its [topic](ChannelName::topic).
    pub fn new(name: ChannelName) -> Self {
        Self {
            name,
            visibility: Visibility::Global,
            export_to: Vec::new(),
            publish_caps: Vec::new(),
            subscribe_caps: Vec::new(),
            require_token: false,
            priority: 0,
            reliable: false,
            max_rate_pps: None,
        }
    }

    /// Checks that the settings fit together.
    pub fn validate(&self) -> Result<(), ChannelConfigError> {
        let check = |ok: bool, problem| {
            ok.then_some(()).ok_or_else(|| ChannelConfigError { name: self.name.clone(), problem })
        };
        let exported = self.visibility == Visibility::Exported;
        check(
            exported != self.export_to.is_empty(),
            "`visibility: exported` and `export_to` go together; give both or neither",
        )?;
        let is_subnet = |path: &String| path == "/" || ChannelName::new(path).is_ok();
        check(
            self.export_to.iter().all(is_subnet),
            "each of export_to must be a subnet such as eu/plant-4, or / for the root",
        )?;
        let mut capabilities = self.publish_caps.iter().chain(&self.subscribe_caps);
        check(
            capabilities.all(|tag| is_word(tag)),
            "a capability must be printable ASCII, with no spaces",
        )
    }

    /// Checks that `publisher` has the capabilities and the token that the channel requires.
    pub fn may_publish(&self, publisher: ChannelEnd<'_>, now: SystemTime) -> Result<(), Denied> {
        self.admits(publisher, Action::Publish, &self.publish_caps, now)
    }

    /// Checks that the channel is visible in `subscriber`'s subnet, and that it has the capabilities and
    /// the token that the channel requires. `home` is the publisher's subnet.
    pub fn may_subscribe(
        &self,
        subscriber: ChannelEnd<'_>,
        home: Option<&str>,
        now: SystemTime,
    ) -> Result<(), Denied> {
        let subnet = subscriber.subnet;
        let visible = subnet == home
            || match self.visibility {
                Visibility::SubnetLocal => false,
                Visibility::ParentVisible => {
                    subnet == home.and_then(|home| Some(home.rsplit_once('/')?.0))
                }
                Visibility::Exported => self.export_to.iter().any(|to| to == subnet.unwrap_or("/")),
                Visibility::Global => true,
            };
        if !visible {
            return Err(self.denied(
                Action::Subscribe,
                "a certificate of a subnet that it is visible in".into(),
            ));
        }
        self.admits(subscriber, Action::Subscribe, &self.subscribe_caps, now)
    }

    fn admits(
        &self,
        end: ChannelEnd<'_>,
        action: Action,
        needed: &[String],
        now: SystemTime,
    ) -> Result<(), Denied> {
        if let Some(tag) = needed.iter().find(|tag| !end.capabilities.contains(tag)) {
            return Err(self.denied(action, format!("a certificate with the capability {tag}")));
        }
        if self.require_token
            && !end.token.is_some_and(|token| token.permits(end.node, &self.name, action, now))
        {
            return Err(self.denied(
                action,
                "a token in force for that node and action; see `mesh token channel`".into(),
            ));
        }
        Ok(())
    }

    fn denied(&self, action: Action, needs: String) -> Denied {
        Denied::Channel { action, name: self.name.to_string(), needs }
    }
}
