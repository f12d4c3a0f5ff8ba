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
    /// Its headers.
    pub headers: Headers,
    /// Its payload.
    pub payload: Bytes,
    /// The key by which it is compacted.
    pub key: Option<Bytes>,
}

impl Content {
    /// An event's parts.
    pub fn new(headers: Headers, payload: impl Into<Bytes>, key: Option<Bytes>) -> Self {
        Self { headers, payload: payload.into(), key }
    }

    /// What it counts for against a rate limit, in bytes.
    pub fn size(&self) -> usize {
        self.headers.encoded_len() + self.payload.len() + self.key.as_ref().map_or(0, Bytes::len)
    }
}

/// What a gateway checks signatures with, and signs with.
#[derive(Clone)]
pub struct Keys {
    verifier: Verifier,
    near: Arc<dyn Signer>,
    far: Arc<dyn Signer>,
}

impl Keys {
    /// `near` is the gateway in the realm that events come from. It vouches for translations, so
    /// that the publisher's roots suffice to check them. `far` is the gateway in the realm that they
    /// go to. It signs what was changed, and so reveals nothing of the other side.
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
    /// Checks where an event has been, and its signature. `time` is when it was published.
    /// [`transform`](Self::transform) does this itself; a reading needs it before it is aggregated.
    pub fn admit(
        &self,
        name: &Name,
        content: &Content,
        time: SystemTime,
        keys: &Keys,
    ) -> Result<(), Denial> {
        let (policy, Content { headers, payload, .. }) = (&self.policy.keys, content);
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

    /// Whether the realms that an event has been in, by its headers, let it take this route.
    #[doc(hidden)]
    pub fn may_enter(&self, headers: &Headers) -> bool {
        self.via.check(headers).is_ok()
    }

    /// The event as the far side gets it. `time` is when it was published.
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
            // A publisher's certificate names it, so its signature goes even if nothing else changed.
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
            self.via.fresh.clone()
        } else {
            self.via.stamp(content.headers)?
        };
        Ok(content)
    }

    /// An aggregate as the far side gets it. It is signed if its readings had to be.
    #[doc(hidden)]
    pub fn wrap_aggregate(
        &self,
        name: &Name,
        payload: Bytes,
        keys: &Keys,
    ) -> Result<Content, Denial> {
        let mut content = Content::new(self.via.fresh.clone(), payload, None);
        if self.policy.keys.require_signature {
            content.headers = sign_as_gateway(name, &content, keys)?;
        }
        Ok(content)
    }

    /// The headers of a call or a queue's message, which travels against the route's direction.
    #[doc(hidden)]
    pub fn transform_request(&self, headers: Headers) -> Result<Headers, Denial> {
        let via = Via::new(Some(self.to()), self.from(), true, false);
        via.check(&headers)?;
        via.stamp(headers)
    }

    /// A reply to a call, as the caller gets it.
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
        let hidden = &self.policy.keys.transformations.anonymize_headers;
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
