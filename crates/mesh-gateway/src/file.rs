//! The policy file.

pub(crate) mod keys;
pub(crate) mod values;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use mesh_wire::{NodeName, Realm};
use serde_saphyr::Error;

pub use self::keys::{AuditFiles, Auditing, Buffering, Operation, TrustedSigner};
use self::keys::{FileKeys, GatewayKeys};
use crate::federation::Settings;
use crate::policy::{Known, Policy};
use crate::template::{holds, is_literal};
use crate::{PseudonymKey, Route, warnings};

/// An error in a policy file, or a warning about it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Remark {
    line: u64,
    text: String,
}

impl Remark {
    pub(crate) fn new(line: u64, text: impl Into<String>) -> Self {
        Self { line: line.max(1), text: text.into() }
    }

    /// The line that it is about, from 1.
    pub fn line(&self) -> u64 {
        self.line
    }

    /// The cause and the remedy.
    pub fn text(&self) -> &str {
        &self.text
    }
}

impl fmt::Display for Remark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.line, self.text)
    }
}

impl std::error::Error for Remark {}

/// A gateway's policies, checked. `docs/gateways.md` describes the keys.
#[derive(Debug, Clone)]
pub struct PolicyFile {
    gateway: GatewayKeys,
    federation: Settings,
    known: Known,
    policies: Vec<Arc<Policy>>,
    digest: blake3::Hash,
}

impl PolicyFile {
    /// The most realms and partners in one file.
    const MAX_REALMS: usize = 1024;

    /// Reads and checks the YAML text of a policy file.
    pub fn parse(text: &str) -> Result<Self, Remark> {
        let keys = serde_saphyr::from_str::<Option<FileKeys>>(text).map_err(|error| {
            let line = error.location().map_or(1, |at| at.line());
            let hint = mesh_identity::space_hint(text, line);
            Remark::new(line, format!("{}{hint}", explain(error.without_snippet())))
        })?;
        let FileKeys { mut gateway, federation } = keys.ok_or_else(|| {
            Remark::new(1, "the file is empty; it needs `gateway:` with `realms` and `policies`")
        })?;
        let known = known_realms(&gateway, &federation)?;
        federation.check(&known.realms)?;
        if let Some(size) = gateway.max_export_bytes.as_ref().filter(|size| size.0 < 1 << 20) {
            return Err(size.remark("`max_export_bytes` must be at least 1 MiB"));
        }
        let mut policies: Vec<Arc<Policy>> = Vec::new();
        for keys in std::mem::take(&mut gateway.policies) {
            let policy = Policy::new(keys, &known)?;
            let clash = policies.iter().find(|other| {
                other.to() == policy.to()
                    && other.from().overlaps(policy.from())
                    && is_literal(other.from()) == is_literal(policy.from())
            });
            if let Some(other) = clash {
                return Err(Remark::new(
                    policy.line(),
                    format!(
                        "this policy and the one on line {} can apply to the same direction; join them, or narrow a `from_realm`",
                        other.line()
                    ),
                ));
            }
            policies.push(Arc::new(policy));
        }
        Ok(Self { gateway, federation, known, policies, digest: blake3::hash(text.as_bytes()) })
    }

    /// What is valid but probably not meant, in the order of the lines.
    pub fn warnings(&self) -> Vec<Remark> {
        let shared_key = self.pseudonym_key_file().is_some();
        let mut all: Vec<_> = (self.policies.iter())
            .flat_map(|policy| warnings::of(policy, &self.known, shared_key))
            .collect();
        all.sort();
        all.dedup();
        all
    }

    /// The route from one realm to another, if a policy applies. One whose `from_realm` is the
    /// realm's name beats one with a pattern.
    pub fn route(&self, from: &Realm, to: &Realm, key: &PseudonymKey) -> Option<Route> {
        let joined = self.known.sources(to).any(|realm| realm == from);
        let fitting = self
            .policies
            .iter()
            .filter(|policy| joined && policy.to() == to && holds(policy.from(), from));
        let policy = fitting.max_by_key(|policy| is_literal(policy.from()))?;
        Some(Route::new(policy.clone(), from.clone(), &self.known, key.clone()))
    }

    /// A route for each direction that has a policy.
    pub fn routes(&self, key: &PseudonymKey) -> Vec<Route> {
        let targets =
            self.known.all().filter(|to| self.policies.iter().any(|policy| policy.to() == *to));
        targets
            .flat_map(|to| self.known.sources(to).filter_map(move |from| self.route(from, to, key)))
            .collect()
    }

    /// The name that the gateway's certificates must have, if the file says.
    pub fn node_id(&self) -> Option<&NodeName> {
        self.gateway.node_id.as_ref()
    }

    /// The realms that the gateway is a member of.
    pub fn realms(&self) -> &[Realm] {
        &self.known.realms
    }

    /// The realms that it reaches over federation links.
    pub fn partners(&self) -> &[Realm] {
        &self.known.partners
    }

    /// Its `federation` section.
    #[doc(hidden)]
    pub fn federation(&self) -> &Settings {
        &self.federation
    }

    /// The file with the pseudonym key, relative to the policy file.
    pub fn pseudonym_key_file(&self) -> Option<&Path> {
        self.gateway.pseudonym_key_file.as_deref()
    }

    /// Other realms whose signatures it can check.
    #[doc(hidden)]
    pub fn trusted_signers(&self) -> &[TrustedSigner] {
        &self.gateway.trusted_signers
    }

    /// How much of the audit trail is kept.
    #[doc(hidden)]
    pub fn audit_files(&self) -> AuditFiles {
        self.gateway.audit
    }

    /// How many bytes of exported events are kept for each realm. Default: 4 GiB.
    #[doc(hidden)]
    pub fn max_export_bytes(&self) -> u64 {
        self.gateway.max_export_bytes.as_ref().map_or(4 << 30, |size| size.0)
    }

    /// The BLAKE3 hash of the text, in hex.
    pub fn digest(&self) -> String {
        self.digest.to_string()
    }
}

fn known_realms(gateway: &GatewayKeys, federation: &Settings) -> Result<Known, Remark> {
    let partners = federation.partners.iter().map(|partner| &partner.realm);
    let mut all: Vec<Realm> = Vec::new();
    for realm in gateway.realms.iter().chain(partners) {
        if all.contains(realm) {
            return Err(realm.remark(format!("realm {} is listed twice; remove one", realm.value)));
        }
        if all.len() == PolicyFile::MAX_REALMS {
            return Err(realm.remark(format!(
                "a gateway has at most {} realms; use several gateways",
                all.len()
            )));
        }
        all.push(realm.value.clone());
    }
    if gateway.realms.is_empty() {
        return Err(Remark::new(
            1,
            "`realms` is empty; list the realms that the gateway is a member of",
        ));
    }
    let partners = all.split_off(gateway.realms.len());
    Ok(Known { realms: all, partners })
}

fn explain(error: &Error) -> String {
    if let Error::SerdeUnknownField { field, expected, .. } = error {
        let likeness = |key: &str| strsim::jaro_winkler(&field.to_lowercase(), key);
        let nearest = expected.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        return format!(
            "unknown key `{}`; the nearest known key is `{}`",
            field.escape_debug(),
            nearest.unwrap_or(&"")
        );
    }
    let message = error.render_with_formatter(&serde_saphyr::UserMessageFormatter);
    message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause).into()
}
