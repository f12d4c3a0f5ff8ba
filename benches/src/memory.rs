//! The resident memory of a server, in MiB.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use mesh_node::identity::{Authority, Request};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::process::Memory;
use crate::stage::{Server, Stage};

fn at_rest(server: &Server, counted: Memory) -> Result<f64> {
    std::thread::sleep(Duration::from_secs(2));
    server.process.memory(counted)
}

/// One of two that are linked.
pub(crate) fn idle(stage: &Stage, nats: bool, counted: Memory) -> Result<f64> {
    at_rest(&if nats { stage.nats(2, None)? } else { stage.nodes(&stage.ca, 2)? }[0], counted)
}

/// A node with so many clients, each with a connection, a subscription and an event stream.
pub(crate) fn streams(stage: &Stage, count: usize) -> Result<f64> {
    let node = stage.nodes(&stage.ca, 1)?.remove(0);
    let body = r#"{"topic":"bench.**"}"#;
    let requests = format!(
        "POST /api/v1/subscriptions HTTP/1.1\r\nhost: localhost\r\ncontent-type: application/json\r\n\
         content-length: {}\r\n\r\n{body}GET /api/v1/events/stream HTTP/1.1\r\nhost: localhost\r\n\r\n",
        body.len()
    );
    let open = async || {
        let mut config = mesh_tls::client_config_with_certificate(&stage.client(&stage.ca)?, None)?;
        config.alpn_protocols.clear();
        let socket = TcpStream::connect(&node.api).await?;
        socket.set_nodelay(true)?;
        let connector = TlsConnector::from(Arc::new(config));
        let mut stream = connector.connect("localhost".try_into()?, socket).await?;
        stream.write_all(requests.as_bytes()).await?;
        let mut answers = Vec::new();
        while !String::from_utf8_lossy(&answers).contains("text/event-stream") {
            ensure!(stream.read_buf(&mut answers).await? > 0, "no event stream was opened");
        }
        ensure!(answers.starts_with(b"HTTP/1.1 201"), "{}", String::from_utf8_lossy(&answers));
        Ok(stream)
    };
    let runtime = tokio::runtime::Runtime::new()?;
    let within = |_| {
        runtime.block_on(async { tokio::time::timeout(Duration::from_secs(10), open()).await? })
    };
    let _streams = (0..count).map(within).collect::<Result<Vec<_>>>()?;
    at_rest(&node, Memory::Resident)
}

/// A gateway from so many customers' realms to one more.
pub(crate) fn realms(stage: &Stage, count: usize) -> Result<f64> {
    let customer = |n| Ok(Authority::generate(&format!("com.example.customer.c{n}").parse()?)?);
    let customers = (0..count).map(customer).collect::<Result<Vec<_>>>()?;
    let cas: Vec<_> = [&stage.ca].into_iter().chain(&customers).collect();
    let policy = json!({ "gateway": {
        "realms": cas.iter().map(|ca| ca.realm()).collect::<Vec<_>>(),
        "policies": [{
            "from_realm": "com.example.customer.*",
            "to_realm": stage.ca.realm(),
            "allowed_topics": ["{realm}.bench.**"],
        }],
    } });
    let request = Request::new("bridge".parse()?).role("gateway");
    let realms = cas.iter().map(|ca| Ok(Stage::realm(stage.identity(ca, &request)?, None)));
    at_rest(
        &stage.node(json!({
            "realms": realms.collect::<Result<Vec<_>>>()?,
            "gateway": stage.write("policy.yaml", &policy)?,
        }))?,
        Memory::Resident,
    )
}
