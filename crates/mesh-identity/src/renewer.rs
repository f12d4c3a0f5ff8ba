//! Renewing members' certificates with an intermediate CA, so that the root can stay offline.

use std::fmt;
use std::path::Path;
use std::time::SystemTime;

use mesh_tls::CertificateFiles;
use rcgen::{Issuer, KeyPair, PublicKeyData, SerialNumber};
use rustls_pki_types::CertificateDer;

use crate::claims::parse_certificate;
use crate::error::InvalidText;
use crate::issuing::{certificate_pem, params, random, read_key};
use crate::lifetime::Lifetime;
use crate::lineage::Lineage;
use crate::trust::Trust;
use crate::{Error, Identity, Result, date, subject};

/// An intermediate CA that renews members' certificates. A renewed certificate has the same names,
/// key and lifetime. The member passes it to [`Identity::install_renewal`].
///
/// ```no_run
/// use std::time::SystemTime;
/// use mesh_identity::{Identity, Renewer};
///
/// let identity = Identity::load("node")?;
/// let renewer = Renewer::open("intermediate", &identity)?;
/// if identity.renewal_due().is_some_and(|due| due <= SystemTime::now()) {
///     let renewed = renewer.renew(&identity.chain(), SystemTime::now())?;
///     identity.install_renewal(renewed.as_bytes())?;
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Renewer {
    issuer: Issuer<'static, KeyPair>,
    chain: Vec<CertificateDer<'static>>,
    /// The roots in the renewer's own folder. It renews only chains under these, because another
    /// root's revocation lists would not cover the renewals.
    roots: Trust,
    identity: Identity,
}

impl Renewer {
    /// Opens the folder that [`Authority::issue_intermediate`](crate::Authority::issue_intermediate)
    /// wrote, or one like it: a CA's chain in `cert.pem`, its P-256 key in `key.pem`, and its root in
    /// `ca.pem`. It renews only what `identity` admits.
    pub fn open(dir: impl AsRef<Path>, identity: &Identity) -> Result<Self> {
        const REMEDY: &str = "give a folder that `mesh ca intermediate --out` wrote";
        let files = CertificateFiles::read(dir.as_ref(), REMEDY)?;
        let (chain, key) = (files.cert.certificates()?, read_key(&files.key)?);
        let not_a_ca = || files.cert.invalid(format!("is not an intermediate CA's; {REMEDY}"));
        let own =
            parse_certificate(&chain[0]).ok().filter(|own| own.is_ca()).ok_or_else(not_a_ca)?;
        if own.public_key().raw != key.subject_public_key_info() {
            return Err(files
                .key
                .invalid(format!("does not match {}; {REMEDY}", files.cert.origin())));
        }
        let roots = Trust::new(identity.claims().realm().clone(), &files.roots, None, &[])?;
        if !roots
            .subjects()
            .any(|root| identity.state().trust.subjects().any(|known| known == root))
        {
            return Err(files.roots.invalid(format!(
                "has no root that the node trusts; make the intermediate with the CA of realm {}",
                identity.claims().realm()
            )));
        }
        let issuer = Issuer::from_ca_cert_der(&chain[0], key).map_err(|_| not_a_ca())?;
        Ok(Self { issuer, chain, roots, identity: identity.clone() })
    }

    /// Makes the next `cert.pem` for the node that has `chain`. It is an error while over half of
    /// the certificate's life is left. The caller must have checked that the node holds the key, as
    /// a link does.
    ///
    /// Revoking the certificate that the root issued also revokes this one, and all after it.
    pub fn renew(&self, chain: &[CertificateDer<'_>], now: SystemTime) -> Result<String> {
        let refused = |cause| Error::Refused { place: "the chain to renew".into(), cause };
        let claims = self.identity.admit(chain, now).map_err(refused)?;
        let decline = |why: &str| {
            Err(Error::Request(format!("the certificate of {:?} {why}", claims.name())))
        };
        if self.roots.admit(chain, now).is_err() {
            return decline(
                "is from another root than the renewer; issue it anew from the renewer's root",
            );
        }
        let old = parse_certificate(&chain[0]).map_err(refused)?;
        let life = Lifetime::of(&old);
        if now + life.usable() / 2 < claims.expires() {
            return decline(
                "has over half of its life left; check the clocks of the node and the renewer",
            );
        }

        let start = date::seconds(now).saturating_sub(life.backdated());
        let serial = Lineage::of(old.issuer().as_raw(), old.raw_serial()).serial(random()?);
        let mut params = params(0, start, start + life.0);
        params.serial_number = Some(SerialNumber::from_slice(&serial));
        params.use_authority_key_identifier_extension = true;
        let draft = params.signed_by(self.issuer.key(), &self.issuer).map_err(Error::crypto)?;
        let own = parse_certificate(&self.chain[0]).map_err(refused)?;
        let der =
            subject::carry_over(draft.der(), own.subject().as_raw(), &chain[0], self.issuer.key())?;

        let renewed: Vec<_> = [der.into()].into_iter().chain(self.chain.iter().cloned()).collect();
        let unusable =
            |cause| Error::Refused { place: "the renewer's intermediate CA".into(), cause };
        if self.identity.admit(&renewed, now).map_err(unusable)?.expires() <= claims.expires() {
            return decline(
                "would last no longer, since the renewer's own ends; make a new intermediate",
            );
        }
        Ok(renewed.iter().map(|der| certificate_pem(der)).collect())
    }
}

impl fmt::Debug for Renewer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Renewer")
            .field("realm", self.identity.claims().realm())
            .finish_non_exhaustive()
    }
}
