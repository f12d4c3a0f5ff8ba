//! The server's settings.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use mesh_identity::Identity;
use mesh_ingress::{Limits, TrustError, TrustStore};
use mesh_wire::Realm;

use crate::error::Error;

/// An issuer of tokens other than the realm's own CA, such as an OpenID provider.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct IssuerConfig {
    /// The realm that its clients are in. Default: the node's first.
    pub realm: Option<Realm>,
    /// The `iss` of its tokens.
    pub issuer: String,
    /// The value that the `aud` of its tokens must contain.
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
    /// The most connections that are served at once; more are refused. Default 10,000.
    pub max_connections: usize,
    /// The largest request body, raised if need be to hold one payload of the largest size as
    /// base64. Default 8 MiB.
    pub max_body_size: usize,
    /// The most events in one request. Default 10,000.
    pub max_batch: usize,
    /// The time allowed for a TLS handshake, and for a request's body to arrive. A client has four
    /// times as long to read a page of stored events or a large reply. Default 30 s.
    pub request_timeout: Duration,
    /// A connection with no request under way closes after this long. Default 60 s.
    pub idle_timeout: Duration,
    /// The time between heartbeats on a quiet event stream. Default 15 s.
    pub heartbeat_interval: Duration,
    /// The most SSE and gRPC streams that one client may have open, and the most tickets that it
    /// may hold. Default 1,000.
    pub max_client_streams: usize,
    /// How long a ticket stays valid after it was issued, or after its last stream ended. Default
    /// 60 s.
    pub ticket_ttl: Duration,
    /// The web origins whose pages may use the API, such as `https://app.example.com`, or `*`.
    /// Default: none.
    pub cors: Vec<String>,
    /// Lets anyone who can reach the port read `/metrics`, for all of the node's realms. Default
    /// `false`.
    pub open_metrics: bool,
    /// The file of API keys. It is read again when it changes, and need not exist yet.
    pub keys: Option<PathBuf>,
    /// The outside issuers whose tokens are accepted.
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
    /// Checks, without starting a server, that the files of [`keys`](Self::keys) and
    /// [`issuers`](Self::issuers) are valid for a node with these identities.
    pub fn check_files(&self, identities: &[Identity]) -> Result<(), Error> {
        self.trust_store(identities).map(drop)
    }

    /// Reads the files of keys and issuers.
    pub(crate) fn trust_store(&self, identities: &[Identity]) -> Result<TrustStore, Error> {
        let invalid = |error: TrustError| Error::Config(error.to_string());
        let mut store = TrustStore::new(identities);
        if let Some(path) = &self.keys {
            store = store.with_api_keys(path).map_err(invalid)?;
        }
        for IssuerConfig { realm: named, issuer, audience, jwks } in &self.issuers {
            let mut realms = identities.iter().map(|identity| identity.claims().realm());
            let realm = realms.find(|realm| named.as_ref().is_none_or(|named| named == *realm));
            let realm = realm.ok_or_else(|| {
                Error::Config(format!("the `realm` of issuer {issuer:?} is not one of this node's"))
            })?;
            store = store.with_issuer(realm.clone(), issuer, audience, jwks).map_err(invalid)?;
        }
        Ok(store)
    }

    pub(crate) fn limits(&self) -> Limits {
        let mut limits = Limits::default();
        limits.max_request_size = self.max_body_size;
        limits.max_batch = self.max_batch;
        limits.request_timeout = self.request_timeout;
        limits.max_client_streams = self.max_client_streams;
        limits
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
