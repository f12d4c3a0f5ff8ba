//! A realm's certificate authority.
//!
//! Its folder holds only standard PEM: `ca.pem`, `ca.key.pem`, `token.key.pem`, `token.pub.pem`,
//! every certificate that it has issued as `issued/NAME@SERIAL.pem`, and `crl.pem` once one is revoked.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use mesh_wire::{NodeName, Realm};
use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DnType,
    ExtendedKeyUsagePurpose, IsCa, Issuer, KeyIdMethod, KeyPair, KeyUsagePurpose,
    RevokedCertParams, SanType, SerialNumber,
};
use ring::rand::{SecureRandom, SystemRandom};
use rustls_pki_types::{CertificateDer, CertificateRevocationListDer};
use x509_parser::prelude::{CertificateRevocationList, FromDer, GeneralName};

use crate::files::{self, PRIVATE, PUBLIC, Pem};
use crate::identity::Sources;
use crate::{Error, Identity, Request, claims, subject};

const LIFETIME: Duration = Duration::from_secs(3650 * 86_400);
/// Certificates start this much early, for machines whose clocks are behind.
const SKEW: Duration = Duration::from_secs(300);

/// Issues the certificates of one realm, and holds the key that signs its tokens.
pub struct Authority {
    realm: Realm,
    root: String,
    expires: SystemTime,
    key_id: Vec<u8>,
    issuer: Issuer<'static, KeyPair>,
    token_key: KeyPair,
    folder: Option<PathBuf>,
}

impl Authority {
    /// A new authority, good for ten years, that lives in memory only.
    pub fn generate(realm: &Realm) -> Result<Self, Error> {
        let (key, now) = (new_key()?, SystemTime::now());
        let serial = new_serial()?;
        let mut params = CertificateParams::default();
        params.distinguished_name = Default::default();
        // Unique, so that two roots of one realm are told apart by name.
        params
            .distinguished_name
            .push(DnType::CommonName, format!("{realm:.40} mesh CA {}", hex(&serial[..6])));
        params.subject_alt_names =
            vec![SanType::URI(format!("spiffe://{realm}").try_into().map_err(Error::crypto)?)];
        params.serial_number = Some(SerialNumber::from_slice(&serial));
        (params.not_before, params.not_after) = ((now - SKEW).into(), (now + LIFETIME).into());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let root = params.self_signed(&key).map_err(Error::crypto)?;
        Self::assemble(&Pem::new("ca.pem", &root.pem()), key, new_key()?, None)
    }

    /// A new authority, stored in `folder`. One that is there already is never replaced.
    pub fn init(realm: &Realm, folder: impl AsRef<Path>) -> Result<Self, Error> {
        let (ca, folder) = (Self::generate(realm)?, folder.as_ref());
        let files = [
            ("ca.key.pem", PRIVATE, &*ca.issuer.key().serialize_pem()),
            ("token.key.pem", PRIVATE, &ca.token_key.serialize_pem()),
            ("ca.pem", PUBLIC, &ca.root),
            ("token.pub.pem", PUBLIC, &ca.token_key.public_key_pem()),
        ];
        files::create_all(folder, &files)?;
        Ok(Self { folder: Some(folder.into()), ..ca })
    }

    /// The authority that [`init`](Self::init) stored in `folder`.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self, Error> {
        let folder = folder.as_ref();
        let read =
            |name| Pem::read(folder.join(name), "a CA is a folder that `mesh ca init --dir` wrote");
        let key = |name| {
            let file = read(name)?;
            KeyPair::from_pem(&file.text)
                .map_err(|_| file.error("holds no private key in PKCS#8 PEM form"))
        };
        Self::assemble(
            &read("ca.pem")?,
            key("ca.key.pem")?,
            key("token.key.pem")?,
            Some(folder.into()),
        )
    }

    /// The first certificate in `root` is the one that signs. Others are roots to trust beside it.
    fn assemble(
        root: &Pem,
        key: KeyPair,
        token_key: KeyPair,
        folder: Option<PathBuf>,
    ) -> Result<Self, Error> {
        let foreign = || root.error("was not made by `mesh ca init`: it does not name a realm");
        let der: CertificateDer<'_> = root.first("certificate")?;
        let certificate = claims::parse(&der).map_err(|_| foreign())?;
        let realm = match certificate
            .subject_alternative_name()
            .ok()
            .flatten()
            .map(|san| &san.value.general_names[..])
        {
            Some([GeneralName::URI(uri)]) => {
                uri.strip_prefix("spiffe://").and_then(|realm| realm.parse().ok())
            }
            _ => None,
        };
        if *certificate.public_key().subject_public_key.data != *key.public_key_raw() {
            return Err(root.error("does not match ca.key.pem; restore the two from one backup"));
        }
        let key_id = certificate.extensions().iter().find_map(|extension| {
            match extension.parsed_extension() {
                x509_parser::extensions::ParsedExtension::SubjectKeyIdentifier(id) => {
                    Some(id.0.to_vec())
                }
                _ => None,
            }
        });
        Ok(Self {
            realm: realm.ok_or_else(foreign)?,
            root: root.text.clone(),
            expires: claims::expiry(&certificate),
            key_id: key_id.ok_or_else(foreign)?,
            issuer: Issuer::from_ca_cert_der(&der, key).map_err(Error::crypto)?,
            token_key,
            folder,
        })
    }

    /// The realm that it speaks for.
    pub fn realm(&self) -> &Realm {
        &self.realm
    }

    /// The private key that signs the realm's tokens, as PKCS#8.
    pub fn token_signing_key(&self) -> &[u8] {
        self.token_key.serialized_der()
    }

    /// Makes a key and its certificate. A stored authority keeps a copy of the certificate.
    pub fn issue(&self, request: &Request) -> Result<Issued, Error> {
        let now = SystemTime::now();
        let end = request
            .valid_from
            .unwrap_or(now)
            .checked_add(request.ttl)
            .filter(|end| *end <= self.expires);
        let Some(end) = end.filter(|_| request.ttl >= Duration::from_secs(1)) else {
            let expires = humantime::format_rfc3339_seconds(self.expires);
            return Err(Error::Request(format!(
                "the ttl must be at least 1 s, and end before the CA does, at {expires}"
            )));
        };
        let (key, serial) = (new_key()?, new_serial()?);
        let mut params = CertificateParams::default();
        params.subject_alt_names = request.alternative_names(&self.realm)?;
        params.serial_number = Some(SerialNumber::from_slice(&serial));
        (params.not_before, params.not_after) =
            (request.valid_from.unwrap_or(now - SKEW).into(), end.into());
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        params.use_authority_key_identifier_extension = true;
        let draft = params.signed_by(&key, &self.issuer).map_err(Error::crypto)?;
        let der = subject::with_subject(
            draft.der(),
            request.name.as_str(),
            &request.units()?,
            self.issuer.key(),
        )?;
        let unix_lines = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
        let cert = pem::encode_config(&pem::Pem::new("CERTIFICATE", der), unix_lines);

        let mut revocations = None;
        if let Some(folder) = &self.folder {
            let copy = format!("{}@{}.pem", request.name, hex(&serial));
            files::create_all(&folder.join("issued"), &[(&copy, PUBLIC, &cert)])?;
            revocations = Pem::read_optional(folder.join("crl.pem"))?.map(|list| list.text);
        }
        let (roots, token_key) = (self.root.clone(), self.token_key.public_key_pem());
        Ok(Issued { cert, key: key.serialize_pem(), roots, token_key, revocations })
    }

    /// Adds every certificate so far issued to `name` to the folder's `crl.pem`. Returns how many
    /// there are. Nodes honour the list once it is in their identity folders.
    pub fn revoke(&self, name: &NodeName) -> Result<usize, Error> {
        let folder =
            self.folder.as_ref().ok_or(Error::Request("only a stored CA can revoke".into()))?;
        // Two revocations at once must not each write a list without the other.
        let root = folder.join("ca.pem");
        let _lock = File::open(&root)
            .and_then(|file| file.lock().map(|()| file))
            .map_err(Error::io(&root))?;
        let serials = issued_to(&folder.join("issued"), name)?;
        if serials.is_empty() {
            return Err(Error::Request(format!(
                "this CA has issued no certificate to {name}; check the name"
            )));
        }

        let (now, count) = (SystemTime::now(), serials.len());
        let mut revoked: BTreeMap<_, _> =
            serials.into_iter().map(|serial| (serial, now.into())).collect();
        if let Some(file) = Pem::read_optional(folder.join("crl.pem"))? {
            let der: CertificateRevocationListDer<'_> = file.first("revocation list")?;
            let (_, list) = CertificateRevocationList::from_der(&der)
                .map_err(|_| file.error("is damaged; restore it"))?;
            let earlier = list.iter_revoked_certificates();
            revoked.extend(
                earlier.map(|entry| {
                    (entry.raw_serial().to_vec(), entry.revocation_date.to_datetime())
                }),
            );
        }
        let list = CertificateRevocationListParams {
            this_update: (now - SKEW).into(),
            next_update: self.expires.into(),
            // The list only grows.
            crl_number: (revoked.len() as u64).into(),
            issuing_distribution_point: None,
            revoked_certs: (revoked.into_iter())
                .map(|(serial, revocation_time)| RevokedCertParams {
                    serial_number: serial.into(),
                    revocation_time,
                    reason_code: None,
                    invalidity_date: None,
                })
                .collect(),
            key_identifier_method: KeyIdMethod::PreSpecified(self.key_id.clone()),
        };
        let list =
            list.signed_by(&self.issuer).and_then(|list| list.pem()).map_err(Error::crypto)?;
        files::replace(folder, "crl.pem", &list).map(|()| count)
    }
}

/// The serial numbers of the certificates of `name` in `folder`.
fn issued_to(folder: &Path, name: &NodeName) -> Result<Vec<Vec<u8>>, Error> {
    let mut serials = Vec::new();
    if folder.exists() {
        for entry in fs::read_dir(folder).map_err(Error::io(folder))? {
            let entry = entry.map_err(Error::io(folder))?;
            if entry.file_name().to_string_lossy().starts_with(&format!("{name}@")) {
                let file = Pem::read(entry.path(), "restore it")?;
                let der: CertificateDer<'_> = file.first("certificate")?;
                serials.push(
                    claims::parse(&der)
                        .map_err(|_| file.error("is damaged; restore it"))?
                        .raw_serial()
                        .to_vec(),
                );
            }
        }
    }
    Ok(serials)
}

fn new_key() -> Result<KeyPair, Error> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(Error::crypto)
}

/// Positive, and with no leading zero for DER to drop.
fn new_serial() -> Result<[u8; 16], Error> {
    let mut serial = [0; 16];
    SystemRandom::new()
        .fill(&mut serial)
        .map_err(|_| Error::crypto("the system has no randomness"))?;
    serial[0] = serial[0] & 0x3f | 0x40;
    Ok(serial)
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

impl fmt::Debug for Authority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Authority").field("realm", &self.realm).finish_non_exhaustive()
    }
}

/// A new node's key and certificate, with what it needs to trust its realm.
pub struct Issued {
    cert: String,
    key: String,
    roots: String,
    token_key: String,
    revocations: Option<String>,
}

impl Issued {
    /// Writes the folder that [`Identity::load`] reads. Only its owner can read the key. If one of
    /// the files is there already, nothing is written.
    pub fn write(&self, folder: impl AsRef<Path>) -> Result<(), Error> {
        let mut all = vec![
            ("key.pem", PRIVATE, &*self.key),
            ("cert.pem", PUBLIC, &self.cert),
            ("ca.pem", PUBLIC, &self.roots),
            ("token.pub.pem", PUBLIC, &self.token_key),
        ];
        all.extend(self.revocations.as_deref().map(|list| ("crl.pem", PUBLIC, list)));
        files::create_all(folder.as_ref(), &all)
    }

    /// The identity, with no files.
    pub fn identity(&self) -> Result<Identity, Error> {
        Identity::assemble(Sources {
            cert: Pem::new("cert.pem", &self.cert),
            key: Pem::new("key.pem", &self.key),
            roots: Pem::new("ca.pem", &self.roots),
            revocations: self.revocations.as_deref().map(|list| Pem::new("crl.pem", list)),
            token_key: Some(Pem::new("token.pub.pem", &self.token_key)),
        })
    }
}

impl fmt::Debug for Issued {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Issued").finish_non_exhaustive()
    }
}
