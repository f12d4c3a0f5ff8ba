//! Settings.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use crate::Error;

/// The settings of a [`Server`](crate::Server).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The TCP address. Default `127.0.0.1:8443`.
    pub listen: SocketAddr,
    /// Whether to serve TLS, with the first realm's certificate. Default `true`.
    pub tls: bool,
    /// Says that a proxy in front does TLS, which permits `tls: false` beyond loopback.
    pub behind_proxy: bool,
    /// The connections served at once; more wait to be accepted. Default 10,000.
    pub max_connections: usize,
    /// The largest request body, raised if need be to hold one payload of the largest size as
    /// base64. Default 8 MiB.
    pub max_body_size: usize,
    /// The most events in one request. Default 10,000.
    pub max_batch: usize,
    /// The time for a TLS handshake, and for a request's body. Default 30 s.
    pub request_timeout: Duration,
    /// A connection with no request under way closes after this long. Default 60 s.
    pub idle_timeout: Duration,
    /// The time between heartbeats on a quiet event stream. Default 15 s.
    pub heartbeat_interval: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 8443).into(),
            tls: true,
            behind_proxy: false,
            max_connections: 10_000,
            max_body_size: 8 << 20,
            max_batch: 10_000,
            request_timeout: Duration::from_secs(30),
            idle_timeout: Duration::from_secs(60),
            heartbeat_interval: Duration::from_secs(15),
        }
    }
}

impl Config {
    /// Checks that the settings are safe and in range.
    pub fn validate(&self) -> Result<(), Error> {
        let check = |ok: bool, rule: String| ok.then_some(()).ok_or(Error::Config(rule));
        check(
            self.tls || self.behind_proxy || self.listen.ip().is_loopback(),
            format!(
                "`tls: false` on {} would send tokens in the clear; turn TLS on, or set \
                 `behind_proxy: true` if a proxy in front does TLS",
                self.listen
            ),
        )?;
        for (name, count) in
            [("max_connections", self.max_connections), ("max_batch", self.max_batch)]
        {
            check(
                (1..=1_000_000).contains(&count),
                format!("the API's {name} must be from 1 to 1,000,000"),
            )?;
        }
        for (name, time) in [
            ("request_timeout", self.request_timeout),
            ("idle_timeout", self.idle_timeout),
            ("heartbeat_interval", self.heartbeat_interval),
        ] {
            let range = Duration::from_millis(1)..=Duration::from_secs(86_400);
            check(range.contains(&time), format!("the API's {name} must be from 1 ms to 1 day"))?;
        }
        check(self.max_body_size <= 1 << 30, "the API's max_body_size must be at most 1 GiB".into())
    }
}
