//! What a certificate is to say.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use mesh_wire::{NodeName, Realm, TenantId};
use rcgen::SanType;
use rustls_pki_types::DnsName;

use crate::claims::{CAPABILITY, MAX_TAGS, ROLE, SUBNET, check_unit, quote};
use crate::{Error, Result, date};

/// Seconds by which certificates are backdated, for clocks that run behind the CA's.
pub(crate) const CLOCK_SKEW: u64 = 5 * 60;
const MAX_HOSTS: usize = 32;

/// A request for a node's certificate. [`Authority::issue`](crate::Authority::issue) checks it.
#[derive(Debug, Clone)]
#[must_use]
pub struct Request {
    pub(crate) name: NodeName,
    tenant: Option<TenantId>,
    roles: BTreeSet<String>,
    capabilities: BTreeSet<String>,
    subnet: Option<String>,
    hosts: BTreeSet<String>,
    ttl: Duration,
    valid_from: Option<SystemTime>,
}

impl Request {
    /// A request for a node with no roles in the root subnet. The certificate is valid for the
    /// hosts `localhost` and `127.0.0.1`, and lasts 30 days.
    pub fn new(name: NodeName) -> Self {
        Self {
            name,
            tenant: None,
            roles: BTreeSet::new(),
            capabilities: BTreeSet::new(),
            subnet: None,
            hosts: BTreeSet::new(),
            ttl: Duration::from_secs(30 * 86_400),
            valid_from: None,
        }
    }

    /// Makes it a tenant's node.
    pub fn tenant(mut self, tenant: TenantId) -> Self {
        self.tenant = Some(tenant);
        self
    }

    /// Adds a role: a letter or digit, then `A-Z a-z 0-9 - _ . : / = +`; at most 59 bytes.
    pub fn role(mut self, role: &str) -> Self {
        self.roles.insert(role.into());
        self
    }

    /// Adds a capability, spelled like a role; at most 60 bytes, and 64 with the roles.
    pub fn capability(mut self, capability: &str) -> Self {
        self.capabilities.insert(capability.into());
        self
    }

    /// Puts the node in a subnet: words joined by `/`, as in `eu/plant-4`; at most 57 bytes.
    pub fn subnet(mut self, subnet: &str) -> Self {
        self.subnet = Some(subnet.into());
        self
    }

    /// Adds a DNS name or an IP address by which clients reach the node; at most 32. The first
    /// replaces the defaults. Links between nodes do not look at hosts.
    pub fn host(mut self, host: &str) -> Self {
        self.hosts.insert(host.into());
        self
    }

    /// Sets how long the certificate lasts: at least a second, and not beyond the CA's own end.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = ttl;
        self
    }

    /// Starts the certificate, and its ttl, at exactly `start`. Without this the ttl starts at
    /// issue, and the certificate five minutes earlier.
    pub fn valid_from(mut self, start: SystemTime) -> Self {
        self.valid_from = Some(start);
        self
    }

    /// The certificate's start and end, in seconds since 1970.
    pub(crate) fn validity(&self, now: u64, ca_expires: SystemTime) -> Result<(u64, u64)> {
        let start = self.valid_from.map(date::seconds);
        let end = start.unwrap_or(now).saturating_add(self.ttl.as_secs());
        if self.ttl.as_secs() == 0 {
            return Err(Error::Request("the ttl is under a second; give a longer one".into()));
        }
        if end > date::seconds(ca_expires) {
            return Err(Error::Request(format!(
                "the certificate would outlive its CA, which ends at {}; give a shorter ttl or \
                 make a new CA",
                date::show(&ca_expires)
            )));
        }
        Ok((start.unwrap_or(now.saturating_sub(CLOCK_SKEW)), end))
    }

    /// The subject's OU values.
    pub(crate) fn units(&self) -> Result<Vec<String>> {
        if self.roles.len() + self.capabilities.len() > MAX_TAGS {
            return Err(Error::Request(format!(
                "a certificate holds at most {MAX_TAGS} roles and capabilities; give fewer"
            )));
        }
        (self.roles.iter().map(|role| (ROLE, role)))
            .chain(self.capabilities.iter().map(|capability| (CAPABILITY, capability)))
            .chain(self.subnet.iter().map(|subnet| (SUBNET, subnet)))
            .map(|(key, value)| check_unit(key, value).map(|()| format!("{key}={value}")))
            .collect::<Result<_, _>>()
            .map_err(Error::Request)
    }

    pub(crate) fn uri(&self, realm: &Realm, kind: &str) -> Result<SanType> {
        let tenant = self.tenant.as_ref().map(|id| format!("/tenant/{id}")).unwrap_or_default();
        let uri = format!("spiffe://{realm}/{kind}/{}{tenant}", self.name);
        uri.try_into().map(SanType::URI).map_err(Error::crypto)
    }

    pub(crate) fn alternative_names(&self, realm: &Realm) -> Result<Vec<SanType>> {
        if self.hosts.len() > MAX_HOSTS {
            return Err(Error::Request(format!(
                "a certificate holds at most {MAX_HOSTS} hosts; give fewer, or a wildcard"
            )));
        }
        let uri = self.uri(realm, "node");
        let defaults = ["localhost", "127.0.0.1"].into_iter().filter(|_| self.hosts.is_empty());
        let hosts = self.hosts.iter().map(String::as_str).chain(defaults);
        [uri].into_iter().chain(hosts.map(host_name)).collect()
    }
}

fn host_name(host: &str) -> Result<SanType> {
    let bare = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host);
    if let Ok(address) = bare.parse::<IpAddr>() {
        return Ok(SanType::IpAddress(address));
    }
    // A certificate spells a name without the root's dot.
    let name = host.strip_suffix('.').unwrap_or(host);
    if name.ends_with('.') || DnsName::try_from(name.strip_prefix("*.").unwrap_or(name)).is_err() {
        return Err(Error::Request(format!(
            "invalid host {}: give a DNS name in ASCII or an IP address, with no scheme or port",
            quote(host)
        )));
    }
    name.to_ascii_lowercase().try_into().map(SanType::DnsName).map_err(Error::crypto)
}
