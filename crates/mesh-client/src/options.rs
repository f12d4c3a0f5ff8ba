//! The client's settings.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};

use crate::Error;

type TokenSource = Arc<dyn Fn() -> BoxFuture<'static, Result<String, String>> + Send + Sync>;

#[derive(Clone)]
pub(crate) enum Token {
    Fixed(String),
    Fetched(TokenSource),
}

/// Whether a [`Client`](crate::Client) is connected. See [`Options::on_state`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum State {
    /// The client is connected to the node at this URL.
    Connected(String),
    /// The client has lost its connection, or has tried every node without success. It keeps
    /// trying.
    Disconnected(Error),
}

/// The settings of a [`Client`](crate::Client).
///
/// ```
/// use std::time::Duration;
///
/// let options = mesh_client::Options::new()
///     .ca("ca.pem")
///     .token_with(|| async { std::fs::read_to_string("/run/secrets/mesh-token") })
///     .retry_for(Duration::from_secs(5))
///     .on_state(|state| eprintln!("{state:?}"));
/// ```
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(crate) token: Option<Token>,
    pub(crate) ca: Option<PathBuf>,
    pub(crate) certificate: Option<PathBuf>,
    pub(crate) connect_timeout: Duration,
    pub(crate) retry_for: Duration,
    pub(crate) keep_alive: Duration,
    pub(crate) on_state: Arc<dyn Fn(&State) + Send + Sync>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            token: None,
            ca: None,
            certificate: None,
            connect_timeout: Duration::from_secs(10),
            retry_for: Duration::from_secs(30),
            keep_alive: Duration::from_secs(10),
            on_state: Arc::new(|_| ()),
        }
    }
}

impl Options {
    /// The default settings, which have no credential and no CA.
    pub fn new() -> Self {
        Self::default()
    }

    /// Authenticates with a JWT or an API key.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(Token::Fixed(token.into()));
        self
    }

    /// Calls `fetch` for a token before each round of connecting. The client reconnects when its
    /// token expires, so it can outlive any one token.
    pub fn token_with<F, E>(mut self, fetch: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<String, E>> + Send + 'static,
        E: fmt::Display,
    {
        let fetch = move || fetch().map_err(|error| error.to_string()).boxed();
        self.token = Some(Token::Fetched(Arc::new(fetch)));
        self
    }

    /// The realm's `ca.pem`, or a folder that holds it. An `https` URL needs it.
    pub fn ca(mut self, path: impl Into<PathBuf>) -> Self {
        self.ca = Some(path.into());
        self
    }

    /// Presents the client certificate in a folder that `mesh ca client` wrote and, unless
    /// [`ca`](Self::ca) is set, trusts the CA there. The folder is read again for each round of
    /// connecting. If a token is set too, the node uses the token.
    pub fn certificate(mut self, folder: impl Into<PathBuf>) -> Self {
        self.certificate = Some(folder.into());
        self
    }

    /// The time allowed for connecting to one node, and for fetching a token. Default 10 s.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connect_timeout = timeout;
        self
    }

    /// How long a publish or a request waits for a node, and is tried again, before it fails.
    /// Default 30 s. Subscriptions and providers that were once in force try for ever.
    pub fn retry_for(mut self, time: Duration) -> Self {
        self.retry_for = time;
        self
    }

    /// A node that is silent for this long is pinged. If it stays silent for as long again, the
    /// client moves to another. Default 10 s.
    pub fn keep_alive(mut self, time: Duration) -> Self {
        self.keep_alive = time;
        self
    }

    /// Calls `hook` with each new state. It must not block.
    pub fn on_state(mut self, hook: impl Fn(&State) + Send + Sync + 'static) -> Self {
        self.on_state = Arc::new(hook);
        self
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        let (least, most) = (Duration::from_millis(1), Duration::from_secs(365 * 86_400));
        let times = [self.connect_timeout, self.keep_alive, self.retry_for.max(least)];
        let rule = "connect_timeout and keep_alive must be from 1 ms to a year, and retry_for at most a year";
        let valid = times.iter().all(|time| (least..=most).contains(time));
        valid.then_some(()).ok_or(Error::Config(rule.into()))
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options").field("ca", &self.ca).finish_non_exhaustive()
    }
}
