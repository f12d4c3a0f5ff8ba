//! The hello that each node sends in the handshake, and the checks on the peer's.

use std::sync::Arc;

use bytes::Bytes;
use mesh_identity::Claims;
use mesh_wire::frame::Version;
use mesh_wire::{NodeId, Realm, TenantId, codec};
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use serde::{Deserialize, Serialize};

use crate::compression::Compression;
use crate::config::MIN_MESSAGE_SIZE;
use crate::error::{LinkError, Refusal};

/// Flags that a node announces in its handshake. Unknown ones are ignored.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Features(u64);

impl Features {
    /// The node finds adverts in the DHT, not by gossip. Both ends of a link must agree on it.
    pub const DHT_DIRECTORY: Self = Self(1);
    /// The node carries no relayed packets for others, so they are routed round it.
    pub(crate) const NO_RELAY: Self = Self(4);

    pub(crate) fn without_relay(self) -> Self {
        Self(self.0 | Self::NO_RELAY.0)
    }

    /// Events and channel frames are compressed with zstd where that saves space. It applies to
    /// links whose two ends both set it.
    pub const COMPRESSION: Self = Self(2);

    /// Whether every flag of `other` is set.
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl std::ops::BitOr for Features {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Hello {
    /// This field comes first, so that a node of any version can read it.
    version: Version,
    id: NodeId,
    realm: Realm,
    tenant: Option<TenantId>,
    capabilities: Vec<String>,
    features: Features,
    /// A random number drawn at each start. It tells a reconnect from a restart, and from another
    /// node with the same name.
    run: u64,
    boot: u64,
    max_message_size: u64,
}

/// The node at the other end of a link, as its certificate and its hello describe it.
#[derive(Debug, Clone)]
pub struct RemoteNode {
    claims: Claims,
    pub(crate) chain: Arc<Mutex<Vec<CertificateDer<'static>>>>,
    /// Present if both ends have asked for compression.
    pub(crate) compression: Option<Compression>,
    features: Features,
    run: u64,
    pub(crate) boot: u64,
    pub(crate) max_message_size: usize,
}

impl RemoteNode {
    /// What the node's certificate said when the link was made. A renewal may have extended the
    /// expiry since then; any other change ends the link.
    pub fn claims(&self) -> &Claims {
        &self.claims
    }

    /// The latest certificate chain that the node has proved to be its own, and that was admitted.
    pub fn chain(&self) -> Vec<CertificateDer<'static>> {
        self.chain.lock().clone()
    }

    /// The flags that the node announced.
    pub fn features(&self) -> Features {
        self.features
    }

    /// A random number that the node draws at each start. A change means that it has restarted.
    pub fn run(&self) -> u64 {
        self.run
    }
}

impl Hello {
    pub(crate) const MAX_LEN: usize = 64 << 10;

    pub(crate) fn new(
        claims: &Claims,
        features: Features,
        boot: u64,
        max_message_size: usize,
    ) -> Self {
        Self {
            version: Version::CURRENT,
            id: claims.id(),
            realm: claims.realm().clone(),
            tenant: claims.tenant().cloned(),
            capabilities: claims.capabilities().to_vec(),
            features,
            run: rand::random(),
            boot,
            max_message_size: max_message_size as u64,
        }
    }

    pub(crate) fn run(&self) -> u64 {
        self.run
    }

    /// Encodes this hello with the capabilities in `claims`, which a reload may have changed.
    pub(crate) fn encode(&self, claims: &Claims) -> Bytes {
        codec::encode(&Self { capabilities: claims.capabilities().to_vec(), ..self.clone() })
    }

    /// Checks the peer's hello against this node's, and against the peer's admitted certificate.
    /// Both ends log a refusal, so its reason names the node and never says "you" or "we".
    pub(crate) fn check(
        &self,
        theirs: &[u8],
        claims: Claims,
        chain: Vec<CertificateDer<'static>>,
    ) -> Result<RemoteNode, LinkError> {
        let name = claims.name();
        let version: Version = codec::decode(theirs)?;
        if version.major != self.version.major {
            return Err(Refusal::Version.because(format!(
                "{name} speaks protocol {version} and its peer {}; run releases with the same \
                 major protocol version",
                self.version
            )));
        }
        let theirs: Hello = codec::decode(theirs)?;
        if let Some(claim) = theirs.unbacked_claim(&claims) {
            return Err(Refusal::Claim
                .because(format!("{name} claims {claim}, which its certificate does not back")));
        }
        if theirs.id == self.id {
            return Err(match theirs.run == self.run {
                true => Refusal::Itself.because(format!("{name} dialled itself")),
                false => duplicate_name(&claims),
            });
        }
        let dht = |hello: &Hello| hello.features.contains(Features::DHT_DIRECTORY);
        if dht(&theirs) != dht(self) {
            let (its, other) = if dht(&theirs) { ("dht", "gossip") } else { ("gossip", "dht") };
            return Err(Refusal::Features.because(format!(
                "{name} has `directory: {its}` and its peer `directory: {other}`; give all nodes \
                 of a realm the same"
            )));
        }
        let limit = usize::try_from(theirs.max_message_size).unwrap_or(usize::MAX);
        let max_message_size = limit.max(MIN_MESSAGE_SIZE);
        let Hello { features, run, boot, .. } = theirs;
        let compresses =
            [features, self.features].iter().all(|end| end.contains(Features::COMPRESSION));
        let (chain, compression) =
            (Arc::new(Mutex::new(chain)), compresses.then(Compression::default));
        Ok(RemoteNode { claims, chain, compression, features, run, boot, max_message_size })
    }

    fn unbacked_claim(&self, claims: &Claims) -> Option<String> {
        if self.realm != *claims.realm() {
            return Some(format!("realm {}", self.realm));
        }
        if self.id != claims.id() {
            return Some(format!("the id {}", self.id));
        }
        if self.tenant.as_ref() != claims.tenant() {
            let tenant = self.tenant.as_ref();
            return Some(tenant.map_or("to have no tenant".into(), |id| format!("tenant {id}")));
        }
        let unbacked = self.capabilities.iter().find(|tag| !claims.capabilities().contains(tag))?;
        Some(format!("the capability \"{}\"", crate::error::printable(unbacked.as_bytes())))
    }
}

pub(crate) fn duplicate_name(claims: &Claims) -> LinkError {
    Refusal::DuplicateName.because(format!(
        "another live node of realm {} is called {}; issue each node a certificate of its own",
        claims.realm(),
        claims.name()
    ))
}
