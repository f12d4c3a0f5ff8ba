//! A realm's certificate authority.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use mesh_tls::PemText;
use mesh_wire::{NodeName, Realm};
use rcgen::{
    BasicConstraints, CertificateRevocationListParams, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyIdMethod, KeyPair, KeyUsagePurpose, PublicKeyData, RevokedCertParams, SanType,
    SerialNumber,
};

use crate::claims::{is_reserved, parse_certificate, uris};
use crate::error::InvalidText;
use crate::issuance_log::{Entry, IssuanceLog, Kind};
use crate::issuing::{certificate_pem, new_key, new_serial, params, read_key};
use crate::request::CLOCK_SKEW;
use crate::{ClientRequest, Error, Issued, Request, Result, SigningRequest, date, folder, subject};

/// How long a CA lasts, in seconds: ten years.
const LIFETIME: u64 = 3653 * 86_400;

/// Issues and revokes the certificates of one realm, and holds the key that signs its tokens.
///
/// It lasts ten years, and records at most 50,000 unexpired certificates. Its folder holds:
///
/// | file | contents |
/// | --- | --- |
/// | `ca.pem`, `ca.key.pem` | the root certificate and its key |
/// | `token.pub.pem`, `token.key.pem` | the key pair for client tokens |
/// | `issued.json`, `issued.lock` | the serials issued and revoked; processes take turns at it |
/// | `crl.pem` | the revocation list, once there is one |
///
/// ```
/// use mesh_identity::{Authority, Identity, Request};
///
/// let folder = tempfile::tempdir()?;
/// let ca = Authority::init(&"com.acme".parse()?, folder.path().join("ca"))?;
/// ca.issue(&Request::new("pump-7".parse()?))?.write(folder.path().join("pump-7"))?;
/// assert_eq!(Identity::load(folder.path().join("pump-7"))?.claims().realm(), ca.realm());
/// assert_eq!(ca.revoke(&"pump-7".parse()?)?, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Authority {
    realm: Realm,
    /// This authority's own root certificate. `roots_pem` adds any other roots that nodes are to
    /// trust.
    root_pem: String,
    roots_pem: String,
    expires: SystemTime,
    issuer: Issuer<'static, KeyPair>,
    token_key: KeyPair,
    /// The authority's folder, or `None` if it lives only in memory.
    dir: Option<PathBuf>,
}

impl Authority {
    /// Makes an authority that lives in memory only. It keeps no record, so it cannot revoke.
    pub fn generate(realm: &Realm) -> Result<Self> {
        if is_reserved(realm) {
            return Err(Error::Request(format!(
                "the name {realm} is kept for federation links; use another realm"
            )));
        }
        let (key, now) = (new_key()?, date::seconds(SystemTime::now()));
        // Revocation lists are matched by the CA's name, so no two CAs may share one.
        let name = format!("mesh CA {:.12}", blake3::hash(key.public_key_raw()).to_hex().as_str());
        let uri = format!("spiffe://{realm}").try_into().map_err(Error::crypto)?;
        let mut params = params(new_serial()?, now.saturating_sub(CLOCK_SKEW), now + LIFETIME);
        params.distinguished_name.push(DnType::CommonName, name);
        params.subject_alt_names = vec![SanType::URI(uri)];
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let root_pem = certificate_pem(params.self_signed(&key).map_err(Error::crypto)?.der());
        Ok(Self {
            realm: realm.clone(),
            roots_pem: root_pem.clone(),
            root_pem,
            expires: date::from_seconds(now + LIFETIME),
            issuer: Issuer::new(params, key),
            token_key: new_key()?,
            dir: None,
        })
    }

    /// Makes an authority in `dir`. If one of its files is there already, nothing is changed.
    pub fn init(realm: &Realm, dir: impl AsRef<Path>) -> Result<Self> {
        Self::store(Self::generate(realm)?, dir.as_ref())
    }

    /// Makes a successor in `dir`, with a new root and the same token key. Its `ca.pem` holds this
    /// authority's roots too, until [`retire_others`](Self::retire_others).
    pub fn rotate(&self, dir: impl AsRef<Path>) -> Result<Self> {
        let mut new = Self::generate(&self.realm)?;
        new.roots_pem += &self.roots_pem;
        new.token_key = KeyPair::try_from(self.token_signing_key()).map_err(Error::crypto)?;
        Self::store(new, dir.as_ref())
    }

    /// Removes every root but this authority's own from its `ca.pem`. Returns whether there were
    /// others.
    pub fn retire_others(&mut self) -> Result<bool> {
        if let Some(dir) = &self.dir {
            folder::replace(dir, folder::ROOTS, &self.root_pem)?;
        }
        Ok(std::mem::replace(&mut self.roots_pem, self.root_pem.clone()) != self.root_pem)
    }

    fn store(new: Self, dir: &Path) -> Result<Self> {
        let files = [
            (folder::CA_KEY, &*new.issuer.key().serialize_pem()),
            (folder::TOKEN_KEY, &new.token_key.serialize_pem()),
            (folder::TOKEN_PUBLIC, &new.token_key.public_key_pem()),
            (folder::ISSUANCE_LOG, &IssuanceLog::new().to_json()),
            (folder::ROOTS, &new.roots_pem),
        ];
        folder::create(dir, &files)?;
        Ok(Self { dir: Some(dir.into()), ..new })
    }

    /// Opens the authority that [`init`](Self::init) made in `dir`.
    ///
    /// Further roots that were added to its `ca.pem` are passed on to the nodes.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self> {
        const REMEDY: &str = "give a folder that `mesh ca init --dir` wrote";
        let dir = dir.as_ref();
        mesh_tls::require_folder(dir, REMEDY)?;
        let read = |name| PemText::read(&dir.join(name), REMEDY);
        let (key_text, roots) = (read(folder::CA_KEY)?, read(folder::ROOTS)?);
        let (key, certificates) = (read_key(&key_text)?, roots.certificates()?);
        let (der, root) = (certificates.iter())
            .filter_map(|der| Some((der, parse_certificate(der).ok()?)))
            .find(|(_, root)| root.public_key().raw == key.subject_public_key_info())
            .ok_or_else(|| {
                let place = roots.origin();
                key_text.invalid(format!("does not match {place}; restore both from one backup"))
            })?;
        let foreign = || roots.invalid(format!("is not the root of a realm; {REMEDY}"));
        let realm = uris(&root).iter().find_map(|uri| uri.strip_prefix("spiffe://")?.parse().ok());
        Ok(Self {
            realm: realm.ok_or_else(foreign)?,
            root_pem: certificate_pem(der),
            // The certificates are encoded again, so that a key which was pasted into the file
            // never reaches a node.
            roots_pem: certificates.iter().map(|der| certificate_pem(der)).collect(),
            expires: date::from_asn1(root.validity().not_after),
            issuer: Issuer::from_ca_cert_der(der, key).map_err(|_| foreign())?,
            token_key: read_key(&read(folder::TOKEN_KEY)?)?,
            dir: Some(dir.into()),
        })
    }

    /// The realm that it vouches for.
    pub fn realm(&self) -> &Realm {
        &self.realm
    }

    /// The secret P-256 key that signs client tokens, as PKCS#8 DER. It is not the CA's key.
    pub fn token_signing_key(&self) -> &[u8] {
        self.token_key.serialized_der()
    }

    /// Makes a key and a certificate for a node. The serial is recorded in `issued.json` before
    /// this returns.
    pub fn issue(&self, request: &Request) -> Result<Issued> {
        self.sign_new_key(Kind::Node, request, &request.units()?)
    }

    /// Like [`issue`](Self::issue), for a key that stays on its node.
    pub fn issue_for(&self, request: &Request, key: &SigningRequest) -> Result<Issued> {
        self.sign(Kind::Node, request, &request.units()?, &key.0)
    }

    /// Makes the key and certificate of an intermediate CA, for a node that renews certificates.
    /// Whoever holds that key can vouch for anything in the realm, until `name` is revoked.
    pub fn issue_intermediate(&self, name: NodeName, ttl: Duration) -> Result<Issued> {
        // Revocation lists and lineages are matched by the CA's name, so no two CAs may share one.
        let unit = format!("mesh intermediate {:012x}", new_serial()? >> 80);
        let issued =
            self.sign_new_key(Kind::Intermediate, &Request::new(name).ttl(ttl), &[unit])?;
        Ok(Issued { roots: self.root_pem.clone(), ..issued })
    }

    /// Makes a key and a certificate with which a client uses nodes' APIs. No node can use it.
    pub fn issue_client(&self, request: &ClientRequest) -> Result<Issued> {
        self.sign_new_key(Kind::Client, &request.common, &request.units()?)
    }

    fn sign_new_key(&self, kind: Kind, request: &Request, units: &[String]) -> Result<Issued> {
        let key = new_key()?;
        Ok(Issued { key: Some(key.serialize_pem()), ..self.sign(kind, request, units, &key)? })
    }

    fn sign(
        &self,
        kind: Kind,
        request: &Request,
        units: &[String],
        key: &impl PublicKeyData,
    ) -> Result<Issued> {
        let now = date::seconds(SystemTime::now());
        let (start, end) = request.validity(now, self.expires)?;
        let serial = new_serial()?;
        let mut params = params(serial, start, end);
        // rcgen marks the alternative names critical if the subject is empty.
        params.distinguished_name.push(DnType::CommonName, request.name.as_str());
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.use_authority_key_identifier_extension = true;
        match kind {
            Kind::Node => {
                params.subject_alt_names = request.alternative_names(&self.realm)?;
                params.extended_key_usages =
                    vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
            }
            Kind::Intermediate => {
                params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
                params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
            }
            Kind::Client => {
                params.subject_alt_names = vec![request.uri(&self.realm, "client")?];
                params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
            }
        }
        let draft = params.signed_by(key, &self.issuer).map_err(Error::crypto)?;
        let der = subject::replace(draft.der(), request.name.as_str(), units, self.issuer.key())?;

        if let Some(dir) = &self.dir {
            let _lock = IssuanceLog::lock(dir)?;
            let mut log = IssuanceLog::read(dir)?;
            log.add(kind, request.name.clone(), serial, end, now)?;
            folder::replace(dir, folder::ISSUANCE_LOG, &log.to_json())?;
        }
        Ok(Issued {
            name: request.name.clone(),
            start: date::from_seconds(start),
            expires: date::from_seconds(end),
            cert: certificate_pem(&der),
            key: None,
            roots: self.roots_pem.clone(),
            token_key: self.token_key.public_key_pem(),
        })
    }

    /// Revokes every certificate issued to `name` so far, and rewrites `crl.pem` in one step.
    ///
    /// Returns how many certificates that is. The revocation takes effect at the nodes that are
    /// given the file, and repeating it does no harm. `name` means a client only if no node or
    /// intermediate CA has that name.
    pub fn revoke(&self, name: &NodeName) -> Result<usize> {
        self.revoke_all(name, false)
    }

    /// Like [`revoke`](Self::revoke), for the client with this id even if a node has the same name.
    pub fn revoke_client(&self, id: &NodeName) -> Result<usize> {
        self.revoke_all(id, true)
    }

    fn revoke_all(&self, name: &NodeName, client: bool) -> Result<usize> {
        let dir = self.dir.as_ref().ok_or_else(|| {
            Error::Request("a CA in memory has no crl.pem; make it with `Authority::init`".into())
        })?;
        let _lock = IssuanceLog::lock(dir)?;
        let (mut log, now) = (IssuanceLog::read(dir)?, date::seconds(SystemTime::now()));
        let mut certificates = 0;
        let is =
            |entry: &Entry, client| entry.name == *name && (entry.kind == Kind::Client) == client;
        let client = client || !log.issued.iter().any(|entry| is(entry, false));
        for entry in log.issued.iter_mut().filter(|entry| is(entry, client)) {
            entry.revoked.get_or_insert(now);
            certificates += 1;
        }
        if certificates == 0 {
            return Err(Error::Request(format!(
                "this CA has issued no certificate to {name:?}; check the name and the CA"
            )));
        }
        log.crl_number = log.crl_number.saturating_add(1);
        let crl = self.crl(&log, now)?;
        // The issuance log is written first. Each list is made from the issuance log, so a revocation that was
        // only in a list would be undone by the next.
        folder::replace(dir, folder::ISSUANCE_LOG, &log.to_json())?;
        folder::replace(dir, folder::CRL, &crl)?;
        Ok(certificates)
    }

    fn crl(&self, log: &IssuanceLog, now: u64) -> Result<String> {
        let revoked = log.issued.iter().filter_map(|entry| {
            Some(RevokedCertParams {
                serial_number: SerialNumber::from_slice(&entry.serial.to_be_bytes()),
                revocation_time: date::calendar(entry.revoked?),
                reason_code: None,
                invalidity_date: None,
            })
        });
        let params = CertificateRevocationListParams {
            this_update: date::calendar(now.saturating_sub(CLOCK_SKEW)),
            // Nothing refreshes the list by itself, so it must not go stale.
            next_update: date::calendar(date::seconds(self.expires).max(now)),
            crl_number: log.crl_number.into(),
            issuing_distribution_point: None,
            revoked_certs: revoked.collect(),
            key_identifier_method: KeyIdMethod::Sha256,
        };
        params.signed_by(&self.issuer).and_then(|crl| crl.pem()).map_err(Error::crypto)
    }
}

impl fmt::Debug for Authority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Authority").field("realm", &self.realm).finish_non_exhaustive()
    }
}
