//! Revocable API keys, stored hashed.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use mesh_rt::{from_seconds, to_seconds};
use mesh_wire::{Pattern, Realm, TenantId};
use serde::{Deserialize, Serialize};

use crate::grant::Rights;
use crate::jwt::{LAST_SECOND, in_force, lifetime};
use crate::{Action, Grant, Principal, TokenError};

const PREFIX: &str = "mesh_key_";
const HEADER: &str = r#"{"mesh_api_keys":1}"#;
const MAX_KEYS: usize = 100_000;
const ID_LEN: usize = 16;

/// A line of a key file that cannot be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {line} of the API keys: {problem}")]
pub struct ApiKeysError {
    line: usize,
    problem: String,
}

impl ApiKeysError {
    /// The line, counted from 1.
    pub fn line(&self) -> usize {
        self.line
    }
}

/// The stored record of one API key. It has the hash of the secret, and not the secret itself.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ApiKey {
    id: String,
    #[serde(with = "hex")]
    blake3: blake3::Hash,
    realm: Realm,
    grant: Rights,
    created: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    expires: Option<u64>,
}

impl ApiKey {
    /// Its public id: the first 16 hex digits of the secret's hash.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The client that it stands for.
    pub fn client(&self) -> &str {
        &self.grant.sub
    }

    /// The client's realm.
    pub fn realm(&self) -> &Realm {
        &self.realm
    }

    /// The client's tenant.
    pub fn tenant(&self) -> Option<&TenantId> {
        self.grant.tenant.as_ref()
    }

    /// Whether it grants every action.
    pub fn is_admin(&self) -> bool {
        self.grant.admin
    }

    /// The patterns that it grants for `action`.
    pub fn patterns(&self, action: Action) -> &[Pattern] {
        self.grant.patterns(action)
    }

    /// When it was issued.
    pub fn created(&self) -> SystemTime {
        from_seconds(self.created)
    }

    /// When it expires, if it does.
    pub fn expires(&self) -> Option<SystemTime> {
        self.expires.map(from_seconds)
    }

    fn end(&self) -> u64 {
        self.expires.unwrap_or(LAST_SECOND)
    }
}

/// A list of at most 100,000 API keys. Its text is JSON lines: a version, then one key a line.
///
/// ```
/// use std::time::SystemTime;
///
/// use mesh_auth::{ApiKeys, Grant};
///
/// let (mut keys, now) = (ApiKeys::new(), SystemTime::now());
/// # let random_bytes = [7; 32];
/// let secret = keys.issue("com.example".parse()?, Grant::new("ci")?, now, None, random_bytes)?;
/// assert_eq!(keys.verify(&secret, now)?.client(), "ci");
/// keys.revoke("ci");
/// assert!(keys.verify(&secret, now).is_err());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ApiKeys {
    keys: BTreeMap<String, ApiKey>,
}

impl ApiKeys {
    /// An empty list.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether a credential is meant as an API key, and not as a JWT.
    pub fn is_key(credential: &str) -> bool {
        credential.starts_with(PREFIX)
    }

    /// Reads the text that [`render`](Self::render) wrote. An empty text is an empty list.
    pub fn parse(text: &str) -> Result<Self, ApiKeysError> {
        let mut keys = Self::new();
        let mut lines = (1..).zip(text.lines()).filter(|(_, text)| !text.trim().is_empty());
        if let Some((line, first)) = lines.next()
            && first.split_whitespace().collect::<String>() != HEADER
        {
            let problem = format!("it must be {HEADER}; a later version needs a later mesh");
            return Err(ApiKeysError { line, problem });
        }
        for (line, text) in lines {
            keys.read(text).map_err(|problem| ApiKeysError { line, problem })?;
        }
        Ok(keys)
    }

    fn read(&mut self, line: &str) -> Result<(), String> {
        let mut key: ApiKey = serde_json::from_str(line).map_err(|error| {
            let error = error.to_string().replace(char::is_control, " ");
            format!("{}; mend or remove the line", error.replace("at line 1 column", "at column"))
        })?;
        key.grant = key.grant.checked().map_err(|error| error.to_string())?;
        if key.id != id(&key.blake3) {
            return Err("the id is not the start of the hash; remove the line".into());
        }
        if self.keys.len() >= MAX_KEYS {
            return Err(TokenError::TooManyKeys.to_string());
        }
        match self.keys.insert(key.id.clone(), key) {
            Some(duplicate) => {
                Err(format!("key {} is listed twice; remove one line", duplicate.id))
            }
            None => Ok(()),
        }
    }

    /// Writes the list as the text that [`parse`](Self::parse) reads.
    pub fn render(&self) -> String {
        self.to_string()
    }

    /// Adds a key, and returns its secret, which cannot be recovered later. `random` must come
    /// from a secure generator. A `ttl` is from 1 s to 10 years.
    pub fn issue(
        &mut self,
        realm: Realm,
        grant: Grant,
        now: SystemTime,
        ttl: Option<Duration>,
        random: [u8; 32],
    ) -> Result<String, TokenError> {
        if self.keys.len() >= MAX_KEYS {
            return Err(TokenError::TooManyKeys);
        }
        let expires = ttl.map(|ttl| lifetime(now, ttl)).transpose()?.map(|(_, end)| end);
        let created = to_seconds(now);
        let secret = format!("{PREFIX}{}", blake3::Hash::from(random).to_hex());
        let blake3 = blake3::hash(secret.as_bytes());
        let key = ApiKey { id: id(&blake3), blake3, realm, grant: grant.0, created, expires };
        self.keys.insert(key.id.clone(), key);
        Ok(secret)
    }

    /// Removes the key with this id or, if there is none, every key of the client with this id,
    /// in any tenant. Returns what it removed.
    pub fn revoke(&mut self, id_or_client: &str) -> Vec<ApiKey> {
        if let Some(key) = self.keys.remove(id_or_client) {
            return vec![key];
        }
        let removed = self.keys.extract_if(.., |_, key| key.client() == id_or_client);
        removed.map(|(_, key)| key).collect()
    }

    /// The keys, in the order of their ids.
    pub fn list(&self) -> impl ExactSizeIterator<Item = &ApiKey> {
        self.keys.values()
    }

    /// Verifies `secret` as of `now`, and returns its client. A key with no expiry counts as expiring
    /// in the year 9999.
    pub fn verify(&self, secret: &str, now: SystemTime) -> Result<Principal, TokenError> {
        let hash = blake3::hash(secret.as_bytes());
        // The look-up's time depends on the public id alone, and hashes compare in constant time.
        let key = self.keys.get(&id(&hash)).filter(|key| key.blake3 == hash);
        let key = key.ok_or(TokenError::UnknownKey)?;
        let expires = in_force(0, key.end(), now)?;
        let client = Principal::new(key.realm.clone(), Grant(key.grant.clone()), expires);
        Ok(Principal { key: Some(key.id.as_str().into()), ..client })
    }

    /// Whether `client` authenticated with a key that has since been removed or changed. A client that
    /// used no key is never revoked.
    pub fn is_revoked(&self, client: &Principal) -> bool {
        let same = |key: &ApiKey| {
            key.realm == client.realm
                && key.grant == *client.rights
                && from_seconds(key.end()) == client.expires
        };
        client.key_id().is_some_and(|id| !self.keys.get(id).is_some_and(same))
    }
}

fn id(hash: &blake3::Hash) -> String {
    hash.to_hex()[..ID_LEN].into()
}

impl FromStr for ApiKeys {
    type Err = ApiKeysError;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text)
    }
}

impl fmt::Display for ApiKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{HEADER}")?;
        self.list().try_for_each(|key| {
            writeln!(f, "{}", serde_json::to_string(key).map_err(|_| fmt::Error)?)
        })
    }
}

mod hex {
    use serde::{Deserialize, Deserializer, Serializer, de};

    pub(super) fn serialize<S: Serializer>(hash: &blake3::Hash, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&hash.to_hex())
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(
        from: D,
    ) -> Result<blake3::Hash, D::Error> {
        blake3::Hash::from_hex(String::deserialize(from)?).map_err(de::Error::custom)
    }
}
