//! Runs five nodes in virtual time, stops one, and prints when the first node notices.

use std::error::Error;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mesh_swim::{Config, Event, Local, Swim};
use mesh_wire::{InsecureSigner, NodeId, NodeName, Realm};

fn main() -> Result<(), Box<dyn Error>> {
    let (start, realm) = (Instant::now(), Realm::new("com.acme")?);
    let mut nodes = Vec::new();
    for (seed, name) in (0..).zip(["a", "b", "c", "d", "e"]) {
        let name = NodeName::new(name)?;
        let signer = Arc::new(InsecureSigner(NodeId::new(&realm, &name)));
        let local = Local::new(realm.clone(), name, 1);
        nodes.push(Swim::new(Config::lan(), local, signer, seed, start)?);
    }
    let first = nodes[0].local().id();
    nodes[1..].iter_mut().for_each(|node| node.sync_with(start, first));

    for step in 0..6000 {
        let elapsed = Duration::from_millis(10 * step);
        let now = start + elapsed;
        if step == 500 {
            println!("{elapsed:>6.2?}: e stops");
            nodes.pop();
        }
        for sender in 0..nodes.len() {
            if nodes[sender].next_timeout() <= now {
                nodes[sender].handle_timeout(now);
            }
            let from = nodes[sender].local().id();
            while let Some(transmit) = nodes[sender].poll_transmit() {
                if let Some(to) = nodes.iter_mut().find(|node| node.local().id() == transmit.to) {
                    to.handle(now, from, &transmit.payload)?;
                }
            }
        }
        while let Some(event) = nodes[0].poll_event() {
            if let Event::Joined(id) | Event::Suspected(id) | Event::Died(id) = event
                && let Some(member) = nodes[0].member(&id)
            {
                println!("{elapsed:>6.2?}: a sees that {} is {}", member.name(), member.state());
            }
        }
    }
    println!("{} members are left", nodes[0].live_count());
    Ok(())
}
