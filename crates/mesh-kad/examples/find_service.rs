//! Builds a DHT of 100 nodes in memory. One announces a service, and another finds it.

use std::collections::BTreeMap;
use std::error::Error;
use std::sync::Arc;
use std::time::Instant;

use mesh_kad::{Config, Event, Kad, Key};
use mesh_wire::{InsecureSigner, NodeId};

type Nodes = BTreeMap<NodeId, Kad>;

fn id(number: u64) -> NodeId {
    Key::new("example node", &number.to_le_bytes()).point()
}

fn node(nodes: &mut Nodes, id: NodeId) -> Result<&mut Kad, &'static str> {
    nodes.get_mut(&id).ok_or("no such node")
}

/// Delivers messages until none is left, starting with those of `first`. Returns their number.
/// None is lost or delayed here, so no timer needs to run.
fn deliver(nodes: &mut Nodes, first: NodeId, now: Instant) -> Result<usize, Box<dyn Error>> {
    let (mut senders, mut messages) = (vec![first], 0);
    while let Some(from) = senders.pop() {
        while let Some(transmit) = node(nodes, from)?.poll_transmit() {
            node(nodes, transmit.to)?.handle(now, from, &transmit.payload)?;
            senders.push(transmit.to);
            messages += 1;
        }
    }
    Ok(messages)
}

fn main() -> Result<(), Box<dyn Error>> {
    let (now, mut nodes) = (Instant::now(), Nodes::new());
    for number in 0..100 {
        let me = id(number);
        let mut kad =
            Kad::new(Config::default(), me, 1, Arc::new(InsecureSigner(me)), number, now)?;
        kad.bootstrap(now, &[id(number / 2)]);
        nodes.insert(me, kad);
        deliver(&mut nodes, me, now)?;
    }

    let (key, provider, seeker) = (Key::new("printers", b"second floor"), id(17), id(99));
    node(&mut nodes, provider)?.provide(now, key, "colour, A3".into());
    deliver(&mut nodes, provider, now)?;

    node(&mut nodes, seeker)?.find_providers(now, key);
    let messages = deliver(&mut nodes, seeker, now)?;
    while let Some(event) = node(&mut nodes, seeker)?.poll_event() {
        if let Event::Providers { records, .. } = event {
            let record = records.first().ok_or("the service was not found")?;
            println!("{:?} offers {:?}", record.provider(), record.value());
            println!("the search took {messages} messages");
        }
    }
    Ok(())
}
