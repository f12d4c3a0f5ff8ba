//! Selects the partner through which each other realm is reached.
//!
//! This is path-vector routing: gateways announce whole paths, so a path that leads back through
//! this realm is never selected.

use std::collections::BTreeMap;
use std::time::Duration;

use mesh_wire::{Pattern, Realm};

use super::announcement::{Announcement, Reachability};
use super::breaker::CircuitBreaker;
use super::narrow::{narrowed, restrict};
use super::settings::Partner;
use crate::template::matches_realm;
use crate::{NamePattern, Route};

/// What a link costs on top of its round trip, in microseconds. Where round trips are short, the
/// path with fewer hops wins.
const HOP_COST: u64 = 20_000;
/// The most realms that are remembered.
const MAX_REALMS: usize = 4096;

/// The selected path to one realm.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct BestPath {
    /// The partner through which the realm is reached.
    pub via: Realm,
    /// What that partner announces of the realm, cut down to the topics that this gateway takes.
    /// The cost includes the link to the partner.
    pub reach: Reachability,
    /// Whether the path works. If no path to the realm does, the last one that did is kept.
    pub working: bool,
}

#[derive(Debug, Default)]
struct PartnerState {
    breaker: CircuitBreaker,
    /// The partner's last announcement that was accepted.
    announcement: Option<Announcement>,
    weight: u32,
}

/// One gateway's paths to other realms. The caller reports each probe, and the table reads no
/// clock.
///
/// ```
/// use std::time::Duration;
/// use mesh_gateway::federation::{Announcement, RoutingTable};
/// use mesh_gateway::{PolicyFile, PseudonymKey};
///
/// let file = |own: &str, partner: &str| {
///     PolicyFile::parse(&format!(
///         "{{gateway: {{realms: [{own}], policies: [
///             {{from_realm: lab, to_realm: clinic, allowed_topics: [lab.results]}}]}},
///           federation: {{partners: [{{realm: {partner}, roots: ca.pem}}]}}}}"
///     ))
/// };
/// let (lab, clinic) = (file("lab", "clinic")?, file("clinic", "lab")?);
/// let key = PseudonymKey::from_bytes([7; 32]);
/// let offered = RoutingTable::new("lab".parse()?).exports_to(&"clinic".parse()?, &lab.routes(&key));
/// let answer = Announcement::new("lab".parse()?, Vec::new(), lab.federation().profile(), offered);
///
/// let mut table = RoutingTable::new("clinic".parse()?);
/// table.record_probe(&clinic.federation().partners()[0], Some((answer, Duration::from_millis(9))));
/// table.select_paths(&clinic.routes(&key), 8, |_| None);
/// assert!(table.best_paths().values().any(|path| path.working && path.via.as_str() == "lab"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct RoutingTable {
    home: Realm,
    partners: BTreeMap<Realm, PartnerState>,
    best_paths: BTreeMap<Realm, BestPath>,
}

fn inputs(route: &Route) -> Vec<NamePattern> {
    [route.raw_inputs(), route.aggregate_inputs()].concat()
}

impl RoutingTable {
    /// Creates an empty table for a gateway of the realm `home`.
    pub fn new(home: Realm) -> Self {
        Self { home, partners: BTreeMap::new(), best_paths: BTreeMap::new() }
    }

    /// Records the outcome of a probe. `answer` holds the partner's announcement and the round
    /// trip, if both sides accepted each other.
    pub fn record_probe(&mut self, partner: &Partner, answer: Option<(Announcement, Duration)>) {
        let link = self.partners.entry(partner.realm().clone()).or_default();
        link.breaker.record(answer.as_ref().map(|(_, round_trip)| *round_trip));
        if let Some((announcement, _)) = answer {
            link.weight = partner.weight().unwrap_or(announcement.profile.weight).clamp(1, 1000);
            link.announcement = Some(announcement);
        }
    }

    /// The circuit breaker of `partner`, once it has been probed.
    pub fn breaker(&self, partner: &Realm) -> Option<&CircuitBreaker> {
        self.partners.get(partner).map(|state| &state.breaker)
    }

    /// The last announcement of `partner` that was accepted.
    pub fn announcement(&self, partner: &Realm) -> Option<&Announcement> {
        self.partners.get(partner)?.announcement.as_ref()
    }

    /// The selected path to each realm that has been reachable at some time.
    pub fn best_paths(&self) -> &BTreeMap<Realm, BestPath> {
        &self.best_paths
    }

    /// Selects a path to each realm that `routes` would take topics from, with at most `hop_limit`
    /// links.
    ///
    /// `leader` gives the partner that the home realm's leading gateway has selected for a realm.
    /// That choice is followed if it works from here too.
    pub fn select_paths(
        &mut self,
        routes: &[Route],
        hop_limit: usize,
        leader: impl Fn(&Realm) -> Option<Realm>,
    ) {
        let mut candidates = BTreeMap::<Realm, Vec<BestPath>>::new();
        for (via, link) in self.partners.iter().filter(|(_, link)| link.breaker.is_closed()) {
            let round_trip = link.breaker.round_trip().unwrap_or_default().as_micros() as u64;
            let cost = (HOP_COST + round_trip) * 100 / u64::from(link.weight.max(1));
            for reach in link.announcement.iter().flat_map(|announcement| &announcement.public) {
                let inbound = routes.iter().filter(|route| route.from() == via);
                let topics: Vec<_> = inbound
                    .flat_map(|route| restrict(&inputs(route), &reach.realm, &reach.topics))
                    .collect();
                if !topics.is_empty()
                    && reach.realm != self.home
                    && !reach.path.contains(&self.home)
                    && reach.path.len() <= hop_limit
                {
                    let reach = Reachability {
                        topics,
                        cost: reach.cost.saturating_add(cost),
                        ..reach.clone()
                    };
                    candidates.entry(reach.realm.clone()).or_default().push(BestPath {
                        via: via.clone(),
                        reach,
                        working: true,
                    });
                }
            }
        }
        self.best_paths.values_mut().for_each(|best| best.working = false);
        if self.best_paths.len() >= MAX_REALMS {
            self.best_paths.retain(|realm, _| candidates.contains_key(realm));
        }
        for (realm, candidates) in candidates.into_iter().take(MAX_REALMS) {
            let (current, leaders_choice) =
                (self.best_paths.get(&realm).map(|best| &best.via), leader(&realm));
            // A change of path loses a moment's events at QoS 0, so the current path is kept until
            // another is a quarter cheaper.
            let rank = |candidate: &BestPath| {
                (
                    Some(&candidate.via) != leaders_choice.as_ref(),
                    candidate.reach.cost / 4 * if Some(&candidate.via) == current { 3 } else { 4 },
                )
            };
            let best = candidates.into_iter().min_by_key(rank);
            self.best_paths.extend(best.map(|best| (realm, best)));
        }
    }

    /// Confines a route from a partner: its inputs to the realms that are reached through that
    /// partner, and its outputs to the topics that the partner has made public. Any other route is
    /// left alone.
    pub fn narrow(&self, route: &mut Route) {
        let via = route.from().clone();
        let Some(link) = self.partners.get(&via) else { return };
        let offered = link.announcement.as_ref().map(|announcement| &announcement.public[..]);
        let taken_elsewhere =
            |realm: &Realm| self.best_paths.get(realm).is_some_and(|best| best.via != via);
        // What was exported while a realm could be reached stays readable when it cannot.
        let mut known = offered.map(<[_]>::to_vec);
        let broken = self.best_paths.values().filter(|best| best.via == via && !best.working);
        known
            .iter_mut()
            .for_each(|known| known.extend(broken.clone().map(|best| best.reach.clone())));
        let to = route.to().clone();
        route.narrow(
            &|inputs| narrowed(inputs, &to, known.as_deref(), &taken_elsewhere, false),
            &|outputs| narrowed(outputs, &to, known.as_deref(), &taken_elsewhere, true),
        );
    }

    /// What to announce to `partner`, given all of the gateway's `routes` before they are narrowed.
    pub fn exports_to(&self, partner: &Realm, routes: &[Route]) -> Vec<Reachability> {
        let inbound = || routes.iter().filter(|route| route.is_inbound());
        let mut public = Vec::new();
        for route in routes.iter().filter(|route| route.to() == partner) {
            let (outputs, re_export) = (route.outputs(), route.re_exports());
            // A realm that no partner could have brought in is one of this organisation's own.
            let is_own = |realm: &Realm| {
                realm == route.from()
                    || realm == partner
                    || inbound().flat_map(inputs).all(|names| !matches_realm(&names.realms, realm))
            };
            let mut own = BTreeMap::<Realm, Vec<Pattern>>::new();
            for NamePattern { realms, topics } in outputs {
                Realm::new(realms.as_str())
                    .ok()
                    .filter(is_own)
                    .into_iter()
                    .for_each(|realm| own.entry(realm).or_default().push(topics.clone()));
            }
            public.extend(own.into_iter().map(|(realm, topics)| Reachability {
                realm,
                path: vec![self.home.clone()],
                cost: 0,
                topics,
                re_export,
            }));

            for BestPath { via, reach, .. } in
                self.best_paths.values().filter(|best| best.working && best.reach.re_export)
            {
                let brought = inbound()
                    .filter(|inbound| inbound.from() == via && inbound.to() == route.from());
                let brought: Vec<_> = brought
                    .flat_map(|inbound| restrict(inbound.outputs(), &reach.realm, &reach.topics))
                    .collect();
                let topics = restrict(outputs, &reach.realm, &brought);
                if !topics.is_empty() && reach.realm != *partner && !reach.path.contains(partner) {
                    let path = reach.path.iter().chain([&self.home]).cloned().collect();
                    public.push(Reachability {
                        realm: reach.realm.clone(),
                        path,
                        cost: reach.cost,
                        topics,
                        re_export,
                    });
                }
            }
        }
        public
    }
}
