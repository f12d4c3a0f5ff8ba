//! Encodes a batch of events in the full and the compact form, decodes it again, and prints the
//! sizes: `cargo run -p mesh-proto --example compact`.

use mesh_proto::convert::{self, EventWriter};
use mesh_proto::v1;
use mesh_wire::NodeId;
use prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let origin = NodeId::new(&"com.example".parse()?, &"meter".parse()?);
    let reading = |sequence: u64| v1::Event {
        realm: "com.example".into(),
        topic: "meters.7.power".into(),
        origin: origin.to_string(),
        sequence,
        timestamp_micros: 1_800_000_000_000_000 + sequence,
        payload: format!("{}", 40 + sequence % 5).into(),
        ..Default::default()
    };
    let events = convert::events((1..=1000).map(reading).collect())?;

    for (form, compact) in [("full", false), ("compact", true)] {
        let mut writer = EventWriter::new(compact);
        let written = events.iter().map(|event| writer.write(event.clone())).collect();
        let bytes = v1::ReplayResponse { events: written, ..Default::default() }.encode_to_vec();

        let read = convert::events(v1::ReplayResponse::decode(&bytes[..])?.events)?;
        assert!(read.iter().map(|event| event.id()).eq(events.iter().map(|event| event.id())));
        println!("{form}: {} bytes for each event", bytes.len() / read.len());
    }
    Ok(())
}
