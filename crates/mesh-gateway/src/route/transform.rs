//! What a route does to one event.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use mesh_identity::Verifier;
use mesh_signature::{self as signature, Attestation};
use mesh_wire::{Headers, Signer};

use crate::via::Via;
use crate::{Crossing, Denial, Name, Route};

/// The parts of an event that a route can change, beside its name and source.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Content {
    /// The headers.
    pub headers: Headers,
    /// The payload.
    pub payload: Bytes,
    /// The key by which the event is compacted.
    pub key: Option<Bytes>,
}

impl Content {
    /// Gathers an event's parts.
    #[inline]
    pub fn new(headers: Headers, payload: impl Into<Bytes>, key: Option<Bytes>) -> Self {
        Self { headers, payload: payload.into(), key }
    }

    /// The bytes that the event counts for against a rate limit.
    #[inline]
    pub fn size(&self) -> usize {
        self.headers.encoded_len() + self.payload.len() + self.key.as_ref().map_or(0, Bytes::len)
    }
}

/// The roots with which a gateway checks signatures, and the keys with which it signs.
#[derive(Clone)]
pub struct Keys {
    verifier: Verifier,
    near: Arc<dyn Signer>,
    far: Arc<dyn Signer>,
}

impl Keys {
    /// `near` signs as the gateway in the realm that events come from. It attests translations, so
    /// a reader needs only the publisher's roots to check them.
    ///
    /// `far` signs as the gateway in the realm that events go to. It signs anonymised events and
    /// aggregates, so that their signatures reveal nothing of the near side.
    pub fn new(verifier: Verifier, near: Arc<dyn Signer>, far: Arc<dyn Signer>) -> Self {
        Self { verifier, near, far }
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").finish_non_exhaustive()
    }
}

impl Route {
    /// Checks the realms that an event has been in, and its signature. `time` is when it was
    /// published.
    ///
    /// [`transform`](Self::transform) does this itself. Call it for a reading before that is
    /// aggregated.
    pub fn admit(
        &self,
        name: &Name,
        content: &Content,
        time: SystemTime,
        keys: &Keys,
    ) -> Result<(), Denial> {
        let (policy, Content { headers, payload, .. }) = (&self.policy.settings, content);
        self.via.check(headers)?;
        if !signature::is_signed(headers) {
            return if policy.require_signature { Err(Denial::Unsigned) } else { Ok(()) };
        }
        if self.anonymises || policy.verify_signature.unwrap_or(policy.require_signature) {
            signature::verify(&keys.verifier, name.realm(), name.topic(), headers, payload, time)
                .map_err(|_| Denial::BadSignature)?;
        }
        Ok(())
    }

    /// Whether the realms that an event has been in, according to its headers, allow it to take
    /// this route. Unlike [`admit`](Self::admit), this checks no signature.
    pub fn accepts_path(&self, headers: &Headers) -> bool {
        self.via.check(headers).is_ok()
    }

    /// Returns the event as the far side gets it. `time` is when it was published.
    pub fn transform(
        &self,
        crossing: &Crossing,
        mut content: Content,
        time: SystemTime,
        keys: &Keys,
    ) -> Result<Content, Denial> {
        let Crossing { original, name, attestation, .. } = crossing;
        self.admit(original, &content, time, keys)?;
        let signed = signature::is_signed(&content.headers);
        if self.anonymises {
            let is_tombstone = content.key.is_some() && content.payload.is_empty();
            if !is_tombstone {
                content.payload = self.anonymise(&content.payload)?;
            }
            content.key = content
                .key
                .map(|key| Bytes::copy_from_slice(self.key.pseudonym(&key).as_str().as_bytes()));
            // A signature holds the publisher's certificate, which names the publisher. So it is
            // replaced even if nothing else has changed.
            content.headers = self.anonymise_headers(&content.headers)?;
            if signed {
                content.headers = sign_as_gateway(name, &content, keys)?;
            }
        } else if signed && original != name {
            let attestation =
                attestation.get_or_init(|| Attestation::new(&*keys.near, original, name));
            content.headers = attestation.append_to(content.headers).ok_or(Denial::HeadersFull)?;
        }
        content.headers = if content.headers.is_empty() {
            self.via.initial.clone()
        } else {
            self.via.stamp(content.headers)?
        };
        Ok(content)
    }

    /// Returns an aggregate as the far side gets it. It is signed if the policy requires signatures
    /// on its readings.
    pub fn wrap_aggregate(
        &self,
        name: &Name,
        payload: Bytes,
        keys: &Keys,
    ) -> Result<Content, Denial> {
        let mut content = Content::new(self.via.initial.clone(), payload, None);
        if self.policy.settings.require_signature {
            content.headers = sign_as_gateway(name, &content, keys)?;
        }
        Ok(content)
    }

    /// Checks and extends the path in the headers of a call or of a send to a queue. Both travel
    /// against the route's direction.
    pub fn transform_request(&self, headers: Headers) -> Result<Headers, Denial> {
        let via = Via::new(Some(self.to()), self.from(), true, false);
        via.check(&headers)?;
        via.stamp(headers)
    }

    /// Returns a reply to a call as the caller gets it.
    pub fn transform_reply(&self, payload: &Bytes) -> Result<Bytes, Denial> {
        if payload.is_empty() { Ok(Bytes::new()) } else { self.anonymise(payload) }
    }

    fn anonymise(&self, payload: &Bytes) -> Result<Bytes, Denial> {
        self.anonymiser
            .as_ref()
            .map_or_else(|| Some(payload.clone()), |anonymiser| anonymiser.apply(payload))
            .ok_or(Denial::NotJson)
    }

    fn anonymise_headers(&self, headers: &Headers) -> Result<Headers, Denial> {
        let hidden = &self.policy.settings.transformations.anonymize_headers;
        let mut chosen = headers
            .iter()
            .filter(|(name, _)| hidden.iter().any(|other| other.eq_ignore_ascii_case(name)));
        signature::without_signature(headers)
            .and_then(|kept| {
                chosen.try_fold(kept, |kept, (name, value)| {
                    kept.with(name, self.key.pseudonym(value.as_bytes()).as_str())
                })
            })
            .map_err(|_| Denial::HeadersFull)
    }
}

fn sign_as_gateway(name: &Name, content: &Content, keys: &Keys) -> Result<Headers, Denial> {
    signature::sign(&*keys.far, name.realm(), name.topic(), &content.headers, &content.payload)
        .map_err(|_| Denial::HeadersFull)
}
