//! Subjects with several OU values.
//!
//! rcgen keeps a subject in a map by attribute type, so a second OU replaces the first. It still
//! writes all the rest of a certificate; this module swaps the subject and signs again.

use rcgen::{KeyPair, SigningKey};
use yasna::models::ObjectIdentifier;

use crate::{Error, Result};

const COMMON_NAME: [u64; 4] = [2, 5, 4, 3];
const UNIT: [u64; 4] = [2, 5, 4, 11];
/// X.509's bound on a common name. Ours is only for people to read, so it can be cut.
const MAX_COMMON_NAME: usize = 64;
/// The subject follows version, serial, algorithm, issuer and validity.
const SUBJECT_FIELD: usize = 5;

/// `certificate` with a subject of `units` and `name`, signed by `key` as the original was.
pub(crate) fn replace(
    certificate: &[u8],
    name: &str,
    units: &[String],
    key: &KeyPair,
) -> Result<Vec<u8>> {
    let unexpected = || Error::crypto("a new certificate has an unexpected layout");
    let [body, algorithm, _] = &fields(certificate)?[..] else { return Err(unexpected()) };
    let mut body = fields(body)?;
    *body.get_mut(SUBJECT_FIELD).ok_or_else(unexpected)? = subject(name, units);
    let body = sequence(&body);
    let signature = key.sign(&body).map_err(Error::crypto)?;
    let signature =
        yasna::construct_der(|writer| writer.write_bitvec_bytes(&signature, signature.len() * 8));
    Ok(sequence(&[body, algorithm.clone(), signature]))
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
