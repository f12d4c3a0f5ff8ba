//! Organisations in a ring with chords, whose links fail. The routers and policies are the real ones.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use mesh_gateway::federation::{Announcement, RoutingTable};
use mesh_gateway::{Content, Decision, Keys, Name, PolicyFile, PseudonymKey, Route};
use mesh_identity::Verifier;
use mesh_wire::{Headers, InsecureSigner, Realm};
use rand::seq::{IteratorRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::{Report, Rng, Trace, node_id};

/// No path among so many is over the hop limit, so whatever is connected must be reached.
const MOST: usize = 9;
const FAULTY_ROUNDS: u64 = 120;
/// Events can come twice in these first rounds, while the gateways have yet to choose their ways. See
/// "Through other realms" in docs/federation.md.
const FIRST_WAYS: u64 = 10;

struct Organisation {
    realm: Realm,
    file: PolicyFile,
    routes: Vec<Route>,
    router: RoutingTable,
}

fn realm(index: usize) -> Realm {
    format!("org{index}").parse().expect("the name is valid")
}

impl Organisation {
    /// It gives each partner all that it has under `pub`, of any realm, and takes the same.
    fn new(index: usize, partners: impl Iterator<Item = usize> + Clone) -> Self {
        let (own, partners) = (realm(index), partners.map(realm));
        let policy = |from: &Realm, to: &Realm| {
            json!({
                "from_realm": from, "to_realm": to, "allowed_topics": [format!("{from}.pub.**"), "*.pub.**"],
                "transit": true, "transit_realms": ["*"], "re_export": true,
            })
        };
        let policies =
            partners.clone().flat_map(|other| [policy(&own, &other), policy(&other, &own)]);
        let file = json!({
            "gateway": { "realms": [own], "policies": Vec::from_iter(policies) },
            "federation": { "partners": Vec::from_iter(partners.map(|it| json!({ "realm": it, "roots": "ca.pem" }))) },
        });
        let file = PolicyFile::parse(&file.to_string()).expect("the policy is valid");
        Self { routes: routes(&file), file, router: RoutingTable::new(own.clone()), realm: own }
    }
}

fn routes(file: &PolicyFile) -> Vec<Route> {
    file.routes(&PseudonymKey::from_bytes([0; 32]))
}

struct Federation {
    all: Vec<Organisation>,
    /// Each link's round trip, by its ends in rising order.
    links: BTreeMap<(usize, usize), Duration>,
    cut: BTreeSet<(usize, usize)>,
    keys: Keys,
    rng: Rng,
    trace: Trace,
}

impl Federation {
    fn new(count: usize, seed: u64) -> Self {
        let (mut rng, mut links) = (Rng::seed_from_u64(seed), BTreeMap::new());
        for a in 0..count {
            for b in
                [(a + 1) % count, if rng.random_bool(0.4) { rng.random_range(..count) } else { a }]
            {
                links.extend((a != b).then(|| {
                    ((a.min(b), a.max(b)), Duration::from_millis(rng.random_range(1..200)))
                }));
            }
        }
        let partners = |own| {
            (0..count).filter({
                let links = &links;
                move |other: &usize| links.contains_key(&(*other.min(&own), *other.max(&own)))
            })
        };
        let notary = Arc::new(InsecureSigner(node_id(&mut rng)));
        Self {
            all: (0..count).map(|own| Organisation::new(own, partners(own))).collect(),
            keys: Keys::new(Verifier::new(), notary.clone(), notary),
            links,
            cut: BTreeSet::new(),
            rng,
            trace: Trace::default(),
        }
    }

    /// Both directions of each link.
    fn directions(&self) -> Vec<(usize, usize)> {
        self.links.keys().flat_map(|&(a, b)| [(a, b), (b, a)]).collect()
    }

    fn works(&self, a: usize, b: usize) -> Option<Duration> {
        let ends = (a.min(b), a.max(b));
        self.links.get(&ends).copied().filter(|_| !self.cut.contains(&ends))
    }

    /// Every gateway probes every partner, in an order of the seed's.
    fn round(&mut self, second: u64, loss: f64) {
        let mut probes = self.directions();
        probes.shuffle(&mut self.rng);
        for (from, to) in probes {
            let Organisation { realm: theirs, file, routes, router } = &self.all[to];
            let public = router.exports_to(&realm(from), routes);
            self.trace.record(
                Duration::from_secs(second),
                to,
                from,
                format!("{public:?}").as_bytes(),
            );
            let said =
                Announcement::new(theirs.clone(), Vec::new(), file.federation().profile(), public);
            let time = self.works(from, to).filter(|_| !self.rng.random_bool(loss));
            let time = time.map(|time| time.mul_f64(self.rng.random_range(0.9..1.3)));
            let Organisation { file, routes, router, .. } = &mut self.all[from];
            let partner = file.federation().partners().iter().find(|it| *it.realm() == said.realm);
            router.record_probe(
                partner.expect("links are between partners"),
                time.map(|time| (said, time)),
            );
            router.select_paths(routes, file.federation().hop_limit(), |_| None);
        }
    }

    /// The ways in use that pass through any realm twice.
    fn looping_ways(&self) -> usize {
        let loops = |own: &Organisation| {
            let ways = own.router.best_paths().values().filter(|choice| choice.working);
            ways.filter(|way| {
                let path = &way.reach.path;
                path.iter().chain([&own.realm]).collect::<BTreeSet<_>>().len() <= path.len()
            })
            .count()
        };
        self.all.iter().map(loops).sum()
    }

    /// How often an event of each realm, on `topic`, arrives at each, through the policies as now narrowed.
    fn arrivals(&self, topic: &str) -> Vec<Vec<usize>> {
        let narrowed = |own: &Organisation| {
            let mut routes = routes(&own.file);
            routes.iter_mut().for_each(|route| own.router.narrow(route));
            routes
        };
        let narrowed: Vec<_> = self.all.iter().map(narrowed).collect();
        let flood = |source| {
            let name = Name::new(realm(source), topic.parse().expect("the topic is valid"));
            let mut counts = vec![0; self.all.len()];
            let mut events = VecDeque::from([(source, Content::new(Headers::new(), "{}", None))]);
            while let Some((here, content)) = events.pop_front() {
                for there in (0..self.all.len()).filter(|there| self.works(here, *there).is_some())
                {
                    let pass = |content, gateway: usize| {
                        let is_it = |it: &&Route| {
                            (it.from(), it.to()) == (&self.all[here].realm, &self.all[there].realm)
                        };
                        let route = narrowed[gateway].iter().find(is_it)?;
                        route.raw_inputs().iter().find(|names| names.contains(&name))?;
                        let Decision::Crosses(crossing) = route.decide(&name) else { return None };
                        route.transform(&crossing, content, UNIX_EPOCH, &self.keys).ok()
                    };
                    if let Some(content) = [here, there].into_iter().try_fold(content.clone(), pass)
                    {
                        counts[there] += 1;
                        events.push_back((there, content));
                    }
                }
            }
            counts
        };
        (0..self.all.len()).map(flood).collect()
    }
}

pub(crate) fn run(nodes: usize, seed: u64, report: &mut Report) -> u64 {
    let count = nodes.min(MOST);
    let mut world = Federation::new(count, seed);
    report.note("organisations, links", format!("{count}, {}", world.links.len()));
    let (mut loops, mut doubles, mut leaks) = (0, 0, 0);
    for second in 0..FAULTY_ROUNDS {
        if world.rng.random_bool(0.15)
            && let Some(&ends) = world.links.keys().choose(&mut world.rng)
            && !world.cut.remove(&ends)
        {
            world.cut.insert(ends);
        }
        world.round(second, 0.05);
        loops += world.looping_ways();
        if second >= FIRST_WAYS && second % 10 == 0 {
            for (source, counts) in world.arrivals("pub.price").into_iter().enumerate() {
                doubles += counts[source] + counts.iter().filter(|count| **count > 1).count();
            }
            leaks += world.arrivals("private.price").concat().iter().sum::<usize>();
        }
    }
    world.cut.clear();
    report.within("healed: every event arrives everywhere, once", 60, |limit| {
        let once = |(source, counts): (usize, Vec<usize>)| {
            counts.into_iter().enumerate().all(|(at, count)| count == usize::from(at != source))
        };
        let rounds = (1..=limit.as_secs()).find(|round| {
            world.round(FAULTY_ROUNDS + round, 0.0);
            loops += world.looping_ways();
            world.arrivals("pub.price").into_iter().enumerate().all(once)
        });
        rounds.map(Duration::from_secs)
    });
    report.check_none("ways that pass a realm twice", loops);
    report.check_none("events that came twice, or came back", doubles);
    report.check_none("private events that crossed", leaks);
    world.trace.hash()
}
