//! Drives the protocol state machines in virtual time.
//!
//! A [`World`] holds [`Node`]s and carries their messages over a [`Network`] that loses, delays,
//! reorders and partitions as its seed decides. A [`Scenario`] builds one, checks what must hold,
//! and returns a [`Report`]. Those on membership and the directory run whole control planes over a
//! model of the link layer instead. Nothing here knows of sockets or of how long a run takes, so the same
//! arguments always give the same report.
//!
//! ```
//! let scenario = mesh_sim::scenario("overlay").expect("it is in the list");
//! let report = scenario.run(40, 7);
//! assert!(report.passed(), "{report}");
//! ```

mod dht;
mod directory;
mod federation;
mod ledger;
mod line;
mod membership;
mod network;
mod overlay;
mod partition;
mod queue;
mod realm;
mod report;
mod scale;
mod trace;
mod upsets;
mod workload;
mod world;

pub use network::{Network, Traffic};
pub use queue::Queue;
pub use report::Report;
pub use trace::Trace;
pub use world::{Node, Rng, World, node_id};

/// Every scenario, in the order in which they run.
pub const SCENARIOS: &[Scenario] = &[
    Scenario {
        name: "overlay",
        about: "greedy routing over overlay links arrives within the hop limit",
        default_nodes: 10_000,
        body: overlay::run,
    },
    Scenario {
        name: "dht",
        about: "look-ups find the closest node, and records outlast a partition",
        default_nodes: 10_000,
        body: dht::run,
    },
    Scenario {
        name: "membership",
        about: "a cold start converges, no healthy node is declared dead, and a killed one is",
        default_nodes: 1_000,
        body: membership::run,
    },
    Scenario {
        name: "partition",
        about: "two sides declare each other dead, and membership and directories heal",
        default_nodes: 50,
        body: partition::run,
    },
    Scenario {
        name: "gossip-directory",
        about: "confirmed adverts are in place under loss and churn, in gossip mode",
        default_nodes: 100,
        body: directory::gossip,
    },
    Scenario {
        name: "dht-directory",
        about: "confirmed adverts are in place under loss and churn, in DHT mode",
        default_nodes: 100,
        body: directory::dht,
    },
    Scenario {
        name: "line",
        about: "where only neighbours can link, nobody is declared dead and adverts cross",
        default_nodes: 5,
        body: line::run,
    },
    Scenario {
        name: "one-way",
        about: "one side still hears the other, and both heal",
        default_nodes: 50,
        body: partition::one_way,
    },
    Scenario {
        name: "churn",
        about: "nodes crash, leave and return in waves",
        default_nodes: 50,
        body: upsets::churn,
    },
    Scenario {
        name: "slow-node",
        about: "a slow node gets no other declared dead, and recovers",
        default_nodes: 50,
        body: upsets::slow_node,
    },
    Scenario {
        name: "cold-start",
        about: "all nodes start at one instant, in both directory modes",
        default_nodes: 1_000,
        body: upsets::cold_start,
    },
    Scenario {
        name: "no-faults",
        about: "nodes start together and work at once, and nothing is excused",
        default_nodes: 50,
        body: upsets::no_faults,
    },
    Scenario {
        name: "scale",
        about: "links, control traffic and the time to detect a failure, as the realm grows",
        default_nodes: 1_000,
        body: scale::run,
    },
    Scenario {
        name: "federation-cycles",
        about: "among organisations linked in cycles, each event arrives once",
        default_nodes: 9,
        body: federation::run,
    },
];

/// The scenario called `name`.
pub fn scenario(name: &str) -> Option<&'static Scenario> {
    SCENARIOS.iter().find(|scenario| scenario.name == name)
}

/// A run with faults, and the checks that it must pass.
#[derive(Debug)]
pub struct Scenario {
    /// Its name on the command line.
    pub name: &'static str,
    /// What it shows.
    pub about: &'static str,
    /// Its size unless another is asked for.
    pub default_nodes: usize,
    /// Takes the number of nodes and the seed, fills in the report, and returns the trace's hash.
    body: fn(usize, u64, &mut Report) -> u64,
}

impl Scenario {
    /// Runs it with `nodes` nodes, which must be two or more.
    pub fn run(&self, nodes: usize, seed: u64) -> Report {
        let mut report = Report::new(self.name, nodes, seed);
        report.hash = (self.body)(nodes, seed, &mut report);
        report
    }
}
