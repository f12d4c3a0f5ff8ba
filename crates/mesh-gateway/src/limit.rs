//! Rate limits for a route, and for each tenant on it.

use std::time::Duration;

use mesh_rt::{HashMap, Rate, TokenBucket};
use mesh_wire::TenantId;

use crate::settings::RateLimit;

/// The most tenants with buckets of their own. Further tenants share one pair of buckets.
const MAX_TENANTS: usize = 65_536;
/// How often a full table is searched for tenants that have been idle.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// The rate of messages and the rate of bytes, where they are limited.
type Rates = [Option<Rate>; 2];

fn rates(limit: &RateLimit) -> Rates {
    let rate = |per_second: Option<u64>, burst: Option<u64>| {
        per_second.map(|rate| Rate::per_second(rate).with_burst(burst.unwrap_or(rate)))
    };
    [
        rate(limit.max_msg_per_sec.map(|it| it.0), limit.burst_size.map(|it| it.0)),
        rate(limit.max_bytes_per_sec.map(|it| it.0), limit.burst_bytes.map(|it| it.0)),
    ]
}

/// One bucket for messages and one for bytes.
#[derive(Debug, Clone, Copy, Default)]
struct Buckets([TokenBucket; 2]);

impl Buckets {
    fn wait(&self, amounts: [u64; 2], rates: &Rates, now: Duration) -> Duration {
        let wait = |at: usize| {
            rates[at].map_or(Duration::ZERO, |rate| self.0[at].wait(amounts[at], rate, now))
        };
        wait(0).max(wait(1))
    }

    fn charge(&mut self, amounts: [u64; 2], rates: &Rates, now: Duration) {
        for ((bucket, amount), rate) in self.0.iter_mut().zip(amounts).zip(rates) {
            if let Some(rate) = *rate {
                bucket.charge(amount, rate, now);
            }
        }
    }

    fn are_full(&self, rates: &Rates, now: Duration) -> bool {
        (self.0.iter().zip(rates))
            .all(|(bucket, rate)| rate.is_none_or(|it| bucket.is_full(it, now)))
    }
}

/// Applies a route's `rate_limit`: says whether a message may cross now, or how long it must wait.
///
/// Each `now` is the time since one fixed instant of the caller's choice. A message that is larger
/// than the burst passes when the whole burst is available, and later messages wait for the excess.
///
/// ```
/// use std::time::Duration;
/// use mesh_gateway::{PolicyFile, PseudonymKey};
///
/// let file = PolicyFile::parse(
///     "gateway:
///        realms: [plant, cloud]
///        policies: [{ from_realm: plant, to_realm: cloud, rate_limit: { max_msg_per_sec: 10 } }]",
/// )?;
/// let mut limiter = file.routes(&PseudonymKey::from_bytes([7; 32]))[0].rate_limiter();
/// assert_eq!(limiter.acquire(Duration::ZERO, None, 10, 500), Ok(()));
/// assert_eq!(limiter.acquire(Duration::ZERO, None, 1, 50), Err(Duration::from_millis(100)));
/// # Ok::<(), mesh_gateway::Diagnostic>(())
/// ```
#[derive(Debug)]
pub struct RateLimiter {
    limit: RateLimit,
    route_rates: Rates,
    tenant_rates: Option<Rates>,
    route: Buckets,
    tenants: HashMap<TenantId, Buckets>,
    /// The buckets of the tenants that find no room in `tenants`.
    overflow: Buckets,
    last_sweep: Duration,
}

impl RateLimiter {
    pub(crate) fn new(limit: RateLimit) -> Self {
        Self {
            route_rates: rates(&limit),
            tenant_rates: limit.per_tenant.as_deref().map(rates),
            limit,
            route: Buckets::default(),
            tenants: HashMap::default(),
            overflow: Buckets::default(),
            last_sweep: Duration::ZERO,
        }
    }

    /// Whether the limiter lets everything through.
    pub fn is_unlimited(&self) -> bool {
        self.limit == RateLimit::default()
    }

    /// Whether tenants have limits of their own, so that the caller must pass the tenant.
    pub fn limits_tenants(&self) -> bool {
        self.limit.per_tenant.is_some()
    }

    /// Takes over what `earlier` has used up, if both have the same limits. Reloading a policy then
    /// grants no new burst.
    pub fn inherit(&mut self, earlier: &Self) {
        if self.limit == earlier.limit {
            (self.route, self.tenants, self.overflow) =
                (earlier.route, earlier.tenants.clone(), earlier.overflow);
        }
    }

    /// Charges `messages` that cross together and have `bytes` in all. If they may not cross yet,
    /// it charges nothing, and returns how long to wait.
    pub fn acquire(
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
        let mut wait = self.route.wait(amounts, &self.route_rates, now);
        if let (Some(tenant), Some(rates)) = (tenant, &self.tenant_rates) {
            if self.tenants.len() >= MAX_TENANTS && now >= self.last_sweep + SWEEP_INTERVAL {
                self.tenants.retain(|_, buckets| !buckets.are_full(rates, now));
                self.last_sweep = now;
            }
            let has_room = self.tenants.len() < MAX_TENANTS || self.tenants.contains_key(tenant);
            let buckets = if has_room {
                self.tenants.entry(tenant.clone()).or_default()
            } else {
                &mut self.overflow
            };
            wait = wait.max(buckets.wait(amounts, rates, now));
            if wait.is_zero() || forced {
                buckets.charge(amounts, rates, now);
            }
        }
        if !wait.is_zero() && !forced {
            return Err(wait.min(Duration::from_nanos(u64::MAX)));
        }
        self.route.charge(amounts, &self.route_rates, now);
        Ok(())
    }
}
