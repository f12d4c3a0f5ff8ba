//! Two nodes on loopback. One serves a procedure that splits a text into words, and the other calls it and prints
//! the streamed replies.

use std::error::Error;
use std::sync::Arc;

use mesh_identity::{Authority, Request};
use mesh_link::Endpoint;
use mesh_realm::{Config, Handle, Setup};
use mesh_rpc::{Provider, Rpc};

async fn start(
    ca: &Authority,
    name: &str,
    seed: Option<&Handle>,
) -> Result<(Handle, Arc<Rpc>), Box<dyn Error>> {
    let identity = ca.issue(&Request::new(name.parse()?))?.identity()?;
    let endpoint = Endpoint::bind(
        "127.0.0.1:0".parse()?,
        std::slice::from_ref(&identity),
        Default::default(),
    )?;
    let mut config = Config::default();
    config.seeds.extend(seed.and_then(|seed| seed.context().config().advertise.clone()));
    let node = Setup::new(&endpoint, &identity, config)?.attach()?;
    let rpc = Rpc::start(node.context())?;
    node.join();
    node.context().ready().await?;
    Ok((node, rpc))
}

async fn split_words(mut provider: Provider) {
    while let Some(mut request) = provider.recv().await {
        let text = request.payload().clone();
        for word in text.split(u8::is_ascii_whitespace) {
            if request.send(text.slice_ref(word)).await.is_err() {
                break;
            }
        }
        request.finish();
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let ca = Authority::generate(&"com.example".parse()?)?;
    let (server, server_rpc) = start(&ca, "server", None).await?;
    tokio::spawn(split_words(server_rpc.serve(&server, "text.words").await?));

    let (caller, rpc) = start(&ca, "caller", Some(&server)).await?;
    let mut words = rpc.call(&caller, "text.words", "one reply for each word".into()).stream();
    while let Some(word) = words.recv().await {
        println!("{}", str::from_utf8(&word?)?);
    }
    caller.leave().await;
    server.leave().await;
    Ok(())
}
