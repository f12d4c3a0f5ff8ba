//! What simulations reach poorly: the format, large sets of adverts, bad input and the bounds.

use bytes::Bytes;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use mesh_wire::{InsecureSigner, NodeName, Realm};

use super::message::{PAGE, Part};
use super::*;
use crate::advert::{MAX_ADVERTS, MAX_DETAIL, MAX_SEGMENTS, Views};
use crate::control::Control;
use crate::metadata::Metadata;

const STEP: Duration = Duration::from_millis(50);

fn advert(number: usize) -> Advert {
    Advert::subscription(format!("a.{number}").parse().unwrap())
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn signed(signer: NodeId, boot: u64, count: u64, part: Part) -> Bytes {
    let update = codec::encode(&Update { head: Version { boot, count }, part });
    let signature = InsecureSigner(signer).sign(PURPOSE, &update);
    codec::encode(&Message::Update { update, signature })
}

fn adding(from: u64, advert: Advert) -> Part {
    Part::Changes { from, changes: vec![(advert, true)] }
}

fn id(node: usize) -> NodeId {
    let (realm, name) = names(node);
    NodeId::new(&realm, &name)
}

fn names(node: usize) -> (Realm, NodeName) {
    ("org.example".parse().unwrap(), format!("n{node}").parse().unwrap())
}

/// Fully linked nodes in virtual time. Node 0 is the seed.
struct Net {
    now: Instant,
    nodes: Vec<Control>,
    tables: Vec<BTreeSet<(NodeId, Advert)>>,
    /// Outputs that no other field keeps, with their node.
    outputs: Vec<(usize, Output)>,
    /// How many copies of a directory message from one node to another arrive.
    copies: Copies,
    /// The pairs of sender and receiver between which messages of the DHT are lost.
    dht_cuts: Vec<(usize, NodeId)>,
}

type Copies = Box<dyn FnMut(usize, usize, &Message) -> usize>;

impl Net {
    fn unlinked(nodes: usize, mode: DirectoryMode) -> Self {
        Self::configured(nodes, |config| config.directory = mode)
    }

    fn configured(nodes: usize, change: impl Fn(&mut Config)) -> Self {
        let now = Instant::now();
        let start = |node| {
            let (realm, name) = names(node);
            let mut config = Config {
                seeds: vec!["n0:1".into()],
                advertise: Some(format!("n{node}:1")),
                boot: Some(5),
                ..Config::default()
            };
            change(&mut config);
            let notary = Arc::new(InsecureSigner(id(node)));
            Control::new(&realm, &name, &config, notary, node as u64, now).unwrap()
        };
        let (tables, copies) = (vec![BTreeSet::new(); nodes], Box::new(|_, _, _: &_| 1));
        let (outputs, dht_cuts) = Default::default();
        Self { now, nodes: (0..nodes).map(start).collect(), tables, outputs, copies, dht_cuts }
    }

    fn joined(nodes: usize) -> Self {
        let mut net = Self::unlinked(nodes, DirectoryMode::Gossip);
        net.link();
        net.run_until(|net| (0..nodes).all(|node| net.is_ready(node)));
        net
    }

    fn link(&mut self) {
        let all: BTreeSet<_> = (0..self.nodes.len()).map(id).collect();
        for (node, control) in self.nodes.iter_mut().enumerate() {
            let others: Vec<_> = all.iter().copied().filter(|each| *each != id(node)).collect();
            control.set_neighbours(self.now, &others);
        }
    }

    fn is_ready(&self, node: usize) -> bool {
        self.outputs.iter().any(|(at, output)| *at == node && matches!(output, Output::Ready))
    }

    fn is_complete(&self, wanted: u64) -> Option<bool> {
        self.outputs.iter().find_map(|(_, output)| match output {
            Output::Confirmed { token, confirmation } if *token == wanted => {
                Some(confirmation.is_complete())
            }
            _ => None,
        })
    }

    fn advertise(&mut self, node: usize, number: usize) {
        self.nodes[node].advertise(self.now, advert(number)).unwrap();
    }

    fn holds(&self, node: usize, owner: usize, number: usize) -> bool {
        self.tables[node].contains(&(id(owner), advert(number)))
    }

    /// Hands `to` a directory message, and takes note of what follows. Nothing is sent on.
    fn inject(&mut self, from: NodeId, to: usize, message: &[u8]) -> Result<usize, WireError> {
        self.nodes[to].handle(self.now, Protocol::DIRECTORY, from, message)?;
        Ok(self
            .drain(to)
            .iter()
            .filter(|(_, protocol, _)| *protocol == Protocol::DIRECTORY)
            .count())
    }

    fn drain(&mut self, node: usize) -> Vec<(NodeId, Protocol, Bytes)> {
        let mut sent = Vec::new();
        while let Some(output) = self.nodes[node].poll(self.now) {
            match output {
                Output::Send { to, protocol, payload, .. } => sent.push((to, protocol, payload)),
                Output::Advert { node: owner, advert, present } => assert!(match present {
                    true => self.tables[node].insert((owner, advert)),
                    false => self.tables[node].remove(&(owner, advert)),
                }),
                other => self.outputs.push((node, other)),
            }
        }
        sent
    }

    fn step(&mut self) {
        self.now += STEP;
        let size = self.nodes.len();
        for from in 0..size {
            if self.nodes[from].next_timeout() <= self.now {
                self.nodes[from].handle_timeout(self.now);
            }
            for (to, protocol, payload) in self.drain(from) {
                let Some(to) = (0..size).find(|node| id(*node) == to) else { continue };
                let copies = match protocol {
                    Protocol::DIRECTORY => {
                        (self.copies)(from, to, &codec::decode(&payload).unwrap())
                    }
                    Protocol::KAD => usize::from(!self.dht_cuts.contains(&(from, id(to)))),
                    _ => 1,
                };
                for _ in 0..copies {
                    self.nodes[to].handle(self.now, protocol, id(from), &payload).unwrap();
                }
            }
        }
    }

    fn run_for(&mut self, duration: Duration) {
        (0..duration.as_millis() / STEP.as_millis()).for_each(|_| self.step());
    }

    fn run_until(&mut self, done: impl Fn(&Self) -> bool) {
        let limit = self.now + Duration::from_secs(120);
        while !done(self) {
            assert!(self.now < limit, "it never happened");
            self.step();
        }
    }
}

#[test]
fn every_message_keeps_its_bytes() {
    let version = Version { boot: 300, count: 2 };
    let (update, signature) = (Bytes::from_static(b"up"), Bytes::from_static(b"sig"));
    for (message, bytes) in [
        (Message::Confirm(Progress { version, partial: None }), "00fb2c010200".into()),
        (Message::Ask(Progress { version, partial: Some((9, 1)) }), "01fb2c0102010901".into()),
        (Message::Update { update, signature }, "0202757003736967".into()),
        (Message::Digest(0x0102_0304_0506_0708), "03fd0807060504030201".into()),
        (
            Message::Versions(vec![(NodeId::from_bytes([7; 32]), version)]),
            format!("0401{}fb2c0102", "07".repeat(32)),
        ),
        (Message::DeclaredDead(9), "0509".into()),
        (Message::DeathNoticeAck(9), "0609".into()),
    ] {
        let encoded = codec::encode(&message);
        assert_eq!(hex(&encoded), bytes, "{message:?}");
        assert_eq!(codec::encode(&codec::decode::<Message>(&encoded).unwrap()), encoded);
    }
    let changes = Part::Changes { from: 1, changes: vec![(advert(1), true), (advert(2), false)] };
    let snapshot = Part::Snapshot { page: 3, pages: 4, adverts: vec![advert(1)] };
    for (part, bytes) in [
        (changes, "fb2c0102 000102 0103612e3100 01 0103612e3200 00"),
        (snapshot, "fb2c0102 01030401 0103612e3100"),
    ] {
        assert_eq!(hex(&codec::encode(&Update { head: version, part })), bytes.replace(' ', ""));
    }
    assert_eq!(PURPOSE, "directory update");
}

#[test]
fn the_digest_keeps_its_value() {
    let own = (NodeId::from_bytes([7; 32]), Version { boot: 300, count: 2 });
    assert_eq!(RemoteAdverts::default().digest(own), 0x10ff_a117_cc65_6d0f);
}

#[test]
fn metadata_keeps_its_bytes_and_may_grow() {
    let bytes = [&b"\x01\x01k\x01v\x01"[..], &[7; 32], b"\x01\x01\x04acme\x00\x01"].concat();
    let metadata: Metadata = codec::decode(&[&bytes[..], b"later"].concat()).unwrap();
    assert_eq!(metadata.labels, [("k".into(), "v".into())].into());
    assert_eq!((metadata.stores, &metadata.tenant), (true, &Some("acme".parse().unwrap())));
    assert_eq!((metadata.open, metadata.renews), (false, true));
    assert_eq!(codec::encode(&metadata), bytes);
}

#[test]
fn a_snapshot_arrives_whole_despite_loss_and_duplication() {
    for seed in 0..4 {
        let mut net = Net::joined(2);
        net.advertise(0, 0);
        net.run_until(|net| net.holds(1, 0, 0));
        // More changes than the history keeps, with no poll between them.
        net.nodes[0].withdraw(net.now, &advert(0));
        let kept = 1..=PAGE * 3 + 1;
        (1..=PAGE * 6).for_each(|number| net.advertise(0, number));
        (kept.end() + 1..=PAGE * 6).for_each(|n| net.nodes[0].withdraw(net.now, &advert(n)));

        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        net.copies = Box::new(move |_, _, _| rng.random_range(0..3));
        net.run_until(|net| net.tables[1].len() != 1);
        assert_eq!(net.tables[1], kept.map(|number| (id(0), advert(number))).collect());

        net.advertise(0, 0);
        net.run_until(|net| net.holds(1, 0, 0));
    }
}

#[test]
fn a_forged_update_is_refused() {
    let mut net = Net::joined(3);
    let by_another = signed(id(2), 5, 1, adding(0, advert(1)));
    assert!(matches!(net.inject(id(0), 1, &by_another), Err(WireError::Invalid("signature"))));

    let mut altered = signed(id(0), 5, 1, adding(0, advert(1))).to_vec();
    let at = altered.windows(3).position(|text| text == b"a.1").unwrap();
    altered[at] = b'b';
    assert!(matches!(net.inject(id(0), 1, &altered), Err(WireError::Invalid("signature"))));

    let of_a_stranger = signed(id(9), 5, 1, adding(0, advert(1)));
    assert_eq!(net.inject(id(9), 1, &of_a_stranger).unwrap(), 0);
    assert!(net.inject(id(0), 1, &[2, 200]).is_err());
    assert!(net.tables[1].is_empty());
}

#[test]
fn a_replayed_update_brings_nothing_back() {
    let mut net = Net::joined(2);
    let first = signed(id(0), 5, 1, adding(0, advert(1)));
    net.inject(id(0), 1, &first).unwrap();
    assert!(net.holds(1, 0, 1));
    let removal = Part::Changes { from: 1, changes: vec![(advert(1), false)] };
    net.inject(id(0), 1, &signed(id(0), 5, 2, removal)).unwrap();

    let snapshot = || Part::Snapshot { page: 0, pages: 1, adverts: vec![advert(1)] };
    let of_an_earlier_boot = signed(id(0), 4, 9, snapshot());
    let after_a_gap = signed(id(0), 5, 4, adding(3, advert(1)));
    for old in [first, signed(id(0), 5, 1, snapshot()), of_an_earlier_boot, after_a_gap] {
        net.inject(id(0), 1, &old).unwrap();
        assert!(net.tables[1].is_empty());
    }
}

#[test]
fn adverts_that_outlive_a_raised_boot_count_never_leave_the_table() {
    let mut others = RemoteAdverts::default();
    let mut changes_from = |boot, part| {
        let (update, mut out) = (Update { head: Version { boot, count: 2 }, part }, Outputs::new());
        others.update(Instant::now(), id(0), update, &mut out).unwrap();
        let change = |output| match output {
            Output::Advert { advert, present, .. } => Some((advert, present)),
            _ => None,
        };
        out.into_iter().filter_map(change).collect::<Vec<_>>()
    };
    let both = vec![(advert(1), true), (advert(2), true)];
    assert_eq!(changes_from(5, Part::Changes { from: 0, changes: both.clone() }), both);
    assert_eq!(changes_from(6, adding(0, advert(3))), [(advert(3), true)]);
    assert_eq!(changes_from(6, adding(1, advert(1))), [(advert(2), false)]);
}

#[test]
fn a_digest_repairs_what_the_owner_thinks_was_delivered() {
    let mut net = Net::joined(3);
    net.copies = Box::new(|from, to, _| usize::from((from, to) != (0, 1)));
    net.advertise(0, 1);
    net.run_until(|net| net.holds(2, 0, 1));
    let lie = Progress { version: Version { boot: 5, count: 1 }, partial: None };
    net.inject(id(1), 0, &codec::encode(&Message::Confirm(lie))).unwrap();

    net.copies = Box::new(|_, _, message| usize::from(!matches!(message, Message::Digest(_))));
    net.run_for(REVIEW * 3);
    assert!(!net.holds(1, 0, 1));
    net.copies = Box::new(|_, _, _| 1);
    net.run_until(|net| net.holds(1, 0, 1));
}

#[test]
fn a_subscription_is_not_confirmed_before_its_node_has_joined() {
    for mode in [DirectoryMode::Gossip, DirectoryMode::Dht] {
        let mut net = Net::unlinked(2, mode);
        for node in 0..2 {
            net.advertise(node, node);
            net.nodes[node].confirm(net.now, &advert(node), node as u64);
        }
        net.run_until(|net| net.is_complete(1).is_some());
        assert_eq!((net.is_complete(0), net.is_complete(1)), (Some(true), Some(false)));
    }
}

#[test]
fn a_subscription_from_before_the_join_gets_its_whole_time_after_it() {
    for mode in [DirectoryMode::Gossip, DirectoryMode::Dht] {
        let mut net = Net::unlinked(2, mode);
        net.nodes[0].watch(net.now, advert(1).prefix());
        net.advertise(1, 1);
        net.nodes[1].confirm(net.now, &advert(1), 1);
        net.copies = Box::new(|_, _, _| 0);
        net.run_for(Duration::from_secs(1));
        net.link();
        net.run_for(Duration::from_millis(1200));
        assert_eq!(net.is_complete(1), None);
        net.copies = Box::new(|_, _, _| 1);
        net.run_until(|net| net.is_complete(1).is_some());
        assert!(net.is_complete(1) == Some(true) && net.holds(0, 1, 1));
    }
}

#[test]
fn a_node_that_arrives_during_the_wait_does_not_make_a_confirmation_incomplete() {
    for (arrives_first, complete) in [(true, false), (false, true)] {
        let mut net = Net::joined(2);
        let ask = codec::encode(&Message::Ask(Progress::default()));
        if arrives_first {
            net.inject(id(9), 0, &ask).unwrap();
        }
        net.advertise(0, 1);
        net.nodes[0].confirm(net.now, &advert(1), 1);
        net.step();
        net.inject(id(9), 0, &ask).unwrap();
        net.run_until(|net| net.is_complete(1).is_some());
        assert_eq!(net.is_complete(1), Some(complete));
    }
}

#[test]
fn each_message_from_a_stranger_has_it_asked_for_its_record() {
    let mut net = Net::joined(2);
    let ask = codec::encode(&Message::Ask(Progress::default()));
    for message in [ask.clone(), ask, signed(id(9), 5, 1, adding(0, advert(1)))] {
        net.nodes[0].handle(net.now, Protocol::DIRECTORY, id(9), &message).unwrap();
        let sent = net.drain(0).into_iter().filter(|(to, ..)| *to == id(9));
        assert!(sent.map(|(_, protocol, _)| protocol).eq([Protocol::SWIM]));
    }
}

#[test]
fn a_watch_from_before_the_join_is_made_good_before_the_node_is_ready() {
    let mut net = Net::unlinked(2, DirectoryMode::Dht);
    net.advertise(0, 1);
    net.nodes[1].watch(net.now, advert(1).prefix());
    net.run_for(Duration::from_secs(1));
    net.link();
    net.run_until(|net| net.is_ready(1));
    assert!(net.holds(1, 0, 1));
}

#[test]
fn a_round_of_the_dht_counts_only_if_it_reached_most_of_the_right_holders() {
    let (prefix, all) = (advert(1).prefix(), (0..16).map(id).collect());
    let right = mesh_kad::closest_members(&all, rendezvous::dht_key(Role::Watching, &prefix), 8);
    let mut others = (0..16).filter(|node| !right.contains(&id(*node)));
    let (publisher, subscriber) = (others.next().unwrap(), others.next().unwrap());
    for (unreachable, counts) in [(3, true), (4, false)] {
        let mut net = Net::unlinked(16, DirectoryMode::Dht);
        net.link();
        net.run_until(|net| (0..16).all(|node| net.is_ready(node)));
        for node in [publisher, subscriber] {
            net.dht_cuts.extend(right[..unreachable].iter().map(|holder| (node, *holder)));
        }
        net.nodes[publisher].watch(net.now, prefix.clone());
        net.advertise(subscriber, 1);
        net.run_for(Duration::from_secs(30));
        net.nodes[subscriber].confirm(net.now, &advert(1), 1);
        net.run_until(|net| net.is_complete(1).is_some());
        let found = net.outputs.iter().find_map(|(_, output)| match output {
            Output::Watched { found, .. } => Some(*found),
            _ => None,
        });
        assert_eq!((found, net.is_complete(1)), (Some(counts), Some(counts)));

        net.dht_cuts.clear();
        net.run_for(Duration::from_secs(20));
        net.nodes[subscriber].confirm(net.now, &advert(1), 2);
        net.run_until(|net| net.is_complete(2).is_some());
        assert!(net.is_complete(2) == Some(true) && net.holds(publisher, subscriber, 1));
    }
}

#[test]
fn a_look_up_may_outlast_the_time_out_and_leaves_the_watchers_their_whole_time() {
    let mut net = Net::unlinked(2, DirectoryMode::Dht);
    net.link();
    net.run_until(|net| (0..2).all(|node| net.is_ready(node)));
    net.nodes[0].watch(net.now, advert(1).prefix());
    net.run_for(Duration::from_secs(5));
    net.dht_cuts = vec![(1, id(0))];
    net.copies = Box::new(|_, _, _| 0);
    net.advertise(1, 1);
    net.nodes[1].confirm(net.now, &advert(1), 1);
    net.run_for(Duration::from_millis(2100));
    net.dht_cuts.clear();
    net.run_for(Duration::from_millis(2000));
    assert_eq!(net.is_complete(1), None);
    net.run_for(Duration::from_secs(1));
    let named = net.outputs.iter().find_map(|(_, output)| match output {
        Output::Confirmed { confirmation, .. } => Some(confirmation.missing()),
        _ => None,
    });
    assert_eq!(named, Some(&[id(0)][..]));
}

#[test]
fn a_subscription_does_not_wait_out_the_pause_after_failed_rounds() {
    let mut net = Net::unlinked(3, DirectoryMode::Dht);
    net.link();
    net.run_until(|net| (0..3).all(|node| net.is_ready(node)));
    net.dht_cuts = vec![(1, id(0)), (1, id(2))];
    net.advertise(1, 1);
    // The pause between failed rounds grows longer than the time-out.
    net.run_for(Duration::from_secs(20));
    net.dht_cuts.clear();
    net.nodes[1].confirm(net.now, &advert(1), 1);
    net.run_for(Duration::from_secs(1));
    assert_eq!(net.is_complete(1), Some(true));
}

#[test]
fn tenants_nodes_meet_in_dht_mode_with_no_node_to_hold_their_records() {
    struct OneTenant;
    impl Views for OneTenant {
        fn view(&self, _: &mesh_swim::Member) -> View {
            View::Under("a".into())
        }
    }
    let mut net = Net::configured(3, |config| {
        (config.directory, config.metadata.tenant) = (DirectoryMode::Dht, "t".parse().ok());
    });
    net.nodes.iter_mut().for_each(|node| node.set_views(Arc::new(OneTenant)));
    net.link();
    net.run_until(|net| (0..3).all(|node| net.is_ready(node)));
    net.advertise(1, 1);
    net.nodes[1].confirm(net.now, &advert(1), 1);
    net.run_until(|net| net.is_complete(1).is_some());
    assert!(net.is_complete(1) == Some(true) && net.holds(0, 1, 1) && net.holds(2, 1, 1));
}

#[test]
fn a_first_publish_dials_a_subscribers_node_that_stays_silent() {
    let mut net = Net::unlinked(3, DirectoryMode::Dht);
    net.link();
    net.run_until(|net| (0..3).all(|node| net.is_ready(node)));
    net.advertise(1, 1);
    net.run_for(Duration::from_secs(2));
    net.copies = Box::new(|_, _, _| 0);
    net.nodes[2].watch(net.now, advert(1).prefix());
    net.run_for(Duration::from_secs(10));
    let dialled = net.outputs.iter().filter_map(|(node, output)| match output {
        Output::Seek(member) => Some((*node, *member)),
        _ => None,
    });
    assert!(dialled.eq([(2, id(1))]));
}

#[test]
fn notice_of_a_burial_is_repeated_until_it_is_confirmed_and_counts_once() {
    let (now, mut out) = (Instant::now(), Outputs::new());
    let mut death_notices = DeathNotices::default();
    (0..2).for_each(|_| death_notices.tell(now, id(1), &mut out));
    death_notices.confirmed(id(1), 1);
    death_notices.handle_timeout(death_notices.next_timeout().unwrap(), &mut out);
    death_notices.confirmed(id(1), 2);
    assert_eq!((out.len(), death_notices.next_timeout()), (3, None));

    let mut net = Net::joined(2);
    for output in out {
        let Output::Send { payload, .. } = output else { panic!("{output:?}") };
        assert_eq!(net.inject(id(0), 1, &payload).unwrap(), 1);
        assert_eq!(net.inject(id(9), 1, &payload).unwrap(), 0);
    }
    let told =
        |(_, it): &&(usize, Output)| matches!(it, Output::OutOfTouch(by) if *by == Some(id(0)));
    assert_eq!(net.outputs.iter().filter(told).count(), 2);
}

#[test]
fn a_node_that_was_taken_for_dead_is_told_again_once_its_adverts_are_back() {
    let mut net = Net::joined(2);
    net.advertise(1, 7);
    net.run_until(|net| net.holds(0, 1, 7));
    let mut gaps_after = |message: Message| {
        net.inject(id(0), 1, &codec::encode(&message)).unwrap();
        net.outputs.drain(..).filter(|(_, it)| matches!(it, Output::OutOfTouch(_))).count()
    };
    let whole = Progress { version: Version { boot: 5, count: 1 }, partial: None };
    assert_eq!(gaps_after(Message::DeclaredDead(1)), 1);
    for expected in [1, 0] {
        assert_eq!(gaps_after(Message::Ask(Progress::default())), 0);
        assert_eq!(gaps_after(Message::Confirm(whole)), expected);
    }
}

#[test]
fn adverts_of_a_run_whose_record_has_not_arrived_are_neither_taken_nor_confirmed() {
    let mut net = Net::joined(2);
    assert_eq!(net.inject(id(0), 1, &signed(id(0), 6, 1, adding(0, advert(1)))).unwrap(), 0);
    assert!(!net.holds(1, 0, 1));
    assert_eq!(net.inject(id(0), 1, &signed(id(0), 5, 1, adding(0, advert(1)))).unwrap(), 1);
    assert!(net.holds(1, 0, 1));
}

#[test]
fn a_join_waits_past_its_time_out_for_a_silent_member_but_not_for_ever() {
    let mut net = Net::unlinked(2, DirectoryMode::Gossip);
    net.copies = Box::new(|_, _, _| 0);
    net.link();
    net.run_for(Duration::from_secs(10));
    assert!(!net.is_ready(1));
    net.run_for(Duration::from_secs(4));
    assert!(net.is_ready(1));
}

#[test]
fn a_node_that_is_not_known_as_a_member_is_sent_no_advert() {
    let mut net = Net::joined(2);
    net.advertise(0, 1);
    net.run_until(|net| net.holds(1, 0, 1));
    let ask = codec::encode(&Message::Ask(Progress::default()));
    assert!((2..MAX_PENDING_PEERS + 10).all(|node| net.inject(id(node), 0, &ask).unwrap() == 0));
    assert_eq!(net.inject(id(1), 0, &ask).unwrap(), 1);
}

#[test]
fn a_tenants_node_is_sent_only_its_tenants_adverts_as_changes_and_in_snapshots() {
    struct Fixed(View);
    impl Views for Fixed {
        fn view(&self, _: &mesh_swim::Member) -> View {
            self.0.clone()
        }
    }
    let of = |pattern: &str| Advert::subscription(pattern.parse().unwrap());
    for churn in [0, 1500] {
        let mut net = Net::unlinked(2, DirectoryMode::Gossip);
        net.nodes[0].set_views(Arc::new(Fixed(View::Under("t1".into()))));
        for pattern in ["t1.a", "t11.a", "*.b", "t2.**"] {
            net.nodes[0].advertise(net.now, of(pattern)).unwrap();
        }
        for _ in 0..churn {
            net.nodes[0].advertise(net.now, of("t2.x")).unwrap();
            net.nodes[0].withdraw(net.now, &of("t2.x"));
        }
        net.link();
        net.run_until(|net| net.is_ready(1));
        assert_eq!(net.tables[1], [(id(0), of("t1.a")), (id(0), of("*.b"))].into());

        net.nodes[0].set_views(Arc::new(Fixed(View::Under("t2".into()))));
        net.nodes[0].review_views();
        net.run_until(|net| net.tables[1].contains(&(id(0), of("t2.**"))));
    }
}

#[test]
fn an_oversized_advert_is_refused() {
    let mut net = Net::joined(2);
    for (len, accepted) in [(MAX_DETAIL + 1, false), (MAX_DETAIL, true)] {
        let mut advert = advert(1);
        advert.detail = vec![0; len].into();
        let outcome = net.inject(id(0), 1, &signed(id(0), 5, 1, adding(0, advert)));
        assert_eq!((outcome.is_ok(), net.tables[1].len()), (accepted, usize::from(accepted)));
    }
}

#[test]
fn a_page_of_the_largest_adverts_stays_under_192_kib() {
    let mut largest = Advert::subscription("x".repeat(255).parse().unwrap());
    largest.detail = vec![0; MAX_DETAIL].into();
    let part = Part::Changes { from: u64::MAX, changes: vec![(largest, true); PAGE] };
    assert!(signed(id(0), u64::MAX, u64::MAX, part).len() < 192 << 10);
}

#[test]
fn no_node_makes_or_is_credited_with_more_adverts_than_the_limit() {
    let adverts: Vec<_> = (0..=MAX_ADVERTS).map(advert).collect();
    let mut own = OwnAdverts::new(1, Arc::new(InsecureSigner(id(0))));
    let refused = adverts.iter().filter(|each| own.add((*each).clone()).is_err());
    assert_eq!(refused.count(), 1);
    assert!(!own.add(advert(0)).unwrap(), "one more holder needs no room");

    let (head, mut out) = (Version { boot: 1, count: 1 }, Outputs::new());
    let part = Part::Snapshot { page: 0, pages: 1, adverts };
    let mut others = RemoteAdverts::default();
    others.update(Instant::now(), id(0), Update { head, part }, &mut out).unwrap();
    let (head, part) = (Version { count: 2, ..head }, adding(1, advert(MAX_ADVERTS)));
    others.update(Instant::now(), id(0), Update { head, part }, &mut out).unwrap();
    assert_eq!(
        out.iter().filter(|each| matches!(each, Output::Advert { .. })).count(),
        MAX_ADVERTS
    );
}

#[test]
fn deep_patterns_meet_the_limit_on_segments_at_both_ends_and_leave_room_when_they_go() {
    let deep = |n| Advert::subscription(format!("{n}{}", ".a".repeat(63)).parse().unwrap());
    let (most, mut own) = (MAX_SEGMENTS / 64, OwnAdverts::new(1, Arc::new(InsecureSigner(id(0)))));
    assert_eq!((0..most + 5).filter(|n| own.add(deep(*n)).is_ok()).count(), most);
    assert!(own.remove(&deep(0)) && own.add(deep(most)).unwrap());

    let (mut others, mut out) = (RemoteAdverts::default(), Outputs::new());
    for (count, part, changes) in [
        (1, Part::Snapshot { page: 0, pages: 1, adverts: (0..most + 5).map(deep).collect() }, most),
        (2, adding(1, deep(most)), 0),
        (4, Part::Changes { from: 2, changes: vec![(deep(0), false), (deep(most), true)] }, 2),
    ] {
        let update = Update { head: Version { boot: 1, count }, part };
        others.update(Instant::now(), id(0), update, &mut out).unwrap();
        assert_eq!(out.drain(..).filter(|it| matches!(it, Output::Advert { .. })).count(), changes);
    }
}
