//! Proves a new certificate to a peer that is already connected.

use std::time::SystemTime;

use bytes::Bytes;
use mesh_wire::{Signer, codec};
use rustls_pki_types::CertificateDer;

use super::Identity;
use crate::AdmitError;
use crate::signer::chain_of;

const PURPOSE: &str = "link certificate";

impl Identity {
    /// Makes a proof that this node holds the key of its current certificate, for a peer that is
    /// already connected. The proof holds the chain, and a signature over `binding`.
    ///
    /// `binding` must be unique to one connection, as TLS exported keying material is, or the proof
    /// could be replayed on another.
    pub fn prove_certificate(&self, binding: &[u8]) -> Bytes {
        let notary = &self.state().notary;
        codec::encode(&(notary.credential(), notary.sign(PURPOSE, binding)))
    }

    /// Checks a peer's [`prove_certificate`](Self::prove_certificate). Returns the chain in
    /// `proof`, if that is admitted now and its key signed `binding`.
    pub fn verify_certificate_proof(
        &self,
        proof: &[u8],
        binding: &[u8],
    ) -> Result<Vec<CertificateDer<'static>>, AdmitError> {
        let unproved =
            || AdmitError::Malformed { problem: "comes without proof of its key".into() };
        let (credential, signature): (Bytes, Bytes) =
            codec::decode(proof).map_err(|_| unproved())?;
        let (state, chain) = (self.state(), chain_of(&credential).ok_or_else(unproved)?);
        let id = state.admission.admit(&chain, SystemTime::now())?.id();
        let signed = state.notary.verify(id, &credential, PURPOSE, binding, &signature);
        signed.then_some(chain).ok_or_else(unproved)
    }
}
