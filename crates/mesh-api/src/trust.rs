//! What the node takes as proof of who a client is.

use std::path::Path;
use std::time::SystemTime;

use mesh_auth::{ApiKeys, Issuer, Principal, TokenError, TokenVerifier};
use mesh_identity::Identity;

use crate::problem::Problem;
use crate::{Config, Error};

/// What a client has shown.
pub(crate) enum Credential {
    /// A JWT or an API key.
    Bearer(String),
}

/// One reading of the identities and the files. A new one takes its place when they change.
pub(crate) struct Trust {
    tokens: TokenVerifier,
    keys: ApiKeys,
}

fn in_file(path: &Path, error: impl std::fmt::Display) -> Error {
    Error::Config(format!("{}: {error}", path.display()))
}

fn read(path: &Path) -> Result<String, Error> {
    std::fs::read_to_string(path).map_err(|error| in_file(path, format!("cannot read it: {error}")))
}

impl Trust {
    pub(crate) fn load(config: &Config, identities: &[Identity]) -> Result<Self, Error> {
        let mut tokens = TokenVerifier::new();
        for identity in identities {
            if let Some(key) = identity.token_key() {
                tokens = tokens.trust(identity.claims().realm().clone(), &key);
            }
        }
        for outside in &config.issuers {
            let mut realms = identities.iter().map(|identity| identity.claims().realm());
            let realm =
                realms.find(|realm| outside.realm.as_ref().is_none_or(|named| named == *realm));
            let stranger = || {
                Error::Config(format!(
                    "the `realm` of issuer {:?} is not one of this node's",
                    outside.issuer
                ))
            };
            let issuer = Issuer::new(&outside.issuer, &outside.audience, &read(&outside.jwks)?);
            let issuer = issuer.map_err(|error| in_file(&outside.jwks, error))?;
            tokens = tokens.trust_issuer(realm.ok_or_else(stranger)?.clone(), issuer);
        }
        let keys = match &config.keys {
            // No key has been issued yet, or all are revoked by removing the file.
            Some(path) if path.try_exists().unwrap_or(true) => {
                ApiKeys::parse(&read(path)?).map_err(|error| in_file(path, error))?
            }
            _ => ApiKeys::new(),
        };
        Ok(Self { tokens, keys })
    }

    pub(crate) fn verify(&self, credential: &Credential) -> Result<Principal, Problem> {
        let now = SystemTime::now();
        let verified = match credential {
            Credential::Bearer(key) if ApiKeys::is_key(key) => self.keys.verify(key, now),
            Credential::Bearer(token) => self.tokens.verify(token, now),
        };
        verified.map_err(|error| match error {
            TokenError::Expired(_) => Problem::new("token_expired", error),
            _ => Problem::new("invalid_token", error),
        })
    }

    /// Whether `credential` still stands for the `client` that it once did.
    pub(crate) fn recheck(
        &self,
        credential: &Credential,
        client: &Principal,
    ) -> Result<Principal, Problem> {
        let now = self.verify(credential)?;
        match self.keys.is_revoked(client) || now.realm() != client.realm() {
            true => Err(Problem::new(
                "invalid_token",
                "what the credential grants has changed; connect again",
            )),
            false => Ok(now),
        }
    }
}
