//! The private realm in which the gateways of two partner realms meet.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use mesh_tls::PemText;
use mesh_wire::{NodeName, Realm};
use rustls_pki_types::CertificateDer;

use crate::state::{Gate, State};
use crate::trust::{Trust, unverified_claims};
use crate::{AdmitError, Claims, Error, Identity, KeyPin, Result};

/// No certificate is read whose realm starts so.
const RESERVED: &str = "invalid.federation.";

pub(crate) fn is_reserved(realm: &Realm) -> bool {
    realm.as_str().starts_with(RESERVED)
}

fn digest(context: &str, text: &str) -> String {
    let hash = blake3::Hash::from_bytes(blake3::derive_key(context, text.as_bytes()));
    hash.to_hex()[..32].into()
}

/// What a federated identity is made from.
pub(crate) struct Partnership {
    pub(crate) member: Identity,
    pub(crate) partner: Realm,
    pub(crate) roots: PathBuf,
}

impl Partnership {
    pub(crate) fn read_roots(&self) -> Result<Arc<Trust>> {
        let text = PemText::read(&self.roots, "give the ca.pem of the partner's realm")?;
        let crls = Some(&text).filter(|text| text.as_str().contains("BEGIN X509 CRL"));
        Trust::new(self.partner.clone(), &text, crls, &[]).map(Arc::new)
    }

    pub(crate) fn state(&self, theirs: Arc<Trust>, pins: Vec<KeyPin>) -> Result<State> {
        let member = self.member.state();
        let mut realms = [member.claims.realm().clone(), self.partner.clone()];
        let mut gates = [member.gate.clone(), Arc::new(Gate::Realm(theirs.clone(), pins))];
        if realms[0].as_str() > realms[1].as_str() {
            realms.reverse();
            gates.reverse();
        }
        let pair = digest("mesh federation realm v1", &format!("{} {}", realms[0], realms[1]));
        let link = format!("{RESERVED}{pair}").parse().map_err(Error::crypto)?;
        let federation = Federation { link, realms, gates, theirs };
        // A node that is no longer a gateway still follows its files; it is its peers that refuse.
        let claims = federation.rewrite(member.claims.clone()).map_err(Error::crypto)?;
        State::new(
            claims,
            member.key.clone(),
            member.trust.clone(),
            Gate::Federation(federation),
            None,
        )
    }
}

pub(crate) struct Federation {
    link: Realm,
    /// In the order of their names, which both sides know.
    pub(crate) realms: [Realm; 2],
    gates: [Arc<Gate>; 2],
    pub(crate) theirs: Arc<Trust>,
}

impl Federation {
    pub(crate) fn admit(
        &self,
        chain: &[CertificateDer<'_>],
        now: SystemTime,
    ) -> Result<Claims, AdmitError> {
        let claims = self.gates[self.side(&unverified_claims(chain)?)?].admit(chain, now)?;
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

    /// The last segment of the new name tells the side, so neither can take a name of the other's.
    fn rewrite(&self, claims: Claims) -> Result<Claims, AdmitError> {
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

/// A tenant's node speaks for its tenant at most, and never for the realm.
pub(crate) fn check_gateway(claims: &Claims) -> Result<(), AdmitError> {
    if claims.is_gateway() && claims.tenant().is_none() {
        return Ok(());
    }
    Err(AdmitError::NotGateway { name: claims.name().clone(), realm: claims.realm().clone() })
}
