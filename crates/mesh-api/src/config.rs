//! Settings.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use mesh_identity::Identity;
use mesh_wire::Realm;

use crate::Error;
use crate::trust::Sources;

/// An issuer of tokens beside the realm's own CA, such as an OpenID provider.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct IssuerConfig {
    /// The realm that its clients are in. Default: the node's first.
    pub realm: Option<Realm>,
    /// The `iss` of its tokens.
    pub issuer: String,
    /// What their `aud` must hold.
    pub audience: String,
    /// The file with its JSON Web Key Set. It is read again when it changes.
    pub jwks: PathBuf,
}

impl IssuerConfig {
    /// An issuer for the node's first realm.
    pub fn new(
        issuer: impl Into<String>,
        audience: impl Into<String>,
        jwks: impl Into<PathBuf>,
    ) -> Self {
        Self { realm: None, issuer: issuer.into(), audience: audience.into(), jwks: jwks.into() }
    }
}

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
    /// The connections served at once; more are refused. Default 10,000.
    pub max_connections: usize,
    /// The largest request body, raised if need be to hold one payload of the largest size as
    /// base64. Default 8 MiB.
    pub max_body_size: usize,
    /// The most events in one request. Default 10,000.
    pub max_batch: usize,
    /// The time for a TLS handshake, and for a request's body. A page or a large reply has four times
    /// as long to be read. Default 30 s.
    pub request_timeout: Duration,
    /// A connection with no request under way closes after this long. Default 60 s.
    pub idle_timeout: Duration,
    /// The time between heartbeats on a quiet event stream. Default 15 s.
    pub heartbeat_interval: Duration,
    /// The SSE and gRPC streams that one client may have open, and its tickets. Default 1,000.
    pub max_client_streams: usize,
    /// How long a ticket is good after it was issued, or its last stream ended. Default 60 s.
    pub ticket_ttl: Duration,
    /// The web origins whose pages may use the API, such as `https://app.example.com`, or `*`.
    /// Default: none.
    pub cors: Vec<String>,
    /// Lets anyone who can reach the port read `/metrics`, of every realm. Default `false`.
    pub open_metrics: bool,
    /// The file of API keys. It is read again when it changes, and need not exist yet.
    pub keys: Option<PathBuf>,
    /// Outside issuers whose tokens are taken.
    pub issuers: Vec<IssuerConfig>,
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
            max_client_streams: 1000,
            ticket_ttl: Duration::from_secs(60),
            cors: Vec::new(),
            open_metrics: false,
            keys: None,
            issuers: Vec::new(),
        }
    }
}

impl Config {
    /// Checks that the files of keys and issuers can be read, for a node with these identities.
    #[doc(hidden)]
    pub fn check_files(&self, identities: &[Identity]) -> Result<(), Error> {
        Sources::load(self, identities).map(drop)
    }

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
        for (name, count) in [
            ("max_connections", self.max_connections),
            ("max_batch", self.max_batch),
            ("max_client_streams", self.max_client_streams),
        ] {
            check(
                (1..=1_000_000).contains(&count),
                format!("the API's {name} must be from 1 to 1,000,000"),
            )?;
        }
        for (name, time) in [
            ("request_timeout", self.request_timeout),
            ("idle_timeout", self.idle_timeout),
            ("ticket_ttl", self.ticket_ttl),
            ("heartbeat_interval", self.heartbeat_interval),
        ] {
            let range = Duration::from_millis(1)..=Duration::from_secs(86_400);
            check(range.contains(&time), format!("the API's {name} must be from 1 ms to 1 day"))?;
        }
        for origin in self.cors.iter().filter(|origin| *origin != "*") {
            let plain = |host: &str| {
                host.bytes().all(|byte| {
                    byte.is_ascii_graphic() && !matches!(byte, b'/' | b'*' | b'A'..=b'Z')
                })
            };
            check(
                origin
                    .split_once("://")
                    .is_some_and(|(scheme, host)| plain(scheme) && plain(host) && !host.is_empty()),
                format!(
                    "{origin:?} in `cors` is not an origin; write it in lower case with no path, as in https://app.example.com, or \"*\""
                ),
            )?;
        }
        check(self.max_body_size <= 1 << 30, "the API's max_body_size must be at most 1 GiB".into())
    }
}
