//! The policy file as a whole: parsing it, checking it, and making routes from it.

use std::path::Path;
use std::sync::Arc;

use mesh_wire::{NodeName, Realm};
use serde::Deserialize;
use serde_saphyr::Error;

use crate::federation::Settings;
use crate::policy::{KnownRealms, Policy, warnings};
use crate::settings::GatewaySettings;
use crate::template::{is_literal, matches_realm};
use crate::{AuditRetention, Diagnostic, PseudonymKey, Route, TrustedSigner};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct FileSettings {
    gateway: GatewaySettings,
    #[serde(default)]
    federation: Settings,
}

/// A gateway's policies, parsed and checked. `docs/gateways.md` describes the settings.
///
/// ```
/// let file = mesh_gateway::PolicyFile::parse(
///     "gateway:
///        realms: [plant, cloud]
///        policies:
///          - { from_realm: plant, to_realm: cloud }",
/// )?;
/// assert_eq!(file.realms().len(), 2);
/// assert!(file.warnings()[0].text().contains("lets nothing cross"));
/// # Ok::<(), mesh_gateway::Diagnostic>(())
/// ```
#[derive(Debug, Clone)]
pub struct PolicyFile {
    gateway: GatewaySettings,
    federation: Settings,
    known: KnownRealms,
    policies: Vec<Arc<Policy>>,
    digest: blake3::Hash,
}

impl PolicyFile {
    /// The most realms and partners in one file.
    const MAX_REALMS: usize = 1024;

    /// Reads and checks the YAML text of a policy file.
    pub fn parse(text: &str) -> Result<Self, Diagnostic> {
        let settings = serde_saphyr::from_str::<Option<FileSettings>>(text).map_err(|error| {
            let line = error.location().map_or(1, |at| at.line());
            let hint = mesh_rt::space_hint(text, line);
            Diagnostic::new(line, format!("{}{hint}", explain(error.without_snippet())))
        })?;
        let FileSettings { mut gateway, federation } = settings.ok_or_else(|| {
            Diagnostic::new(
                1,
                "the file is empty; it needs `gateway:` with `realms` and `policies`",
            )
        })?;
        let known = known_realms(&gateway, &federation)?;
        federation.check(&known.realms)?;
        if let Some(size) = gateway.max_export_bytes.as_ref().filter(|size| size.0 < 1 << 20) {
            return Err(size.diagnostic("`max_export_bytes` must be at least 1 MiB"));
        }
        let mut policies: Vec<Arc<Policy>> = Vec::new();
        for settings in std::mem::take(&mut gateway.policies) {
            let policy = Policy::new(settings, &known)?;
            let clash = policies.iter().find(|other| {
                other.to() == policy.to()
                    && other.from().overlaps(policy.from())
                    && is_literal(other.from()) == is_literal(policy.from())
            });
            if let Some(other) = clash {
                return Err(Diagnostic::new(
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

    /// Lists what is valid but probably a mistake, in the order of the lines.
    pub fn warnings(&self) -> Vec<Diagnostic> {
        let shared_key = self.pseudonym_key_file().is_some();
        let mut all: Vec<_> = (self.policies.iter())
            .flat_map(|policy| warnings::find(policy, &self.known, shared_key))
            .collect();
        all.sort();
        all.dedup();
        all
    }

    /// The route from one realm to another, if a policy applies. A policy whose `from_realm` names
    /// the realm wins over one that matches it by a pattern.
    pub fn route(&self, from: &Realm, to: &Realm, key: &PseudonymKey) -> Option<Route> {
        let joined = self.known.sources(to).any(|realm| realm == from);
        let fitting = self
            .policies
            .iter()
            .filter(|policy| joined && policy.to() == to && matches_realm(policy.from(), from));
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

    /// The realms that the gateway reaches over federation links.
    pub fn partners(&self) -> &[Realm] {
        &self.known.partners
    }

    /// The file's `federation` section.
    pub fn federation(&self) -> &Settings {
        &self.federation
    }

    /// The file with the pseudonym key, relative to the policy file.
    pub fn pseudonym_key_file(&self) -> Option<&Path> {
        self.gateway.pseudonym_key_file.as_deref()
    }

    /// The realms whose signatures the gateway checks without being a member of them.
    pub fn trusted_signers(&self) -> &[TrustedSigner] {
        &self.gateway.trusted_signers
    }

    /// How much of the audit trail is kept.
    pub fn audit_retention(&self) -> AuditRetention {
        self.gateway.audit
    }

    /// How many bytes of exported events are kept for each realm. Default: 4 GiB.
    pub fn max_export_bytes(&self) -> u64 {
        self.gateway.max_export_bytes.as_ref().map_or(4 << 30, |size| size.0)
    }

    /// The BLAKE3 hash of the text, in hex.
    pub fn digest(&self) -> String {
        self.digest.to_string()
    }
}

fn known_realms(
    gateway: &GatewaySettings,
    federation: &Settings,
) -> Result<KnownRealms, Diagnostic> {
    let partners = federation.partners.iter().map(|partner| &partner.realm);
    let mut all: Vec<Realm> = Vec::new();
    for realm in gateway.realms.iter().chain(partners) {
        if all.contains(realm) {
            return Err(
                realm.diagnostic(format!("realm {} is listed twice; remove one", realm.value))
            );
        }
        if all.len() == PolicyFile::MAX_REALMS {
            return Err(realm.diagnostic(format!(
                "a gateway has at most {} realms; use several gateways",
                all.len()
            )));
        }
        all.push(realm.value.clone());
    }
    if gateway.realms.is_empty() {
        return Err(Diagnostic::new(
            1,
            "`realms` is empty; list the realms that the gateway is a member of",
        ));
    }
    let partners = all.split_off(gateway.realms.len());
    Ok(KnownRealms { realms: all, partners })
}

/// Words the YAML parser's error for a user, without its location.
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
