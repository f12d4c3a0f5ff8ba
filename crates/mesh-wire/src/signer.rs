//! The interface through which protocol state machines sign and verify, without knowing of
//! certificates.

use bytes::Bytes;

use crate::NodeId;

/// Signs this node's records and checks those of other nodes in its realm.
///
/// A `purpose` names the kind of record, so that a signature made for one kind is worthless for
/// another.
pub trait Signer: Send + Sync + 'static {
    /// Returns what other nodes need to check this node's signatures, such as its certificate chain.
    fn credential(&self) -> Bytes;

    /// Signs `message` as this node.
    fn sign(&self, purpose: &str, message: &[u8]) -> Bytes;

    /// Whether `credential` is trusted, belongs to `signer`, and backs `signature` over `message`.
    fn verify(
        &self,
        signer: NodeId,
        credential: &[u8],
        purpose: &str,
        message: &[u8],
        signature: &[u8],
    ) -> bool;
}

/// A [`Signer`] without secrets, for simulations and tests. **Anyone can forge its signatures.**
///
/// It detects a changed message, purpose or signer. Its signatures and credentials are about as long as
/// real ones, so that a simulation counts realistic bytes.
#[cfg(feature = "insecure-signer")]
#[derive(Debug, Clone, Copy)]
pub struct InsecureSigner(pub NodeId);

#[cfg(feature = "insecure-signer")]
impl InsecureSigner {
    fn digest(signer: NodeId, purpose: &str, message: &[u8]) -> [u8; 72] {
        let mut hasher = blake3::Hasher::new_keyed(signer.as_bytes());
        hasher.update(purpose.as_bytes()).update(&[0]).update(message);
        let mut digest = [0; 72];
        digest[..32].copy_from_slice(hasher.finalize().as_bytes());
        digest
    }
}

#[cfg(feature = "insecure-signer")]
impl Signer for InsecureSigner {
    fn credential(&self) -> Bytes {
        self.0.as_bytes().repeat(16).into()
    }

    fn sign(&self, purpose: &str, message: &[u8]) -> Bytes {
        Bytes::copy_from_slice(&Self::digest(self.0, purpose, message))
    }

    fn verify(
        &self,
        signer: NodeId,
        credential: &[u8],
        purpose: &str,
        message: &[u8],
        signature: &[u8],
    ) -> bool {
        credential.starts_with(signer.as_bytes())
            && signature == Self::digest(signer, purpose, message)
    }
}
