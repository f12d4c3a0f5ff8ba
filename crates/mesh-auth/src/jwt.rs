//! The parts and the lifetime of a JWT, whoever issued it.

use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, DecodingKey};
use mesh_rt::from_seconds;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::TokenError;

pub(crate) const MAX_LEN: usize = 8 << 10;

const MAX_TTL: Duration = Duration::from_secs(3650 * 86_400);

/// How far a node's clock may be behind the issuer's.
pub(crate) const SKEW: Duration = Duration::from_secs(300);

/// The last second of the year 9999, in seconds since 1970. RFC 3339 cannot write a later time.
pub(crate) const LAST_SECOND: u64 = 253_402_300_799;

/// The `typ` header of a channel token, which keeps it from being used as a client's token.
pub(crate) const CHANNEL_TYPE: &str = "mesh-channel+jwt";

#[derive(Deserialize)]
pub(crate) struct JwtHeader {
    pub(crate) alg: String,
    pub(crate) kid: Option<String>,
    typ: Option<String>,
    crit: Option<IgnoredAny>,
}

/// A token that has been split into its parts, but not yet verified. The JWT library's own decoding is
/// not used, because it reads the clock and needs the key before the realm is known.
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
        // Unknown claims are ignored. So a future claim that narrows a grant must be marked critical,
        // and this version then refuses the token.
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

/// Returns the `nbf` and `exp` claims of a token that is issued at `now`.
pub(crate) fn lifetime(now: SystemTime, ttl: Duration) -> Result<(u64, u64), TokenError> {
    if !(Duration::from_secs(1)..=MAX_TTL).contains(&ttl) {
        return Err(TokenError::Ttl);
    }
    let start = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    Ok((start.saturating_sub(SKEW).as_secs(), (start + ttl).as_secs()))
}

/// Checks that `now` is between a token's `nbf` and `exp` claims, and returns when the token expires.
pub(crate) fn in_force(nbf: u64, exp: u64, now: SystemTime) -> Result<SystemTime, TokenError> {
    match (from_seconds(nbf), from_seconds(exp)) {
        (_, expires) if now >= expires => Err(TokenError::Expired(expires)),
        (start, _) if now < start => Err(TokenError::NotYetValid(start)),
        (_, expires) => Ok(expires),
    }
}
