//! Tokens from an outside issuer, such as an OpenID provider.

use std::fmt;
use std::time::SystemTime;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, DecodingKey};
use mesh_wire::Realm;
use serde::Deserialize;

use crate::grant::Rights;
use crate::jwt::{Jwt, SKEW, in_force};
use crate::{Action, Grant, Principal, TokenError};

const MAX_KEYS: usize = 64;
const MAX_JWKS: usize = 1 << 20;

/// Why an outside issuer cannot be set up.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum IssuerError {
    /// The issuer or the audience is empty.
    #[error("an outside issuer needs an issuer and an audience; give its tokens' iss and aud")]
    Unnamed,
    /// The text is not a key set.
    #[error("the JWKS is not valid at line {0}; it must be JSON of the form {{\"keys\": [..]}}")]
    Syntax(usize),
    /// The key set is too large.
    #[error("the JWKS is over the limit of 1 MiB or 64 keys; remove old keys")]
    TooLarge,
    /// No key can verify a token.
    #[error(
        "the JWKS has no signing key; add an RSA (2048 to 8192 bits), P-256, P-384 or Ed25519 one"
    )]
    NoKeys,
}

/// An outside issuer's name and public keys, and the audience that its tokens must be for.
#[derive(Clone)]
pub struct Issuer {
    iss: String,
    audience: String,
    keys: Vec<Key>,
}

#[derive(Clone)]
struct Key {
    id: Option<String>,
    algorithms: Vec<Algorithm>,
    public: DecodingKey,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Jwk {
    kty: String,
    crv: String,
    kid: Option<String>,
    alg: Option<String>,
    r#use: Option<String>,
    key_ops: Option<Vec<String>>,
    n: String,
    e: String,
    x: String,
    y: String,
}

impl Jwk {
    fn key(self) -> Option<Key> {
        if self.r#use.is_some_and(|purpose| purpose != "sig")
            || self.key_ops.is_some_and(|ops| !ops.iter().any(|op| op == "verify"))
        {
            return None;
        }
        let bytes = |text: &str| URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')).ok();
        let sized = |text: &str, len| bytes(text).filter(|bytes| bytes.len() == len);
        let point = |len| {
            let point = [vec![4], sized(&self.x, len)?, sized(&self.y, len)?].concat();
            Some(DecodingKey::from_ec_der(&point))
        };
        let (mut algorithms, public) = match (&*self.kty, &*self.crv) {
            ("RSA", _) => {
                // Some issuers write the modulus with a sign byte.
                let n: Vec<_> = bytes(&self.n)?.into_iter().skip_while(|&byte| byte == 0).collect();
                if !(256..=1024).contains(&n.len()) {
                    return None;
                }
                let public = DecodingKey::from_rsa_raw_components(&n, &bytes(&self.e)?);
                (vec![Algorithm::RS256, Algorithm::PS256], public)
            }
            ("EC", "P-256") => (vec![Algorithm::ES256], point(32)?),
            ("EC", "P-384") => (vec![Algorithm::ES384], point(48)?),
            ("OKP", "Ed25519") => {
                (vec![Algorithm::EdDSA], DecodingKey::from_ed_der(&sized(&self.x, 32)?))
            }
            _ => return None,
        };
        if let Some(only) = self.alg {
            algorithms.retain(|&algorithm| only.parse().ok() == Some(algorithm));
        }
        (!algorithms.is_empty()).then_some(Key { id: self.kid, algorithms, public })
    }
}

impl Issuer {
    /// Reads a JSON Web Key Set of at most 1 MiB and 64 keys. Keys that are not for RS256, PS256,
    /// ES256, ES384 or EdDSA signatures are skipped.
    pub fn new(iss: &str, audience: &str, jwks: &str) -> Result<Self, IssuerError> {
        #[derive(Deserialize)]
        struct Set {
            keys: Vec<Jwk>,
        }
        if iss.is_empty() || audience.is_empty() {
            return Err(IssuerError::Unnamed);
        }
        if jwks.len() > MAX_JWKS {
            return Err(IssuerError::TooLarge);
        }
        let set: Set = serde_json::from_str(jwks).map_err(|e| IssuerError::Syntax(e.line()))?;
        let keys: Vec<_> = set.keys.into_iter().filter_map(Jwk::key).collect();
        match keys.len() {
            0 => Err(IssuerError::NoKeys),
            1..=MAX_KEYS => Ok(Self { iss: iss.into(), audience: audience.into(), keys }),
            _ => Err(IssuerError::TooLarge),
        }
    }

    pub(crate) fn iss(&self) -> &str {
        &self.iss
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        self.iss == other.iss && self.audience == other.audience
    }

    fn check_signature(&self, jwt: &Jwt<'_>) -> Result<(), TokenError> {
        let algorithm = jwt.header.alg.parse().map_err(|_| TokenError::IssuerKey)?;
        let named = |key: &&Key| match jwt.header.kid {
            Some(_) => key.id == jwt.header.kid,
            None => self.keys.len() == 1,
        };
        let key = self.keys.iter().filter(named).find(|key| key.algorithms.contains(&algorithm));
        match jwt.is_signed_by(&key.ok_or(TokenError::IssuerKey)?.public, algorithm)? {
            true => Ok(()),
            false => Err(TokenError::IssuerSignature),
        }
    }
}

impl fmt::Debug for Issuer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { iss, audience, .. } = self;
        f.debug_struct("Issuer")
            .field("iss", iss)
            .field("audience", audience)
            .finish_non_exhaustive()
    }
}

#[derive(Deserialize)]
#[serde(untagged)]
enum OneOrMany {
    One(String),
    Many(Vec<String>),
}

impl OneOrMany {
    fn all(&self) -> &[String] {
        match self {
            Self::One(text) => std::slice::from_ref(text),
            Self::Many(texts) => texts,
        }
    }
}

#[derive(Deserialize)]
struct Claims {
    aud: OneOrMany,
    // JWT allows fractions of a second.
    #[serde(default)]
    nbf: f64,
    exp: f64,
    scope: Option<OneOrMany>,
    #[serde(flatten)]
    rights: Rights,
}

/// Verifies a token whose `iss` is that of at least one of `issuers`.
pub(crate) fn verify(
    issuers: &[(Realm, Issuer)],
    iss: &str,
    jwt: &Jwt<'_>,
    now: SystemTime,
) -> Result<Principal, TokenError> {
    let Claims { aud, nbf, exp, scope, rights } = jwt.claims().map_err(|_| TokenError::Claims)?;
    let mut matching = issuers
        .iter()
        .filter(|(_, issuer)| issuer.iss == iss && aud.all().contains(&issuer.audience));
    let (realm, issuer) = matching.next().ok_or(TokenError::Audience)?;
    if matching.any(|(other, _)| other != realm) {
        return Err(TokenError::Audience);
    }
    issuer.check_signature(jwt)?;
    // An outside issuer's token starts at the issuer's current time, which a node with a slow clock has
    // not reached yet.
    let expires = in_force((nbf as u64).saturating_sub(SKEW.as_secs()), exp as u64, now)?;
    let mut grant = Grant(rights.checked()?);
    for word in scope.iter().flat_map(OneOrMany::all).flat_map(|scope| scope.split(' ')) {
        if word == "admin" {
            grant = grant.admin();
        } else if let Some((verb, pattern)) = word.split_once(':')
            && let Some(action) = Action::ALL.into_iter().find(|action| action.as_str() == verb)
        {
            grant = grant.allow(action, pattern.parse().map_err(|_| TokenError::Claims)?);
        }
    }
    Ok(Principal::new(realm.clone(), grant, expires))
}
