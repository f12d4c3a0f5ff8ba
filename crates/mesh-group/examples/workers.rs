//! One node publishes jobs, and two workers share them: each job goes to exactly one worker.

use std::error::Error;

use mesh_event::Start;
use mesh_group::{Groups, RemoteMember, SavedProgress};
use mesh_identity::{Authority, Request};
use mesh_link::Endpoint;
use mesh_realm::{Config, Setup};
use mesh_router::Router;
use mesh_store::{OpenedStorage, StorageConfig, Store};
use mesh_wire::Headers;
use tokio::sync::mpsc;

const JOBS: usize = 6;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let ca = Authority::generate(&"com.example".parse()?)?;
    let identity = ca.issue(&Request::new("node".parse()?))?.identity()?;
    let endpoint = Endpoint::bind(
        "127.0.0.1:0".parse()?,
        std::slice::from_ref(&identity),
        Default::default(),
    )?;
    let mut setup = Setup::new(&endpoint, &identity, Config::default())?;
    let storage = OpenedStorage::open(&mut setup, StorageConfig::default()).await?;
    let mut node = setup.attach()?;
    let router = Router::start(node.context(), Default::default())?;
    let groups = Groups::start(&Store::start(&router, storage)?, SavedProgress::open(None)?)?;
    node.join();

    let (done, mut results) = mpsc::channel(JOBS);
    let pattern = node.resolve_pattern(None, &"jobs.*".parse()?).await?;
    for name in ["first", "second"] {
        let mut worker =
            RemoteMember::join(&groups, node.clone(), &pattern, "workers", Start::Now).await?;
        let done = done.clone();
        tokio::spawn(async move {
            while let Some(batch) = worker.next_batch().await {
                for job in batch.iter().flatten() {
                    let _ = done.send(format!("the {name} worker did {:?}", job.payload)).await;
                }
                worker.confirm(batch.len());
            }
        });
    }

    for job in 1..=JOBS {
        let payload = format!("picture {job}").into();
        router.publish(node.actor(), "jobs.resize", &Headers::new(), &payload).await?;
    }
    for _ in 0..JOBS {
        println!("{}", results.recv().await.ok_or("the workers stopped")?);
    }
    node.leave().await;
    Ok(())
}
