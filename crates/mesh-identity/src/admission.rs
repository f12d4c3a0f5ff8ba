//! Decides which certificates an identity admits: those of its realm, or of a federation link.

use std::sync::Arc;
use std::time::SystemTime;

use mesh_wire::{NodeName, Realm};
use rustls_pki_types::CertificateDer;

use crate::claims::FEDERATION_PREFIX;
use crate::trust::{Trust, unverified_claims};
use crate::{AdmitError, Claims, Error, KeyPin, Result};

/// The rule for which nodes an identity admits.
pub(crate) enum Admission {
    /// Admits the nodes of one realm. If there are pins, a gateway must also have a pinned key.
    Realm(Arc<Trust>, Vec<KeyPin>),
    /// Admits the gateways of two partner realms.
    Federation(Federation),
}

impl Admission {
    pub(crate) fn admit(
        &self,
        chain: &[CertificateDer<'_>],
        now: SystemTime,
    ) -> Result<Claims, AdmitError> {
        let (trust, pins) = match self {
            Self::Realm(trust, pins) => (trust, pins),
            Self::Federation(federation) => return federation.admit(chain, now),
        };
        let claims = trust.admit(chain, now)?;
        if claims.is_gateway() && !pins.is_empty() {
            let pin = KeyPin::of(&chain[0])?;
            if !pins.contains(&pin) {
                return Err(AdmitError::NotPinned { name: claims.name().clone(), pin });
            }
        }
        Ok(claims)
    }
}

fn digest(context: &str, text: &str) -> String {
    let hash = blake3::Hash::from_bytes(blake3::derive_key(context, text.as_bytes()));
    hash.to_hex()[..32].into()
}

/// The private realm in which the gateways of two partner realms meet.
pub(crate) struct Federation {
    /// The name of that realm.
    link: Realm,
    /// The two realms, sorted by name so that both sides agree on the order.
    pub(crate) realms: [Realm; 2],
    admissions: [Arc<Admission>; 2],
    pub(crate) theirs: Arc<Trust>,
}

impl Federation {
    /// The federation of the realm `own` with `partner`, whose roots are `theirs`.
    pub(crate) fn new(
        own: &Realm,
        own_admission: Arc<Admission>,
        partner: &Realm,
        theirs: Arc<Trust>,
        pins: Vec<KeyPin>,
    ) -> Result<Self> {
        let mut realms = [own.clone(), partner.clone()];
        let mut admissions = [own_admission, Arc::new(Admission::Realm(theirs.clone(), pins))];
        if realms[0].as_str() > realms[1].as_str() {
            realms.reverse();
            admissions.reverse();
        }
        let pair = digest("mesh federation realm v1", &format!("{} {}", realms[0], realms[1]));
        let link = format!("{FEDERATION_PREFIX}{pair}").parse().map_err(Error::crypto)?;
        Ok(Self { link, realms, admissions, theirs })
    }

    pub(crate) fn admit(
        &self,
        chain: &[CertificateDer<'_>],
        now: SystemTime,
    ) -> Result<Claims, AdmitError> {
        let claims = self.admissions[self.side(&unverified_claims(chain)?)?].admit(chain, now)?;
        check_gateway(&claims)?;
        self.rewrite(claims)
    }

    fn side(&self, claims: &Claims) -> Result<usize, AdmitError> {
        self.realms.iter().position(|realm| realm == claims.realm()).ok_or_else(|| {
            let (found, [one, other]) = (claims.realm(), &self.realms);
            let problem = format!(
                "is for realm {found}, and the link is between {one} and {other}; check the \
                 partner's address, and that each side lists the other"
            );
            AdmitError::Unusable { name: claims.name().clone(), problem }
        })
    }

    /// Renames a gateway into the link's realm. The last segment of the new name says which side it
    /// is from, so neither side can take a name of the other's.
    pub(crate) fn rewrite(&self, claims: Claims) -> Result<Claims, AdmitError> {
        let (side, name) = (self.side(&claims)? + 1, claims.name().as_str());
        let mut unique = format!("{name}.{}.{side}", claims.realm());
        if unique.len() > NodeName::MAX_LEN {
            unique = format!("{}.{side}h", digest("mesh federation name v1", name));
        }
        let name = unique.parse().map_err(|error| AdmitError::Malformed {
            problem: format!("has no name on a federation link: {error}"),
        })?;
        Ok(claims.moved(self.link.clone(), name))
    }
}

/// Checks that a node may represent its realm: it has the role `gateway`, and belongs to no tenant.
pub(crate) fn check_gateway(claims: &Claims) -> Result<(), AdmitError> {
    if claims.is_gateway() && claims.tenant().is_none() {
        return Ok(());
    }
    Err(AdmitError::NotGateway { name: claims.name().clone(), realm: claims.realm().clone() })
}
