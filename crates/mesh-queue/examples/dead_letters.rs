//! A worker that parses numbers. The job that it keeps failing at ends in the dead-letter queue.

use std::error::Error;
use std::time::Duration;

use mesh_identity::{Authority, Request};
use mesh_link::Endpoint;
use mesh_pubsub::PubSub;
use mesh_queue::{Config, QueueOptions, Queues, Storage};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let ca = Authority::generate(&"com.example".parse()?)?;
    let identity = ca.issue(&Request::new("worker".parse()?))?.identity()?;
    let data = tempfile::tempdir()?;
    let storage = Storage::open(data.path(), identity.claims().id(), Config::default()).await?;
    let identities = std::slice::from_ref(&identity);
    let endpoint = Endpoint::bind("127.0.0.1:0".parse()?, identities, Default::default())?;
    let realm = PubSub::start(&endpoint, &identity, Default::default()).await?;
    let queues = Queues::start(realm, Some(storage));

    let numbers = queues.queue("numbers")?;
    numbers.declare(QueueOptions::new().max_deliveries(3)).await?;
    numbers.send_all(vec!["12".into(), "twelve".into(), "30".into()]).await?;

    while let Some(job) = numbers.receive(1, Duration::ZERO).await?.pop() {
        let text = String::from_utf8_lossy(job.payload()).into_owned();
        match text.parse::<u32>() {
            Ok(number) => {
                println!("done: {number}");
                numbers.ack(&[job]).await?;
            }
            Err(error) => {
                println!("delivery {} of {text:?} failed: {error}", job.deliveries());
                numbers.nack(&[job], Duration::ZERO).await?;
            }
        }
    }
    for job in queues.queue("numbers.dead")?.receive(10, Duration::ZERO).await? {
        println!("dead letter: {:?}", job.payload());
    }
    queues.shutdown().await;
    Ok(())
}
