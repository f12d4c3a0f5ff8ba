//! A node with its API, and a small client.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::{HeaderMap, Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use mesh_api::{Config, Server};
use mesh_auth::{Action, Grant, TokenIssuer};
use mesh_client::{Client, Event, Message, Options, Qos};
use mesh_identity::Authority;
use mesh_link::Endpoint;
use mesh_pubsub::PubSub;
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

pub(crate) const HOUR: Duration = Duration::from_secs(3600);

/// Fails a test that would otherwise hang. No passing test comes near it.
pub(crate) async fn bounded<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(40), future).await.expect("still waiting after 40 s")
}

pub(crate) async fn until(mut condition: impl FnMut() -> bool) {
    bounded(async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}

pub(crate) fn stored(topic: &str, number: u64) -> Message {
    Message::new(topic, number.to_string()).unwrap().qos(Qos::AtLeastOnce)
}

pub(crate) fn number(event: &Event) -> u64 {
    serde_json::from_slice(event.payload()).unwrap()
}

pub(crate) fn grant(client: &str, action: Action, pattern: &str) -> Grant {
    Grant::new(client).unwrap().allow(action, pattern.parse().unwrap())
}

pub(crate) fn token_of(ca: &Authority, grant: &Grant, start: SystemTime, ttl: Duration) -> String {
    TokenIssuer::new(ca.realm().clone(), ca.token_signing_key()).issue(grant, start, ttl).unwrap()
}

pub(crate) struct Site {
    pub(crate) ca: Arc<Authority>,
    pub(crate) realm: PubSub,
    pub(crate) server: Server,
    pub(crate) admin: String,
    /// The HTTP/2 window of its requests, in place of the default.
    pub(crate) window: Option<u32>,
    folder: tempfile::TempDir,
}

pub(crate) struct Answer {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) json: Value,
}

impl Answer {
    /// Demands a problem with this status and code, whose detail holds `words`.
    #[track_caller]
    pub(crate) fn is_problem(&self, status: u16, code: &str, words: &str) {
        assert_eq!(
            (self.status, self.json["code"].as_str()),
            (status, Some(code)),
            "{}",
            self.json
        );
        assert_eq!(self.headers["content-type"], "application/problem+json");
        assert!(self.json["detail"].as_str().unwrap().contains(words), "{}", self.json);
    }
}

impl Site {
    pub(crate) async fn new() -> Self {
        Self::with(|_, _| ()).await
    }

    pub(crate) async fn with(change: impl FnOnce(&mut Config, &mut mesh_pubsub::Config)) -> Self {
        let ca = Authority::generate(&"com.acme".parse().unwrap()).unwrap();
        Self::in_realm(Arc::new(ca), "n1", change).await
    }

    pub(crate) async fn in_realm(
        ca: Arc<Authority>,
        name: &str,
        change: impl FnOnce(&mut Config, &mut mesh_pubsub::Config),
    ) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let issued = ca.issue(&mesh_identity::Request::new(name.parse().unwrap())).unwrap();
        issued.write(folder.path().join("id")).unwrap();
        let identity = issued.identity().unwrap();
        let (mut api, mut realm) = (Config::default(), mesh_pubsub::Config::default());
        api.listen.set_port(0);
        realm.storage.dir = Some(folder.path().join("data"));
        change(&mut api, &mut realm);
        let endpoint =
            Endpoint::bind(api.listen, std::slice::from_ref(&identity), Default::default())
                .unwrap();
        let realm = PubSub::start(&endpoint, &identity, realm).await.unwrap();
        let stored =
            mesh_queue::Storage::open(folder.path().join("queues"), realm.id(), Default::default())
                .await
                .unwrap();
        let queues = [mesh_queue::Queues::start(realm.clone(), Some(stored))];
        let server = Server::bind(api)
            .await
            .unwrap()
            .with_queues(&queues)
            .serve(&[(identity, realm.clone())])
            .unwrap();
        let admin = token_of(&ca, &Grant::new("admin").unwrap().admin(), SystemTime::now(), HOUR);
        Self { ca, realm, server, admin, window: None, folder }
    }

    pub(crate) fn token(&self, grant: Grant) -> String {
        token_of(&self.ca, &grant, SystemTime::now(), HOUR)
    }

    pub(crate) fn path(&self, name: &str) -> std::path::PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) async fn client(&self) -> Client {
        self.client_with(Options::new().token(&self.admin)).await
    }

    pub(crate) async fn client_with(&self, options: Options) -> Client {
        Client::connect([self.server.url()], options.ca(self.path("id"))).await.unwrap()
    }

    pub(crate) async fn connect(&self, protocol: &str) -> TlsStream<TcpStream> {
        let mut config = mesh_tls::client_config(&self.folder.path().join("id/ca.pem")).unwrap();
        config.alpn_protocols = vec![protocol.into()];
        let stream = TcpStream::connect(self.server.local_address()).await.unwrap();
        TlsConnector::from(Arc::new(config))
            .connect("localhost".try_into().unwrap(), stream)
            .await
            .unwrap()
    }

    /// `line` is a method and a route. This uses HTTP/2.
    async fn send(
        &self,
        token: &str,
        line: &str,
        headers: &[(&str, &str)],
        body: String,
    ) -> Response<Incoming> {
        let io = TokioIo::new(self.connect("h2").await);
        let (mut sender, connection) =
            hyper::client::conn::http2::Builder::new(TokioExecutor::new())
                .initial_stream_window_size(self.window)
                .handshake(io)
                .await
                .unwrap();
        tokio::spawn(connection);
        let (method, route) = line.split_once(' ').unwrap();
        let mut request =
            Request::builder().method(method).uri(format!("https://localhost{route}"));
        request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        if !token.is_empty() {
            request = request.header("authorization", format!("Bearer {token}"));
        }
        bounded(sender.send_request(request.body(Full::<Bytes>::from(body)).unwrap()))
            .await
            .unwrap()
    }

    pub(crate) async fn call(&self, token: &str, line: &str, body: impl ToString) -> Answer {
        self.call_with(token, line, &[], body).await
    }

    pub(crate) async fn call_with(
        &self,
        token: &str,
        line: &str,
        headers: &[(&str, &str)],
        body: impl ToString,
    ) -> Answer {
        let (head, body) = self.send(token, line, headers, body.to_string()).await.into_parts();
        let body = bounded(body.collect()).await.unwrap().to_bytes();
        let json = serde_json::from_slice(&body).unwrap_or_default();
        Answer { status: head.status.as_u16(), headers: head.headers, json }
    }

    pub(crate) async fn post(&self, body: impl ToString) -> Answer {
        self.call(&self.admin, "POST /api/v1/events", body).await
    }

    pub(crate) async fn publish(&self, topic: &str, payload: u64) {
        assert_eq!(self.post(json!({ "topic": topic, "payload": payload })).await.status, 201);
    }

    pub(crate) async fn subscribe(&self, token: &str, topic: &str) -> Answer {
        self.call(token, "POST /api/v1/subscriptions", json!({ "topic": topic })).await
    }

    pub(crate) async fn stream(&self, token: &str, query: &str) -> Sse {
        self.stream_with(token, query, &[]).await
    }

    pub(crate) async fn stream_with(
        &self,
        token: &str,
        query: &str,
        headers: &[(&str, &str)],
    ) -> Sse {
        let (head, body) = self
            .send(token, &format!("GET /api/v1/events/stream{query}"), headers, String::new())
            .await
            .into_parts();
        assert_eq!(head.status, 200);
        assert_eq!(
            (&head.headers["content-type"], &head.headers["x-accel-buffering"]),
            (&"text/event-stream".parse().unwrap(), &"no".parse().unwrap())
        );
        Sse { body, unread: Vec::new(), id: String::new() }
    }
}

pub(crate) struct Sse {
    body: Incoming,
    unread: Vec<u8>,
    /// The last id, as a browser would keep it.
    pub(crate) id: String,
}

impl Sse {
    /// The text up to the next empty line, or `None` at the end.
    pub(crate) async fn block(&mut self) -> Option<String> {
        loop {
            if let Some(end) = self.unread.windows(2).position(|pair| pair == b"\n\n") {
                let block = String::from_utf8(self.unread.drain(..end + 2).collect()).unwrap();
                assert!(!block.contains('\r'));
                if let Some(id) = block.lines().find_map(|line| line.strip_prefix("id: ")) {
                    self.id = id.into();
                }
                return Some(block);
            }
            self.unread.extend_from_slice(
                &bounded(self.body.frame()).await?.unwrap().into_data().unwrap(),
            );
        }
    }

    /// The name and data of the next message.
    pub(crate) async fn message(&mut self) -> (String, String) {
        loop {
            let block = self.block().await.unwrap();
            let field = |name| {
                block
                    .lines()
                    .filter_map(|line| line.strip_prefix(name))
                    .collect::<Vec<_>>()
                    .join("\n")
            };
            if !field("data: ").is_empty() {
                return (field("event: "), field("data: "));
            }
        }
    }

    pub(crate) async fn event(&mut self) -> Value {
        let (name, data) = self.message().await;
        assert_eq!(name, "", "{data}");
        serde_json::from_str(&data).unwrap()
    }

    pub(crate) async fn expect(&mut self, payloads: impl IntoIterator<Item = u64>) {
        for payload in payloads {
            assert_eq!(self.event().await["payload"], payload);
        }
    }
}
