//! A policy file, together with the files that it names.

use std::path::{Path, PathBuf};

use mesh_gateway::{PolicyFile, PseudonymKey};
use mesh_identity::{Identity, Verifier};

use crate::{Error, key_file};

/// All that tells a gateway what to do: a policy file, and the key and root certificates that it
/// names.
#[derive(Debug, Clone)]
pub struct Policy {
    pub(crate) file: PolicyFile,
    pub(crate) path: Option<PathBuf>,
    pub(crate) key: Option<PseudonymKey>,
    pub(crate) signers: Verifier,
    /// A hash of the signers' roots.
    roots: blake3::Hash,
}

/// How a node joins the private realm that its gateway shares with one partner's. See
/// [`Policy::links`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PartnerLink {
    /// The node's identity in that realm.
    pub identity: Identity,
    /// Whether to offer compression there.
    pub compression: bool,
}

impl Policy {
    /// Reads a policy file, and the key and roots that it names. A gateway that is started with
    /// the result follows changes to those files.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        Self::assemble(&mesh_rt::read_text(path).map_err(mesh_identity::Error::from)?, Some(path))
    }

    /// Like [`load`](Self::load), but from YAML text. Paths in it are relative to the working
    /// folder, and no file is followed.
    pub fn parse(text: &str) -> Result<Self, Error> {
        Self::assemble(text, None)
    }

    fn assemble(text: &str, path: Option<&Path>) -> Result<Self, Error> {
        let place = path.map_or("the gateway policy".into(), |path| path.display().to_string());
        let file = PolicyFile::parse(text).map_err(|remark| Error::Policy { place, remark })?;
        let base = path.and_then(Path::parent).unwrap_or(Path::new(""));
        let key =
            file.pseudonym_key_file().map(|key| key_file::read(&base.join(key))).transpose()?;
        let (mut signers, mut roots) = (Verifier::new(), blake3::Hasher::new());
        for signer in file.trusted_signers() {
            let path = base.join(signer.roots());
            roots.update(mesh_rt::read_text(&path).map_err(mesh_identity::Error::from)?.as_bytes());
            signers = signers.trust_file(signer.realm().clone(), path)?;
        }
        for partner in file.federation().partners() {
            Verifier::new()
                .trust_file(partner.realm().clone(), base.join(partner.roots()))
                .map(drop)?;
        }
        let path =
            path.map(|path| std::path::absolute(path).map_err(Error::io(path))).transpose()?;
        Ok(Self { file, path, key, signers, roots: roots.finalize() })
    }

    /// Checks that a node with these identities can be this gateway.
    pub fn check<'a>(
        &self,
        identities: impl IntoIterator<Item = &'a Identity>,
    ) -> Result<(), Error> {
        let claims: Vec<_> = identities.into_iter().map(Identity::current_claims).collect();
        for realm in self.file.realms() {
            let problem = match (claims.iter().find(|claims| claims.realm() == realm), self.file.node_id()) {
                (None, _) => "this node is no gateway there; add it to the node's `realms`, and restart the node".into(),
                (Some(claims), Some(name)) if claims.name() != name => {
                    format!("the certificate there is for {}, and `node_id` is {name}; correct one of them", claims.name())
                }
                (Some(claims), _) if claims.roles().iter().all(|role| role != "gateway") => {
                    "the certificate there lacks the role; issue one with `--role gateway`".into()
                }
                _ => continue,
            };
            return Err(Error::Invalid(format!(
                "the gateway policy lists realm {realm}, but {problem}"
            )));
        }
        Ok(())
    }

    /// The link to each of the policy's partners, in their order, for a node with these
    /// `identities`.
    ///
    /// Start a realm for each, and pass them to
    /// [`Gateway::start_with_links`](crate::Gateway::start_with_links).
    pub fn links(&self, identities: &[Identity]) -> Result<Vec<PartnerLink>, Error> {
        self.check(identities)?;
        let (settings, base) = (
            self.file.federation(),
            self.path.as_deref().and_then(Path::parent).unwrap_or(Path::new("")),
        );
        let Some(home) = identities
            .iter()
            .find(|identity| Some(identity.claims().realm()) == settings.home(self.file.realms()))
        else {
            return Ok(Vec::new());
        };
        let link = |partner: &mesh_gateway::federation::Partner| {
            let identity = home.federated(partner.realm(), &base.join(partner.roots()))?;
            identity.pin_gateways(partner.pins())?;
            Ok(PartnerLink { identity, compression: partner.compression() })
        };
        settings.partners().iter().map(link).collect()
    }

    /// The files that the policy was read from.
    pub(crate) fn files(&self) -> Vec<PathBuf> {
        let base = self.path.as_deref().and_then(Path::parent).unwrap_or(Path::new(""));
        let named = self
            .file
            .trusted_signers()
            .iter()
            .map(|signer| signer.roots())
            .chain(self.file.pseudonym_key_file());
        named.map(|path| base.join(path)).chain(self.path.clone()).collect()
    }

    /// A value that is equal for policies whose files had the same contents.
    pub(crate) fn version(&self) -> (String, Option<PseudonymKey>, blake3::Hash) {
        (self.file.digest(), self.key.clone(), self.roots)
    }

    /// The policies themselves.
    pub fn file(&self) -> &PolicyFile {
        &self.file
    }

    /// The key in `pseudonym_key_file`, if the policy names one.
    pub fn pseudonym_key(&self) -> Option<&PseudonymKey> {
        self.key.as_ref()
    }
}
