//! Stored events under crashes: from an origin and its replicas, or through gateways.
//!
//! Membership is the real one, and so is each reader's bookkeeping of holders and subscribers. Disks and
//! pulls are modelled, a tick at a time.

mod reader;
mod store;

use std::time::Duration;

use mesh_directory::DirectoryMode;
use rand::RngExt;

use self::reader::Reader;
use self::store::Store;
use crate::Report;
use crate::ledger::Ledger;
use crate::realm::{Layout, Realm};
use crate::workload::start_all;

const TICK: Duration = Duration::from_millis(100);
const FAULTY_TICKS: usize = 1200;
/// The first nodes hold the log, and the next ones read it.
const HOLDERS: usize = 3;
const READERS: usize = 6;

pub(crate) fn durable(nodes: usize, seed: u64, report: &mut Report) -> u64 {
    run(nodes, seed, false, report)
}

pub(crate) fn gateways(nodes: usize, seed: u64, report: &mut Report) -> u64 {
    run(nodes, seed, true, report)
}

struct Run {
    ledger: Ledger,
    store: Store,
    readers: Vec<Reader>,
}

impl Run {
    fn tick(&mut self, publishing: bool) {
        self.ledger.run_for(TICK);
        let realm = &mut self.ledger.realm;
        self.store.tick(realm, publishing);
        self.readers.iter_mut().for_each(|reader| reader.tick(realm, &self.store, publishing));
    }

    /// Crashes or starts a holder or a reader, or cuts one off, or heals the cut.
    fn upset(&mut self) {
        let realm = &mut self.ledger.realm;
        let node = realm.rng.random_range(..HOLDERS + self.readers.len());
        match realm.rng.random_range(0..4) {
            0 => realm.network.partition((0..=node).map(|other| u32::from(other == node))),
            1 => realm.network.heal(),
            _ if realm.control(node).is_none() => realm.start(node),
            _ => {
                realm.crash(node);
                self.store.crashed(node);
                self.readers.iter_mut().for_each(|reader| reader.crashed(node));
            }
        }
    }
}

fn run(nodes: usize, seed: u64, through_gateways: bool, report: &mut Report) -> u64 {
    let nodes = nodes.max(HOLDERS + 1);
    let ledger =
        start_all(Realm::new(nodes, DirectoryMode::Gossip, Layout::Open, seed), "", report);
    let store = Store::new(&ledger.realm, through_gateways);
    let readers = (HOLDERS..nodes).take(READERS).map(|node| Reader::new(node, &store)).collect();
    let mut run = Run { ledger, store, readers };
    for tick in 0..FAULTY_TICKS {
        run.tick(true);
        // A calm start, so that every run has events to lose.
        if tick > 50 && run.ledger.realm.rng.random_bool(0.02) {
            run.upset();
        }
    }

    // One holder never returns: the origin, or the first gateway.
    let realm = &mut run.ledger.realm;
    realm.network.heal();
    (1..nodes).for_each(|node| _ = realm.control(node).is_none().then(|| realm.start(node)));
    if realm.control(0).is_some() {
        realm.crash(0);
    }
    report.within("with one holder gone for good, all have all", 120, |limit| {
        let done = |run: &Run| run.readers.iter().all(|reader| reader.has_all(&run.store));
        let ticks = limit.as_millis() / TICK.as_millis();
        let count = (1..=ticks as u32).find(|_| {
            run.tick(false);
            done(&run)
        });
        count.map(|count| TICK * count)
    });
    let sum = |of: fn(&Reader) -> usize| run.readers.iter().map(of).sum::<usize>();
    report.check("events acknowledged", run.store.acknowledged, "some", run.store.acknowledged > 0);
    report.note("changes of the node that is read from", sum(|reader| reader.switches));
    let delivered = sum(|reader| reader.delivered);
    report.check_all(
        "deliveries in order, none missed or twice",
        delivered - sum(|reader| reader.wrong),
        delivered,
    );
    run.ledger.realm.hash() ^ delivered as u64
}
