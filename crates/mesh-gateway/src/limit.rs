//! Rate limits for a route, and for each tenant on it.

use std::time::Duration;

use foldhash::HashMap;
use mesh_wire::TenantId;

use crate::file::keys::RateLimit;

/// Tenants beyond this many that are all within their burst share one allowance.
const MAX_TENANTS: usize = 65_536;
/// Time is counted in picoseconds, so that one byte at a high rate still costs something.
const SECOND: u128 = 1_000_000_000_000;

/// The times at which the allowances of messages and of bytes are whole again.
#[derive(Debug, Clone, Copy, Default)]
struct Debt([u128; 2]);

impl Debt {
    /// The debt after one more message, and how long that message must wait.
    fn after(mut self, limit: &RateLimit, now: u128, [messages, bytes]: [u64; 2]) -> (Self, u128) {
        let messages = (
            limit.max_msg_per_sec.map(|rate| rate.0),
            limit.burst_size.map(|burst| burst.0),
            messages,
        );
        let bytes = (
            limit.max_bytes_per_sec.map(|rate| rate.0),
            limit.burst_bytes.map(|burst| burst.0),
            bytes,
        );
        let mut wait = 0;
        for (whole_at, (rate, burst, amount)) in self.0.iter_mut().zip([messages, bytes]) {
            let Some(rate) = rate else { continue };
            let time_for = |amount: u64| u128::from(amount) * SECOND / u128::from(rate);
            let (cost, owed) = (time_for(amount), whole_at.saturating_sub(now));
            // A message larger than the burst passes when the allowance is whole, and is paid off later.
            wait =
                wait.max(owed.saturating_sub(time_for(burst.unwrap_or(rate)).saturating_sub(cost)));
            *whole_at = now + owed + cost;
        }
        (self, wait)
    }
}

/// Says whether a message may cross now, and otherwise how long it must wait.
#[derive(Debug)]
pub struct Limiter {
    limit: RateLimit,
    route: Debt,
    tenants: HashMap<TenantId, Debt>,
    overflow: Debt,
    swept: u128,
}

impl Limiter {
    pub(crate) fn new(limit: RateLimit) -> Self {
        Self {
            limit,
            route: Debt::default(),
            tenants: HashMap::default(),
            overflow: Debt::default(),
            swept: 0,
        }
    }

    /// Whether it lets everything through.
    pub fn is_unlimited(&self) -> bool {
        self.limit == RateLimit::default()
    }

    /// Whether it needs to be told the tenant.
    pub fn limits_tenants(&self) -> bool {
        self.limit.per_tenant.is_some()
    }

    /// Takes the place of `earlier`. If the rates are the same, what was used up stays so.
    pub fn succeed(&mut self, earlier: &Self) {
        if self.limit == earlier.limit {
            (self.route, self.tenants, self.overflow) =
                (earlier.route, earlier.tenants.clone(), earlier.overflow);
        }
    }

    /// Charges one message of `bytes`, or charges nothing and says how long to wait. `now` is the
    /// time since any fixed instant.
    pub fn acquire(
        &mut self,
        now: Duration,
        tenant: Option<&TenantId>,
        bytes: usize,
    ) -> Result<(), Duration> {
        self.acquire_many(now, tenant, 1, bytes)
    }

    /// The same for several `messages` that cross together, and have `bytes` in all.
    pub fn acquire_many(
        &mut self,
        now: Duration,
        tenant: Option<&TenantId>,
        messages: usize,
        bytes: usize,
    ) -> Result<(), Duration> {
        self.charge(now, tenant, [messages as u64, bytes as u64], false)
    }

    /// Charges bytes that cannot be held back, such as a reply's. Later messages wait for them.
    pub fn charge_bytes(&mut self, now: Duration, tenant: Option<&TenantId>, bytes: usize) {
        // A forced charge is never refused.
        let _ = self.charge(now, tenant, [0, bytes as u64], true);
    }

    fn charge(
        &mut self,
        now: Duration,
        tenant: Option<&TenantId>,
        amounts: [u64; 2],
        forced: bool,
    ) -> Result<(), Duration> {
        let now = now.as_nanos() * 1000;
        let (route, mut wait) = self.route.after(&self.limit, now, amounts);
        if let (Some(tenant), Some(limit)) = (tenant, &self.limit.per_tenant) {
            if self.tenants.len() >= MAX_TENANTS && now >= self.swept + SECOND {
                self.tenants.retain(|_, debt| debt.0.iter().any(|whole_at| *whole_at > now));
                self.swept = now;
            }
            let has_room = self.tenants.len() < MAX_TENANTS || self.tenants.contains_key(tenant);
            let debt = if has_room {
                self.tenants.entry(tenant.clone()).or_default()
            } else {
                &mut self.overflow
            };
            let (after, own_wait) = debt.after(limit, now, amounts);
            wait = wait.max(own_wait);
            if wait == 0 || forced {
                *debt = after;
            }
        }
        if wait > 0 && !forced {
            return Err(Duration::from_nanos(wait.div_ceil(1000).try_into().unwrap_or(u64::MAX)));
        }
        self.route = route;
        Ok(())
    }
}
