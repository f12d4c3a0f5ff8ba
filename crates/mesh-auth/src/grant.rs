//! What a token says that its holder may do.

use std::fmt;

use mesh_wire::{Pattern, TenantId};
use serde::{Deserialize, Serialize};

use crate::TokenError;

/// Something that a client does with a name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Action {
    /// Send events on a topic.
    Publish,
    /// Read a topic's events.
    Subscribe,
    /// Call a procedure.
    Call,
    /// Serve a procedure.
    Register,
}

impl Action {
    pub(crate) const ALL: [Self; 4] = [Self::Publish, Self::Subscribe, Self::Call, Self::Register];

    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Publish => "publish",
            Self::Subscribe => "subscribe",
            Self::Call => "call",
            Self::Register => "register",
        }
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// A client's id and its rights. Nothing is allowed unless the grant names it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use]
pub struct Grant(pub(crate) Rights);

/// The claims of a token that hold its [`Grant`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Rights {
    pub(crate) sub: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) tenant: Option<TenantId>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) admin: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    publish: Vec<Pattern>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    subscribe: Vec<Pattern>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    call: Vec<Pattern>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    register: Vec<Pattern>,
}

impl Rights {
    pub(crate) fn patterns(&self, action: Action) -> &[Pattern] {
        match action {
            Action::Publish => &self.publish,
            Action::Subscribe => &self.subscribe,
            Action::Call => &self.call,
            Action::Register => &self.register,
        }
    }

    pub(crate) fn checked(self) -> Result<Self, TokenError> {
        if crate::word::is_word(&self.sub) { Ok(self) } else { Err(TokenError::ClientId) }
    }
}

impl Grant {
    /// Creates a grant with no rights for the client with this id, which must be 1 to 128 printable
    /// ASCII characters with no spaces.
    pub fn new(client: &str) -> Result<Self, TokenError> {
        Rights { sub: client.into(), ..Rights::default() }.checked().map(Self)
    }

    /// Confines the client to the names under the tenant's prefix.
    pub fn tenant(mut self, tenant: TenantId) -> Self {
        self.0.tenant = Some(tenant);
        self
    }

    /// Allows `action` on the names that match `pattern`.
    pub fn allow(mut self, action: Action, pattern: Pattern) -> Self {
        match action {
            Action::Publish => self.0.publish.push(pattern),
            Action::Subscribe => self.0.subscribe.push(pattern),
            Action::Call => self.0.call.push(pattern),
            Action::Register => self.0.register.push(pattern),
        }
        self
    }

    /// Allows everything in the realm, or in the tenant if there is one.
    pub fn admin(mut self) -> Self {
        self.0.admin = true;
        self
    }
}
