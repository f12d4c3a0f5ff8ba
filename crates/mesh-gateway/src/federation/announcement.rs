//! What a gateway announces to a partner, and whether a partner's announcement is accepted.

use mesh_wire::{Pattern, Realm};
use serde::{Deserialize, Serialize};

use super::settings::{Partner, Profile, is_word};

/// The version of the federation protocol. Two gateways accept each other only if their versions
/// are equal. Adding a field needs no new version.
pub const VERSION: u32 = 1;

/// The most patterns in one announcement.
pub(super) const MAX_TOPICS: usize = 2048;
/// The most bytes of names in one announcement. This keeps its JSON within one message.
const MAX_NAME_BYTES: usize = 256 << 10;

/// The public topics of one realm, and the path by which they reach the announcer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reachability {
    /// The realm that the topics belong to. It is the partner's own if they are translated for the
    /// partner.
    pub realm: Realm,
    /// The realms that the events pass through, ending with the announcer's.
    pub path: Vec<Realm>,
    /// The cost of the path, in weighted microseconds.
    pub cost: u64,
    /// The topics, procedures and queues.
    pub topics: Vec<Pattern>,
    /// Whether the partner may pass the topics on.
    pub re_export: bool,
}

/// All that a gateway tells a partner in one probe.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Announcement {
    /// The announcer's [`VERSION`].
    pub version: u32,
    /// The announcer's realm.
    pub realm: Realm,
    /// The names of that realm's live gateways on this link.
    pub gateways: Vec<String>,
    /// How the announcer describes itself.
    pub profile: Profile,
    /// The topics that the announcer offers, by realm.
    pub public: Vec<Reachability>,
}

impl Announcement {
    /// Creates the announcement of a gateway of `realm`.
    pub fn new(
        realm: Realm,
        gateways: Vec<String>,
        profile: Profile,
        public: Vec<Reachability>,
    ) -> Self {
        Self { version: VERSION, realm, gateways, profile, public }
    }

    /// Drops the largest of the realms that are only passed on, until the announcement is within
    /// its limits. Returns how many it dropped.
    ///
    /// Without this, one partner could announce so much that all others would reject this gateway.
    pub fn truncate(&mut self) -> usize {
        let size = |Reachability { realm, path, topics, .. }: &Reachability| {
            let names = path.iter().chain([realm]).map(Realm::as_str);
            names.chain(topics.iter().map(Pattern::as_str)).map(str::len).sum::<usize>()
        };
        self.public.sort_by_cached_key(|reach| (reach.path.len() > 1).then(|| size(reach)));
        let (before, mut topics, mut bytes) = (self.public.len(), 0, 0);
        self.public.retain(|reach| {
            (topics, bytes) = (topics + reach.topics.len().max(1), bytes + size(reach));
            reach.path.len() == 1 || topics <= MAX_TOPICS && bytes <= MAX_NAME_BYTES
        });
        before - self.public.len()
    }

    /// Why `partner` is rejected for this announcement, or `None` if it is accepted. The text is
    /// worded so that both sides can log it.
    pub fn rejection_reason(&self, partner: &Partner) -> Option<String> {
        let (Profile { region, tier, capabilities, .. }, name) = (&self.profile, partner.realm());
        let lacking =
            partner.required_capabilities().into_iter().find(|word| !capabilities.contains(word));
        let topics: usize = self.public.iter().map(|reach| reach.topics.len().max(1)).sum();
        Some(if self.version != VERSION {
            format!(
                "{name} speaks version {} of federation, and its partner {VERSION}",
                self.version
            )
        } else if self.realm != *name {
            format!(
                "a gateway of {name} announces realm {}, which its certificate does not back",
                self.realm
            )
        } else if let Some(word) = lacking {
            format!("{name} does not announce the capability {word}, which its partner requires")
        } else if topics > MAX_TOPICS || self.gateways.len() > 64 || capabilities.len() > 16 {
            format!(
                "{name} announces over {MAX_TOPICS} topics, 64 gateways or 16 capabilities; use wider patterns"
            )
        } else if !region.iter().chain(tier).chain(capabilities).all(|word| is_word(word))
            || self.public.iter().any(|reach| reach.path.last() != Some(name))
        {
            format!("the announcement of {name} is malformed")
        } else {
            return None;
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_one_partner_announces_cannot_make_another_reject_this_gateway() {
        let realm = |name: &str| Realm::new(name).unwrap();
        let partner = serde_json::from_str(r#"{"realm": "hub", "roots": "ca.pem"}"#).unwrap();
        for (count, width) in [(MAX_TOPICS, 1), (MAX_TOPICS - 5, 255)] {
            let reach = |path: &[&str], count| Reachability {
                realm: realm(path[0]),
                path: path.iter().copied().map(realm).collect(),
                cost: 0,
                topics: vec![Pattern::new(&"\"".repeat(width)).unwrap(); count],
                re_export: true,
            };
            let kept = [reach(&["hub"], 2), reach(&["modest", "hub"], 3)];
            let public = vec![reach(&["greedy", "hub"], count), kept[1].clone(), kept[0].clone()];
            let mut announcement =
                Announcement::new(realm("hub"), Vec::new(), Profile::default(), public);
            let is_taken = |announcement: &Announcement| {
                announcement.rejection_reason(&partner).is_none()
                    && serde_json::to_vec(announcement).unwrap().len() < 1 << 20
            };
            assert!(!is_taken(&announcement));
            assert_eq!(
                (announcement.truncate(), is_taken(&announcement), &announcement.public[..]),
                (1, true, &kept[..])
            );
        }
    }
}
