//! Signatures on records, backed by certificates.

use std::collections::HashMap;
use std::mem;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use mesh_wire::{NodeId, Signer, codec};
use parking_lot::Mutex;
use rustls::SignatureScheme;
use rustls::sign::CertifiedKey;
use rustls_pki_types::{CertificateDer, SignatureVerificationAlgorithm};
use serde::{Deserialize, Serialize};
use webpki::EndEntityCert;

use crate::admission::Admission;
use crate::trust::MAX_CHAIN_BYTES;
use crate::{Claims, Error, Result, date};

/// One scheme for each kind of key, so a signature need not name its own.
static SCHEMES: [(SignatureScheme, &dyn SignatureVerificationAlgorithm); 4] = [
    (SignatureScheme::ECDSA_NISTP256_SHA256, webpki::ring::ECDSA_P256_SHA256),
    (SignatureScheme::ECDSA_NISTP384_SHA384, webpki::ring::ECDSA_P384_SHA384),
    (SignatureScheme::ED25519, webpki::ring::ED25519),
    (SignatureScheme::RSA_PSS_SHA256, webpki::ring::RSA_PSS_2048_8192_SHA256_LEGACY_KEY),
];

const MAX_CREDENTIAL: usize = MAX_CHAIN_BYTES + 1024;
/// Entries in each of the cache's two generations.
const GENERATION: usize = 16_384;

#[derive(Serialize, Deserialize)]
struct Credential {
    chain: Vec<Bytes>,
}

/// Signs with one certificate's key, and verifies the signatures of the nodes that are admitted.
pub(crate) struct CertificateSigner {
    id: NodeId,
    signer: Box<dyn rustls::sign::Signer>,
    credential: Bytes,
    admission: Arc<Admission>,
    cache: Mutex<Cache>,
}

impl CertificateSigner {
    pub(crate) fn new(id: NodeId, key: &CertifiedKey, admission: Arc<Admission>) -> Result<Self> {
        let signer = (key.key.choose_scheme(&SCHEMES.map(|(scheme, _)| scheme)))
            .ok_or_else(|| Error::crypto("the key has no signature scheme that peers know"))?;
        let chain = key.cert.iter().map(|der| Bytes::copy_from_slice(der)).collect();
        let credential = codec::encode(&Credential { chain });
        Ok(Self { id, signer, credential, admission, cache: Mutex::default() })
    }

    /// The claims in `credential`, if it is trusted at `now`.
    pub(crate) fn admit(&self, credential: &[u8], now: SystemTime) -> Option<Arc<Claims>> {
        if credential.len() > MAX_CREDENTIAL {
            return None;
        }
        let (key, second) = (blake3::hash(credential), date::seconds(now));
        let cached = self.cache.lock().get(&key);
        if let Some(Admitted { claims, from }) = cached
            && from <= second
            && now < claims.expires()
        {
            return Some(claims);
        }
        let claims = Arc::new(self.admission.admit(&chain_of(credential)?, now).ok()?);
        self.cache.lock().insert(key, Admitted { claims: claims.clone(), from: second });
        Some(claims)
    }

    /// The certificate in `credential`, if it is trusted at `now` and belongs to `signer`.
    fn certificate(
        &self,
        signer: NodeId,
        credential: &[u8],
        now: SystemTime,
    ) -> Option<CertificateDer<'static>> {
        self.admit(credential, now).filter(|claims| claims.id() == signer)?;
        chain_of(credential)?.into_iter().next()
    }
}

/// Decodes the chain in a credential, without verifying it.
pub(crate) fn chain_of(credential: &[u8]) -> Option<Vec<CertificateDer<'static>>> {
    let Credential { chain } = codec::decode(credential).ok()?;
    Some(chain.into_iter().map(|der| Vec::from(der).into()).collect())
}

impl Signer for CertificateSigner {
    fn credential(&self) -> Bytes {
        self.credential.clone()
    }

    fn sign(&self, purpose: &str, message: &[u8]) -> Bytes {
        // Only a broken system random source fails here. Nobody accepts an empty signature.
        self.signer.sign(&statement(self.id, purpose, message)).unwrap_or_default().into()
    }

    fn verify(
        &self,
        signer: NodeId,
        credential: &[u8],
        purpose: &str,
        message: &[u8],
        signature: &[u8],
    ) -> bool {
        let Some(der) = self.certificate(signer, credential, SystemTime::now()) else {
            return false;
        };
        is_signed_by(&der, &statement(signer, purpose, message), signature)
    }
}

/// Whether the key of `certificate` made `signature` over `statement`.
pub(crate) fn is_signed_by(
    certificate: &CertificateDer<'_>,
    statement: &[u8],
    signature: &[u8],
) -> bool {
    EndEntityCert::try_from(certificate).is_ok_and(|leaf| {
        SCHEMES.iter().any(|(_, with)| leaf.verify_signature(*with, statement, signature).is_ok())
    })
}

/// The bytes that are actually signed. They cover the signer's id, which is a hash of its realm and
/// name, and so bind both.
///
/// They cannot be mistaken for anything that TLS signs with the same key, because at 47 bytes they
/// are shorter: TLS 1.3 starts with 64 spaces, and 1.2 with 64 random bytes or a whole handshake.
pub(crate) fn statement(signer: NodeId, purpose: &str, message: &[u8]) -> Vec<u8> {
    let mut hasher = blake3::Hasher::new();
    hasher.update(signer.as_bytes()).update(&(purpose.len() as u64).to_le_bytes());
    hasher.update(purpose.as_bytes()).update(message);
    [&b"mesh notary v1\0"[..], hasher.finalize().as_bytes()].concat()
}

/// A chain that was admitted, and the second from which that answer holds.
#[derive(Clone)]
struct Admitted {
    claims: Arc<Claims>,
    from: u64,
}

/// The admitted chains, by the hash of their credential. When `young` is full it becomes `old`,
/// which drops the entries that went unused for a whole generation.
#[derive(Default)]
struct Cache {
    young: HashMap<blake3::Hash, Admitted>,
    old: HashMap<blake3::Hash, Admitted>,
}

impl Cache {
    fn get(&mut self, key: &blake3::Hash) -> Option<Admitted> {
        if let Some(admitted) = self.old.remove(key) {
            self.insert(*key, admitted);
        }
        self.young.get(key).cloned()
    }

    fn insert(&mut self, key: blake3::Hash, admitted: Admitted) {
        if self.young.len() >= GENERATION {
            self.old = mem::take(&mut self.young);
        }
        self.young.insert(key, admitted);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::{Authority, Identity, Request};

    fn node() -> Identity {
        let authority = Authority::generate(&"com.acme".parse().unwrap()).unwrap();
        authority.issue(&Request::new("a".parse().unwrap())).unwrap().identity().unwrap()
    }

    #[test]
    fn a_cached_credential_is_good_only_for_its_owner_and_its_lifetime() {
        let node = node();
        let (id, end, notary) = (node.claims().id(), node.claims().expires(), &node.state().notary);
        let good = |id, at| notary.certificate(id, &notary.credential, at).is_some();

        assert!(good(id, SystemTime::now()));
        assert_eq!(notary.cache.lock().young.len(), 1);
        let last = end - Duration::from_millis(1);
        assert!(good(id, last));
        assert!(!good(NodeId::from_bytes([1; 32]), last));
        assert!(!good(id, end));
        assert!(!good(id, SystemTime::now() - Duration::from_secs(3600)));
    }

    #[test]
    fn the_cache_is_bounded_and_keeps_what_is_used() {
        let key = |n: usize| blake3::hash(&n.to_le_bytes());
        let (mut cache, claims) = (Cache::default(), Arc::new(node().current_claims()));
        for n in 0..3 * GENERATION {
            cache.insert(key(n), Admitted { claims: claims.clone(), from: 0 });
            assert!(cache.get(&key(0)).is_some());
            assert!(cache.young.len() + cache.old.len() <= 2 * GENERATION);
        }
        assert!(cache.get(&key(1)).is_none());
    }
}
