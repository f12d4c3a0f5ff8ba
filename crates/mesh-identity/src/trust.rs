//! One realm's roots and revocation lists, and the check of a chain against them.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use mesh_tls::PemText;
use mesh_wire::{NodeName, Realm};
use rustls_pki_types::{CertificateDer, CertificateRevocationListDer, TrustAnchor, UnixTime};
use webpki::{
    CertRevocationList, EndEntityCert, KeyUsage, OwnedCertRevocationList, RevocationOptionsBuilder,
    UnknownStatusPolicy,
};

use x509_parser::prelude::X509Certificate;

use crate::claims::parse_certificate;
use crate::error::InvalidText;
use crate::lineage::Lineage;
use crate::{AdmitError, Claims, ClientClaims, Result, date};

/// The most certificates in a chain.
const MAX_CHAIN: usize = 8;
/// The most bytes in a chain.
pub(crate) const MAX_CHAIN_BYTES: usize = 16 << 10;

pub(crate) struct Trust {
    realm: Realm,
    /// The roots, longest-lived first, so that a renewed root wins over the expired one with the
    /// same key.
    anchors: Vec<TrustAnchor<'static>>,
    /// When each of `anchors` expires, which webpki does not look at.
    expiries: Vec<SystemTime>,
    crls: Vec<CertRevocationList<'static>>,
    /// The lineage of every revoked serial, which also revokes the certificates that were renewed
    /// from it.
    revoked: HashSet<Lineage>,
}

impl Trust {
    /// `own_chain` only supplies intermediate CAs that may have signed a revocation list.
    pub(crate) fn new(
        realm: Realm,
        roots: &PemText,
        crls: Option<&PemText>,
        own_chain: &[CertificateDer<'_>],
    ) -> Result<Self> {
        let certificates = roots.certificates()?;
        let mut anchors = (certificates.iter())
            .map(|der| {
                let expires = date::from_asn1(parse_certificate(der).ok()?.validity().not_after);
                Some((webpki::anchor_from_trusted_cert(der).ok()?.to_owned(), expires))
            })
            .collect::<Option<Vec<_>>>()
            .ok_or_else(|| roots.invalid("has a damaged certificate; copy it from the CA again"))?;
        anchors.sort_by_key(|&(_, expires)| Reverse(expires));
        let (anchors, expiries) = anchors.into_iter().unzip();
        let signers: Vec<_> = certificates.iter().chain(own_chain.iter().skip(1)).collect();
        let (crls, revoked) =
            crls.map(|text| read_crls(text, &signers)).transpose()?.unwrap_or_default();
        Ok(Self { realm, anchors, expiries, crls, revoked })
    }

    /// The roots' distinguished names, without their outer sequence.
    pub(crate) fn subjects(&self) -> impl Iterator<Item = &[u8]> {
        self.anchors.iter().map(|anchor| &*anchor.subject)
    }

    pub(crate) fn admit(
        &self,
        chain: &[CertificateDer<'_>],
        now: SystemTime,
    ) -> Result<Claims, AdmitError> {
        let mut claims = unverified_claims(chain)?;
        claims.expire_by(self.verify(chain, claims.realm(), claims.name(), now)?);
        Ok(claims)
    }

    pub(crate) fn admit_client(
        &self,
        chain: &[CertificateDer<'_>],
        now: SystemTime,
    ) -> Result<ClientClaims, AdmitError> {
        let mut claims = ClientClaims::read(&leaf(chain)?)?;
        claims.expires = self.verify(chain, claims.realm(), &claims.id, now)?;
        Ok(claims)
    }

    /// Checks a chain whose first certificate claims `realm` and `name`. Returns when it ends.
    fn verify(
        &self,
        chain: &[CertificateDer<'_>],
        realm: &Realm,
        name: &NodeName,
        now: SystemTime,
    ) -> Result<SystemTime, AdmitError> {
        let name = name.clone();
        if *realm != self.realm {
            return Err(AdmitError::WrongRealm {
                name,
                found: realm.clone(),
                expected: self.realm.clone(),
            });
        }
        let parsed = leaf(chain)?;
        let own_end = date::from_asn1(parsed.validity().not_after);
        let explain = |error| self.explain(error, name.clone(), own_end);
        let crls: Vec<_> = self.crls.iter().collect();
        // A revocation list covers one CA. A CA without a list has revoked nothing.
        let revocation = RevocationOptionsBuilder::new(&crls)
            .map(|options| options.with_status_policy(UnknownStatusPolicy::Allow).build());
        let leaf = EndEntityCert::try_from(&chain[0]).map_err(explain)?;
        let path = leaf
            .verify_for_usage(
                webpki::ALL_VERIFICATION_ALGS,
                &self.anchors,
                &chain[1..],
                UnixTime::since_unix_epoch(Duration::from_secs(date::seconds(now))),
                KeyUsage::client_auth(),
                revocation.ok(),
                None,
            )
            .map_err(explain)?;
        if Lineage::of_renewed(parsed.raw_serial())
            .is_some_and(|origin| self.revoked.contains(&origin))
        {
            return Err(AdmitError::Revoked { name });
        }

        let mut end = own_end;
        for issuer in path.intermediate_certificates() {
            end = end.min(date::from_asn1(parse_certificate(&issuer.der())?.validity().not_after));
        }
        let mut roots = self.anchors.iter().zip(&self.expiries);
        if let Some((_, &expires)) = roots.find(|(anchor, _)| *anchor == path.anchor()) {
            end = end.min(expires);
        }
        // webpki accepts a certificate throughout its last second. That second is refused here, or
        // a link that was closed for expiry could come back in it.
        match end {
            at if now < at => Ok(at),
            at if at == own_end => Err(AdmitError::Expired { name, at }),
            at => Err(AdmitError::IssuerExpired { name, at }),
        }
    }

    fn explain(&self, error: webpki::Error, name: NodeName, own_end: SystemTime) -> AdmitError {
        use webpki::Error::*;
        match error {
            CertExpired { not_after, .. } => match date::from_seconds(not_after.as_secs()) {
                at if at == own_end => AdmitError::Expired { name, at },
                at => AdmitError::IssuerExpired { name, at },
            },
            CertNotValidYet { not_before, .. } => {
                AdmitError::NotYetValid { name, at: date::from_seconds(not_before.as_secs()) }
            }
            CertRevoked => AdmitError::Revoked { name },
            // The last two errors come from a CA that has a trusted CA's name but another key.
            UnknownIssuer
            | InvalidSignatureForPublicKey
            | UnsupportedSignatureAlgorithmForPublicKeyContext(_) => {
                AdmitError::Untrusted { name, realm: self.realm.clone() }
            }
            CaUsedAsEndEntity => {
                let problem = "is a CA's; issue the node one with CA:FALSE".into();
                AdmitError::Unusable { name, problem }
            }
            other => {
                // Only the variant's name is kept, because the rest is a dump of bytes that the
                // peer chose.
                let rule: String =
                    format!("{other:?}").chars().take_while(char::is_ascii_alphanumeric).collect();
                let problem = format!("breaks a rule of X.509 ({rule}); issue a new one");
                AdmitError::Unusable { name, problem }
            }
        }
    }
}

/// The first certificate of `chain`, if the chain is within the limits.
pub(crate) fn leaf<'a>(chain: &'a [CertificateDer<'_>]) -> Result<X509Certificate<'a>, AdmitError> {
    let malformed = |problem: String| Err(AdmitError::Malformed { problem });
    let Some(leaf) = chain.first() else {
        return malformed("is missing; every node must present one".into());
    };
    if chain.len() > MAX_CHAIN || chain.iter().map(|c| c.len()).sum::<usize>() > MAX_CHAIN_BYTES {
        return malformed(format!(
            "chain is too long; keep it to {MAX_CHAIN} certificates and {MAX_CHAIN_BYTES} bytes"
        ));
    }
    parse_certificate(leaf)
}

/// What the first certificate of `chain` claims, if the chain has the shape of a node's.
pub(crate) fn unverified_claims(chain: &[CertificateDer<'_>]) -> Result<Claims, AdmitError> {
    let leaf = leaf(chain)?;
    let claims = Claims::read(&leaf)?;
    // Any node may dial or be dialled, so one of the two usages is not enough.
    if let Ok(Some(usage)) = leaf.extended_key_usage()
        && !(usage.value.server_auth && usage.value.client_auth)
    {
        let problem = "lacks the key usage serverAuth or clientAuth; issue one with both".into();
        return Err(AdmitError::Unusable { name: claims.name().clone(), problem });
    }
    Ok(claims)
}

/// Parses revocation lists. A list that no known CA signed is an error, since it would silently
/// revoke nothing.
fn read_crls(
    text: &PemText,
    signers: &[&CertificateDer<'_>],
) -> Result<(Vec<CertRevocationList<'static>>, HashSet<Lineage>)> {
    let (mut crls, mut revoked) = (Vec::new(), HashSet::new());
    for der in text.blocks::<CertificateRevocationListDer<'_>>("X509 CRL")? {
        let (Ok((_, parsed)), Ok(crl)) =
            (x509_parser::parse_x509_crl(&der), OwnedCertRevocationList::from_der(&der))
        else {
            return Err(text.invalid(
                "has a list that is damaged or not a complete version 2 CRL; get a new one from the CA",
            ));
        };
        let signed = signers.iter().filter_map(|der| parse_certificate(der).ok()).any(|signer| {
            signer.subject().as_raw() == parsed.issuer().as_raw()
                && parsed.verify_signature(signer.public_key()).is_ok()
        });
        if !signed {
            return Err(text.invalid(
                "is not signed by a CA in ca.pem or cert.pem; copy it from this realm's CA",
            ));
        }
        let serials = parsed.iter_revoked_certificates().map(|entry| entry.raw_serial());
        revoked.extend(serials.map(|serial| Lineage::of(parsed.issuer().as_raw(), serial)));
        crls.push(((parsed.crl_number().cloned(), parsed.last_update()), crl));
    }
    // webpki reads only the first list of each CA, so the newest must lead.
    crls.sort_by(|(a, _), (b, _)| b.cmp(a));
    Ok((crls.into_iter().map(|(_, crl)| crl.into()).collect(), revoked))
}
