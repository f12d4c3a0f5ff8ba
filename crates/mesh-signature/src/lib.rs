//! Signatures that travel in an event's headers, and that another realm can check.
//!
//! A publisher signs the event's name, headers and payload. A gateway that translates the name adds
//! the old one, and signs that it turns the one into the other. So a signed event is good only
//! under the name that it was published with, or one that a trusted gateway gave it. A signature
//! does not cover the event's key or time, and does not tell an event from a repeat of it.
//!
//! ```
//! use std::time::SystemTime;
//! use mesh_identity::{Authority, Request, Verifier};
//! use mesh_signature::{sign, verify};
//! use mesh_wire::Headers;
//!
//! let (realm, topic) = ("com.acme".parse()?, "prices.gold".parse()?);
//! let node = Authority::generate(&realm)?.issue(&Request::new("desk".parse()?))?.identity()?;
//! let headers = sign(&*node.notary(), &realm, &topic, &Headers::new(), b"2400")?;
//!
//! let (verifier, now) = (Verifier::new().trust_realm_of(&node), SystemTime::now());
//! let signed = verify(&verifier, &realm, &topic, &headers, b"2400", now)?;
//! assert_eq!(signed.signer().name().as_str(), "desk");
//! assert!(verify(&verifier, &realm, &topic, &headers, b"9999", now).is_err());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod name;

use std::time::SystemTime;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use mesh_identity::{Claims, Verifier, VerifyError};
use mesh_wire::{Headers, HeadersError, Realm, Signer, Topic};

pub use name::Name;

/// The header in which gateways record the realms that an event has left. It changes at each
/// gateway, so signatures do not cover it.
pub const VIA_HEADER: &str = "mesh-via";

/// This header holds `1 CHAIN SIGNATURE`: a version, the signer's certificates and the signature.
const SIGNATURE: &str = "mesh-signature";
/// Each of these headers holds `REALM TOPIC 1 CHAIN SIGNATURE`, where the realm and topic are the
/// event's name before that translation.
const TRANSLATIONS: [&str; 4] =
    ["mesh-translated-1", "mesh-translated-2", "mesh-translated-3", "mesh-translated-4"];
/// The purposes of the two kinds of signature, so that one cannot pass for the other.
const EVENT: &str = "event v1";
const TRANSLATION: &str = "translation v1";

/// Why an event's signature is not accepted.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SignatureError {
    /// The event has no signature.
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

    /// The name that the event was signed under, before any translation.
    pub fn name(&self) -> &Name {
        &self.name
    }
}

/// Returns `headers` with a signature over them, the name and the payload. An earlier signature and
/// its attestations are removed.
pub fn sign(
    notary: &dyn Signer,
    realm: &Realm,
    topic: &Topic,
    headers: &Headers,
    payload: &[u8],
) -> Result<Headers, HeadersError> {
    let digest = digest(realm, topic, headers, payload);
    without_signature(headers)?.with(SIGNATURE, &sign_to_text(notary, EVENT, digest.as_bytes()))
}

/// Whether the headers hold a signature, good or bad.
#[inline]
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
            let (topic, text) = rest.split_once(' ')?;
            Some((Name::new(realm.parse().ok()?, topic.parse().ok()?), text))
        };
        let (earlier, text) = parse().ok_or(SignatureError::Malformed)?;
        if !is_gateway(&verify_text(
            verifier,
            text,
            TRANSLATION,
            renaming(&earlier, &name).as_bytes(),
            time,
        )?) {
            return Err(SignatureError::NotEntitled);
        }
        name = earlier;
    }
    let digest = digest(name.realm(), name.topic(), headers, payload);
    let signer = verify_text(verifier, signature, EVENT, digest.as_bytes(), time)?;
    if signer.realm() != name.realm() && !is_gateway(&signer) {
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
pub fn is_unsigned_header(name: &str) -> bool {
    name == VIA_HEADER || is_signature_header(name)
}

/// Returns `headers` without their signature and attestations.
pub fn without_signature(headers: &Headers) -> Result<Headers, HeadersError> {
    if !headers.iter().any(|(name, _)| is_signature_header(name)) {
        return Ok(headers.clone());
    }
    let mut kept = headers.iter().filter(|(name, _)| !is_signature_header(name));
    kept.try_fold(Headers::new(), |headers, (name, value)| headers.with(name, value))
}

/// A gateway's signed statement that it translates one name into another.
///
/// The statement is about the names alone, so one attestation serves every event of that name.
#[derive(Debug, Clone)]
pub struct Attestation(String);

impl Attestation {
    /// Signs that `from` becomes `to`. [`verify`] accepts it only from a node with the role
    /// `gateway`.
    pub fn new(gateway: &dyn Signer, from: &Name, to: &Name) -> Self {
        let signature = sign_to_text(gateway, TRANSLATION, renaming(from, to).as_bytes());
        Self(format!("{} {} {signature}", from.realm(), from.topic()))
    }

    /// Adds the attestation to an event's headers, after any that they hold already.
    ///
    /// Returns `None` if the event has been translated four times, or if its headers are full.
    pub fn append_to(&self, headers: Headers) -> Option<Headers> {
        let used = TRANSLATIONS.iter().rposition(|header| headers.get(header).is_some());
        headers.with(TRANSLATIONS.get(used.map_or(0, |last| last + 1))?, &self.0).ok()
    }
}

/// The text that an attestation signs.
fn renaming(from: &Name, to: &Name) -> String {
    format!("{} {} {} {}", from.realm(), from.topic(), to.realm(), to.topic())
}

/// Hashes all that a signature covers. The headers are sorted first, since JSON and gRPC maps do
/// not keep their order.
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

/// Signs `message`, and returns `1 CHAIN SIGNATURE`.
fn sign_to_text(notary: &dyn Signer, purpose: &str, message: &[u8]) -> String {
    format!(
        "1 {} {}",
        BASE64.encode(notary.credential()),
        BASE64.encode(notary.sign(purpose, message))
    )
}

/// Checks what `sign_to_text` made, and returns who signed it.
fn verify_text(
    verifier: &Verifier,
    text: &str,
    purpose: &str,
    message: &[u8],
    time: SystemTime,
) -> Result<Claims, SignatureError> {
    let parse = || {
        let (credential, signature) = text.strip_prefix("1 ")?.split_once(' ')?;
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
            digest(from.realm(), from.topic(), &headers, b"payload").to_string(),
            "2e9c6823aed9f14d4d680e048773a9e83da56e51ffcbd54e2bc7dfe42062663e"
        );
    }
}
