//! A journal on one node: it appends its arguments as events, and prints all that the folder holds.
//!
//! `cargo run -p mesh-store --example journal -- FOLDER [ENTRY...]`

use std::path::PathBuf;

use mesh_event::{Message, Qos, Start};
use mesh_identity::{Authority, Request};
use mesh_link::Endpoint;
use mesh_realm::Setup;
use mesh_router::Router;
use mesh_store::{OpenedStorage, StorageConfig, Store};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut args = std::env::args().skip(1);
    let folder = PathBuf::from(args.next().ok_or("usage: journal FOLDER [ENTRY...]")?);

    // A node's id comes from its realm and its name, so a new certificate can open the same log.
    let authority = Authority::generate(&"com.example".parse()?)?;
    let identity = authority.issue(&Request::new("journal".parse()?))?.identity()?;
    let identities = std::slice::from_ref(&identity);
    let endpoint = Endpoint::bind("127.0.0.1:0".parse()?, identities, Default::default())?;

    let mut setup = Setup::new(&endpoint, &identity, Default::default())?;
    let mut config = StorageConfig::default();
    config.dir = Some(folder);
    let storage = Box::pin(OpenedStorage::open(&mut setup, config)).await?;
    let node = setup.attach()?;
    let store = Store::start(&Router::start(node.context(), Default::default())?, storage)?;
    node.join();

    for entry in args {
        let message = Message::new("journal", entry)?.qos(Qos::AtLeastOnce);
        store.publish(node.actor(), message).await?.await?;
    }
    let mut start = Start::Beginning;
    loop {
        let page = store.history(&node, "journal").start(start).await?;
        for event in &page.events {
            println!("{}", String::from_utf8_lossy(event.payload()));
        }
        if !page.more {
            break;
        }
        start = Start::Cursor(page.cursor);
    }

    node.leave().await;
    store.close().await;
    Ok(())
}
