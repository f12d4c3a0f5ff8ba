/// Why the control plane refused a setting or an advert.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There is no room for one more of something.
    #[error("the limit of {limit} {what} is reached")]
    #[non_exhaustive]
    TooMany {
        /// What is limited.
        what: &'static str,
        /// The limit.
        limit: usize,
    },
    /// A setting is invalid.
    #[error("{0}")]
    Config(String),
}

impl Error {
    pub(crate) fn config(error: impl ToString) -> Self {
        Self::Config(error.to_string())
    }
}
