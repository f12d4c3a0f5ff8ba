//! What a certificate should say.

use std::time::{Duration, SystemTime};

use mesh_wire::{NodeName, Realm, TenantId};
use rcgen::SanType;
use rustls_pki_types::ServerName;

use crate::Error;
use crate::claims::check_unit;

/// The most roles and capabilities together, and the most hosts, in one certificate.
const MAX_VALUES: usize = 24;

/// A request for one node's certificate. Its values are checked when it is issued.
#[derive(Debug, Clone)]
#[must_use]
pub struct Request {
    pub(crate) name: NodeName,
    tenant: Option<TenantId>,
    tags: Vec<(&'static str, String)>,
    subnet: Option<String>,
    hosts: Vec<String>,
    pub(crate) ttl: Duration,
    pub(crate) valid_from: Option<SystemTime>,
}

impl Request {
    /// A plain member, good for 30 days and for `localhost` and `127.0.0.1`.
    pub fn new(name: NodeName) -> Self {
        let (tenant, tags, subnet, hosts, valid_from) = Default::default();
        Self {
            name,
            tenant,
            tags,
            subnet,
            hosts,
            ttl: Duration::from_secs(30 * 86_400),
            valid_from,
        }
    }

    /// Makes it a tenant's node.
    pub fn tenant(mut self, tenant: TenantId) -> Self {
        self.tenant = Some(tenant);
        self
    }

    /// Adds a role, such as `gateway`.
    pub fn role(mut self, role: &str) -> Self {
        self.tags.push(("role", role.into()));
        self
    }

    /// Adds a capability, such as `gpu`.
    pub fn capability(mut self, capability: &str) -> Self {
        self.tags.push(("cap", capability.into()));
        self
    }

    /// Places it in a subnet, such as `eu/plant-4`.
    pub fn subnet(mut self, path: &str) -> Self {
        self.subnet = Some(path.into());
        self
    }

    /// Adds a host name or an IP address at which clients reach it, in place of the defaults.
    pub fn host(mut self, host: &str) -> Self {
        self.hosts.push(host.into());
        self
    }

    /// How long it is good for.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = ttl;
        self
    }

    /// When its life starts, if not now.
    pub fn valid_from(mut self, start: SystemTime) -> Self {
        self.valid_from = Some(start);
        self
    }

    /// The subject's OU values.
    pub(crate) fn units(&self) -> Result<Vec<String>, Error> {
        if self.tags.len().max(self.hosts.len()) > MAX_VALUES {
            let limits =
                format!("at most {MAX_VALUES} roles and capabilities, and {MAX_VALUES} hosts");
            return Err(Error::Request(format!("a certificate takes {limits}")));
        }
        let tags = self.tags.iter().map(|(kind, value)| (*kind, value));
        let unit = |(kind, value): (&str, &String)| {
            check_unit(kind, value).map(|()| format!("{kind}={value}"))
        };
        let units = tags.chain(self.subnet.iter().map(|path| ("subnet", path))).map(unit);
        units.collect::<Result<_, _>>().map_err(Error::Request)
    }

    pub(crate) fn alternative_names(&self, realm: &Realm) -> Result<Vec<SanType>, Error> {
        let tenant =
            self.tenant.as_ref().map_or(String::new(), |tenant| format!("/tenant/{tenant}"));
        let uri = format!("spiffe://{realm}/node/{}{tenant}", self.name);
        let defaults = ["localhost".to_owned(), "127.0.0.1".to_owned()];
        let hosts = if self.hosts.is_empty() { &defaults[..] } else { &self.hosts };
        let host =
            |host: &String| match ServerName::try_from(host.strip_prefix("*.").unwrap_or(host)) {
                Ok(ServerName::DnsName(_)) => {
                    Ok(SanType::DnsName(host.as_str().try_into().map_err(Error::crypto)?))
                }
                _ => host.parse().map(SanType::IpAddress).map_err(|_| {
                    Error::Request(format!(
                        "the host {host:?} must be a DNS name or an IP address, with no port"
                    ))
                }),
            };
        let uri = uri.try_into().map(SanType::URI).map_err(Error::crypto);
        [uri].into_iter().chain(hosts.iter().map(host)).collect()
    }
}
