//! A client protocol of its own, with the node's credentials, access checks and error codes:
//! `cargo run -p mesh-ingress --example line_protocol`.
//!
//! A client sends its token on one line, and then `TOPIC PAYLOAD` on each further line.

use std::error::Error;
use std::time::{Duration, SystemTime};

use mesh_auth::{Action, Grant, TokenIssuer};
use mesh_identity::{Authority, Request};
use mesh_ingress::{Credential, Ingress, Limits, RequestError, TrustStore};
use mesh_link::Endpoint;
use mesh_pubsub::PubSub;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

/// The most bytes that one connection may send, which also bounds the length of a line.
const MAX_INPUT: u64 = 1 << 20;

/// Publishes each line of one connection, and answers it with `ok` or an error code.
async fn serve(ingress: &Ingress, mut socket: TcpStream) -> Result<(), Box<dyn Error>> {
    let (input, mut output) = socket.split();
    let mut lines = BufReader::new(input.take(MAX_INPUT)).lines();
    let token = lines.next_line().await?.unwrap_or_default();
    let caller = ingress.authenticate(Credential::bearer(token))?;
    let mut must_end = std::pin::pin!(caller.open_stream()?);
    loop {
        let line = tokio::select! {
            reason = &mut must_end => return Err(reason.into()),
            line = lines.next_line() => line?,
        };
        let Some(line) = line else { return Ok(()) };
        let (topic, payload) = line.split_once(' ').unwrap_or((&line, ""));
        let answer = match caller.pubsub().publish(topic, payload.to_owned()).await {
            Ok(_) => "ok",
            Err(error) => RequestError::from(error).code(),
        };
        output.write_all(format!("{topic}: {answer}\n").as_bytes()).await?;
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let ca = Authority::generate(&"com.example".parse()?)?;
    let identities = [ca.issue(&Request::new("node1".parse()?))?.identity()?];
    let endpoint = Endpoint::bind("127.0.0.1:0".parse()?, &identities, Default::default())?;
    let realm = PubSub::start(&endpoint, &identities[0], Default::default()).await?;
    let trust = TrustStore::new(&identities);
    let ingress = Ingress::new(vec![realm], &trust, Limits::default(), Default::default());

    let grant = Grant::new("sensor")?.allow(Action::Publish, "home.**".parse()?);
    let issuer = TokenIssuer::new(ca.realm().clone(), ca.token_signing_key());
    let token = issuer.issue(&grant, SystemTime::now(), Duration::from_secs(60))?;

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let mut client = TcpStream::connect(listener.local_addr()?).await?;
    let lines = format!("{token}\nhome.hall 21.5\noffice.hall 19\nhome..hall 0\n");
    client.write_all(lines.as_bytes()).await?;
    client.shutdown().await?;
    Box::pin(serve(&ingress, listener.accept().await?.0)).await?;

    let mut answers = String::new();
    client.read_to_string(&mut answers).await?;
    print!("{answers}");
    Ok(())
}
