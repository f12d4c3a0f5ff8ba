//! What a certificate says of its node.

use std::time::{Duration, SystemTime};

use mesh_wire::{NameError, NodeId, NodeName, Realm, TenantId};
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use crate::AdmitError;

/// What a realm's CA has signed about one node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Claims {
    realm: Realm,
    name: NodeName,
    id: NodeId,
    tenant: Option<TenantId>,
    roles: Vec<String>,
    capabilities: Vec<String>,
    subnet: Option<String>,
    pub(crate) expires: SystemTime,
}

impl Claims {
    /// The realm.
    pub fn realm(&self) -> &Realm {
        &self.realm
    }

    /// The node's name.
    pub fn name(&self) -> &NodeName {
        &self.name
    }

    /// The node's id.
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// The tenant that the node belongs to, if any.
    pub fn tenant(&self) -> Option<&TenantId> {
        self.tenant.as_ref()
    }

    /// Its roles, sorted.
    pub fn roles(&self) -> &[String] {
        &self.roles
    }

    /// Its capabilities, sorted.
    pub fn capabilities(&self) -> &[String] {
        &self.capabilities
    }

    /// Its subnet, as in `eu/plant-4`. `None` is the root subnet.
    pub fn subnet(&self) -> Option<&str> {
        self.subnet.as_deref()
    }

    /// When the first certificate below the root of its chain expires.
    pub fn expires(&self) -> SystemTime {
        self.expires
    }

    /// Reads a certificate. Nothing says yet that it is to be believed.
    pub(crate) fn parse(der: &[u8]) -> Result<Self, AdmitError> {
        let malformed = |problem: &str| AdmitError::Malformed(problem.into());
        let certificate = parse(der)?;
        let names =
            certificate.subject_alternative_name().map_err(|_| malformed("its SAN is damaged"))?;
        let names = names.iter().flat_map(|extension| &extension.value.general_names);
        let mut uris = names
            .filter_map(|name| if let GeneralName::URI(uri) = name { Some(*uri) } else { None });
        let (Some(uri), None) = (uris.next(), uris.next()) else {
            return Err(malformed("it needs exactly one URI SAN, spiffe://REALM/node/NAME"));
        };
        let (realm, name, tenant) = parse_uri(uri).map_err(AdmitError::Malformed)?;

        let (mut roles, mut capabilities, mut subnet) = (Vec::new(), Vec::new(), None);
        for unit in certificate.subject().iter_organizational_unit() {
            // Other CAs put their own words here too.
            let Some((kind, value)) = unit.as_str().ok().and_then(|unit| unit.split_once('='))
            else {
                continue;
            };
            match kind {
                "role" => roles.push(value.to_owned()),
                "cap" => capabilities.push(value.to_owned()),
                "subnet" if subnet.is_some() => return Err(malformed("it names two subnets")),
                "subnet" => subnet = Some(value.to_owned()),
                _ => continue,
            }
            check_unit(kind, value).map_err(AdmitError::Malformed)?;
        }
        for list in [&mut roles, &mut capabilities] {
            list.sort();
            list.dedup();
        }
        let (id, expires) = (NodeId::new(&realm, &name), expiry(&certificate));
        Ok(Self { realm, name, id, tenant, roles, capabilities, subnet, expires })
    }
}

pub(crate) fn parse(der: &[u8]) -> Result<X509Certificate<'_>, AdmitError> {
    let parsed = X509Certificate::from_der(der).map(|(_, certificate)| certificate);
    parsed.map_err(|_| AdmitError::Malformed("it cannot be read as X.509".into()))
}

pub(crate) fn expiry(certificate: &X509Certificate<'_>) -> SystemTime {
    let seconds = certificate.validity().not_after.timestamp().max(0);
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds as u64)
}

fn parse_uri(uri: &str) -> Result<(Realm, NodeName, Option<TenantId>), String> {
    let (realm, name, tenant) = match uri.splitn(8, '/').collect::<Vec<_>>()[..] {
        ["spiffe:", "", realm, "node", name] | ["macula:", "", realm, name] => (realm, name, None),
        ["spiffe:", "", realm, "node", name, "tenant", tenant] => (realm, name, Some(tenant)),
        _ => {
            return Err(
                "its URI SAN must be spiffe://REALM/node/NAME, with /tenant/ID for a tenant's node"
                    .into(),
            );
        }
    };
    let names =
        || Ok::<_, NameError>((realm.parse()?, name.parse()?, tenant.map(str::parse).transpose()?));
    names().map_err(|error| error.to_string())
}

/// Checks the value of a `role`, `cap` or `subnet` unit.
pub(crate) fn check_unit(kind: &str, value: &str) -> Result<(), String> {
    let word = |word: &str| {
        !word.is_empty()
            && word.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.' | ':'))
    };
    let (valid, shape) = match kind {
        "subnet" => (value.split('/').all(word), "a path such as eu/plant-4, in words"),
        _ => (word(value), "one word"),
    };
    // X.509 allows 64 characters in a unit.
    let limit = 63 - kind.len();
    if valid && value.len() <= limit {
        return Ok(());
    }
    let shown: String = value.chars().take(64).collect();
    Err(format!(
        "the {kind} {shown:?} must be {shape} of A-Z a-z 0-9 - _ . : with at most {limit} characters"
    ))
}
