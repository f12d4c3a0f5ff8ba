//! Who acts, and on what kind of name.

use std::fmt;

use mesh_wire::{Realm, TenantId};
use serde::{Deserialize, Serialize};

/// The kind of thing that a name stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Resource {
    /// A topic or a channel.
    Topic,
    /// A procedure. A rule for it covers streams too.
    Rpc,
    /// A call with streamed replies.
    Stream,
    /// A queue: to publish is to send, to subscribe to receive, and to register to declare.
    Queue,
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Topic => "topic",
            Self::Rpc => "rpc",
            Self::Stream => "stream",
            Self::Queue => "queue",
        })
    }
}

/// A node or a client, as rules select it. A client has its node's roles.
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use]
pub struct Subject {
    pub(super) realm: Realm,
    pub(super) tenant: Option<TenantId>,
    pub(super) roles: Vec<String>,
    pub(super) client: Option<String>,
}

impl Subject {
    /// A node of `realm` with no tenant and no roles.
    pub fn new(realm: Realm) -> Self {
        Self { realm, tenant: None, roles: Vec::new(), client: None }
    }

    /// Sets its tenant.
    pub fn tenant(self, tenant: Option<TenantId>) -> Self {
        Self { tenant, ..self }
    }

    /// Sets its roles.
    pub fn roles(self, roles: &[String]) -> Self {
        Self { roles: roles.into(), ..self }
    }

    /// Turns the node into its client with this id.
    pub fn client(self, client: &str) -> Self {
        Self { client: Some(client.into()), ..self }
    }
}

/// A borrowed [`Subject`], together with its tenant's prefix.
#[derive(Clone, Copy)]
pub(super) struct ResolvedSubject<'a> {
    pub(super) realm: &'a str,
    pub(super) tenant: Option<&'a str>,
    pub(super) prefix: Option<&'a str>,
    pub(super) roles: &'a [String],
    pub(super) client: Option<&'a str>,
}
