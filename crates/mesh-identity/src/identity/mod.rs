//! A node's own certificate and key, and whom it trusts.

mod partnership;
mod proof;
mod reload;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Acquire};
use std::time::SystemTime;

use bytes::Bytes;
use mesh_rt::FileWatch;
use mesh_tls::CertificateFiles;
use mesh_wire::{NodeId, Realm, Signer};
use parking_lot::{Mutex, RwLock};
use rustls::sign::CertifiedKey;
use rustls_pki_types::CertificateDer;

use self::partnership::Partnership;
use self::reload::Reloader;
use crate::admission::{Admission, check_gateway};
use crate::state::State;
use crate::{AdmitError, Claims, ClientClaims, Error, Result};

const REMEDY: &str = "give a folder that `mesh ca issue --out` wrote";

/// A node's membership of one realm. Clones are cheap, and share what is reloaded.
///
/// One that was [loaded](Self::load) from a folder follows its files for as long as something calls
/// [`refresh`](Self::refresh), as a running node does.
///
/// ```
/// use std::time::SystemTime;
/// use mesh_identity::{Authority, Request};
///
/// let node = |ca: &Authority, name: &str| -> Result<_, Box<dyn std::error::Error>> {
///     Ok(ca.issue(&Request::new(name.parse()?))?.identity()?)
/// };
/// let realm = "com.acme".parse()?;
/// let (ca, impostor) = (Authority::generate(&realm)?, Authority::generate(&realm)?);
/// let identity = node(&ca, "a")?;
/// assert!(identity.admit(&node(&ca, "b")?.chain(), SystemTime::now()).is_ok());
/// assert!(identity.admit(&node(&impostor, "b")?.chain(), SystemTime::now()).is_err());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Identity(Arc<Inner>);

struct Inner {
    claims: Claims,
    seed: [u8; 32],
    source: Source,
    state: RwLock<Arc<State>>,
    generation: AtomicU64,
    /// This lock is held for the whole of every change of state.
    reloader: Mutex<Reloader>,
}

enum Source {
    Memory,
    Folder(PathBuf),
    Federated(Partnership),
}

impl Identity {
    /// Loads `cert.pem`, `key.pem` and `ca.pem` from `dir`, and `crl.pem` and `token.pub.pem` if
    /// they are there. The first three may have the names that other issuers use: `tls.crt`,
    /// `tls.key` and `ca.crt`; `svid.pem`, `svid_key.pem` and `svid_bundle.pem`; or `site.crt`,
    /// `site.key` and `root.crt`.
    ///
    /// `cert.pem` holds the node's certificate, then any intermediate CAs. `ca.pem` holds one root
    /// or more. A certificate that peers would refuse at this moment is an error.
    pub fn load(dir: impl AsRef<Path>) -> Result<Self> {
        let dir = dir.as_ref();
        let absolute = absolute(dir)?;
        let reloader =
            Reloader::new(FileWatch::new(CertificateFiles::candidate_paths(&absolute)), 0);
        Self::from_files(
            &CertificateFiles::read(dir, REMEDY)?,
            SystemTime::now(),
            Source::Folder(absolute),
            reloader,
        )
    }

    /// Like [`load`](Self::load), from the contents of `cert.pem`, `key.pem` and `ca.pem`.
    pub fn from_pem(
        cert: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
        roots: impl AsRef<[u8]>,
    ) -> Result<Self> {
        Self::assemble(
            &CertificateFiles::from_pem(cert.as_ref(), key.as_ref(), roots.as_ref())?,
            SystemTime::now(),
        )
    }

    pub(crate) fn assemble(files: &CertificateFiles, now: SystemTime) -> Result<Self> {
        Self::from_files(
            files,
            now,
            Source::Memory,
            Reloader::new(FileWatch::new(None::<PathBuf>), 0),
        )
    }

    fn from_files(
        files: &CertificateFiles,
        now: SystemTime,
        source: Source,
        reloader: Reloader,
    ) -> Result<Self> {
        let state = State::assemble(files, Vec::new(), now)?;
        let seed =
            blake3::derive_key("mesh identity secrets v1", files.key.private_key()?.secret_der());
        Ok(Self::new(state, seed, source, reloader))
    }

    fn new(state: State, seed: [u8; 32], source: Source, reloader: Reloader) -> Self {
        Self(Arc::new(Inner {
            claims: state.claims.clone(),
            seed,
            source,
            state: RwLock::new(Arc::new(state)),
            generation: AtomicU64::new(0),
            reloader: Mutex::new(reloader),
        }))
    }

    /// This gateway's identity on links to the gateways of `partner`, with the same certificate.
    ///
    /// Its realm is one that both sides derive from their two names, and that no certificate can
    /// name. It admits only gateways: of this realm as `self` does, and of `partner` under the roots
    /// in the file `partner_roots`, which may hold revocation lists too and is followed as a folder
    /// is. [`pin_gateways`](Self::pin_gateways) on the result pins the partner's. In the claims that
    /// it admits, [`Claims::home`] is the realm of the certificate.
    pub fn federated(&self, partner: &Realm, partner_roots: &Path) -> Result<Self> {
        let claims = self.current_claims();
        if claims.home() != claims.realm() || claims.realm() == partner {
            return Err(Error::Request(format!(
                "realm {} cannot have {partner} as a partner here; name another realm, \
                and start from the node's own identity",
                claims.home()
            )));
        }
        check_gateway(&claims)
            .map_err(|cause| Error::Refused { place: "the node's identity".into(), cause })?;
        let roots = absolute(partner_roots)?;
        let reloader = Reloader::new(FileWatch::new([&roots]), self.generation());
        let partnership = Partnership { member: self.clone(), partner: partner.clone(), roots };
        let state = partnership.state(partnership.read_roots()?, Vec::new())?;
        Ok(Self::new(state, self.0.seed, Source::Federated(partnership), reloader))
    }

    /// What this node's certificate said of it when it was first loaded. Realm, name, id and tenant
    /// never change; for the rest see [`current_claims`](Self::current_claims).
    pub fn claims(&self) -> &Claims {
        &self.0.claims
    }

    /// What the certificate that is now in use says.
    pub fn current_claims(&self) -> Claims {
        self.state().claims.clone()
    }

    /// A counter that starts at 0, and grows whenever the certificate, a key or what is trusted may
    /// have changed. Reading it is one atomic load.
    pub fn generation(&self) -> u64 {
        self.0.generation.load(Acquire)
    }

    /// This node's certificate, then any intermediate CAs.
    pub fn chain(&self) -> Vec<CertificateDer<'static>> {
        self.state().key.cert.clone()
    }

    /// Checks that `chain` is a node's, names this realm, leads to one of its roots, is valid at
    /// `now` and is not revoked. A chain is at most 8 certificates and 16 KiB.
    ///
    /// It does not show that the sender holds the private key. TLS proves that.
    pub fn admit(
        &self,
        chain: &[CertificateDer<'_>],
        now: SystemTime,
    ) -> Result<Claims, AdmitError> {
        self.state().admission.admit(chain, now)
    }

    /// Like [`admit`](Self::admit), for the chain of a client. Ask again when the
    /// [`generation`](Self::generation) changes, since it may have been revoked.
    pub fn admit_client(
        &self,
        chain: &[CertificateDer<'_>],
        now: SystemTime,
    ) -> Result<ClientClaims, AdmitError> {
        match &*self.state().admission {
            Admission::Realm(trust, _) => trust.admit_client(chain, now),
            Admission::Federation(_) => Err(AdmitError::Malformed {
                problem: "is not admitted: a federation link has no clients".into(),
            }),
        }
    }

    /// The claims in another node's credential, which comes with its signatures, if that chain is
    /// admitted now. Answers are cached. A credential is public, so this does not show that the
    /// sender holds the key.
    pub fn claims_of(&self, credential: &[u8]) -> Option<Claims> {
        self.state()
            .notary
            .admit(credential, SystemTime::now())
            .map(|claims| Claims::clone(&claims))
    }

    /// Signs as this node, and checks the signatures of the nodes that it would admit.
    ///
    /// It reads the system clock, and caches up to 32,768 credentials until they expire or the
    /// generation changes. A signature is accepted only while the certificate that made it is
    /// admitted.
    pub fn notary(&self) -> Arc<dyn Signer> {
        Arc::new(CurrentSigner(self.clone()))
    }

    /// Derives a secret for `purpose` from the private key as it was first loaded. The same key and
    /// purpose always give the same secret, and it reveals neither. Use a fixed `purpose` that
    /// nothing else uses.
    pub fn derive_secret(&self, purpose: &str) -> [u8; 32] {
        blake3::keyed_hash(&self.0.seed, purpose.as_bytes()).into()
    }

    /// The public key that verifies the realm's client tokens, as an uncompressed P-256 point.
    /// `None` if there is no `token.pub.pem`.
    pub fn token_key(&self) -> Option<Vec<u8>> {
        self.state().token_key.clone()
    }

    pub(crate) fn state(&self) -> Arc<State> {
        self.0.state.read().clone()
    }

    pub(crate) fn certified_key(&self) -> Arc<CertifiedKey> {
        self.state().key.clone()
    }

    /// Whether this identity is the one to check certificates that name `realm`.
    pub(crate) fn checks_realm(&self, realm: &Realm) -> bool {
        match &*self.state().admission {
            Admission::Realm(..) => self.claims().realm() == realm,
            Admission::Federation(federation) => federation.realms.contains(realm),
        }
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identity").field("claims", &self.current_claims()).finish_non_exhaustive()
    }
}

/// Makes `path` absolute, so that reloading does not depend on the working directory.
fn absolute(path: &Path) -> Result<PathBuf> {
    std::path::absolute(Path::new(".").join(path)).map_err(Error::io("read", path))
}

/// Signs and verifies with whichever state of the identity is current.
struct CurrentSigner(Identity);

impl Signer for CurrentSigner {
    fn credential(&self) -> Bytes {
        self.0.state().notary.credential()
    }

    fn sign(&self, purpose: &str, message: &[u8]) -> Bytes {
        self.0.state().notary.sign(purpose, message)
    }

    fn verify(
        &self,
        signer: NodeId,
        credential: &[u8],
        purpose: &str,
        message: &[u8],
        signature: &[u8],
    ) -> bool {
        self.0.state().notary.verify(signer, credential, purpose, message, signature)
    }
}
