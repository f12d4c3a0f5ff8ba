//! Keeps a connection to one of the nodes, and tries requests again on the next.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use hyper::header::HeaderValue;
use mesh_identity::tls;
use mesh_proto::v1 as proto;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;

use crate::connection::{Address, Connection, Credentials};
use crate::options::Token;
use crate::{Error, Options, State};

const MAX_NODES: usize = 1024;
/// Well within a node's default `idle_timeout`.
const STAY_AWAKE: Duration = Duration::from_secs(20);

/// Pauses that double from 20 ms to 2 s, each cut by up to half so that clients spread out.
#[derive(Default)]
pub(crate) struct Backoff(u32);

impl Backoff {
    /// The first is none.
    pub(crate) async fn pause(&mut self) {
        if self.0 > 0 {
            sleep(
                Duration::from_millis((10 << self.0).min(2000))
                    .mul_f64(rand::random_range(0.5..1.0)),
            )
            .await;
        }
        self.0 = (self.0 + 1).min(8);
    }

    /// Starts over if what began at `start` has held for a while.
    pub(crate) fn reset_if_lasted(&mut self, start: Instant) {
        if start.elapsed() > Duration::from_secs(2) {
            self.0 = 0;
        }
    }
}

#[derive(Clone)]
enum Standing {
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
    pub(crate) doubles: AtomicU64,
    pub(crate) gaps: AtomicU64,
    pub(crate) reconnects: AtomicU64,
}

pub(crate) struct Link {
    standing: watch::Receiver<Standing>,
    pub(crate) counters: Arc<Counters>,
    pub(crate) retry_for: Duration,
    _keeper: AbortOnDropHandle<()>,
}

impl Link {
    /// Tries each node once.
    pub(crate) async fn open(
        addresses: Vec<Address>,
        options: Options,
    ) -> Result<(Self, Arc<Connection>), Error> {
        options.validate()?;
        if !(1..=MAX_NODES).contains(&addresses.len()) {
            return Err(Error::Config("give from 1 to 1,024 URLs of nodes".into()));
        }
        let (retry_for, counters) = (options.retry_for, Arc::<Counters>::default());
        let mut keeper = Keeper { addresses, next: 0, options };
        let (first, url) = keeper.round().await.map_err(|(error, _)| error)?;
        (keeper.options.on_state)(&State::Connected(url));
        let (tell, standing) = watch::channel(Standing::Up(first.clone()));
        let keeper = tokio::spawn(keeper.run(first.clone(), tell, counters.clone()));
        Ok((Self { standing, counters, retry_for, _keeper: AbortOnDropHandle::new(keeper) }, first))
    }

    pub(crate) fn current(&self) -> Option<Arc<Connection>> {
        match &*self.standing.borrow() {
            Standing::Up(connection) if !connection.is_broken() => Some(connection.clone()),
            _ => None,
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        Some(Instant::now() + self.retry_for)
    }

    /// Waits for a connection until `deadline`, or for ever.
    pub(crate) async fn connection(
        &self,
        deadline: Option<Instant>,
    ) -> Result<Arc<Connection>, Error> {
        let mut standing = self.standing.clone();
        loop {
            let now = standing.borrow_and_update().clone();
            let cause = match now {
                Standing::Up(connection) if !connection.is_broken() => return Ok(connection),
                Standing::Up(connection) => connection.broken().await,
                Standing::Down(cause) => cause,
                Standing::Refused(error) => return Err(error),
            };
            let changed = match deadline {
                Some(deadline) => timeout_at(deadline, standing.changed())
                    .await
                    .is_ok_and(|changed| changed.is_ok()),
                None => standing.changed().await.is_ok(),
            };
            if !changed {
                return Err(Error::Unreachable(format!(
                    "no node could be reached in time: {cause}"
                )));
            }
        }
    }

    /// Runs `request` on one connection after another while it fails in a way that `again` accepts.
    /// The time starts anew at the first break, since a node that freezes can use it all up.
    pub(crate) async fn retry<T, F: Future<Output = Result<T, Error>>>(
        &self,
        deadline: Option<Instant>,
        again: fn(&Error) -> bool,
        request: impl Fn(Arc<Connection>) -> F,
    ) -> Result<T, Error> {
        self.attempts(deadline, deadline.is_some(), again, request).await
    }

    /// The same, where `deadline` moves only if it `may_restart`.
    pub(crate) async fn attempts<T, F: Future<Output = Result<T, Error>>>(
        &self,
        mut deadline: Option<Instant>,
        mut may_restart: bool,
        again: fn(&Error) -> bool,
        request: impl Fn(Arc<Connection>) -> F,
    ) -> Result<T, Error> {
        let (mut backoff, mut in_doubt) = (Backoff::default(), None);
        loop {
            backoff.pause().await;
            let outcome = match self.connection(deadline).await {
                Ok(connection) => request(connection).await,
                Err(error) => return Err(in_doubt.unwrap_or(error)),
            };
            if may_restart && outcome.as_ref().is_err_and(Error::is_of_connection) {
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

/// Whether a subscription or a provider that was in force should try again. A node may still be
/// counting the stream that this one replaces.
pub(crate) fn may_pass(error: &Error) -> bool {
    error.is_of_connection() || error.code() == "limit_reached"
}

struct Keeper {
    addresses: Vec<Address>,
    /// The node to try first.
    next: usize,
    options: Options,
}

impl Keeper {
    /// They are read anew for each round, since they may have been renewed.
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
            (Some(folder), ca) => tls::api_client_config_presenting(folder, ca),
            (None, Some(ca)) => tls::api_client_config(ca),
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

    /// Tries each node once, and prefers one that is ready. An error comes with whether every node
    /// refused the credential.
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
        let all_refused = errors.iter().all(Error::is_of_credential);
        // A refusal says more than a node that is down.
        let refusal = errors.iter().find(|error| !matches!(error, Error::Unreachable(_))).cloned();
        let all = || {
            Error::Unreachable(
                errors.iter().take(3).map(Error::to_string).collect::<Vec<_>>().join("; "),
            )
        };
        Err((refusal.unwrap_or_else(all), all_refused))
    }

    /// Returns once the disk of the `present` node has failed, and another node is ready.
    async fn healthier(&mut self, present: &Connection) -> (Arc<Connection>, String) {
        loop {
            present.ailing.notified().await;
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
        standing: watch::Sender<Standing>,
        counters: Arc<Counters>,
    ) {
        let mut backoff = Backoff::default();
        loop {
            let since = Instant::now();
            let mut better = None;
            let cause = tokio::select! {
                found = Box::pin(self.healthier(&connection)) => {
                    better = Some(found);
                    connection.leave()
                }
                cause = connection.broken() => cause,
                cause = stay_awake(&connection) => cause,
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
                standing.send_replace(if hopeless {
                    Standing::Refused(error)
                } else {
                    Standing::Down(error)
                });
                backoff.pause().await;
                outcome = self.round().await;
            };
            counters.reconnects.fetch_add(1, Relaxed);
            (self.options.on_state)(&State::Connected(url));
            standing.send_replace(Standing::Up(connection.clone()));
        }
    }
}

/// A node closes a connection that has no requests, pings or not.
async fn stay_awake(connection: &Connection) -> Error {
    loop {
        sleep(STAY_AWAKE).await;
        let answer = connection.grpc().describe(proto::DescribeRequest {}).await;
        if let Some(error) =
            answer.err().map(|status| connection.failed(status)).filter(Error::is_of_connection)
        {
            return error;
        }
    }
}
