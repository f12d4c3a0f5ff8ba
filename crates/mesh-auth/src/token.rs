//! Tokens: JWTs signed with ES256 by a realm's own key.

use std::collections::HashMap;
use std::fmt;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use humantime::format_rfc3339_seconds as date;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header};
use mesh_wire::Realm;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use crate::grant::Rights;
use crate::{Grant, Issuer, Principal, issuer};

const MAX_LEN: usize = 8 << 10;
const MAX_TTL: Duration = Duration::from_secs(3650 * 86_400);
/// How far a node's clock may be behind the issuer's.
pub(crate) const SKEW: Duration = Duration::from_secs(300);

/// The end of the year 9999, beyond which times cannot be written down.
pub(crate) const LAST_SECOND: u64 = 253_402_300_799;
/// The `typ` of a channel token, which keeps it apart from a client's.
pub(crate) const CHANNEL_TYPE: &str = "mesh-channel+jwt";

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
    /// The API key is not listed.
    #[error("the API key is unknown or revoked; ask for a new one")]
    UnknownKey,
    /// The list of API keys is full.
    #[error("there are 100,000 API keys, which is the limit; revoke some")]
    TooManyKeys,
    /// Its `iss` is not trusted.
    #[error("the token's issuer is not one that this node trusts; check its iss claim")]
    UnknownIssuer,
    /// Its `aud` picks no realm, or several.
    #[error("the token's aud claim must hold the audience of exactly one realm of this node")]
    Audience,
    /// No key of its issuer has its `kid` and fits its `alg`.
    #[error("no key of the token's issuer has its kid and fits its alg; update the JWKS file")]
    IssuerKey,
    /// Its issuer's key did not sign it.
    #[error("the token is not signed by its issuer's key; get a new one, or update the JWKS file")]
    IssuerSignature,
    /// A claim of an outside issuer's token is missing or has the wrong shape.
    #[error("the token needs sub, aud and exp, and valid patterns in its grants and its scope")]
    Claims,
    /// A channel token was given for a client's, or the reverse.
    #[error("a channel token and a client token cannot stand for each other; use the other kind")]
    Kind,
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
    pub(crate) realm: Realm,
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
        let (nbf, exp) = lifetime(now, ttl)?;
        self.sign("JWT", &Claims { realm: self.realm.clone(), nbf, exp, rights: grant.0.clone() })
    }

    pub(crate) fn sign(&self, kind: &str, claims: &impl Serialize) -> Result<String, TokenError> {
        let header = Header { typ: Some(kind.into()), ..Header::new(Algorithm::ES256) };
        let token =
            jsonwebtoken::encode(&header, claims, &self.key).map_err(|_| TokenError::Key)?;
        if token.len() > MAX_LEN { Err(TokenError::TooLong) } else { Ok(token) }
    }
}

/// Checks tokens. Only a realm's own key, or an issuer trusted for that realm, can vouch for one.
#[derive(Clone, Default)]
pub struct TokenVerifier {
    keys: HashMap<Realm, DecodingKey>,
    issuers: Vec<(Realm, Issuer)>,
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

    /// Accepts the tokens of an outside issuer as clients of `realm`, whatever realm they name. It
    /// replaces an earlier issuer of that realm with the same `iss` and audience.
    #[must_use]
    pub fn trust_issuer(mut self, realm: Realm, issuer: Issuer) -> Self {
        self.issuers.retain(|(known, old)| *known != realm || !old.is(&issuer));
        self.issuers.push((realm, issuer));
        self
    }

    /// The client that `token` stands for at `now`. A token is at most 8 KiB.
    pub fn verify(&self, token: &str, now: SystemTime) -> Result<Principal, TokenError> {
        #[derive(Deserialize)]
        struct Source {
            iss: Option<String>,
            realm: Option<IgnoredAny>,
        }
        let jwt = Jwt::split(token)?;
        if jwt.is_for_channel() {
            return Err(TokenError::Kind);
        }
        if let Source { iss: Some(iss), realm } = jwt.claims()? {
            if self.issuers.iter().any(|(_, issuer)| issuer.iss() == iss) {
                return issuer::verify(&self.issuers, &iss, &jwt, now);
            }
            if realm.is_none() {
                return Err(TokenError::UnknownIssuer);
            }
        }
        let Claims { realm, nbf, exp, rights } = jwt.claims()?;
        self.check_signature(&jwt, &realm)?;
        let expires = in_force(nbf, exp, now)?;
        Ok(Principal::new(realm, Grant(rights.checked()?), expires))
    }

    pub(crate) fn check_signature(&self, jwt: &Jwt<'_>, realm: &Realm) -> Result<(), TokenError> {
        if jwt.header.alg != "ES256" {
            return Err(TokenError::Algorithm);
        }
        let key = self.keys.get(realm).ok_or_else(|| TokenError::UnknownRealm(realm.clone()))?;
        if jwt.is_signed_by(key, Algorithm::ES256)? { Ok(()) } else { Err(TokenError::Signature) }
    }
}

#[derive(Deserialize)]
pub(crate) struct JwtHeader {
    pub(crate) alg: String,
    pub(crate) kid: Option<String>,
    typ: Option<String>,
    crit: Option<IgnoredAny>,
}

/// A token taken apart, and not yet verified. The library's own decoding reads the clock, and
/// needs the key before the realm is known.
pub(crate) struct Jwt<'a> {
    pub(crate) header: JwtHeader,
    claims: &'a str,
    message: &'a str,
    signature: &'a str,
}

impl<'a> Jwt<'a> {
    pub(crate) fn split(token: &'a str) -> Result<Self, TokenError> {
        if token.len() > MAX_LEN {
            return Err(TokenError::TooLong);
        }
        let (message, signature) = token.rsplit_once('.').ok_or(TokenError::Malformed)?;
        let (header, claims) = message.split_once('.').ok_or(TokenError::Malformed)?;
        let header: JwtHeader = part(header)?;
        if header.alg.eq_ignore_ascii_case("none") || signature.is_empty() {
            return Err(TokenError::Unsigned);
        }
        // Unknown claims are ignored, so a later one that narrows a grant must be marked critical.
        if header.crit.is_some() {
            return Err(TokenError::Malformed);
        }
        Ok(Self { header, claims, message, signature })
    }

    pub(crate) fn is_for_channel(&self) -> bool {
        self.header.typ.as_deref() == Some(CHANNEL_TYPE)
    }

    pub(crate) fn claims<T: DeserializeOwned>(&self) -> Result<T, TokenError> {
        part(self.claims)
    }

    pub(crate) fn is_signed_by(
        &self,
        key: &DecodingKey,
        alg: Algorithm,
    ) -> Result<bool, TokenError> {
        jsonwebtoken::crypto::verify(self.signature, self.message.as_bytes(), key, alg)
            .map_err(|_| TokenError::Malformed)
    }
}

fn part<T: DeserializeOwned>(encoded: &str) -> Result<T, TokenError> {
    let json = URL_SAFE_NO_PAD.decode(encoded).map_err(|_| TokenError::Malformed)?;
    serde_json::from_slice(&json).map_err(|_| TokenError::Malformed)
}

/// The `nbf` and `exp` of a token issued at `now`.
pub(crate) fn lifetime(now: SystemTime, ttl: Duration) -> Result<(u64, u64), TokenError> {
    if !(Duration::from_secs(1)..=MAX_TTL).contains(&ttl) {
        return Err(TokenError::Ttl);
    }
    let start = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    Ok((start.saturating_sub(SKEW).as_secs(), (start + ttl).as_secs()))
}

/// The end of a lifetime that `now` is within.
pub(crate) fn in_force(nbf: u64, exp: u64, now: SystemTime) -> Result<SystemTime, TokenError> {
    match (time(nbf), time(exp)) {
        (_, expires) if now >= expires => Err(TokenError::Expired(expires)),
        (start, _) if now < start => Err(TokenError::NotYetValid(start)),
        (_, expires) => Ok(expires),
    }
}

pub(crate) fn time(seconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(LAST_SECOND))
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
