//! The full name of an event.

use std::fmt;

use mesh_wire::{Realm, Topic};

/// A topic, and the realm that it belongs to.
///
/// ```
/// let name = mesh_signature::Name::new("com.acme".parse()?, "orders.new".parse()?);
/// assert_eq!(name.to_string(), "orders.new of com.acme");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name {
    realm: Realm,
    topic: Topic,
}

impl Name {
    /// Names `topic` of `realm`.
    #[inline]
    pub fn new(realm: Realm, topic: Topic) -> Self {
        Self { realm, topic }
    }

    /// The realm.
    #[inline]
    pub fn realm(&self) -> &Realm {
        &self.realm
    }

    /// The topic.
    #[inline]
    pub fn topic(&self) -> &Topic {
        &self.topic
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {}", self.topic, self.realm)
    }
}
