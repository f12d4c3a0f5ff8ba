//! What rcgen cannot write: subjects with several OU values, and copies of a certificate.
//!
//! rcgen keeps a subject in a map by attribute type, so a second OU replaces the first. It still
//! writes a draft of each certificate; this module swaps some fields and signs again.

use rcgen::{KeyPair, SigningKey};
use yasna::Tag;
use yasna::models::ObjectIdentifier;

use crate::{Error, Result};

const COMMON_NAME: [u64; 4] = [2, 5, 4, 3];
const UNIT: [u64; 4] = [2, 5, 4, 11];
/// X.509's limit on a common name. Here the common name is only for people to read, so it can be
/// cut short.
const MAX_COMMON_NAME: usize = 64;
// The places of fields in a certificate's body, after version, serial and algorithm.
const ISSUER: usize = 3;
const SUBJECT: usize = 5;
const PUBLIC_KEY: usize = 6;

/// The DER identifiers of the extensions that describe the issuer: its key id, its revocation
/// lists, and where to find it.
const OF_THE_ISSUER: [&[u8]; 3] =
    [&[6, 3, 85, 29, 35], &[6, 3, 85, 29, 31], &[6, 8, 43, 6, 1, 5, 5, 7, 1, 1]];

/// Gives the certificate `draft` a subject of `units` and `name`, and signs it again with `key`.
pub(crate) fn replace(
    draft: &[u8],
    name: &str,
    units: &[String],
    key: &KeyPair,
) -> Result<Vec<u8>> {
    let (mut body, algorithm) = open(draft)?;
    body[SUBJECT] = subject(name, units);
    sign(&body, algorithm, key)
}

/// Gives the certificate `draft` the subject, public key and extensions of `old`, and signs it
/// again with `key`.
pub(crate) fn carry_over(
    draft: &[u8],
    issuer: &[u8],
    old: &[u8],
    key: &KeyPair,
) -> Result<Vec<u8>> {
    let ((mut body, algorithm), (old, _)) = (open(draft)?, open(old)?);
    let mut all = extensions(&body)?;
    for extension in extensions(&old)? {
        if !fields(&extension)?.first().is_some_and(|id| OF_THE_ISSUER.contains(&&id[..])) {
            all.push(extension);
        }
    }
    body[ISSUER] = issuer.into();
    body.truncate(SUBJECT);
    body.extend_from_slice(&old[SUBJECT..=PUBLIC_KEY]);
    body.push(yasna::construct_der(|writer| {
        writer.write_tagged(Tag::context(3), |writer| writer.write_der(&sequence(&all)));
    }));
    sign(&body, algorithm, key)
}

/// Splits a certificate into the fields of its body, which reach at least to its public key, and
/// its signature algorithm.
fn open(certificate: &[u8]) -> Result<(Vec<Vec<u8>>, Vec<u8>)> {
    let unexpected = || Error::crypto("a certificate has an unexpected layout");
    let [body, algorithm, _] = &fields(certificate)?[..] else { return Err(unexpected()) };
    let body = Some(fields(body)?).filter(|body| body.len() > PUBLIC_KEY).ok_or_else(unexpected)?;
    Ok((body, algorithm.clone()))
}

fn extensions(body: &[Vec<u8>]) -> Result<Vec<Vec<u8>>> {
    let Some(last) = body[PUBLIC_KEY + 1..].last() else { return Ok(Vec::new()) };
    let list = yasna::parse_der(last, |reader| {
        reader.read_tagged(Tag::context(3), |list| list.read_der())
    });
    fields(&list.map_err(Error::crypto)?)
}

fn sign(body: &[Vec<u8>], algorithm: Vec<u8>, key: &KeyPair) -> Result<Vec<u8>> {
    let body = sequence(body);
    let signature = key.sign(&body).map_err(Error::crypto)?;
    let signature =
        yasna::construct_der(|writer| writer.write_bitvec_bytes(&signature, signature.len() * 8));
    Ok(sequence(&[body, algorithm, signature]))
}

fn subject(name: &str, units: &[String]) -> Vec<u8> {
    let name = &name[..name.floor_char_boundary(MAX_COMMON_NAME)];
    let attributes = units.iter().map(|unit| (UNIT, unit.as_str())).chain([(COMMON_NAME, name)]);
    let attribute = |(oid, value): ([u64; 4], &str)| {
        yasna::construct_der(|writer| {
            writer.write_set(|set| {
                set.next().write_sequence(|pair| {
                    pair.next().write_oid(&ObjectIdentifier::from_slice(&oid));
                    pair.next().write_utf8_string(value);
                });
            });
        })
    };
    sequence(&attributes.map(attribute).collect::<Vec<_>>())
}

fn fields(sequence: &[u8]) -> Result<Vec<Vec<u8>>> {
    yasna::parse_der(sequence, |reader| reader.collect_sequence_of(|field| field.read_der()))
        .map_err(Error::crypto)
}

fn sequence(fields: &[Vec<u8>]) -> Vec<u8> {
    yasna::construct_der(|writer| {
        writer.write_sequence(|writer| fields.iter().for_each(|der| writer.next().write_der(der)));
    })
}
