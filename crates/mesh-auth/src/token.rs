//! Tokens: JWTs signed with ES256 by a realm's own key.

use std::collections::HashMap;
use std::fmt;
use std::time::{Duration, SystemTime};

use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header};
use mesh_wire::Realm;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use crate::grant::Rights;
use crate::jwt::{Jwt, MAX_LEN, in_force, lifetime};
use crate::{Grant, Issuer, Principal, TokenError, issuer};

#[derive(Serialize, Deserialize)]
struct Claims {
    realm: Realm,
    #[serde(default)]
    nbf: u64,
    exp: u64,
    #[serde(flatten)]
    rights: Rights,
}

/// Signs one realm's tokens. The [crate's example](crate) issues one and verifies it.
pub struct TokenIssuer {
    pub(crate) realm: Realm,
    key: EncodingKey,
}

impl TokenIssuer {
    /// Creates an issuer from the realm's token key, which is a P-256 key in PKCS#8 form.
    pub fn new(realm: Realm, pkcs8: &[u8]) -> Self {
        Self { realm, key: EncodingKey::from_ec_der(pkcs8) }
    }

    /// Issues a token for `grant` that lasts from `now` for `ttl`, which must be from 1 s to 10 years.
    ///
    /// The token is also valid in the five minutes before `now`, for nodes whose clocks run behind.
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
    /// Creates a verifier that accepts no token yet.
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

    /// Verifies `token` as of `now`, and returns its client. A token may be at most 8 KiB.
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
