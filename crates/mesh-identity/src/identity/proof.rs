//! Showing a new certificate to a peer that is already connected.

use std::time::SystemTime;

use bytes::Bytes;
use mesh_wire::{Signer, codec};
use rustls_pki_types::CertificateDer;

use super::Identity;
use crate::AdmitError;
use crate::notary::chain_of;

const PURPOSE: &str = "link certificate";

impl Identity {
    /// The current chain, and a signature by its key over `binding`, which names one connection.
    pub fn prove_certificate(&self, binding: &[u8]) -> Bytes {
        let notary = &self.state().notary;
        codec::encode(&(notary.credential(), notary.sign(PURPOSE, binding)))
    }

    /// The chain in `proof`, if it is admitted now and its key signed `binding`.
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
        let id = state.gate.admit(&chain, SystemTime::now())?.id();
        let signed = state.notary.verify(id, &credential, PURPOSE, binding, &signature);
        signed.then_some(chain).ok_or_else(unproved)
    }
}
