//! Applies a route's rate limit.

use std::sync::Arc;
use std::time::Duration;

use mesh_gateway::{Name, RateLimiter};
use mesh_wire::TenantId;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::realm::JoinedRealm;

/// Gives a route's [`RateLimiter`] the time and the tenant. Clones share the limiter.
#[derive(Debug, Clone)]
pub(crate) struct RouteLimiter {
    limiter: Arc<Mutex<RateLimiter>>,
    /// The realm whose rules say which tenant a name belongs to.
    near: JoinedRealm,
    /// The instant from which the limiter counts time.
    started: Instant,
    /// These two are copied from the limiter, so that reading them takes no lock.
    unlimited: bool,
    pub(crate) limits_tenants: bool,
}

impl RouteLimiter {
    /// `earlier` is the limiter of the same direction under the last policy. Calls that are still
    /// under way there are charged to the new limits.
    pub(crate) fn new(
        mut limiter: RateLimiter,
        near: JoinedRealm,
        started: Instant,
        earlier: Option<&Self>,
    ) -> Self {
        let (unlimited, limits_tenants) = (limiter.is_unlimited(), limiter.limits_tenants());
        let limiter = match earlier {
            Some(earlier) => {
                let mut current = earlier.limiter.lock();
                limiter.inherit(&current);
                *current = limiter;
                earlier.limiter.clone()
            }
            None => Arc::new(Mutex::new(limiter)),
        };
        Self { limiter, near, started, unlimited, limits_tenants }
    }

    /// The tenant that `name` belongs to, if tenants are limited.
    fn tenant(&self, name: &Name) -> Option<TenantId> {
        self.limits_tenants.then(|| self.near.handle.rules().owner_of(name.topic())).flatten()
    }

    /// Charges one message, or says how long it must wait.
    pub(crate) fn acquire_one(&self, name: &Name, bytes: usize) -> Result<(), Duration> {
        self.acquire(name, 1, bytes)
    }

    /// Charges `messages` that have `bytes` in all, or says how long they must wait.
    pub(crate) fn acquire(
        &self,
        name: &Name,
        messages: usize,
        bytes: usize,
    ) -> Result<(), Duration> {
        if self.unlimited {
            return Ok(());
        }
        let tenant = self.tenant(name);
        self.limiter.lock().acquire(self.started.elapsed(), tenant.as_ref(), messages, bytes)
    }

    /// Charges bytes that cannot be held back. Later messages wait for them.
    pub(crate) fn charge_bytes(&self, name: &Name, bytes: usize) {
        let tenant = self.tenant(name);
        self.limiter.lock().charge_bytes(self.started.elapsed(), tenant.as_ref(), bytes);
    }
}
