//! Decisions on all the names of a pattern at once.

use std::collections::BTreeSet;

use mesh_wire::Pattern;

use super::{Resource, Rules, Subject};
use crate::name_set::NameSet;
use crate::{Action, Denied};

/// The part of a pattern that a subject may use: the names in `allows`, except those that are in a deny
/// and in none of that deny's exceptions. Every set is a subset of the pattern.
#[derive(Default)]
struct AllowedPart<'a> {
    allows: BTreeSet<NameSet<'a>>,
    denies: BTreeSet<(NameSet<'a>, BTreeSet<NameSet<'a>>)>,
}

impl Rules {
    /// Checks that `subject` may be able to use some name of `pattern`. It fails if the pattern is
    /// outside the tenant, matches no allow rule, or is covered by a deny rule that wins. Each name
    /// must still pass [`authorize`](Self::authorize).
    pub fn reaches(
        &self,
        subject: &Subject,
        action: Action,
        resource: Resource,
        pattern: &Pattern,
    ) -> Result<(), Denied> {
        let AllowedPart { allows, denies } = self.part(subject, action, resource, pattern)?;
        let is_cancelled = |allow: &NameSet<'_>| {
            denies.iter().any(|(deny, exceptions)| {
                deny.includes(allow)
                    && exceptions.iter().all(|exception| exception.intersection(allow).is_none())
            })
        };
        match allows.iter().all(is_cancelled) {
            true => Err(Denied::ByRules { action, name: pattern.to_string() }),
            false => Ok(()),
        }
    }

    /// Returns `None` if every name of `pattern` is certainly allowed. Otherwise it returns a hash that
    /// is equal for two subjects only if they are allowed the same part of the pattern.
    pub fn fingerprint(
        &self,
        subject: &Subject,
        action: Action,
        resource: Resource,
        pattern: &Pattern,
    ) -> Option<[u8; 16]> {
        let AllowedPart { mut allows, mut denies } =
            self.part(subject, action, resource, pattern).unwrap_or_default();
        denies.retain(|(deny, exceptions)| !exceptions.contains(deny));
        let whole = NameSet::of(pattern.as_str());
        if allows.contains(&whole) {
            if denies.is_empty() {
                return None;
            }
            allows = [whole].into();
        }
        let mut hasher = blake3::Hasher::new();
        allows.iter().for_each(|allow| allow.hash_into(&mut hasher));
        for (deny, exceptions) in &denies {
            deny.hash_into(hasher.update(b"\0"));
            exceptions.iter().for_each(|allow| allow.hash_into(&mut hasher));
        }
        let mut fingerprint = [0; 16];
        hasher.finalize_xof().fill(&mut fingerprint);
        Some(fingerprint)
    }

    fn part<'a>(
        &'a self,
        subject: &'a Subject,
        action: Action,
        resource: Resource,
        pattern: &'a Pattern,
    ) -> Result<AllowedPart<'a>, Denied> {
        let whole = NameSet::of(pattern.as_str());
        let who = self.confine(subject, pattern.as_str(), |prefix| {
            whole.intersection(&NameSet::under(prefix)).is_some()
        })?;
        let wanted = who
            .prefix
            .and_then(|prefix| whole.intersection(&NameSet::under(prefix)))
            .unwrap_or(whole);
        let Some(acl) = &self.acl else {
            return Ok(AllowedPart { allows: [wanted].into(), ..AllowedPart::default() });
        };
        let (allows, denies): (Vec<_>, Vec<_>) = acl
            .applying(who, action, resource)
            .filter_map(|bound| Some((bound.names.intersection(&wanted)?, bound)))
            .partition(|(_, bound)| bound.rule.allow);
        let denies = denies.into_iter().map(|(names, deny)| {
            let narrower = allows.iter().filter(|(_, allow)| allow.overrides(&deny));
            (names, narrower.map(|(names, _)| names.clone()).collect())
        });
        Ok(AllowedPart {
            denies: denies.collect(),
            allows: allows.into_iter().map(|(names, _)| names).collect(),
        })
    }
}
