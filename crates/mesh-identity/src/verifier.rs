//! Checks the signatures of nodes in other realms, without trusting those realms for anything else.

use std::collections::HashMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use mesh_tls::PemText;
use mesh_wire::Realm;
use parking_lot::Mutex;
use rustls_pki_types::CertificateDer;

use crate::signer::{chain_of, is_signed_by, statement};
use crate::trust::{Trust, unverified_claims};
use crate::{AdmitError, Claims, Identity, Result};

const MAX_REMEMBERED: usize = 4096;
/// How long a chain's check is relied on, and so how late a revocation can be noticed.
const REMEMBER: Duration = Duration::from_secs(2);

/// Why a signature is not accepted.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum VerifyError {
    /// No roots were given for the signer's realm.
    #[error("the signer is of realm {0}, which is not trusted; give that realm's ca.pem")]
    UnknownRealm(Realm),
    /// The signer's certificate is refused.
    #[error(transparent)]
    Certificate(#[from] AdmitError),
    /// The signature is not of this message.
    #[error("the signature does not match; what was signed has been changed since")]
    Mismatch,
}

#[derive(Clone)]
enum Roots {
    Given(Arc<Trust>),
    Own(Identity),
}

struct Checked {
    claims: Claims,
    valid_at: SystemTime,
    when: Instant,
}

/// Checks what [`Identity::notary`] signed, in any of several realms. Clones are cheap.
///
/// Each realm's roots vouch only for signers of that realm, and admit no node to any link.
#[derive(Clone, Default)]
pub struct Verifier {
    realms: Arc<HashMap<Realm, Roots>>,
    checked: Arc<Mutex<HashMap<blake3::Hash, Checked>>>,
}

impl Verifier {
    /// Makes a verifier that trusts no realm yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Also trusts signers of `realm`, given its `ca.pem`, which may hold the realm's revocation lists too.
    pub fn trust_file(self, realm: Realm, roots: impl AsRef<Path>) -> Result<Self> {
        self.trust(realm, &PemText::read(roots.as_ref(), "give the ca.pem of the signer's realm")?)
    }

    /// Also trusts the signers that `identity` would admit.
    pub fn trust_realm_of(self, identity: &Identity) -> Self {
        self.with(identity.claims().realm().clone(), Roots::Own(identity.clone()))
    }

    fn trust(self, realm: Realm, text: &PemText) -> Result<Self> {
        let lists = text.as_str().contains("BEGIN X509 CRL").then_some(text);
        let trust = Trust::new(realm.clone(), text, lists, &[])?;
        Ok(self.with(realm, Roots::Given(Arc::new(trust))))
    }

    fn with(mut self, realm: Realm, roots: Roots) -> Self {
        Arc::make_mut(&mut self.realms).insert(realm, roots);
        Self { realms: self.realms, checked: Arc::default() }
    }

    /// Checks `signature`, and returns the claims of the node that made it. The certificate must
    /// not be revoked, and must be valid now or have been valid at `time`, so that stored data
    /// outlives the certificate that signed it.
    pub fn verify(
        &self,
        credential: &[u8],
        purpose: &str,
        message: &[u8],
        signature: &[u8],
        time: SystemTime,
    ) -> Result<Claims, VerifyError> {
        let chain = chain_of(credential).unwrap_or_default();
        let claims = self.signer(blake3::hash(credential), &chain, time)?;
        let statement = statement(claims.id(), purpose, message);
        let good = chain.first().is_some_and(|leaf| is_signed_by(leaf, &statement, signature));
        good.then_some(claims).ok_or(VerifyError::Mismatch)
    }

    fn signer(
        &self,
        key: blake3::Hash,
        chain: &[CertificateDer<'_>],
        time: SystemTime,
    ) -> Result<Claims, VerifyError> {
        let now = SystemTime::now();
        if let Some(Checked { claims, valid_at, when }) = self.checked.lock().get(&key)
            && when.elapsed() < REMEMBER
            && [now, time].iter().any(|at| (*valid_at..claims.expires()).contains(at))
        {
            return Ok(claims.clone());
        }
        let realm = unverified_claims(chain)?.realm().clone();
        let roots = self.realms.get(&realm).ok_or(VerifyError::UnknownRealm(realm))?;
        let admit = |at| {
            match roots {
                Roots::Given(trust) => trust.admit(chain, at),
                Roots::Own(identity) => identity.admit(chain, at),
            }
            .map(|claims| (claims, at))
        };
        let (claims, valid_at) = admit(now).or_else(|refusal| admit(time).map_err(|_| refusal))?;
        let mut checked = self.checked.lock();
        if checked.len() >= MAX_REMEMBERED {
            checked.clear();
        }
        checked.insert(key, Checked { claims: claims.clone(), valid_at, when: Instant::now() });
        Ok(claims)
    }
}

impl fmt::Debug for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Verifier").field(&self.realms.keys()).finish()
    }
}
