//! What a gateway tells a partner, and whether a partner's word is accepted.

use mesh_wire::{Pattern, Realm};
use serde::{Deserialize, Serialize};

use super::Partner;
use super::settings::is_word;

/// Gateways accept each other only if theirs is equal. Fields can be added without a new one.
pub const VERSION: u32 = 1;

/// The most patterns in one announcement.
pub(super) const MAX_TOPICS: usize = 2048;
/// The most bytes of names in one, which keeps its JSON within a message.
const MAX_NAME_BYTES: usize = 256 << 10;

/// What a gateway says of itself.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Profile {
    /// Where it is, as a word.
    pub region: Option<String>,
    /// Its level, such as `edge` or `cloud`.
    pub tier: Option<String>,
    /// Latitude and longitude.
    pub coordinates: Option<[f64; 2]>,
    /// In bytes a second.
    pub bandwidth: Option<u64>,
    /// How much it would like to be the way to other realms, from 1 to 1,000.
    pub weight: u32,
    /// Words that partners may demand.
    pub capabilities: Vec<String>,
}

/// The public topics of one realm, and the way by which the announcer has them.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reach {
    /// Whose names they are. The partner's own, if they are translated for it.
    pub realm: Realm,
    /// The realms whose links they pass, ending with the announcer's.
    pub path: Vec<Realm>,
    /// Of that path, in weighted microseconds.
    pub cost: u64,
    /// The topics, procedures and queues.
    pub topics: Vec<Pattern>,
    /// Whether the partner may pass them on.
    pub re_export: bool,
}

/// All that one side tells the other.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Announcement {
    /// See [`VERSION`].
    pub version: u32,
    /// The announcer's.
    pub realm: Realm,
    /// The names of its live gateways on this link.
    pub gateways: Vec<String>,
    /// What else it says of itself.
    pub profile: Profile,
    /// What it offers.
    pub public: Vec<Reach>,
}

impl Announcement {
    /// That of a gateway of `realm`.
    pub fn new(realm: Realm, gateways: Vec<String>, profile: Profile, public: Vec<Reach>) -> Self {
        Self { version: VERSION, realm, gateways, profile, public }
    }

    /// Leaves out the largest of the realms that are only passed on, until the rest fits. Otherwise
    /// one partner could announce so much that all others reject this gateway. Returns how many.
    pub fn fit(&mut self) -> usize {
        let size = |Reach { realm, path, topics, .. }: &Reach| {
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

    /// Why `partner`, having announced this, is rejected. The words are for both sides.
    pub fn objection(&self, partner: &Partner) -> Option<String> {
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
            let reach = |path: &[&str], count| Reach {
                realm: realm(path[0]),
                path: path.iter().copied().map(realm).collect(),
                cost: 0,
                topics: vec![Pattern::new(&"\"".repeat(width)).unwrap(); count],
                re_export: true,
            };
            let kept = [reach(&["hub"], 2), reach(&["modest", "hub"], 3)];
            let public = vec![reach(&["greedy", "hub"], count), kept[1].clone(), kept[0].clone()];
            let mut said = Announcement::new(realm("hub"), Vec::new(), Profile::default(), public);
            let is_taken = |said: &Announcement| {
                said.objection(&partner).is_none()
                    && serde_json::to_vec(said).unwrap().len() < 1 << 20
            };
            assert!(!is_taken(&said));
            assert_eq!((said.fit(), is_taken(&said), &said.public[..]), (1, true, &kept[..]));
        }
    }
}
