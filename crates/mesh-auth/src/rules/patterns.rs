//! Decisions on all the names of a pattern at once.

use std::collections::BTreeSet;

use mesh_wire::Pattern;

use super::{Resource, Rules, Subject};
use crate::shape::Shape;
use crate::{Action, Denied};

/// What a subject may use of a pattern: the names in `allows`, less those in a deny and in none of
/// its exceptions. Every set is cut down to the pattern.
#[derive(Default)]
struct Part<'a> {
    allows: BTreeSet<Shape<'a>>,
    denies: BTreeSet<(Shape<'a>, BTreeSet<Shape<'a>>)>,
}

impl Rules {
    /// Refuses a pattern that is outside the tenant, under no allow, or under a deny that wins.
    /// Each name must still pass [`authorize`](Self::authorize).
    pub fn reaches(
        &self,
        subject: &Subject,
        action: Action,
        resource: Resource,
        pattern: &Pattern,
    ) -> Result<(), Denied> {
        let Part { allows, denies } = self.part(subject, action, resource, pattern)?;
        let is_cancelled = |allow: &Shape<'_>| {
            denies.iter().any(|(deny, but)| {
                deny.includes(allow) && but.iter().all(|but| but.meet(allow).is_none())
            })
        };
        match allows.iter().all(is_cancelled) {
            true => Err(Denied::ByRules { action, name: pattern.to_string() }),
            false => Ok(()),
        }
    }

    /// `None` if every name of `pattern` is surely allowed. Otherwise a value that two subjects
    /// share only if they are allowed the same part of it.
    pub fn fingerprint(
        &self,
        subject: &Subject,
        action: Action,
        resource: Resource,
        pattern: &Pattern,
    ) -> Option<[u8; 16]> {
        let Part { mut allows, mut denies } =
            self.part(subject, action, resource, pattern).unwrap_or_default();
        denies.retain(|(deny, but)| !but.contains(deny));
        let whole = Shape::of(pattern.as_str());
        if allows.contains(&whole) {
            if denies.is_empty() {
                return None;
            }
            allows = [whole].into();
        }
        let mut hasher = blake3::Hasher::new();
        allows.iter().for_each(|allow| allow.hash_into(&mut hasher));
        for (deny, but) in &denies {
            deny.hash_into(hasher.update(b"\0"));
            but.iter().for_each(|allow| allow.hash_into(&mut hasher));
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
    ) -> Result<Part<'a>, Denied> {
        let whole = Shape::of(pattern.as_str());
        let who = self.confine(subject, pattern.as_str(), |prefix| {
            whole.meet(&Shape::under(prefix)).is_some()
        })?;
        let wanted =
            who.prefix.and_then(|prefix| whole.meet(&Shape::under(prefix))).unwrap_or(whole);
        let Some(acl) = &self.acl else {
            return Ok(Part { allows: [wanted].into(), ..Part::default() });
        };
        let (allows, denies): (Vec<_>, Vec<_>) = acl
            .applying(who, action, resource)
            .filter_map(|bound| Some((bound.names.meet(&wanted)?, bound)))
            .partition(|(_, bound)| bound.rule.allow);
        let denies = denies.into_iter().map(|(names, deny)| {
            let narrower = allows.iter().filter(|(_, allow)| allow.overrides(&deny));
            (names, narrower.map(|(names, _)| names.clone()).collect())
        });
        Ok(Part {
            denies: denies.collect(),
            allows: allows.into_iter().map(|(names, _)| names).collect(),
        })
    }
}
