//! Why something cannot cross between realms.

/// Why something cannot cross between realms.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum CrossingFault {
    /// The node is strictly isolated.
    Forbidden,
    /// No gateway offers anything of that realm.
    NoRoute,
    /// A gateway has offered that realm, but none is working now.
    NoGateway,
    /// The gateway's policy does not allow it.
    Denied,
    /// The gateway's rate limit is reached. Trying again later is safe.
    RateLimited,
}

impl CrossingFault {
    /// A stable name in snake case.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Forbidden => "cross_realm_forbidden",
            Self::NoRoute => "no_route",
            Self::NoGateway => "no_gateway",
            Self::Denied => "denied_by_policy",
            Self::RateLimited => "rate_limited",
        }
    }
}

/// A [`CrossingFault`], and what it was about.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{detail}")]
pub struct CrossingError {
    fault: CrossingFault,
    detail: String,
}

impl CrossingError {
    /// Makes an error of the kind `fault`, which displays as `detail`.
    pub fn new(fault: CrossingFault, detail: impl Into<String>) -> Self {
        Self { fault, detail: detail.into() }
    }

    /// The kind of refusal.
    pub fn fault(&self) -> CrossingFault {
        self.fault
    }
}
