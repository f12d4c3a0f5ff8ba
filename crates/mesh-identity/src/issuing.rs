//! What the authority, renewers and signing requests share: keys, serials and PEM output.

use mesh_tls::PemText;
use rcgen::{CertificateParams, DistinguishedName, KeyPair, PKCS_ECDSA_P256_SHA256, SerialNumber};

use crate::date;
use crate::error::{Error, InvalidText, Result};

/// The parameters of a certificate with an empty subject. Times are seconds since 1970.
pub(crate) fn params(serial: u128, start: u64, end: u64) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.serial_number = Some(SerialNumber::from_slice(&serial.to_be_bytes()));
    (params.not_before, params.not_after) = (date::calendar(start), date::calendar(end));
    params
}

/// A serial of 126 random bits. The top two bits are fixed, so that DER neither pads nor shortens
/// it.
pub(crate) fn new_serial() -> Result<u128> {
    Ok(u128::from_be_bytes(random()?) >> 2 | 1 << 126)
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    let random = mesh_tls::crypto_provider().secure_random;
    random.fill(&mut bytes).map_err(|_| Error::crypto("the system has no random numbers"))?;
    Ok(bytes)
}

pub(crate) fn new_key() -> Result<KeyPair> {
    KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).map_err(Error::crypto)
}

pub(crate) fn read_key(text: &PemText) -> Result<KeyPair> {
    KeyPair::try_from(&text.private_key()?)
        .ok()
        .filter(|key| key.is_compatible(&PKCS_ECDSA_P256_SHA256))
        .ok_or_else(|| text.invalid("is not a P-256 key in PKCS#8; restore it from a backup"))
}

pub(crate) fn certificate_pem(der: &[u8]) -> String {
    let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    pem::encode_config(&pem::Pem::new("CERTIFICATE", der), config)
}
