//! Runs two control planes in virtual time, with no sockets, until one has the other's advert.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mesh_directory::{Advert, Config, Control, Output};
use mesh_wire::{InsecureSigner, NodeId, NodeName, Realm};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (realm, start) = (Realm::new("com.example")?, Instant::now());
    let (mut nodes, mut ids) = (Vec::new(), Vec::new());
    for (seed, name) in (0..).zip(["a", "b"]) {
        let mut config = Config::default();
        config.seeds = vec!["a:1".into()];
        config.advertise = Some(format!("{name}:1"));
        let name: NodeName = name.parse()?;
        let id = NodeId::new(&realm, &name);
        nodes.push(Control::new(
            &realm,
            &name,
            &config,
            Arc::new(InsecureSigner(id)),
            seed,
            start,
        )?);
        ids.push(id);
    }
    nodes[0].set_neighbours(start, &[ids[1]]);
    nodes[1].set_neighbours(start, &[ids[0]]);
    nodes[0].advertise(start, Advert::subscription("orders.**".parse()?))?;

    for now in (0..1000).map(|step| start + Duration::from_millis(10) * step) {
        for (from, to) in [(0, 1), (1, 0)] {
            if nodes[from].next_timeout() <= now {
                nodes[from].handle_timeout(now);
            }
            while let Some(output) = nodes[from].poll(now) {
                match output {
                    Output::Send { protocol, payload, .. } => {
                        nodes[to].handle(now, protocol, ids[from], &payload)?;
                    }
                    Output::Advert { advert, .. } => {
                        println!(
                            "b knows after {:?} that a wants {}",
                            now - start,
                            advert.pattern()
                        );
                        return Ok(());
                    }
                    _ => {}
                }
            }
        }
    }
    Err("the advert did not arrive".into())
}
