//! Three nodes follow the realm's members, and each takes the one with the first name for its leader.
//!
//! This suits work that may safely be done twice: during a partition, each side has a leader.

use std::collections::BTreeMap;

use mesh_identity::{Authority, Request};
use mesh_link::Endpoint;
use mesh_realm::{Config, Handle, Member, Protocol, ProtocolHandler, Setup};
use mesh_wire::NodeId;
use tokio::sync::watch;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;
type Names = BTreeMap<NodeId, String>;

struct Election(watch::Sender<Names>);

impl ProtocolHandler for Election {
    fn member_up(&self, member: &Member) {
        self.0.send_modify(|names| _ = names.insert(member.id, member.name.to_string()));
    }

    fn member_down(&self, node: NodeId) {
        self.0.send_modify(|names| _ = names.remove(&node));
    }
}

async fn start(
    ca: &Authority,
    name: &str,
    seed: Option<&Handle>,
) -> Result<(Handle, watch::Receiver<Names>)> {
    let identity = ca.issue(&Request::new(name.parse()?))?.identity()?;
    let endpoint = Endpoint::bind(
        "127.0.0.1:0".parse()?,
        std::slice::from_ref(&identity),
        Default::default(),
    )?;
    let mut config = Config::default();
    config.seeds.extend(seed.and_then(|seed| seed.context().config().advertise.clone()));
    let node = Setup::new(&endpoint, &identity, config)?.attach()?;
    let (election, names) = watch::channel(Names::from([(node.context().id(), name.into())]));
    node.context().register(Protocol::new("election", Election(election)))?;
    node.join();
    node.context().ready().await?;
    Ok((node, names))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let ca = Authority::generate(&"com.example".parse()?)?;
    let (cedar, mut names) = start(&ca, "cedar", None).await?;
    let (ash, _) = start(&ca, "ash", Some(&cedar)).await?;
    let (birch, _) = start(&ca, "birch", Some(&cedar)).await?;
    for (size, node) in [(3, ash), (2, birch), (1, cedar)] {
        let leader = names.wait_for(|it| it.len() == size).await?.values().min().cloned();
        assert_eq!(leader, Some(node.context().name().to_string()));
        println!("{} leads a realm of {size}, and then leaves", node.context().name());
        node.leave().await;
    }
    Ok(())
}
