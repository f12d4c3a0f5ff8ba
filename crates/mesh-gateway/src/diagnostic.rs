//! Errors and warnings about a policy file.

use std::fmt;

/// An error in a policy file, or a warning about it.
///
/// ```
/// let error = mesh_gateway::PolicyFile::parse("gateway:\n  relms: [plant]").unwrap_err();
/// assert_eq!(error.line(), 2);
/// assert_eq!(error.text(), "unknown key `relms`; the nearest known key is `realms`");
/// ```
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Diagnostic {
    line: u64,
    text: String,
}

impl Diagnostic {
    pub(crate) fn new(line: u64, text: impl Into<String>) -> Self {
        Self { line: line.max(1), text: text.into() }
    }

    /// The line of the file that the diagnostic is about, counted from 1.
    pub fn line(&self) -> u64 {
        self.line
    }

    /// The cause and the remedy.
    pub fn text(&self) -> &str {
        &self.text
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.line, self.text)
    }
}

impl std::error::Error for Diagnostic {}
