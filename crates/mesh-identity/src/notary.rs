//! Signatures over records, made with a node's certificate key.

use std::collections::HashMap;
use std::time::SystemTime;

use bytes::Bytes;
use mesh_wire::{NodeId, Notary, codec};
use parking_lot::Mutex;
use rustls::SignatureScheme;
use rustls_pki_types::{CertificateDer, SignatureVerificationAlgorithm};
use webpki::EndEntityCert;

use crate::Identity;

/// The credentials remembered as admitted. Beyond it the cache starts afresh.
const MAX_CACHED: usize = 32_768;

/// A signature is the TLS code of its scheme, big-endian, then the signature proper.
const SCHEMES: [(SignatureScheme, &dyn SignatureVerificationAlgorithm); 4] = [
    (SignatureScheme::ECDSA_NISTP256_SHA256, webpki::ring::ECDSA_P256_SHA256),
    (SignatureScheme::ECDSA_NISTP384_SHA384, webpki::ring::ECDSA_P384_SHA384),
    (SignatureScheme::ED25519, webpki::ring::ED25519),
    (SignatureScheme::RSA_PSS_SHA256, webpki::ring::RSA_PSS_2048_8192_SHA256_LEGACY_KEY),
];

pub(crate) struct CertificateNotary {
    identity: Identity,
    /// The chain, as an encoded list of byte strings.
    credential: Bytes,
    /// By the hash of a credential: whose it is, and until when.
    admitted: Mutex<HashMap<blake3::Hash, (NodeId, SystemTime)>>,
}

impl CertificateNotary {
    pub(crate) fn new(identity: Identity) -> Self {
        let chain: Vec<_> =
            identity.chain().iter().map(|der| Bytes::copy_from_slice(der)).collect();
        Self { identity, credential: codec::encode(&chain), admitted: Mutex::default() }
    }

    /// What is signed. TLS 1.3 signs texts that start with 64 spaces, so neither can pass for the
    /// other.
    fn statement(&self, purpose: &str, message: &[u8]) -> Vec<u8> {
        let realm = self.identity.claims().realm().as_str();
        let digest = blake3::hash(message);
        [b"mesh record 1", realm.as_bytes(), purpose.as_bytes(), digest.as_bytes()].join(&0)
    }

    fn holder(&self, credential: &[u8], chain: &[CertificateDer<'_>]) -> Option<NodeId> {
        let (hash, now) = (blake3::hash(credential), SystemTime::now());
        if let Some((id, _)) =
            self.admitted.lock().get(&hash).filter(|(_, expires)| now <= *expires)
        {
            return Some(*id);
        }
        let claims = self.identity.admit(chain, now).ok()?;
        let mut admitted = self.admitted.lock();
        if admitted.len() >= MAX_CACHED {
            admitted.clear();
        }
        admitted.insert(hash, (claims.id(), claims.expires()));
        Some(claims.id())
    }
}

impl Notary for CertificateNotary {
    fn credential(&self) -> Bytes {
        self.credential.clone()
    }

    /// Every key that an identity loads has one of the schemes, so this fails only if the system has
    /// no randomness. The signature is then empty, and verifies nowhere.
    fn sign(&self, purpose: &str, message: &[u8]) -> Bytes {
        let signer =
            self.identity.certified_key().key.choose_scheme(&SCHEMES.map(|(scheme, _)| scheme));
        let signed = signer.and_then(|signer| {
            let signature = signer.sign(&self.statement(purpose, message)).ok()?;
            Some([&u16::from(signer.scheme()).to_be_bytes()[..], &signature].concat())
        });
        signed.unwrap_or_default().into()
    }

    fn verify(
        &self,
        signer: NodeId,
        credential: &[u8],
        purpose: &str,
        message: &[u8],
        signature: &[u8],
    ) -> bool {
        let verified = || {
            let (code, signature) = signature.split_first_chunk()?;
            let (_, algorithm) =
                SCHEMES.iter().find(|(scheme, _)| u16::from(*scheme).to_be_bytes() == *code)?;
            let chain: Vec<Bytes> = codec::decode(credential).ok()?;
            let chain: Vec<_> = chain.iter().map(|der| CertificateDer::from_slice(der)).collect();
            self.holder(credential, &chain).filter(|holder| *holder == signer)?;
            let leaf = EndEntityCert::try_from(chain.first()?).ok()?;
            leaf.verify_signature(*algorithm, &self.statement(purpose, message), signature).ok()
        };
        verified().is_some()
    }
}
