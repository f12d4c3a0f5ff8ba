//! Keeps a connection to one of the nodes, and retries requests when it moves to another.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use hyper::header::HeaderValue;
use mesh_proto::v1 as proto;
use mesh_rt::Backoff;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;

use crate::connection::{Address, Connection, Credentials};
use crate::options::Token;
use crate::{Error, Options, State};

const MAX_NODES: usize = 1024;
/// How often an otherwise idle connection sends a request. It is well within a node's default
/// `idle_timeout`.
const KEEP_BUSY_INTERVAL: Duration = Duration::from_secs(20);

/// The pauses between attempts. There is none before the first. They then double from 20 ms to 2 s,
/// and each is cut by up to half so that clients do not retry together.
#[derive(Default)]
pub(crate) struct RetryTimer(Option<Backoff>);

impl RetryTimer {
    /// Waits until the next attempt is due.
    pub(crate) async fn pause(&mut self) {
        match &mut self.0 {
            Some(backoff) => sleep(backoff.next_jittered(rand::random())).await,
            None => self.0 = Some(Backoff::new(Duration::from_millis(20), Duration::from_secs(2))),
        }
    }

    /// Starts again with no pause, if the connection that was made at `start` lasted over 2 s.
    fn reset_if_lasted(&mut self, start: Instant) {
        if start.elapsed() > Duration::from_secs(2) {
            self.0 = None;
        }
    }
}

#[derive(Clone)]
enum Status {
    Up(Arc<Connection>),
    Down(Error),
    /// Every node has refused a credential that the client cannot renew.
    Refused(Error),
}

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) published: AtomicU64,
    pub(crate) resent: AtomicU64,
    pub(crate) failed: AtomicU64,
    pub(crate) received: AtomicU64,
    pub(crate) duplicates: AtomicU64,
    pub(crate) gaps: AtomicU64,
    pub(crate) reconnects: AtomicU64,
}

/// Hands out the current connection, which a background task replaces whenever it breaks.
pub(crate) struct Connector {
    status: watch::Receiver<Status>,
    pub(crate) counters: Arc<Counters>,
    pub(crate) retry_for: Duration,
    _reconnector: AbortOnDropHandle<()>,
}

impl Connector {
    /// Makes the first connection, trying each node once, and starts the task that reconnects.
    pub(crate) async fn open(
        addresses: Vec<Address>,
        options: Options,
    ) -> Result<(Self, Arc<Connection>), Error> {
        options.validate()?;
        if !(1..=MAX_NODES).contains(&addresses.len()) {
            return Err(Error::Config("give from 1 to 1,024 URLs of nodes".into()));
        }
        let (retry_for, counters) = (options.retry_for, Arc::<Counters>::default());
        let mut reconnector = Reconnector { addresses, next: 0, options };
        let (first, url) = reconnector.round().await.map_err(|(error, _)| error)?;
        (reconnector.options.on_state)(&State::Connected(url));
        let (sender, status) = watch::channel(Status::Up(first.clone()));
        let reconnector = tokio::spawn(reconnector.run(first.clone(), sender, counters.clone()));
        Ok((
            Self { status, counters, retry_for, _reconnector: AbortOnDropHandle::new(reconnector) },
            first,
        ))
    }

    pub(crate) fn current(&self) -> Option<Arc<Connection>> {
        match &*self.status.borrow() {
            Status::Up(connection) if !connection.is_broken() => Some(connection.clone()),
            _ => None,
        }
    }

    /// When an operation that starts now must stop being retried.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        Some(Instant::now() + self.retry_for)
    }

    /// Waits for a connection until `deadline`, or for ever.
    pub(crate) async fn connection(
        &self,
        deadline: Option<Instant>,
    ) -> Result<Arc<Connection>, Error> {
        let mut status = self.status.clone();
        loop {
            let now = status.borrow_and_update().clone();
            let cause = match now {
                Status::Up(connection) if !connection.is_broken() => return Ok(connection),
                Status::Up(connection) => connection.broken().await,
                Status::Down(cause) => cause,
                Status::Refused(error) => return Err(error),
            };
            let changed = match deadline {
                Some(deadline) => timeout_at(deadline, status.changed())
                    .await
                    .is_ok_and(|changed| changed.is_ok()),
                None => status.changed().await.is_ok(),
            };
            if !changed {
                return Err(Error::Unreachable(format!(
                    "no node could be reached in time: {cause}"
                )));
            }
        }
    }

    /// Runs `request`, and repeats it on the next connection while it fails with an error that
    /// `again` accepts. The deadline starts afresh at the first connection error, since a frozen
    /// node may have used up all the time.
    pub(crate) async fn retry<T, F: Future<Output = Result<T, Error>>>(
        &self,
        deadline: Option<Instant>,
        again: fn(&Error) -> bool,
        request: impl Fn(Arc<Connection>) -> F,
    ) -> Result<T, Error> {
        self.attempts(deadline, deadline.is_some(), again, request).await
    }

    /// Like [`retry`](Self::retry), but the deadline starts afresh only if `may_restart` is set.
    pub(crate) async fn attempts<T, F: Future<Output = Result<T, Error>>>(
        &self,
        mut deadline: Option<Instant>,
        mut may_restart: bool,
        again: fn(&Error) -> bool,
        request: impl Fn(Arc<Connection>) -> F,
    ) -> Result<T, Error> {
        let (mut backoff, mut in_doubt) = (RetryTimer::default(), None);
        loop {
            backoff.pause().await;
            let outcome = match self.connection(deadline).await {
                Ok(connection) => request(connection).await,
                Err(error) => return Err(in_doubt.unwrap_or(error)),
            };
            if may_restart && outcome.as_ref().is_err_and(Error::is_connection_error) {
                (deadline, may_restart) = (self.deadline(), false);
            }
            match outcome {
                Err(error) if again(&error) && deadline.is_none_or(|end| Instant::now() < end) => {
                    in_doubt =
                        (deadline.is_some() && !error.is_unsent()).then_some(error).or(in_doubt);
                }
                outcome => return outcome,
            }
        }
    }
}

/// Whether a subscription or a provider that was in force should keep trying after `error`. A
/// stream limit may be transient, since the node may still be counting the stream that is being
/// replaced. A gateway may be restarting or the node cut off, and neither would have ended the old
/// stream.
pub(crate) fn is_transient(error: &Error) -> bool {
    error.is_connection_error()
        || matches!(error.code(), "limit_reached" | "no_gateway" | "no_route" | "directory_timeout")
}

/// The background task that replaces a broken connection.
struct Reconnector {
    addresses: Vec<Address>,
    /// The node to try first.
    next: usize,
    options: Options,
}

impl Reconnector {
    /// Fetches the token and reads the certificates. This is done for each round, since they may
    /// have been renewed.
    async fn credentials(&self) -> Result<Credentials, Error> {
        let token =
            match &self.options.token {
                Some(Token::Fixed(token)) => Some(token.clone()),
                Some(Token::Fetched(fetch)) => {
                    let token = timeout(self.options.connect_timeout, fetch()).await;
                    let token = token.unwrap_or_else(|_| Err("it took too long".into()));
                    Some(token.map_err(|why| {
                        Error::Unreachable(format!("cannot fetch a token: {why}"))
                    })?)
                }
                None => None,
            };
        let authorization =
            token.map(|token| HeaderValue::try_from(format!("Bearer {}", token.trim())));
        let mut authorization = authorization
            .transpose()
            .map_err(|_| Error::Config("the token holds characters that no token has".into()))?;
        authorization.iter_mut().for_each(|value| value.set_sensitive(true));
        let tls = self.addresses.iter().any(Address::has_tls).then(|| self.tls()).transpose()?;
        Ok(Credentials { authorization, tls })
    }

    fn tls(&self) -> Result<TlsConnector, Error> {
        let ca = self
            .options
            .ca
            .as_ref()
            .map(|ca| if ca.is_dir() { ca.join("ca.pem") } else { ca.clone() });
        let config = match (&self.options.certificate, ca.as_deref()) {
            (Some(folder), ca) => mesh_tls::client_config_with_certificate(folder, ca),
            (None, Some(ca)) => mesh_tls::client_config(ca),
            (None, None) => {
                return Err(Error::Config(
                    "an https URL needs a CA: the realm's ca.pem, which vouches for the node"
                        .into(),
                ));
            }
        };
        let mut config = config.map_err(|error| Error::Config(error.to_string()))?;
        config.alpn_protocols = vec![b"h2".into()];
        Ok(Arc::new(config).into())
    }

    /// Tries each node once, and prefers one that is ready. Returns the connection and its URL, or
    /// else an error and whether every node refused the credential.
    async fn round(&mut self) -> Result<(Arc<Connection>, String), (Error, bool)> {
        let credentials = self.credentials().await.map_err(|error| (error, false))?;
        let (mut found, mut errors, count) = (None, Vec::new(), self.addresses.len());
        for at in (0..count).map(|step| (self.next + step) % count) {
            match Connection::open(&self.addresses[at], &credentials, &self.options).await {
                Ok(connection) if connection.ready => {
                    found = Some((at, connection));
                    break;
                }
                Ok(connection) => found = found.or(Some((at, connection))),
                Err(error) => errors.push(error),
            }
        }
        if let Some((at, connection)) = found {
            self.next = at + 1;
            return Ok((Arc::new(connection), self.addresses[at].text.clone()));
        }
        let all_refused = errors.iter().all(Error::is_credential_error);
        // A node's refusal tells the user more than another node's being down.
        let refusal = errors.iter().find(|error| !matches!(error, Error::Unreachable(_))).cloned();
        let all = || {
            Error::Unreachable(
                errors.iter().take(3).map(Error::to_string).collect::<Vec<_>>().join("; "),
            )
        };
        Err((refusal.unwrap_or_else(all), all_refused))
    }

    /// Waits until the disk of the `present` node has failed and another node is ready, and returns
    /// a connection to that node.
    async fn find_healthier(&mut self, present: &Connection) -> (Arc<Connection>, String) {
        loop {
            present.storage_failed.notified().await;
            if self.addresses.len() > 1
                && let Ok((other, url)) = self.round().await
                && other.ready
                && other.node != present.node
            {
                return (other, url);
            }
            sleep(Duration::from_secs(1)).await;
        }
    }

    async fn run(
        mut self,
        mut connection: Arc<Connection>,
        status: watch::Sender<Status>,
        counters: Arc<Counters>,
    ) {
        let mut backoff = RetryTimer::default();
        loop {
            let since = Instant::now();
            let mut better = None;
            let cause = tokio::select! {
                found = Box::pin(self.find_healthier(&connection)) => {
                    better = Some(found);
                    connection.replace()
                }
                cause = connection.broken() => cause,
                cause = keep_busy(&connection) => cause,
            };
            backoff.reset_if_lasted(since);
            let mut outcome = better.ok_or((cause, false));
            let url;
            (connection, url) = loop {
                let (error, all_refused) = match outcome {
                    Ok(found) => break found,
                    Err(failure) => failure,
                };
                tracing::debug!("not connected to the mesh: {error}");
                (self.options.on_state)(&State::Disconnected(error.clone()));
                let hopeless =
                    all_refused && !matches!(self.options.token, Some(Token::Fetched(_)));
                status.send_replace(if hopeless {
                    Status::Refused(error)
                } else {
                    Status::Down(error)
                });
                backoff.pause().await;
                outcome = self.round().await;
            };
            counters.reconnects.fetch_add(1, Relaxed);
            (self.options.on_state)(&State::Connected(url));
            status.send_replace(Status::Up(connection.clone()));
        }
    }
}

/// Sends a request now and then, since a node closes a connection that has none, even if it answers
/// pings. Returns only if the connection fails.
async fn keep_busy(connection: &Connection) -> Error {
    loop {
        sleep(KEEP_BUSY_INTERVAL).await;
        let answer = connection.grpc().describe(proto::DescribeRequest {}).await;
        if let Some(error) =
            answer.err().map(|status| connection.failed(status)).filter(Error::is_connection_error)
        {
            return error;
        }
    }
}
