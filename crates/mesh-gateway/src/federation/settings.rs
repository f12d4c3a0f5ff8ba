//! The `federation` section of a policy file.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use mesh_identity::KeyPin;
use mesh_wire::Realm;
use serde::{Deserialize, Serialize};

use crate::Diagnostic;
use crate::values::{Count, Located, Size, TimeSpan};

const MAX_PARTNERS: usize = 256;

/// The `federation` section of a policy file: how the gateway describes itself, and who its
/// partners are.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    realm: Option<Located<Realm>>,
    region: Option<Word>,
    tier: Option<Word>,
    coordinates: Option<Located<[f64; 2]>>,
    bandwidth: Option<Size>,
    weight: Option<Count<1000>>,
    #[serde(default)]
    capabilities: Vec<Word>,
    hop_limit: Option<Count<9>>,
    probe_interval: Option<Located<TimeSpan>>,
    nameserver: Option<SocketAddr>,
    #[serde(default)]
    pub(crate) partners: Vec<Partner>,
}

/// How a gateway describes itself to its partners.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Profile {
    /// The gateway's region, as one word.
    pub region: Option<String>,
    /// The gateway's tier, such as `edge` or `cloud`.
    pub tier: Option<String>,
    /// The gateway's latitude and longitude, in degrees.
    pub coordinates: Option<[f64; 2]>,
    /// The gateway's bandwidth, in bytes a second.
    pub bandwidth: Option<u64>,
    /// How strongly partners should prefer this gateway as a path to other realms, from 1 to 1,000.
    pub weight: u32,
    /// The capabilities that the gateway claims. A partner may require some.
    pub capabilities: Vec<String>,
}

/// Another organisation's realm.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Partner {
    pub(crate) realm: Located<Realm>,
    roots: PathBuf,
    #[serde(default)]
    addresses: Vec<Address>,
    domain: Option<Located<String>>,
    #[serde(default)]
    pins: Vec<Pin>,
    weight: Option<Count<1000>>,
    #[serde(default)]
    require_capabilities: Vec<Word>,
    compression: Option<bool>,
}

/// A short label, such as a region or a capability.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
struct Word(String);

pub(super) fn is_word(text: &str) -> bool {
    (1..=32).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:/".contains(&byte))
}

impl TryFrom<String> for Word {
    type Error = String;
    fn try_from(text: String) -> Result<Self, String> {
        if is_word(&text) {
            Ok(Self(text))
        } else {
            Err(format!("{text:?} is not a word; use up to 32 of A-Z a-z 0-9 - _ . : /"))
        }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
struct Address(String);

fn is_host(host: &str) -> bool {
    (1..=230).contains(&host.len())
        && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

impl TryFrom<String> for Address {
    type Error = String;
    fn try_from(text: String) -> Result<Self, String> {
        let named = text.rsplit_once(':').is_some_and(|(host, port)| {
            is_host(host) && port.parse::<std::num::NonZeroU16>().is_ok()
        });
        if named || text.parse::<SocketAddr>().is_ok() {
            Ok(Self(text))
        } else {
            Err(format!("{text:?} must be host:port, as in gateway.example.org:4433"))
        }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
struct Pin(KeyPin);

impl TryFrom<String> for Pin {
    type Error = mesh_identity::Error;
    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse().map(Self)
    }
}

fn words(list: &[Word]) -> Vec<String> {
    list.iter().map(|word| word.0.clone()).collect()
}

impl Settings {
    /// Checks the section, given the `realms` that the gateway is a member of.
    pub(crate) fn check(&self, realms: &[Realm]) -> Result<(), Diagnostic> {
        let Some(first) = self.partners.first() else { return Ok(()) };
        match &self.realm {
            Some(realm) if !realms.contains(realm) => return Err(realm.diagnostic(format!("{} is not among the gateway's `realms`", realm.value))),
            None if realms.len() > 1 => return Err(first.realm.diagnostic("the gateway has several realms; say in `federation.realm` which of them partners link to")),
            _ => {}
        }
        if let Some(coordinates) = self
            .coordinates
            .as_ref()
            .filter(|coordinates| !(coordinates[0].abs() <= 90.0 && coordinates[1].abs() <= 180.0))
        {
            return Err(
                coordinates.diagnostic("`coordinates` are [latitude, longitude], in degrees")
            );
        }
        let valid = Duration::from_millis(50)..=Duration::from_secs(60);
        if let Some(interval) =
            self.probe_interval.as_ref().filter(|interval| !valid.contains(&interval.0))
        {
            return Err(interval.diagnostic("`probe_interval` must be from 50ms to 1m"));
        }
        if self.partners.len() > MAX_PARTNERS || self.capabilities.len() > 16 {
            return Err(first
                .realm
                .diagnostic("a gateway has at most 256 partners and 16 capabilities"));
        }
        match self
            .partners
            .iter()
            .filter_map(|partner| partner.domain.as_ref())
            .find(|domain| !is_host(domain))
        {
            Some(domain) => Err(domain
                .diagnostic(format!("{:?} is not a DNS name, such as example.org", domain.value))),
            None => Ok(()),
        }
    }

    /// The gateway's home realm, which is the one of its own `realms` whose certificate partners
    /// see.
    pub fn home<'a>(&'a self, realms: &'a [Realm]) -> Option<&'a Realm> {
        self.realm.as_deref().or(realms.first())
    }

    /// The partners.
    pub fn partners(&self) -> &[Partner] {
        &self.partners
    }

    /// How the gateway describes itself to its partners.
    pub fn profile(&self) -> Profile {
        Profile {
            region: self.region.clone().map(|word| word.0),
            tier: self.tier.clone().map(|word| word.0),
            coordinates: self.coordinates.as_deref().copied(),
            bandwidth: self.bandwidth.map(|size| size.0),
            weight: self.weight.map_or(100, |weight| weight.0 as u32),
            capabilities: words(&self.capabilities),
        }
    }

    /// The most federation links that a path to another realm may have. Default 8.
    pub fn hop_limit(&self) -> usize {
        self.hop_limit.map_or(8, |limit| limit.0 as usize)
    }

    /// How often each partner's gateways are asked for their announcement. Default 1 s.
    pub fn probe_interval(&self) -> Duration {
        self.probe_interval.as_ref().map_or(Duration::from_secs(1), |interval| interval.0)
    }

    /// The DNS server to ask, if not the system's.
    pub fn nameserver(&self) -> Option<SocketAddr> {
        self.nameserver
    }
}

impl Partner {
    /// The partner's realm.
    pub fn realm(&self) -> &Realm {
        &self.realm
    }

    /// The file with the partner's root certificates, relative to the policy file.
    pub fn roots(&self) -> &Path {
        &self.roots
    }

    /// The addresses at which the partner's gateways are dialled, as `host:port`.
    pub fn addresses(&self) -> impl Iterator<Item = &str> {
        self.addresses.iter().map(|address| &*address.0)
    }

    /// The DNS name of the partner's SRV and TXT records, if it has a `domain`.
    pub fn service(&self) -> Option<String> {
        self.domain.as_ref().map(|domain| format!("_mesh-federation._udp.{}", domain.value))
    }

    /// The keys that the partner's gateways may have. If there are none, any key under its roots
    /// will do.
    pub fn pins(&self) -> impl Iterator<Item = KeyPin> {
        self.pins.iter().map(|pin| pin.0)
    }

    /// How strongly the partner is preferred as a path to other realms, if the policy says. This
    /// overrides the weight that the partner announces.
    pub fn weight(&self) -> Option<u32> {
        self.weight.map(|weight| weight.0 as u32)
    }

    /// The capabilities that the partner must announce to be accepted.
    pub(crate) fn required_capabilities(&self) -> Vec<String> {
        words(&self.require_capabilities)
    }

    /// Whether to offer compression. Default: yes.
    pub fn compression(&self) -> bool {
        self.compression.unwrap_or(true)
    }
}
