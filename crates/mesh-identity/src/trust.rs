//! One realm's roots, and admission against them.

use std::time::{Duration, SystemTime};

use mesh_wire::Realm;
use rustls_pki_types::{CertificateDer, CertificateRevocationListDer, TrustAnchor, UnixTime};
use webpki::{
    CertRevocationList, EndEntityCert, KeyUsage, OwnedCertRevocationList, RevocationOptionsBuilder,
    UnknownStatusPolicy,
};

use crate::claims::{self, Claims};
use crate::files::Pem;
use crate::{AdmitError, Error};

/// The most certificates in one chain, and the most bytes in all of them.
const MAX_CHAIN: usize = 5;
const MAX_CHAIN_BYTES: usize = 8 << 10;

pub(crate) struct Trust {
    realm: Realm,
    roots: Vec<TrustAnchor<'static>>,
    revocations: Vec<CertRevocationList<'static>>,
}

impl Trust {
    pub(crate) fn new(realm: Realm, roots: &Pem, revocations: Option<&Pem>) -> Result<Self, Error> {
        let anchor = |root: &CertificateDer<'_>| match webpki::anchor_from_trusted_cert(root) {
            Ok(anchor) => Ok(anchor.to_owned()),
            Err(error) => {
                Err(roots.error(format!("holds a certificate that cannot be a root ({error})")))
            }
        };
        let roots = roots.all("certificate")?.iter().map(anchor).collect::<Result<_, _>>()?;
        let mut trust = Self { realm, roots, revocations: Vec::new() };
        if let Some(file) = revocations {
            for list in file.all::<CertificateRevocationListDer<'_>>("revocation list")? {
                let list = OwnedCertRevocationList::from_der(&list);
                let list = list.map_err(|error| {
                    file.error(format!("holds a list that cannot be read ({error})"))
                })?;
                trust.revocations.push(list.into());
            }
        }
        Ok(trust)
    }

    pub(crate) fn admit(
        &self,
        chain: &[CertificateDer<'_>],
        now: SystemTime,
    ) -> Result<Claims, AdmitError> {
        let (leaf, intermediates) =
            chain.split_first().ok_or(AdmitError::Malformed("there is none".into()))?;
        if chain.len() > MAX_CHAIN
            || chain.iter().map(|der| der.len()).sum::<usize>() > MAX_CHAIN_BYTES
        {
            return Err(AdmitError::Malformed(
                "its chain is over the limit of 5 certificates and 8 KiB".into(),
            ));
        }
        let mut claims = Claims::parse(leaf)?;
        if *claims.realm() != self.realm {
            let (name, realm) = (claims.name().clone(), claims.realm().clone());
            return Err(AdmitError::OtherRealm { name, realm, expected: self.realm.clone() });
        }

        let lists: Vec<_> = self.revocations.iter().collect();
        // A list from one issuer says nothing of another's certificates, and an old one still counts.
        let revocation = RevocationOptionsBuilder::new(&lists).ok();
        let revocation = revocation
            .map(|options| options.with_status_policy(UnknownStatusPolicy::Allow).build());
        let time = UnixTime::since_unix_epoch(
            now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default(),
        );
        let leaf = EndEntityCert::try_from(leaf).map_err(|error| explain(error, &claims))?;
        let (algorithms, usage) = (webpki::ALL_VERIFICATION_ALGS, KeyUsage::client_auth());
        let path = leaf.verify_for_usage(
            algorithms,
            &self.roots,
            intermediates,
            time,
            usage,
            revocation,
            None,
        );
        for issuer in path.map_err(|error| explain(error, &claims))?.intermediate_certificates() {
            claims.expires = claims.expires.min(claims::expiry(&claims::parse(&issuer.der())?));
        }
        Ok(claims)
    }
}

fn explain(error: webpki::Error, claims: &Claims) -> AdmitError {
    let name = claims.name().clone();
    let at = |time: UnixTime| SystemTime::UNIX_EPOCH + Duration::from_secs(time.as_secs());
    match error {
        webpki::Error::CertExpired { not_after, .. } => {
            AdmitError::Expired { name, at: at(not_after) }
        }
        webpki::Error::CertNotValidYet { not_before, .. } => {
            AdmitError::NotYetValid { name, at: at(not_before) }
        }
        webpki::Error::CertRevoked => AdmitError::Revoked(name),
        webpki::Error::UnknownIssuer | webpki::Error::InvalidSignatureForPublicKey => {
            AdmitError::Untrusted { name, realm: claims.realm().clone() }
        }
        webpki::Error::RequiredEkuNotFoundContext(_) => AdmitError::Invalid {
            name,
            problem: "its extended key usage must include clientAuth".into(),
        },
        other => AdmitError::Invalid { name, problem: other.to_string() },
    }
}
