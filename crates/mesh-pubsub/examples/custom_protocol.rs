//! A protocol of an application's own, beside pub/sub: one node reads another's gauges on request.
//!
//! A node advertises which gauges it has. Others follow those adverts, and ask it on a channel. It answers
//! only for names that the realm's rules let the asking node subscribe to.

use std::collections::BTreeMap;

use bytes::Bytes;
use mesh_auth::Action;
use mesh_identity::{Authority, Request};
use mesh_link::{Channel, Endpoint};
use mesh_pubsub::{Config, PubSub};
use mesh_realm::{
    Advert, Context, FIRST_APPLICATION_FRAME, Protocol, ProtocolHandler, REFUSED_FRAME, ServeError,
    Serving,
};
use mesh_wire::{NodeId, Pattern, Topic, codec};
use tokio::sync::watch;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// The advert which says that a node has the gauges that match its pattern.
const GAUGES: u16 = Advert::FIRST_APPLICATION_KIND;
/// The frame that opens a channel, with a gauge's name.
const READ: u8 = FIRST_APPLICATION_FRAME;
/// The answer, with the gauge's value.
const VALUE: u8 = READ + 1;

struct Server {
    context: Context,
    gauges: BTreeMap<&'static str, u64>,
}

impl ProtocolHandler for Server {
    fn accept<'a>(&'a self, _frame: u8, body: Bytes, channel: &'a mut Channel) -> Serving<'a> {
        Box::pin(async move {
            let name: Topic = codec::decode(&body).map_err(|_| ServeError::Refused)?;
            if !self.context.access().peer_may(channel.remote.claims(), Action::Subscribe, &name) {
                return Err(ServeError::Refused);
            }
            let value = self.gauges.get(name.as_str()).ok_or(ServeError::Refused)?;
            channel
                .sender
                .send(VALUE, codec::encode(value))
                .await
                .map_err(|_| ServeError::no_answer())
        })
    }
}

#[derive(Default)]
struct Servers {
    offers: Vec<(NodeId, Pattern)>,
    departed: Vec<NodeId>,
}

/// Keeps track of which nodes have which gauges.
struct Client(watch::Sender<Servers>);

impl ProtocolHandler for Client {
    fn advert(&self, node: NodeId, advert: &Advert, present: bool) {
        let offer = (node, advert.pattern().clone());
        self.0.send_modify(|servers| match present {
            true => servers.offers.push(offer),
            false => servers.offers.retain(|other| *other != offer),
        });
    }

    fn member_down(&self, node: NodeId) {
        self.0.send_modify(|servers| servers.departed.push(node));
    }
}

/// Reads a gauge, waiting until some node offers it. Returns `None` if that node refuses.
async fn read(
    context: &Context,
    servers: &mut watch::Receiver<Servers>,
    name: &str,
) -> Result<Option<u64>> {
    let name = Topic::new(name)?;
    context.watch_topic(&name).await?;
    let find =
        |servers: &Servers| servers.offers.iter().find(|it| it.1.matches(&name)).map(|it| it.0);
    let server = find(&*servers.wait_for(|it| find(it).is_some()).await?).ok_or("no offer")?;
    let mut exchange = context.exchange(server).await.ok_or("the server has gone")?;
    exchange.send(READ, codec::encode(&name)).await.ok_or("the channel broke")?;
    match exchange.recv(16).await {
        Some((VALUE, body)) => Ok(Some(codec::decode(&body)?)),
        Some((REFUSED_FRAME, _)) => Ok(None),
        _ => Err("the server did not answer".into()),
    }
}

async fn start(ca: &Authority, request: Request, seed: Option<&PubSub>) -> Result<PubSub> {
    let identity = ca.issue(&request)?.identity()?;
    let endpoint = Endpoint::bind(
        "127.0.0.1:0".parse()?,
        std::slice::from_ref(&identity),
        Default::default(),
    )?;
    let mut config = Config::default();
    config.seeds.extend(seed.and_then(|seed| seed.handle().context().config().advertise.clone()));
    let node = PubSub::start(&endpoint, &identity, config).await?;
    node.ready().await?;
    Ok(node)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let ca = Authority::generate(&"com.example".parse()?)?;
    let plant = start(&ca, Request::new("plant".parse()?), None).await?;
    let context = plant.handle().context();
    let gauges = BTreeMap::from([("bakery.oven", 220), ("dairy.tank", 4)]);
    let server = Server { context: context.clone(), gauges };
    context.register(Protocol::new("gauge server", server).channels([READ]))?;
    let _offer = context.advertise(Advert::new(GAUGES, "**".parse()?, ""))?;

    // This node belongs to a tenant, so the rules confine it to the names under `bakery`.
    let request = Request::new("panel".parse()?).tenant("bakery".parse()?);
    let panel = start(&ca, request, Some(&plant)).await?;
    let (context, (client, mut servers)) =
        (panel.handle().context(), watch::channel(Servers::default()));
    context.register(Protocol::new("gauge client", Client(client)).adverts([GAUGES]))?;

    for (name, expected) in [("bakery.oven", Some(220)), ("dairy.tank", None)] {
        let value = read(context, &mut servers, name).await?;
        println!("{name}: {}", value.map_or("refused".into(), |value| value.to_string()));
        assert_eq!(value, expected);
    }

    plant.shutdown().await;
    servers.wait_for(|it| it.departed == [plant.id()] && it.offers.is_empty()).await?;
    println!("the plant has left, and its offer has gone with it");
    panel.shutdown().await;
    Ok(())
}
