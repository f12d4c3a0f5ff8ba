//! Signatures that travel in an event's headers, and that another realm can check.
//!
//! A publisher signs the event's name, headers and payload. A gateway that translates the name adds
//! the old one, and signs that it turns the one into the other. So a signed event is good only
//! under the name that it was published with, or one that a trusted gateway gave it. A signature
//! does not cover the event's key or time, and does not tell an event from a repeat of it.

use std::time::SystemTime;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use mesh_identity::{Claims, Verifier, VerifyError};
use mesh_wire::{Headers, HeadersError, Notary, Realm, Topic};

use crate::{Name, via};

/// Holds `1 CHAIN SIGNATURE`.
const SIGNATURE: &str = "mesh-signature";
/// Each holds `REALM TOPIC 1 CHAIN SIGNATURE`, for the name before that translation.
const TRANSLATIONS: [&str; 4] =
    ["mesh-translated-1", "mesh-translated-2", "mesh-translated-3", "mesh-translated-4"];
const EVENT: &str = "event v1";
const TRANSLATION: &str = "translation v1";

/// Why an event's signature is not accepted.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SignatureError {
    /// It has none.
    #[error("the event is not signed")]
    Unsigned,
    /// The headers cannot be read.
    #[error("the event's signature is damaged, or from a newer release")]
    Malformed,
    /// The signer is not trusted, or signed something else.
    #[error(transparent)]
    Refused(#[from] VerifyError),
    /// A node that is no gateway signed a translation, or a name of another realm.
    #[error("the event is signed by a node that may not speak for its name")]
    NotEntitled,
}

/// Who signed an event, and under what name.
#[derive(Debug, Clone)]
pub struct Signed {
    signer: Claims,
    name: Name,
}

impl Signed {
    /// The node that published the event, or the gateway that last changed it.
    pub fn signer(&self) -> &Claims {
        &self.signer
    }

    /// The name that it was signed under, before any translation.
    pub fn name(&self) -> &Name {
        &self.name
    }
}

/// `headers` with a signature over them, the name and the payload, in place of any earlier one.
pub fn sign(
    notary: &dyn Notary,
    realm: &Realm,
    topic: &Topic,
    headers: &Headers,
    payload: &[u8],
) -> Result<Headers, HeadersError> {
    let digest = digest(realm, topic, headers, payload);
    without_signature(headers)?.with(SIGNATURE, &seal(notary, EVENT, digest.as_bytes()))
}

/// Whether the headers hold a signature, good or bad.
pub fn is_signed(headers: &Headers) -> bool {
    headers.get(SIGNATURE).is_some()
}

/// Checks an event that arrived as `topic` of `realm`, and was published at `time`.
pub fn verify(
    verifier: &Verifier,
    realm: &Realm,
    topic: &Topic,
    headers: &Headers,
    payload: &[u8],
    time: SystemTime,
) -> Result<Signed, SignatureError> {
    let signature = headers.get(SIGNATURE).ok_or(SignatureError::Unsigned)?;
    let mut name = Name::new(realm.clone(), topic.clone());
    for translation in TRANSLATIONS.iter().rev().filter_map(|header| headers.get(header)) {
        let parse = || {
            let (realm, rest) = translation.split_once(' ')?;
            let (topic, sealed) = rest.split_once(' ')?;
            Some((Name::new(realm.parse().ok()?, topic.parse().ok()?), sealed))
        };
        let (earlier, sealed) = parse().ok_or(SignatureError::Malformed)?;
        if !is_gateway(&open(
            verifier,
            sealed,
            TRANSLATION,
            renaming(&earlier, &name).as_bytes(),
            time,
        )?) {
            return Err(SignatureError::NotEntitled);
        }
        name = earlier;
    }
    let digest = digest(&name.realm, &name.topic, headers, payload);
    let signer = open(verifier, signature, EVENT, digest.as_bytes(), time)?;
    if *signer.realm() != name.realm && !is_gateway(&signer) {
        return Err(SignatureError::NotEntitled);
    }
    Ok(Signed { signer, name })
}

fn is_gateway(claims: &Claims) -> bool {
    claims.roles().iter().any(|role| role == "gateway")
}

fn is_signature_header(name: &str) -> bool {
    name == SIGNATURE || TRANSLATIONS.contains(&name)
}

/// Whether gateways write this header, so that no signature can cover it.
pub(crate) fn is_unsigned_header(name: &str) -> bool {
    name == via::HEADER || is_signature_header(name)
}

pub(crate) fn without_signature(headers: &Headers) -> Result<Headers, HeadersError> {
    if !headers.iter().any(|(name, _)| is_signature_header(name)) {
        return Ok(headers.clone());
    }
    let mut kept = headers.iter().filter(|(name, _)| !is_signature_header(name));
    kept.try_fold(Headers::new(), |headers, (name, value)| headers.with(name, value))
}

/// A gateway's word that it turns one name into another. It holds for every event of that name.
pub(crate) fn attest(notary: &dyn Notary, from: &Name, to: &Name) -> String {
    format!(
        "{} {} {}",
        from.realm,
        from.topic,
        seal(notary, TRANSLATION, renaming(from, to).as_bytes())
    )
}

/// `None` if there is no room for one more translation.
pub(crate) fn with_attestation(headers: Headers, attestation: &str) -> Option<Headers> {
    let used = TRANSLATIONS.iter().rposition(|header| headers.get(header).is_some());
    headers.with(TRANSLATIONS.get(used.map_or(0, |last| last + 1))?, attestation).ok()
}

fn renaming(from: &Name, to: &Name) -> String {
    format!("{} {} {} {}", from.realm, from.topic, to.realm, to.topic)
}

/// The order of the headers plays no part, since JSON and gRPC maps do not keep it.
fn digest(realm: &Realm, topic: &Topic, headers: &Headers, payload: &[u8]) -> blake3::Hash {
    let mut covered: Vec<_> =
        headers.iter().filter(|(name, _)| !is_unsigned_header(name)).collect();
    covered.sort_unstable();
    let texts =
        [(realm.as_str(), topic.as_str())].into_iter().chain(covered).flat_map(|(a, b)| [a, b]);
    let mut hasher = blake3::Hasher::new();
    for part in texts.map(str::as_bytes).chain([payload]) {
        hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
    }
    hasher.finalize()
}

fn seal(notary: &dyn Notary, purpose: &str, message: &[u8]) -> String {
    format!(
        "1 {} {}",
        BASE64.encode(notary.credential()),
        BASE64.encode(notary.sign(purpose, message))
    )
}

fn open(
    verifier: &Verifier,
    sealed: &str,
    purpose: &str,
    message: &[u8],
    time: SystemTime,
) -> Result<Claims, SignatureError> {
    let parse = || {
        let (credential, signature) = sealed.strip_prefix("1 ")?.split_once(' ')?;
        Some((BASE64.decode(credential).ok()?, BASE64.decode(signature).ok()?))
    };
    let (credential, signature) = parse().ok_or(SignatureError::Malformed)?;
    Ok(verifier.verify(&credential, purpose, message, &signature, time)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_signed_stays_the_same_since_signed_events_are_stored() {
        let name =
            |realm: &str, topic: &str| Name::new(realm.parse().unwrap(), topic.parse().unwrap());
        let (from, headers) =
            (name("a", "x.y"), Headers::new().with("z", "1").unwrap().with("k", "2").unwrap());
        assert_eq!(renaming(&from, &name("b", "z")), "a x.y b z");
        assert_eq!(
            digest(&from.realm, &from.topic, &headers, b"payload").to_string(),
            "2e9c6823aed9f14d4d680e048773a9e83da56e51ffcbd54e2bc7dfe42062663e"
        );
    }
}
