//! Why something cannot cross between realms, and how a gateway tells a caller.

use mesh_wire::Topic;

use crate::{Error, Fault};

/// Why something cannot cross between realms.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum CrossingFault {
    /// The node is strictly isolated.
    Forbidden,
    /// No gateway offers anything of that realm.
    NoRoute,
    /// One did, and none that does is working now.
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
    #[doc(hidden)]
    pub fn new(fault: CrossingFault, detail: impl Into<String>) -> Self {
        Self { fault, detail: detail.into() }
    }

    /// The kind of refusal.
    pub fn fault(&self) -> CrossingFault {
        self.fault
    }
}

impl Error {
    /// What a gateway fails a call with, so that its caller gets this error.
    #[doc(hidden)]
    pub fn into_fault(self) -> Fault {
        let code = match &self {
            Self::Provider(fault) => return fault.clone(),
            Self::Crossing(error) => error.fault.code(),
            Self::Denied(_) => CrossingFault::Denied.code(),
            Self::Quota(_) => CrossingFault::RateLimited.code(),
            Self::NoProvider(_) => "no_provider",
            Self::CallTimeout(_) => "timeout",
            Self::TooLarge { .. } => return Fault::new("too_large", self),
            _ => "lost",
        };
        Fault::new(&format!("mesh.{code}"), self)
    }

    /// Undoes [`into_fault`](Self::into_fault).
    pub(crate) fn from_fault(fault: Fault, procedure: Topic) -> Self {
        use CrossingFault::*;
        let Some(code) = fault.code().strip_prefix("mesh.") else { return fault.into() };
        match [Forbidden, NoRoute, NoGateway, Denied, RateLimited]
            .into_iter()
            .find(|known| known.code() == code)
        {
            Some(known) => CrossingError::new(known, fault.message()).into(),
            None if code == "no_provider" => Self::NoProvider(procedure),
            None if code == "timeout" => Self::CallTimeout(procedure),
            None if code == "lost" => Self::ProviderLost(procedure),
            None => fault.into(),
        }
    }
}
