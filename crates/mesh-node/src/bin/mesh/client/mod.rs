//! The commands that talk to a node's API.

pub(crate) mod members;
mod print;
pub(crate) mod publish;
pub(crate) mod replay;
pub(crate) mod subscribe;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HOST, HeaderValue};
use hyper::{Method, Request, Uri};
use hyper_util::rt::TokioIo;
use serde::Deserialize;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

/// How long a node may take to answer, or be silent on a stream.
const PATIENCE: Duration = Duration::from_secs(60);

/// Which node to talk to, and as whom.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Target {
    /// The node's API
    #[arg(long, env = "MESH_URL", default_value = "https://127.0.0.1:8443")]
    url: String,
    /// A token from `mesh token issue`
    #[arg(long, env = "MESH_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// The realm's ca.pem, or a folder that holds it
    #[arg(long, env = "MESH_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Print JSON, one value a line
    #[arg(long)]
    json: bool,
}

impl Target {
    async fn connect(&self) -> Result<Api> {
        let token = self
            .token
            .as_ref()
            .context("give --token or set MESH_TOKEN; `mesh token issue` makes one")?;
        Api::connect(&self.url, token, self.ca.as_deref()).await
    }
}

/// A connection to a node, which is made again if the node has closed it for being idle.
pub(crate) struct Api {
    url: Uri,
    tls: Option<TlsConnector>,
    authorization: HeaderValue,
    sender: Option<SendRequest<Full<Bytes>>>,
}

impl Api {
    pub(crate) async fn connect(url: &str, token: &str, ca: Option<&Path>) -> Result<Self> {
        let parsed = url
            .parse::<Uri>()
            .ok()
            .filter(|url| matches!(url.scheme_str(), Some("http" | "https")));
        let url = parsed
            .with_context(|| format!("{url:?} is not a URL such as https://127.0.0.1:8443"))?;
        let mut tls = None;
        if url.scheme_str() == Some("https") {
            let ca = ca.context(
                "give --ca or set MESH_CA: the realm's ca.pem, which vouches for the node",
            )?;
            let ca = if ca.is_dir() { &ca.join("ca.pem") } else { ca };
            tls = Some(Arc::new(mesh_identity::tls::api_client_config(ca)?).into());
        }
        let authorization = format!("Bearer {}", token.trim()).try_into();
        let authorization =
            authorization.map_err(|_| anyhow!("the token holds characters that no token has"))?;
        let mut api = Self { url, tls, authorization, sender: None };
        api.sender = Some(api.dial().await?);
        Ok(api)
    }

    async fn dial(&self) -> Result<SendRequest<Full<Bytes>>> {
        let host = self.url.host().unwrap_or_default().trim_matches(['[', ']']);
        let port = self.url.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 });
        let dial = async {
            let stream = TcpStream::connect((host, port)).await;
            let stream = stream
                .map_err(|error| anyhow!("{error}; check that the node is running, and --url"))?;
            stream.set_nodelay(true)?;
            let Some(tls) = &self.tls else { return start(stream).await };
            let stream = tls.connect(host.to_owned().try_into()?, stream).await.map_err(|error| {
                anyhow!("{error}; check that --ca is the node's realm's, and that its certificate has this --host")
            })?;
            start(stream).await
        };
        let dialled = timeout(Duration::from_secs(10), dial)
            .await
            .unwrap_or_else(|_| Err(anyhow!("no answer in 10 s")));
        dialled.with_context(|| format!("cannot connect to {host}:{port}"))
    }

    /// Sends a request, and returns the body of a successful answer.
    async fn send(&mut self, method: Method, route: &str, body: String) -> Result<Incoming> {
        #[derive(Deserialize)]
        struct Problem {
            code: String,
            detail: String,
        }
        let request = Request::builder()
            .method(method)
            .uri(format!("{}{route}", self.url.path().trim_end_matches('/')))
            .header(HOST, self.url.authority().map_or("", |authority| authority.as_str()))
            .header(AUTHORIZATION, &self.authorization)
            .header(CONTENT_TYPE, "application/json")
            .body(body.into())?;
        let open = match &mut self.sender {
            Some(sender) => sender.ready().await.is_ok(),
            None => false,
        };
        let sender = match self.sender.take().filter(|_| open) {
            Some(sender) => sender,
            None => self.dial().await?,
        };
        let answer = timeout(PATIENCE, self.sender.insert(sender).send_request(request)).await;
        let (head, body) =
            answer.context("the node did not answer")?.context("the request failed")?.into_parts();
        if head.status.is_success() {
            return Ok(body);
        }
        let body = whole(body).await?;
        match serde_json::from_slice(&body) {
            Ok(Problem { code, detail }) => bail!("{detail} ({code})"),
            Err(_) => bail!(
                "the node answered {}: {:.200}",
                head.status,
                String::from_utf8_lossy(&body).trim()
            ),
        }
    }

    async fn get(&mut self, route: &str) -> Result<Bytes> {
        whole(self.send(Method::GET, route, String::new()).await?).await
    }

    pub(crate) async fn post(&mut self, route: &str, body: String) -> Result<Bytes> {
        whole(self.send(Method::POST, route, body).await?).await
    }
}

async fn start(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> Result<SendRequest<Full<Bytes>>> {
    let (sender, connection) = handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender)
}

async fn whole(body: Incoming) -> Result<Bytes> {
    Ok(timeout(PATIENCE, body.collect()).await.context("the node stopped answering")??.to_bytes())
}

/// `text` as one part of a URL.
fn url_encoded(text: &str) -> String {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    text.bytes()
        .map(|byte| if plain(byte) { char::from(byte).into() } else { format!("%{byte:02X}") })
        .collect()
}
