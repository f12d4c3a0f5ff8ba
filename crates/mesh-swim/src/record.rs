//! What a member signs: a small claim, which names a larger profile by its hash.

use bytes::Bytes;
use mesh_wire::{NodeId, NodeName, Signer, codec};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::config::{ConfigError, Local};

const PURPOSE: &str = "mesh swim member 1";
const MAX_SIGNATURE: usize = 1024;
const MAX_CREDENTIAL: usize = 16 << 10;
const MAX_EXTENSION: usize = 4 << 10;

/// The version of a member's claim. A higher boot count wins, and then a higher incarnation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Version {
    pub boot: u64,
    pub incarnation: u64,
    /// A random number drawn at each start, to tell apart two runs that have the same boot count.
    pub run: u32,
}

/// How one version compares with another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Age {
    Older,
    Same,
    Newer,
    /// The versions are from two runs with the same boot count. Only the member can settle that, by
    /// raising its count.
    Rival,
}

impl Version {
    pub(crate) fn compare(self, held: Self) -> Age {
        if self.boot == held.boot && self.run != held.run {
            return Age::Rival;
        }
        match (self.boot, self.incarnation).cmp(&(held.boot, held.incarnation)) {
            std::cmp::Ordering::Less => Age::Older,
            std::cmp::Ordering::Equal => Age::Same,
            std::cmp::Ordering::Greater => Age::Newer,
        }
    }
}

/// A member's signed statement that it is alive, or has left.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub id: NodeId,
    pub version: Version,
    pub left: bool,
    pub profile: [u8; 16],
    pub signature: Bytes,
}

impl Claim {
    pub(crate) fn sign(
        signer: &dyn Signer,
        id: NodeId,
        version: Version,
        left: bool,
        profile: &Profile,
    ) -> Self {
        let unsigned = Self { id, version, left, profile: profile.hash(), signature: Bytes::new() };
        Self { signature: signer.sign(PURPOSE, &unsigned.signed_part()), ..unsigned }
    }

    pub(crate) fn verify(&self, signer: &dyn Signer, credential: &[u8]) -> bool {
        self.signature.len() <= MAX_SIGNATURE
            && signer.verify(self.id, credential, PURPOSE, &self.signed_part(), &self.signature)
    }

    fn signed_part(&self) -> Bytes {
        codec::encode(&(self.id, self.version, self.left, self.profile))
    }
}

/// The bulky part of a record, which a refutation leaves as it is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Profile {
    pub name: NodeName,
    pub address: Box<str>,
    pub metadata: Bytes,
    /// Room for later versions' signed fields. It is hashed and passed on, but not read.
    pub extension: Bytes,
    /// The member's credential. It is sent empty to a node that has shown that it holds the same
    /// one.
    pub credential: Bytes,
}

impl Profile {
    pub(crate) fn hash(&self) -> [u8; 16] {
        let mut hash = [0; 16];
        hash.copy_from_slice(&blake3::hash(&codec::encode(self)).as_bytes()[..16]);
        hash
    }

    /// A short hash of the credential, by which a peer says that it need not be sent. It need not
    /// be secure: after a collision, the profile's hash would not match.
    pub(crate) fn credential_tag(&self) -> u64 {
        xxh3_64(&self.credential)
    }

    pub(crate) fn check(&self) -> Result<(), ConfigError> {
        for (field, len, limit) in [
            ("address", self.address.len(), Local::MAX_ADDRESS),
            ("metadata", self.metadata.len(), Local::MAX_METADATA),
            ("extension", self.extension.len(), MAX_EXTENSION),
            ("credential", self.credential.len(), MAX_CREDENTIAL),
        ] {
            if len > limit {
                let problem = format!("it is {len} bytes long; shorten it to {limit} or fewer");
                return Err(ConfigError::new(field, problem));
            }
        }
        if self.address.contains(char::is_control) {
            let problem = format!("{:?} holds a control character; use host:port", self.address);
            return Err(ConfigError::new("address", problem));
        }
        Ok(())
    }
}
