//! What a certificate says of a node.

use std::collections::BTreeSet;
use std::time::SystemTime;

use mesh_wire::{NameError, NodeId, NodeName, Realm, TenantId};
use x509_parser::asn1_rs::Tag;
use x509_parser::prelude::{AttributeTypeAndValue, GeneralName, X509Certificate};

use crate::{AdmitError, date};

pub(crate) const ROLE: &str = "role";
pub(crate) const CAPABILITY: &str = "cap";
pub(crate) const SUBNET: &str = "subnet";

/// The most roles and capabilities in one certificate, together.
pub(crate) const MAX_TAGS: usize = 64;
/// X.509's bound on an OU value, which other CAs enforce too.
const MAX_UNIT: usize = 64;

/// The prefix of the realms of federation links. A certificate that names such a realm is refused.
pub(crate) const FEDERATION_PREFIX: &str = "invalid.federation.";

pub(crate) fn is_reserved(realm: &Realm) -> bool {
    realm.as_str().starts_with(FEDERATION_PREFIX)
}

const URI_FORM: &str = "it needs exactly one, spiffe://REALM/node/NAME";

/// What a realm's CA has vouched for about a node.
///
/// Realm, name and tenant come from the certificate's one URI SAN: `spiffe://REALM/node/NAME`,
/// with `/tenant/ID` after it for a tenant's node, or `macula://REALM/NAME`. The rest comes from
/// the subject's OU values `role=..`, `cap=..` and `subnet=..`; other OU values are ignored.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Claims {
    realm: Realm,
    home: Realm,
    name: NodeName,
    id: NodeId,
    tenant: Option<TenantId>,
    roles: Vec<String>,
    capabilities: Vec<String>,
    subnet: Option<String>,
    expires: SystemTime,
}

impl Claims {
    /// The realm that the node belongs to.
    pub fn realm(&self) -> &Realm {
        &self.realm
    }

    /// The realm that its certificate names. It differs from [`realm`](Self::realm) only on a
    /// [federation link](crate::Identity::federated).
    pub fn home(&self) -> &Realm {
        &self.home
    }

    /// The node's name.
    pub fn name(&self) -> &NodeName {
        &self.name
    }

    /// The node's id, which follows from realm and name.
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// The tenant that owns the node, if one does.
    pub fn tenant(&self) -> Option<&TenantId> {
        self.tenant.as_ref()
    }

    /// The node's roles, sorted and unique.
    pub fn roles(&self) -> &[String] {
        &self.roles
    }

    /// The node's capabilities, sorted and unique.
    pub fn capabilities(&self) -> &[String] {
        &self.capabilities
    }

    /// The node's subnet, such as `eu/plant-4`; `None` is the root subnet.
    pub fn subnet(&self) -> Option<&str> {
        self.subnet.as_deref()
    }

    /// The earliest expiry in the chain, root included. From that instant it is not admitted.
    pub fn expires(&self) -> SystemTime {
        self.expires
    }

    /// Whether it has the role `gateway`.
    pub fn is_gateway(&self) -> bool {
        self.roles.iter().any(|role| role == "gateway")
    }

    /// Whether the two are equal in everything but their expiry, as they are after a renewal.
    pub fn same_except_expiry(&self, other: &Self) -> bool {
        *self == Self { expires: self.expires, ..other.clone() }
    }

    pub(crate) fn expire_by(&mut self, limit: SystemTime) {
        self.expires = self.expires.min(limit);
    }

    /// The same node as it is known in another realm.
    pub(crate) fn moved(self, realm: Realm, name: NodeName) -> Self {
        Self { id: NodeId::new(&realm, &name), realm, name, ..self }
    }

    pub(crate) fn describe(&self) -> String {
        let tenant = self.tenant.as_ref().map(|id| format!(" of tenant {id}")).unwrap_or_default();
        format!("{:?}{tenant} in realm {}", self.name, self.realm)
    }

    /// Reads a certificate without checking who signed it.
    pub(crate) fn read(certificate: &X509Certificate<'_>) -> Result<Self, AdmitError> {
        let (realm, name, tenant) = match uris(certificate)[..] {
            [uri] => parse_uri(uri),
            [] => Err(format!("has no URI SAN; {URI_FORM}")),
            ref several => Err(format!("has {} URI SANs; {URI_FORM}", several.len())),
        }
        .map_err(|problem| AdmitError::Malformed { problem })?;

        let unusable = |problem: String| AdmitError::Unusable { name: name.clone(), problem };
        if is_reserved(&realm) {
            return Err(unusable(
                "names a realm that is kept for federation links; use another".into(),
            ));
        }
        let [mut roles, mut capabilities, mut subnets] = [const { BTreeSet::new() }; 3];
        for unit in certificate.subject().iter_organizational_unit() {
            // An unreadable value is an error, because skipping it could lift a node out of its
            // subnet.
            let unit = unit_text(unit).ok_or_else(|| {
                unusable("has an OU value that cannot be read; write it as a UTF8String".into())
            })?;
            let (set, key, value) = match unit.split_once('=') {
                Some((key @ ROLE, value)) => (&mut roles, key, value),
                Some((key @ CAPABILITY, value)) => (&mut capabilities, key, value),
                Some((key @ SUBNET, value)) => (&mut subnets, key, value),
                _ => continue,
            };
            check_unit(key, value).map_err(|problem| unusable(format!("has an {problem}")))?;
            set.insert(value.to_owned());
        }
        if subnets.len() > 1 {
            return Err(unusable("names several subnets; a node is in one".into()));
        }
        if roles.len() + capabilities.len() > MAX_TAGS {
            return Err(unusable(format!("has over {MAX_TAGS} roles and capabilities; use fewer")));
        }
        Ok(Self {
            id: NodeId::new(&realm, &name),
            home: realm.clone(),
            realm,
            name,
            tenant,
            roles: roles.into_iter().collect(),
            capabilities: capabilities.into_iter().collect(),
            subnet: subnets.pop_first(),
            expires: date::from_asn1(certificate.validity().not_after),
        })
    }
}

pub(crate) fn parse_certificate(der: &[u8]) -> Result<X509Certificate<'_>, AdmitError> {
    match x509_parser::parse_x509_certificate(der) {
        Ok(([], certificate)) => Ok(certificate),
        _ => Err(AdmitError::Malformed { problem: "is not valid X.509; issue a new one".into() }),
    }
}

pub(crate) fn uris<'a>(certificate: &'a X509Certificate<'_>) -> Vec<&'a str> {
    let extension = certificate.subject_alternative_name().ok().flatten();
    let names = extension.into_iter().flat_map(|extension| &extension.value.general_names);
    names
        .filter_map(|name| match name {
            GeneralName::URI(uri) => Some(*uri),
            // An invalid URI still counts as one, so that it cannot hide beside a valid URI.
            GeneralName::Invalid(Tag(6), _) => Some("\u{fffd}"),
            _ => None,
        })
        .collect()
}

fn parse_uri(uri: &str) -> Result<(Realm, NodeName, Option<TenantId>), String> {
    let (realm, name, tenant) = match uri.splitn(8, '/').collect::<Vec<_>>()[..] {
        ["spiffe:", "", realm, "node", name] | ["macula:", "", realm, name] => (realm, name, None),
        ["spiffe:", "", realm, "node", name, "tenant", tenant] => (realm, name, Some(tenant)),
        ["spiffe:", "", _, "client", ..] => {
            return Err("is a client's, not a node's; issue one with `mesh ca issue`".into());
        }
        _ => return Err(format!("has the malformed URI SAN {}; {URI_FORM}", quote(uri))),
    };
    let names = || Ok((realm.parse()?, name.parse()?, tenant.map(str::parse).transpose()?));
    names().map_err(|error: NameError| format!("has a malformed URI SAN: {error}"))
}

pub(crate) fn unit_text(unit: &AttributeTypeAndValue<'_>) -> Option<String> {
    let bytes = unit.as_slice();
    match unit.attr_value().tag() {
        Tag::BmpString => {
            let (units, []) = bytes.as_chunks() else { return None };
            let units = units.iter().copied().map(u16::from_be_bytes);
            char::decode_utf16(units).collect::<Result<_, _>>().ok()
        }
        Tag::Utf8String | Tag::PrintableString | Tag::Ia5String | Tag::TeletexString => {
            Some(String::from_utf8_lossy(bytes).into_owned())
        }
        _ => None,
    }
}

/// Checks the value of a role, a capability or a subnet.
pub(crate) fn check_unit(key: &str, value: &str) -> Result<(), String> {
    let max = MAX_UNIT - key.len() - 1;
    let word = |word: &str, marks: &str| {
        word.starts_with(|c: char| c.is_ascii_alphanumeric())
            && word.chars().all(|c| c.is_ascii_alphanumeric() || marks.contains(c))
    };
    let rule = match key {
        _ if value.len() > max => format!("use at most {max} bytes"),
        SUBNET if !value.split('/').all(|part| word(part, "-_.")) => {
            "use words of A-Z a-z 0-9 - _ . joined by /, as in eu/plant-4".into()
        }
        ROLE | CAPABILITY if !word(value, "-_.:/=+") => {
            "use a letter or a digit, then any of A-Z a-z 0-9 - _ . : / = +".into()
        }
        _ => return Ok(()),
    };
    let kind = if key == CAPABILITY { "capability" } else { key };
    Err(format!("invalid {kind} {}: {rule}", quote(value)))
}

/// Quotes, escapes and shortens `text`, so that it is safe to log.
pub(crate) fn quote(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((cut, _)) => format!("{:?}...", &text[..cut]),
        None => format!("{text:?}"),
    }
}
