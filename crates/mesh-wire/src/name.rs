//! Validated names.

use std::fmt;

/// A name that breaks the rules for its kind.
///
/// The offending text is shown quoted, escaped and shortened, so the message is safe to log.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("invalid {kind} {shown}: {reason}")]
pub struct NameError {
    kind: &'static str,
    shown: String,
    reason: String,
}

impl NameError {
    pub(crate) fn new(kind: &'static str, text: &str, reason: impl fmt::Display) -> Self {
        let shown = match text.char_indices().nth(64) {
            Some((cut, _)) => format!("{:?}...", &text[..cut]),
            None => format!("{text:?}"),
        };
        Self { kind, shown, reason: reason.to_string() }
    }
}

/// Defines a cheaply cloned string that `$check` has accepted.
macro_rules! name_type {
    ($(#[$doc:meta])* $name:ident, $kind:literal, $max:literal, $check:expr) => {
        $(#[$doc])*
        #[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(std::sync::Arc<str>);

        impl $name {
            /// The greatest length, in bytes.
            pub const MAX_LEN: usize = $max;

            #[doc = concat!("Checks that `text` is a valid ", $kind, ".")]
            pub fn new(text: &str) -> Result<Self, $crate::NameError> {
                $crate::name::check_length(text, $max)
                    .and_then(|()| $check(text))
                    .map(|()| Self(text.into()))
                    .map_err(|reason| $crate::NameError::new($kind, text, reason))
            }

            /// The text.
            #[inline]
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::NameError;
            fn from_str(text: &str) -> Result<Self, Self::Err> {
                Self::new(text)
            }
        }

        impl AsRef<str> for $name {
            #[inline]
            fn as_ref(&self) -> &str {
                &self.0
            }
        }

        impl std::borrow::Borrow<str> for $name {
            #[inline]
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl PartialEq<str> for $name {
            fn eq(&self, other: &str) -> bool {
                *self.0 == *other
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(&self.0)
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Debug::fmt(&self.0, f)
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                to.serialize_str(&self.0)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                let text = <String as serde::Deserialize>::deserialize(from)?;
                Self::new(&text).map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use name_type;

name_type! {
    /// A trust domain, named in reverse-DNS form: `com.acme.plant`.
    ///
    /// It consists of dot-separated labels of `a-z 0-9 - _`. A shared prefix implies no trust between
    /// realms.
    Realm, "realm", 253, check_realm
}

name_type! {
    /// A node's name, unique in its realm: `A-Z a-z 0-9 - _ .`, starting with a letter or digit.
    NodeName, "node name", 128, |text| check_word(text, "-_.")
}

name_type! {
    /// A tenant's id: `A-Z a-z 0-9 - _`, starting with a letter or digit.
    TenantId, "tenant id", 128, |text| check_word(text, "-_")
}

name_type! {
    /// What an event is about, relative to its realm: `home.kitchen.temperature`.
    ///
    /// Case-sensitive, dot-separated segments. A segment is not empty, is not `>` or `#` (the
    /// wildcards of other systems), and holds no `*`, `{`, `}`, white space, control character or
    /// invisible formatting character.
    Topic, "topic", 255, check_topic
}

impl Topic {
    /// The segments, first to last.
    pub fn segments(&self) -> std::str::Split<'_, char> {
        self.0.split('.')
    }
}

pub(crate) fn check_length(text: &str, max: usize) -> Result<(), String> {
    match text.len() {
        0 => Err("it is empty".into()),
        len if len > max => Err(format!("it is {len} bytes long, and the limit is {max}")),
        _ => Ok(()),
    }
}

const EMPTY_SEGMENT: &str = "it has a dot at its start or end, or two dots in a row";

fn check_realm(text: &str) -> Result<(), String> {
    if text.split('.').any(str::is_empty) {
        return Err(EMPTY_SEGMENT.into());
    }
    match text.chars().find(|c| !matches!(c, 'a'..='z' | '0'..='9' | '-' | '_' | '.')) {
        Some(c) => {
            Err(format!("{c:?} is not allowed; use a-z, 0-9, - and _, as in com.acme.plant"))
        }
        None => Ok(()),
    }
}

fn check_word(text: &str, marks: &str) -> Result<(), String> {
    if let Some(c) = text.chars().find(|&c| !c.is_ascii_alphanumeric() && !marks.contains(c)) {
        return Err(format!("{c:?} is not allowed; use A-Z, a-z, 0-9 and any of {marks:?}"));
    }
    if !text.starts_with(|c: char| c.is_ascii_alphanumeric()) {
        return Err("it must start with a letter or a digit".into());
    }
    Ok(())
}

fn check_topic(text: &str) -> Result<(), String> {
    if text.contains('*') {
        return Err("wildcards belong in a subscription's pattern, not in a topic".into());
    }
    text.split('.').try_for_each(check_segment)
}

/// Checks one literal segment of a topic or a pattern.
pub(crate) fn check_segment(segment: &str) -> Result<(), String> {
    match segment {
        "" => return Err(EMPTY_SEGMENT.into()),
        ">" | "#" => {
            return Err(format!("{segment:?} is reserved; the wildcard for any tail is \"**\""));
        }
        _ => {}
    }
    let forbidden =
        |c: char| matches!(c, '{' | '}') || c.is_whitespace() || c.is_control() || is_invisible(c);
    // A fast path for plain ASCII, since every topic that is read from a log is checked here.
    if segment.bytes().all(|byte| byte.is_ascii_graphic() && !matches!(byte, b'{' | b'}')) {
        return Ok(());
    }
    match segment.chars().find(|&c| forbidden(c)) {
        Some(c) => Err(format!("{c:?} is not allowed")),
        None => Ok(()),
    }
}

/// Characters that hide or reorder text, so that two different topics would look the same:
/// Unicode's default-ignorable code points, and the interlinear annotation marks.
fn is_invisible(c: char) -> bool {
    matches!(
        c,
        '\u{ad}' | '\u{34f}' | '\u{61c}' | '\u{115f}'..='\u{1160}' | '\u{17b4}'..='\u{17b5}'
            | '\u{180b}'..='\u{180f}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}'
            | '\u{2060}'..='\u{206f}' | '\u{3164}' | '\u{fe00}'..='\u{fe0f}' | '\u{feff}'
            | '\u{ffa0}' | '\u{fff0}'..='\u{fffb}' | '\u{1bca0}'..='\u{1bca3}'
            | '\u{1d173}'..='\u{1d17a}' | '\u{e0000}'..='\u{e0fff}'
    )
}
