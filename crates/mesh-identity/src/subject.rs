//! A subject with several OU values.
//!
//! rcgen keeps one value for each kind of attribute. So it makes the certificate, and this puts the
//! full subject in and signs again.

use rcgen::{KeyPair, SigningKey};
use yasna::models::ObjectIdentifier;

use crate::Error;

const COMMON_NAME: [u64; 4] = [2, 5, 4, 3];
const ORGANIZATIONAL_UNIT: [u64; 4] = [2, 5, 4, 11];
/// Places in a version 3 `TBSCertificate` (RFC 5280, 4.1).
const ALGORITHM: usize = 2;
const SUBJECT: usize = 5;

/// Returns `certificate` with the subject `OU=.., OU=.., CN=name`, signed by `issuer`.
pub(crate) fn with_subject(
    certificate: &[u8],
    name: &str,
    units: &[String],
    issuer: &KeyPair,
) -> Result<Vec<u8>, Error> {
    let mut fields = elements(&elements(certificate)?[0])?;
    // A common name holds 64 characters. The URI has the whole name.
    let name = &name[..name.len().min(64)];
    let attributes =
        units.iter().map(|unit| (ORGANIZATIONAL_UNIT, unit.as_str())).chain([(COMMON_NAME, name)]);
    fields[SUBJECT] = yasna::construct_der(|der| {
        der.write_sequence(|subject| {
            for (kind, value) in attributes {
                subject.next().write_set(|set| {
                    set.next().write_sequence(|attribute| {
                        attribute.next().write_oid(&ObjectIdentifier::from_slice(&kind));
                        attribute.next().write_utf8_string(value);
                    });
                });
            }
        });
    });
    let body = sequence(&fields);
    let signature = issuer.sign(&body).map_err(Error::crypto)?;
    let signature =
        yasna::construct_der(|der| der.write_bitvec_bytes(&signature, signature.len() * 8));
    Ok(sequence(&[body, fields.swap_remove(ALGORITHM), signature]))
}

fn elements(sequence: &[u8]) -> Result<Vec<Vec<u8>>, Error> {
    yasna::parse_der(sequence, |der| der.collect_sequence_of(|element| element.read_der()))
        .map_err(Error::crypto)
}

fn sequence(elements: &[Vec<u8>]) -> Vec<u8> {
    yasna::construct_der(|der| {
        der.write_sequence(|all| elements.iter().for_each(|one| all.next().write_der(one)))
    })
}
