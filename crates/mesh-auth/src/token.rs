//! Tokens: JWTs signed with ES256 by a realm's own key.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use humantime::format_rfc3339_seconds as date;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header};
use mesh_wire::Realm;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use crate::grant::Rights;
use crate::{Grant, Principal};

const MAX_LEN: usize = 8 << 10;
const MAX_TTL: Duration = Duration::from_secs(3650 * 86_400);
/// How far a node's clock may be behind the issuer's.
const SKEW: Duration = Duration::from_secs(300);

/// Why a token could not be made, or is not accepted.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TokenError {
    /// It is not a JWT with the claims of a mesh token.
    #[error("the token is not a mesh JWT; make one with `mesh token issue`")]
    Malformed,
    /// It is over 8 KiB.
    #[error("the token is over the limit of 8 KiB; grant fewer, wider patterns")]
    TooLong,
    /// It has no signature, or names the algorithm `none`.
    #[error("the token is unsigned; make one with `mesh token issue`")]
    Unsigned,
    /// It names another algorithm.
    #[error("the token is not signed with ES256; make one with `mesh token issue`")]
    Algorithm,
    /// There is no key for its realm here.
    #[error(
        "the token is for realm {0}, whose tokens this node does not take; use a node of that realm that has its token.pub.pem"
    )]
    UnknownRealm(Realm),
    /// Its realm's key did not sign it.
    #[error(
        "the token is not signed by its realm's key; issue it from the CA of this node's certificate"
    )]
    Signature,
    /// It ended at this time.
    #[error("the token expired at {}; issue a new one", date(*.0))]
    Expired(SystemTime),
    /// It starts at this time.
    #[error("the token is not valid until {}; check the machines' clocks", date(*.0))]
    NotYetValid(SystemTime),
    /// The client id breaks its rules.
    #[error("a client id must be 1 to 128 printable ASCII characters, with no spaces")]
    ClientId,
    /// The lifetime is out of range.
    #[error("a token's ttl must be from 1 s to 10 years")]
    Ttl,
    /// The signing key is unusable.
    #[error("the token key is not a P-256 key in PKCS#8 form; use the one in the CA's folder")]
    Key,
}

#[derive(Serialize, Deserialize)]
struct Claims {
    realm: Realm,
    #[serde(default)]
    nbf: u64,
    exp: u64,
    #[serde(flatten)]
    rights: Rights,
}

/// Signs one realm's tokens.
pub struct TokenIssuer {
    realm: Realm,
    key: EncodingKey,
}

impl TokenIssuer {
    /// Takes the realm's token key, a P-256 key as PKCS#8.
    pub fn new(realm: Realm, pkcs8: &[u8]) -> Self {
        Self { realm, key: EncodingKey::from_ec_der(pkcs8) }
    }

    /// A token for `grant` that lasts from `now` for `ttl`, which is from 1 s to 10 years.
    ///
    /// It is also good five minutes before `now`, for nodes whose clocks run behind.
    pub fn issue(
        &self,
        grant: &Grant,
        now: SystemTime,
        ttl: Duration,
    ) -> Result<String, TokenError> {
        if !(Duration::from_secs(1)..=MAX_TTL).contains(&ttl) {
            return Err(TokenError::Ttl);
        }
        let start = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let (nbf, exp) = (start.saturating_sub(SKEW).as_secs(), (start + ttl).as_secs());
        let claims = Claims { realm: self.realm.clone(), nbf, exp, rights: grant.0.clone() };
        let token = jsonwebtoken::encode(&Header::new(Algorithm::ES256), &claims, &self.key);
        let token = token.map_err(|_| TokenError::Key)?;
        if token.len() > MAX_LEN { Err(TokenError::TooLong) } else { Ok(token) }
    }
}

/// Checks tokens. Each names its realm, and only that realm's key can vouch for it.
#[derive(Clone, Default)]
pub struct TokenVerifier {
    keys: HashMap<Realm, DecodingKey>,
}

impl TokenVerifier {
    /// One that accepts nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Accepts the tokens of `realm` that this key, an uncompressed P-256 point, verifies. It
    /// replaces an earlier key of that realm.
    #[must_use]
    pub fn trust(mut self, realm: Realm, public_key: &[u8]) -> Self {
        self.keys.insert(realm, DecodingKey::from_ec_der(public_key));
        self
    }

    /// The client that `token` stands for at `now`. A token is at most 8 KiB.
    pub fn verify(&self, token: &str, now: SystemTime) -> Result<Principal, TokenError> {
        #[derive(Deserialize)]
        struct Signed {
            alg: String,
            crit: Option<IgnoredAny>,
        }
        if token.len() > MAX_LEN {
            return Err(TokenError::TooLong);
        }
        // The library's own decoding reads the clock, and needs the key before the realm is known.
        let (message, signature) = token.rsplit_once('.').ok_or(TokenError::Malformed)?;
        let (header, claims) = message.split_once('.').ok_or(TokenError::Malformed)?;
        let Signed { alg, crit } = part(header)?;
        if alg.eq_ignore_ascii_case("none") || signature.is_empty() {
            return Err(TokenError::Unsigned);
        }
        if alg != "ES256" {
            return Err(TokenError::Algorithm);
        }
        // Unknown claims are ignored, so a later one that narrows a grant must be marked critical.
        if crit.is_some() {
            return Err(TokenError::Malformed);
        }
        let Claims { realm, nbf, exp, rights } = part(claims)?;
        let key = self.keys.get(&realm).ok_or_else(|| TokenError::UnknownRealm(realm.clone()))?;
        if !jsonwebtoken::crypto::verify(signature, message.as_bytes(), key, Algorithm::ES256)
            .map_err(|_| TokenError::Malformed)?
        {
            return Err(TokenError::Signature);
        }
        match (time(nbf), time(exp)) {
            (_, expires) if now >= expires => Err(TokenError::Expired(expires)),
            (start, _) if now < start => Err(TokenError::NotYetValid(start)),
            (_, expires) => Ok(Principal { realm, expires, rights: Arc::new(rights.checked()?) }),
        }
    }
}

fn part<T: DeserializeOwned>(encoded: &str) -> Result<T, TokenError> {
    let json = URL_SAFE_NO_PAD.decode(encoded).map_err(|_| TokenError::Malformed)?;
    serde_json::from_slice(&json).map_err(|_| TokenError::Malformed)
}

fn time(seconds: u64) -> SystemTime {
    // The end of the year 9999, beyond which times cannot be written down.
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(253_402_300_799))
}

impl fmt::Debug for TokenIssuer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenIssuer").field("realm", &self.realm).finish_non_exhaustive()
    }
}

impl fmt::Debug for TokenVerifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.keys.keys()).finish()
    }
}
