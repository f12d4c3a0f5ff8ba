//! The `federation` section of a policy file.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use mesh_identity::KeyPin;
use mesh_wire::Realm;
use serde::Deserialize;

use super::Profile;
use crate::Remark;
use crate::file::values::{At, Count, Size, Span};

const MAX_PARTNERS: usize = 256;

/// What a gateway says of itself to partners, and who they are.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    realm: Option<At<Realm>>,
    region: Option<Word>,
    tier: Option<Word>,
    coordinates: Option<At<[f64; 2]>>,
    bandwidth: Option<Size>,
    weight: Option<Count<1000>>,
    #[serde(default)]
    capabilities: Vec<Word>,
    hop_limit: Option<Count<9>>,
    probe_interval: Option<At<Span>>,
    nameserver: Option<SocketAddr>,
    #[serde(default)]
    pub(crate) partners: Vec<Partner>,
}

/// Another organisation's realm.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Partner {
    pub(crate) realm: At<Realm>,
    roots: PathBuf,
    #[serde(default)]
    addresses: Vec<Address>,
    domain: Option<At<String>>,
    #[serde(default)]
    pins: Vec<Pin>,
    weight: Option<Count<1000>>,
    #[serde(default)]
    require_capabilities: Vec<Word>,
    compression: Option<bool>,
}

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
    /// `realms` are the gateway's own.
    pub(crate) fn check(&self, realms: &[Realm]) -> Result<(), Remark> {
        let Some(first) = self.partners.first() else { return Ok(()) };
        match &self.realm {
            Some(realm) if !realms.contains(realm) => return Err(realm.remark(format!("{} is not among the gateway's `realms`", realm.value))),
            None if realms.len() > 1 => return Err(first.realm.remark("the gateway has several realms; say in `federation.realm` which of them partners link to")),
            _ => {}
        }
        if let Some(place) = self
            .coordinates
            .as_ref()
            .filter(|place| !(place[0].abs() <= 90.0 && place[1].abs() <= 180.0))
        {
            return Err(place.remark("`coordinates` are [latitude, longitude], in degrees"));
        }
        let sane = Duration::from_millis(50)..=Duration::from_secs(60);
        if let Some(interval) =
            self.probe_interval.as_ref().filter(|interval| !sane.contains(&interval.0))
        {
            return Err(interval.remark("`probe_interval` must be from 50ms to 1m"));
        }
        if self.partners.len() > MAX_PARTNERS || self.capabilities.len() > 16 {
            return Err(first
                .realm
                .remark("a gateway has at most 256 partners and 16 capabilities"));
        }
        match self
            .partners
            .iter()
            .filter_map(|partner| partner.domain.as_ref())
            .find(|domain| !is_host(domain))
        {
            Some(domain) => {
                Err(domain
                    .remark(format!("{:?} is not a DNS name, such as example.org", domain.value)))
            }
            None => Ok(()),
        }
    }

    /// The realm whose certificate partners see, of the gateway's own `realms`.
    pub fn home<'a>(&'a self, realms: &'a [Realm]) -> Option<&'a Realm> {
        self.realm.as_deref().or(realms.first())
    }

    /// The partners.
    pub fn partners(&self) -> &[Partner] {
        &self.partners
    }

    /// What the gateway says of itself.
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

    /// The most federation links between a realm and this one. Default 8.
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
    /// Its realm.
    pub fn realm(&self) -> &Realm {
        &self.realm
    }

    /// The file with its roots, relative to the policy file.
    pub fn roots(&self) -> &Path {
        &self.roots
    }

    /// Where its gateways are dialled.
    pub fn addresses(&self) -> impl Iterator<Item = &str> {
        self.addresses.iter().map(|address| &*address.0)
    }

    /// The DNS name of its SRV and TXT records, if it is found that way.
    pub fn service(&self) -> Option<String> {
        self.domain.as_ref().map(|domain| format!("_mesh-federation._udp.{}", domain.value))
    }

    /// The only keys that its gateways may have, if there are any.
    pub fn pins(&self) -> impl Iterator<Item = KeyPin> {
        self.pins.iter().map(|pin| pin.0)
    }

    /// How much it is preferred as a way to other realms, if this side says. It overrides the partner's own word.
    pub fn weight(&self) -> Option<u32> {
        self.weight.map(|weight| weight.0 as u32)
    }

    /// What it must announce to be accepted.
    pub(crate) fn required_capabilities(&self) -> Vec<String> {
        words(&self.require_capabilities)
    }

    /// Whether to offer compression. Default: yes.
    pub fn compression(&self) -> bool {
        self.compression.unwrap_or(true)
    }
}
