//! Signed records.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use mesh_wire::{NodeId, Signer, codec};
use serde::{Deserialize, Serialize};

use crate::key::Key;

const PURPOSE: &str = "mesh-kad record";

/// Orders the records of one provider.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Version {
    pub(crate) boot: u64,
    pub(crate) counter: u64,
}

/// The signed part of a record. It travels as bytes, so holders pass on fields that they do not
/// know.
#[derive(PartialEq, Eq, Serialize, Deserialize)]
struct Body {
    key: Key,
    provider: NodeId,
    version: Version,
    value: Bytes,
}

#[derive(Serialize, Deserialize)]
struct Signed {
    body: Bytes,
    credential: Bytes,
    signature: Bytes,
}

/// A node's signed statement that it provides a key. Cheap to clone.
#[derive(Clone, PartialEq, Eq)]
pub struct Record(Arc<(Body, Bytes)>);

impl Record {
    /// The longest value, in bytes.
    pub const MAX_VALUE: usize = 1024;
    /// The longest record on the wire. It leaves room for a chain of RSA certificates.
    pub(crate) const MAX_ENCODED: usize = 32 << 10;

    /// The node that signed it.
    pub fn provider(&self) -> NodeId {
        self.0.0.provider
    }

    /// What the provider says of the key.
    pub fn value(&self) -> &Bytes {
        &self.0.0.value
    }

    pub(crate) fn key(&self) -> Key {
        self.0.0.key
    }

    pub(crate) fn version(&self) -> Version {
        self.0.0.version
    }

    pub(crate) fn encoded(&self) -> &Bytes {
        &self.0.1
    }

    /// Signs a record. Returns `None` if the signer's credential makes it too long for other nodes
    /// to accept.
    pub(crate) fn sign(
        signer: &dyn Signer,
        key: Key,
        provider: NodeId,
        version: Version,
        value: Bytes,
    ) -> Option<Self> {
        let body = Body { key, provider, version, value };
        let bytes = codec::encode(&body);
        let signature = signer.sign(PURPOSE, &bytes);
        let signed = Signed { body: bytes, credential: signer.credential(), signature };
        // A copy has no spare capacity, which the store could not account for.
        let encoded = Bytes::copy_from_slice(&codec::encode(&signed));
        (encoded.len() <= Self::MAX_ENCODED).then(|| Self(Arc::new((body, encoded))))
    }

    /// Decodes a record. Returns `None` unless it is well formed, within the size limits, and
    /// signed by its provider.
    pub(crate) fn verify(signer: &dyn Signer, encoded: Bytes) -> Option<Self> {
        if encoded.len() > Self::MAX_ENCODED {
            return None;
        }
        let Signed { body: bytes, credential, signature } = codec::decode(&encoded).ok()?;
        let body: Body = codec::decode(&bytes).ok()?;
        let valid = body.value.len() <= Self::MAX_VALUE
            && signer.verify(body.provider, &credential, PURPOSE, &bytes, &signature);
        valid.then(|| Self(Arc::new((body, encoded))))
    }
}

impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Body { key, provider, version, value } = &self.0.0;
        f.debug_struct("Record")
            .field("key", key)
            .field("provider", provider)
            .field("version", &(version.boot, version.counter))
            .field("value", value)
            .finish()
    }
}
