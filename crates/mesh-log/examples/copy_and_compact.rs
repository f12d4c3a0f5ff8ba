//! Writes keyed events to one log, copies them to a second as a replica would, and compacts the copy.

use std::error::Error;
use std::time::Duration;

use mesh_log::{Config, Log, Mark, NewRecord, Query, Rule};
use mesh_wire::NodeId;

fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let origin =
        Log::open(folder.path().join("a"), NodeId::from_bytes([1; 32]), Config::default())?;
    for (product, price) in [("tea", "3.10"), ("milk", "1.20"), ("tea", "3.25")] {
        let mut record = NewRecord::new("prices".parse()?, price, mesh_log::now());
        record.key = Some(product.into());
        origin.append(record)?.wait()?;
    }

    let mut config = Config::default();
    config.rules.push(Rule::new("prices".parse()?).compact(Duration::from_secs(3600)));
    let replica = Log::open(folder.path().join("b"), NodeId::from_bytes([2; 32]), config)?;
    let everything = Query::new(origin.source(), ["**".parse()?]);
    let page = origin.read(&everything)?;
    let mark = Mark::new(origin.source(), "all topics", page.through);
    let copied = replica.append_copies(page.records, Some(mark))?.wait()?;
    println!("copied {copied} records");

    replica.retain(mesh_log::now())?;
    for record in replica.read(&everything)?.records {
        let key = record.key.unwrap_or_default();
        println!("sequence {}: {key:?} costs {:?}", record.sequence, record.payload);
    }
    origin.close()?;
    Ok(replica.close()?)
}
