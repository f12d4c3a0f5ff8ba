//! Through which partner each other realm is reached.
//!
//! Gateways announce whole paths, so none is ever taken that leads back through this realm.

use std::collections::BTreeMap;
use std::time::Duration;

use mesh_wire::{Pattern, Realm};

use super::narrow::{narrowed, within};
use super::{Announcement, Breaker, Partner, Reach};
use crate::template::holds;
use crate::{Names, Route};

/// What a link costs beside its round trip, in microseconds. Of near realms, the nearer in hops wins.
const HOP: u64 = 20_000;
/// The most realms that are remembered.
const MAX_REALMS: usize = 4096;

/// The way to one realm.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Choice {
    /// The partner that it is taken from.
    pub via: Realm,
    /// What that partner announces of it, with the cost from here.
    pub reach: Reach,
    /// Whether that way works. If none does, the last that did is kept.
    pub working: bool,
}

#[derive(Debug, Default)]
struct Link {
    breaker: Breaker,
    /// The last that was accepted.
    heard: Option<Announcement>,
    weight: u32,
}

/// One gateway's table of routes. It is told of each probe, and reads no clock.
#[derive(Debug)]
pub struct Router {
    home: Realm,
    links: BTreeMap<Realm, Link>,
    choices: BTreeMap<Realm, Choice>,
}

fn reads(route: &Route) -> Vec<Names> {
    [route.raw_reads(), route.feed_reads()].concat()
}

impl Router {
    /// For a gateway of `home`.
    pub fn new(home: Realm) -> Self {
        Self { home, links: BTreeMap::new(), choices: BTreeMap::new() }
    }

    /// Takes the outcome of a probe: an announcement that both sides accept, and its round trip.
    pub fn probed(&mut self, partner: &Partner, answer: Option<(Announcement, Duration)>) {
        let link = self.links.entry(partner.realm().clone()).or_default();
        link.breaker.record(answer.as_ref().map(|(_, round_trip)| *round_trip));
        if let Some((announcement, _)) = answer {
            link.weight = partner.weight().unwrap_or(announcement.profile.weight).clamp(1, 1000);
            link.heard = Some(announcement);
        }
    }

    /// How a partner has answered, and what it last announced.
    pub fn link(&self, partner: &Realm) -> Option<(&Breaker, Option<&Announcement>)> {
        self.links.get(partner).map(|link| (&link.breaker, link.heard.as_ref()))
    }

    /// The way to each realm that there has been one to.
    pub fn choices(&self) -> &BTreeMap<Realm, Choice> {
        &self.choices
    }

    /// Chooses anew among what `routes` would take. `lead` is the choice of the realm's senior gateway for
    /// a realm, which is followed if it works from here too.
    pub fn choose(
        &mut self,
        routes: &[Route],
        hop_limit: usize,
        lead: impl Fn(&Realm) -> Option<Realm>,
    ) {
        let mut ways = BTreeMap::<Realm, Vec<Choice>>::new();
        for (via, link) in self.links.iter().filter(|(_, link)| link.breaker.is_closed()) {
            let round_trip = link.breaker.round_trip().unwrap_or_default().as_micros() as u64;
            let cost = (HOP + round_trip) * 100 / u64::from(link.weight.max(1));
            for reach in link.heard.iter().flat_map(|heard| &heard.public) {
                let inbound = routes.iter().filter(|route| route.from() == via);
                let topics: Vec<_> = inbound
                    .flat_map(|route| within(&reads(route), &reach.realm, &reach.topics))
                    .collect();
                if !topics.is_empty()
                    && reach.realm != self.home
                    && !reach.path.contains(&self.home)
                    && reach.path.len() <= hop_limit
                {
                    let reach =
                        Reach { topics, cost: reach.cost.saturating_add(cost), ..reach.clone() };
                    ways.entry(reach.realm.clone()).or_default().push(Choice {
                        via: via.clone(),
                        reach,
                        working: true,
                    });
                }
            }
        }
        self.choices.values_mut().for_each(|choice| choice.working = false);
        if self.choices.len() >= MAX_REALMS {
            self.choices.retain(|realm, _| ways.contains_key(realm));
        }
        for (realm, ways) in ways.into_iter().take(MAX_REALMS) {
            let (current, led) = (self.choices.get(&realm).map(|choice| &choice.via), lead(&realm));
            // Changing costs a moment's events at QoS 0, so the present way is kept until one is a quarter cheaper.
            let rank = |way: &Choice| {
                (
                    Some(&way.via) != led.as_ref(),
                    way.reach.cost / 4 * if Some(&way.via) == current { 3 } else { 4 },
                )
            };
            let best = ways.into_iter().min_by_key(rank);
            self.choices.extend(best.map(|best| (realm, best)));
        }
    }

    /// Confines a route from a partner to the realms that are taken from that partner, and what it offers
    /// to what is public. Any other route is left alone.
    pub fn narrow(&self, route: &mut Route) {
        let via = route.from().clone();
        let Some(link) = self.links.get(&via) else { return };
        let offered = link.heard.as_ref().map(|heard| &heard.public[..]);
        let elsewhere =
            |realm: &Realm| self.choices.get(realm).is_some_and(|choice| choice.via != via);
        // What was exported while a realm could be reached stays readable when it cannot.
        let mut known = offered.map(<[_]>::to_vec);
        let lapsed = self.choices.values().filter(|choice| choice.via == via && !choice.working);
        known
            .iter_mut()
            .for_each(|known| known.extend(lapsed.clone().map(|choice| choice.reach.clone())));
        let to = route.to().clone();
        route.narrow(|names, public_only| {
            narrowed(names, &to, known.as_deref(), &elsewhere, public_only)
        });
    }

    /// What to announce to `partner`, given all of the gateway's `routes`, none of them narrowed.
    pub fn public(&self, partner: &Realm, routes: &[Route]) -> Vec<Reach> {
        let inbound = || routes.iter().filter(|route| route.is_inbound());
        let mut public = Vec::new();
        for route in routes.iter().filter(|route| route.to() == partner) {
            let (landings, re_export) = (route.landings(), route.re_exports());
            // Those that no partner could have brought are this organisation's own.
            let is_own = |realm: &Realm| {
                realm == route.from()
                    || realm == partner
                    || inbound().flat_map(reads).all(|names| !holds(&names.realms, realm))
            };
            let mut own = BTreeMap::<Realm, Vec<Pattern>>::new();
            for Names { realms, topics } in landings {
                Realm::new(realms.as_str())
                    .ok()
                    .filter(is_own)
                    .into_iter()
                    .for_each(|realm| own.entry(realm).or_default().push(topics.clone()));
            }
            public.extend(own.into_iter().map(|(realm, topics)| Reach {
                realm,
                path: vec![self.home.clone()],
                cost: 0,
                topics,
                re_export,
            }));

            for Choice { via, reach, .. } in
                self.choices.values().filter(|choice| choice.working && choice.reach.re_export)
            {
                let brought = inbound()
                    .filter(|inbound| inbound.from() == via && inbound.to() == route.from());
                let brought: Vec<_> = brought
                    .flat_map(|inbound| within(inbound.landings(), &reach.realm, &reach.topics))
                    .collect();
                let topics = within(landings, &reach.realm, &brought);
                if !topics.is_empty() && reach.realm != *partner && !reach.path.contains(partner) {
                    let path = reach.path.iter().chain([&self.home]).cloned().collect();
                    public.push(Reach {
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
