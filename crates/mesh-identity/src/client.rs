//! The certificates of clients, which carry their rights as tokens do.

use std::time::{Duration, SystemTime};

use mesh_wire::{NameError, NodeName, Pattern, Realm, TenantId};
use x509_parser::prelude::X509Certificate;

use crate::claims::{MAX_TAGS, quote, unit_text, uris};
use crate::{AdmitError, Error, Request, Result, date};

const ADMIN: &str = "admin";
/// The keys of OU values, in the order of [`Grants::patterns`].
const ACTIONS: [&str; 4] = ["publish", "subscribe", "call", "register"];

#[derive(Debug, Clone, Default, PartialEq, Eq)]
struct Grants {
    admin: bool,
    patterns: [Vec<Pattern>; 4],
}

/// What a realm's CA has vouched for about a client.
///
/// The certificate's one URI SAN is `spiffe://REALM/client/ID`, with `/tenant/ID` after it for a
/// tenant's client. Its rights are the OU values `admin`, `publish=PATTERN`, `subscribe=PATTERN`,
/// `call=PATTERN` and `register=PATTERN`, at most 64; other OU values are ignored.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ClientClaims {
    realm: Realm,
    pub(crate) id: NodeName,
    tenant: Option<TenantId>,
    grants: Grants,
    pub(crate) expires: SystemTime,
}

impl ClientClaims {
    /// The realm that the client is in.
    pub fn realm(&self) -> &Realm {
        &self.realm
    }

    /// The client's id.
    pub fn id(&self) -> &str {
        self.id.as_str()
    }

    /// The tenant that it is confined to, if any.
    pub fn tenant(&self) -> Option<&TenantId> {
        self.tenant.as_ref()
    }

    /// Whether it may do everything in its realm, or in its tenant.
    pub fn is_admin(&self) -> bool {
        self.grants.admin
    }

    /// The topics that it may publish to.
    pub fn publish(&self) -> &[Pattern] {
        &self.grants.patterns[0]
    }

    /// The topics that it may read.
    pub fn subscribe(&self) -> &[Pattern] {
        &self.grants.patterns[1]
    }

    /// The procedures that it may call.
    pub fn call(&self) -> &[Pattern] {
        &self.grants.patterns[2]
    }

    /// The procedures that it may serve.
    pub fn register(&self) -> &[Pattern] {
        &self.grants.patterns[3]
    }

    /// The earliest expiry in the chain, root included. From that instant it is not admitted.
    pub fn expires(&self) -> SystemTime {
        self.expires
    }

    /// Reads a certificate without checking who signed it.
    pub(crate) fn read(certificate: &X509Certificate<'_>) -> Result<Self, AdmitError> {
        let malformed = |problem: String| AdmitError::Malformed { problem };
        let parts: Vec<_> = match uris(certificate)[..] {
            [uri] => uri.splitn(8, '/').collect(),
            _ => Vec::new(),
        };
        let (realm, id, tenant) = match parts[..] {
            ["spiffe:", "", realm, "client", id] => (realm, id, None),
            ["spiffe:", "", realm, "client", id, "tenant", tenant] => (realm, id, Some(tenant)),
            _ => return Err(malformed(
                "is not a client's, whose one URI SAN is spiffe://REALM/client/ID; issue one with \
                `mesh ca client`"
                    .into(),
            )),
        };
        let names = || Ok((realm.parse()?, id.parse()?, tenant.map(str::parse).transpose()?));
        let (realm, id, tenant): (_, NodeName, _) = names()
            .map_err(|error: NameError| malformed(format!("has a malformed URI SAN: {error}")))?;
        let unusable = |problem: String| AdmitError::Unusable { name: id.clone(), problem };
        let mut grants = Grants::default();
        for unit in certificate.subject().iter_organizational_unit().filter_map(unit_text) {
            grants.admin |= unit == ADMIN;
            if let Some((key, value)) = unit.split_once('=')
                && let Some(action) = ACTIONS.iter().position(|action| *action == key)
            {
                let invalid = |_| {
                    unusable(format!(
                        "grants the invalid pattern {}; issue a new one",
                        quote(value)
                    ))
                };
                grants.patterns[action].push(value.parse().map_err(invalid)?);
            }
        }
        if grants.patterns.iter().flatten().count() > MAX_TAGS {
            return Err(unusable(format!("grants over {MAX_TAGS} patterns; use fewer")));
        }
        Ok(Self {
            realm,
            id,
            tenant,
            grants,
            expires: date::from_asn1(certificate.validity().not_after),
        })
    }
}

/// A request for a client's certificate, for
/// [`Authority::issue_client`](crate::Authority::issue_client). It grants only what it names: at
/// most 64 patterns, of 8 KiB together.
#[derive(Debug, Clone)]
#[must_use]
pub struct ClientRequest {
    pub(crate) common: Request,
    grants: Grants,
}

impl ClientRequest {
    /// A request for a certificate that grants no rights and lasts 30 days. The id follows the
    /// rules for a node's name.
    pub fn new(id: &str) -> Result<Self> {
        let id = id.parse().map_err(|_| Error::Request(format!(
            "invalid client id {}: in a certificate it is 1 to {} of A-Z a-z 0-9 - _ . and starts with a \
             letter or a digit", quote(id), NodeName::MAX_LEN)))?;
        Ok(Self { common: Request::new(id), grants: Grants::default() })
    }

    /// Confines the client to a tenant.
    pub fn tenant(self, tenant: TenantId) -> Self {
        Self { common: self.common.tenant(tenant), ..self }
    }

    /// Sets how long the certificate lasts, as [`Request::ttl`] does.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { common: self.common.ttl(ttl), ..self }
    }

    /// Sets when the certificate starts, as [`Request::valid_from`] does.
    pub fn valid_from(self, start: SystemTime) -> Self {
        Self { common: self.common.valid_from(start), ..self }
    }

    /// Allows everything in the realm, or in the tenant if there is one.
    pub fn admin(mut self) -> Self {
        self.grants.admin = true;
        self
    }

    /// Allows publishing to the topics that match.
    pub fn publish(self, pattern: Pattern) -> Self {
        self.allow(0, pattern)
    }

    /// Allows reading the topics that match.
    pub fn subscribe(self, pattern: Pattern) -> Self {
        self.allow(1, pattern)
    }

    /// Allows calling the procedures that match.
    pub fn call(self, pattern: Pattern) -> Self {
        self.allow(2, pattern)
    }

    /// Allows serving the procedures that match.
    pub fn register(self, pattern: Pattern) -> Self {
        self.allow(3, pattern)
    }

    fn allow(mut self, action: usize, pattern: Pattern) -> Self {
        self.grants.patterns[action].push(pattern);
        self
    }

    /// The subject's OU values.
    pub(crate) fn units(&self) -> Result<Vec<String>> {
        let by_action = ACTIONS.iter().zip(&self.grants.patterns);
        let mut units: Vec<_> = by_action
            .flat_map(|(action, all)| all.iter().map(move |pattern| format!("{action}={pattern}")))
            .collect();
        if units.len() > MAX_TAGS || units.iter().map(String::len).sum::<usize>() > 8 << 10 {
            return Err(Error::Request(format!(
                "a certificate grants at most {MAX_TAGS} patterns, of 8 KiB together; give fewer"
            )));
        }
        units.extend(self.grants.admin.then(|| ADMIN.into()));
        Ok(units)
    }
}
