//! The naming rule for roles, capabilities and client ids.

use serde::Deserialize;

/// A role, a capability or a client's id.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Word(pub(crate) String);

pub(crate) fn is_word(text: &str) -> bool {
    (1..=128).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic())
}

impl TryFrom<String> for Word {
    type Error = &'static str;
    fn try_from(text: String) -> Result<Self, Self::Error> {
        is_word(&text)
            .then_some(Self(text))
            .ok_or("it must be 1 to 128 printable ASCII characters, with no spaces")
    }
}
