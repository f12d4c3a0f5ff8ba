//! A call as its caller sees it: its options, its checks, and its replies.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_core::Stream;
use mesh_auth::Action;
use mesh_event::call::Reply;
use mesh_realm::{Error, Handle, Operations};
use mesh_telemetry::{Step, span};
use mesh_wire::scoped::{self, Scoped};
use mesh_wire::{Headers, NameError, NodeId, Topic};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use crate::protocol::{ACTION_HEADER, Offer};
use crate::registry::ProviderRegistry;
use crate::search::ProviderSearch;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_TIMEOUT: Duration = Duration::from_secs(86_400);

/// A call that has not been sent yet. Set any options, and then await it for its reply. Dropping the future
/// cancels the call.
///
/// ```no_run
/// # use std::time::Duration;
/// # async fn example(rpc: &mesh_rpc::Rpc, node: &mesh_realm::Handle) -> Result<(), mesh_realm::Error> {
/// let price = rpc.call(node, "prices.get", "tea".into()).timeout(Duration::from_secs(2)).idempotent().await?;
///
/// let mut rows = rpc.call(node, "prices.list", "".into()).stream();
/// while let Some(row) = rows.recv().await {
///     println!("{:?}", row?);
/// }
/// # Ok(()) }
/// ```
#[must_use = "nothing is called until this is awaited"]
pub struct Call {
    handle: Handle,
    registry: Arc<ProviderRegistry>,
    procedure: Result<Topic, NameError>,
    payload: Bytes,
    headers: Headers,
    timeout: Duration,
    idempotent: bool,
    /// For a call to a queue, the action that the caller must be allowed on it.
    action: Option<Action>,
    other_realm: Option<String>,
    /// If this is set, only providers on that node are asked.
    only: Option<NodeId>,
}

impl Call {
    /// `procedure` is a wire name.
    pub(crate) fn new(
        registry: &Arc<ProviderRegistry>,
        handle: &Handle,
        procedure: Result<Topic, NameError>,
        action: Option<Action>,
        payload: Bytes,
    ) -> Self {
        Self {
            other_realm: handle.target().map(Into::into),
            handle: handle.clone(),
            registry: registry.clone(),
            procedure,
            payload,
            headers: Headers::new(),
            timeout: DEFAULT_TIMEOUT,
            idempotent: false,
            action,
            only: None,
        }
    }

    /// Calls the procedure of another realm, through a gateway.
    pub fn realm(mut self, realm: impl Into<String>) -> Self {
        self.other_realm = Some(realm.into());
        self
    }

    /// Asks only the providers on `node`.
    pub fn at(mut self, node: NodeId) -> Self {
        self.only = Some(node);
        self
    }

    /// Sets the time for the whole call, finding a provider included. Default 10 s, and at most a day.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Sets the headers.
    pub fn headers(mut self, headers: Headers) -> Self {
        self.headers = headers;
        self
    }

    /// Says that running the call twice does no harm. That saves a round trip, and the call goes on to
    /// another provider if its own is lost before the first reply.
    pub fn idempotent(mut self) -> Self {
        self.idempotent = true;
        self
    }

    /// Sends the call, and asks for a stream of replies. An error is the last item, and dropping the stream cancels the call.
    pub fn stream(self) -> Replies {
        let (sender, replies) = mpsc::channel(16);
        let runtime = self.handle.context().runtime().clone();
        let task = runtime.spawn(async move {
            if let Some(last) = self.run(Some(&sender)).await.transpose() {
                let _ = sender.send(last).await;
            }
        });
        Replies { replies, _task: AbortOnDropHandle::new(task) }
    }

    /// Checks and makes the call, and returns its last reply. Earlier replies go to `parts`. Without `parts`,
    /// the first reply ends the call.
    async fn run(
        self,
        parts: Option<&mpsc::Sender<Result<Bytes, Error>>>,
    ) -> Result<Option<Bytes>, Error> {
        let Self {
            handle,
            registry,
            procedure,
            payload,
            mut headers,
            timeout,
            idempotent,
            action,
            other_realm,
            only,
        } = self;
        let context = handle.context();
        let mut wire = procedure?;
        let procedure = Topic::new(Scoped::of(wire.as_str()).name)?;
        let refused = |wire: &Topic, error: &Error| {
            handle.actor().record_denial(action.unwrap_or(Action::Call), wire.as_str(), error);
        };
        if let Some(other) = other_realm.filter(|other| context.realm() != other.as_str()) {
            let (other, operation) = (
                other.parse()?,
                if action.is_some() { Operations::ENQUEUE } else { Operations::CALLS },
            );
            wire = scoped::topic(action.is_some(), Some(&other), &procedure)?;
            let routed = context.check_route(&other, &wire.as_str().parse()?, operation).await;
            routed.inspect_err(|error| refused(&wire, error))?;
        }
        if !(Duration::from_millis(1)..=MAX_TIMEOUT).contains(&timeout) {
            return Err(Error::Invalid("a call's timeout must be from 1 ms to 1 day"));
        }
        context.check_size(&payload)?;
        if let Some(action) = action {
            headers.insert(ACTION_HEADER, &action.to_string())?;
        }
        let (size, streamed) = (payload.len() as u32, parts.is_some());
        let offer = Offer { procedure: wire, headers, size, millis: 0, streamed };
        let (resource, wire, mut changes) =
            (offer.resource(), offer.procedure.clone(), context.access().changes());
        let check = || handle.actor().check_as(action.unwrap_or(Action::Call), resource, &wire);
        check()?;
        if action.is_none() {
            handle.actor().charge(None, payload.len())?;
        }
        let _span = span(Step::Call, &offer.headers, context.realm(), &procedure);
        let deadline = Instant::now() + timeout;
        let mut search = ProviderSearch {
            context,
            registry: &registry,
            only,
            offer,
            payload,
            deadline,
            idempotent,
            may_have_run: false,
        };

        let work = async {
            let (mut source, first) = search.first_reply().await?;
            Ok::<_, Error>(match parts {
                Some(parts) => tokio::select! {
                    last = source.forward_parts(first, context.max_message_size(), parts) => last,
                    // A stream can last for a day, so the caller's rights are checked again when the rules change.
                    Err(denied) = async { while changes.changed().await.is_ok() { check()?; } Ok::<_, Error>(()) } => return Err(denied),
                },
                None => first,
            })
        };
        let outcome = context.until_closed(timeout_at(deadline, Box::pin(work))).await;
        match outcome.ok_or(Error::Closed)? {
            Ok(reply) => match reply? {
                Reply::Part(payload) | Reply::Last(payload) => Ok(Some(payload)),
                Reply::End => Ok(None),
                Reply::Fault(fault) => Err(Error::from_fault(fault, procedure))
                    .inspect_err(|error| refused(&wire, error)),
                // The provider's node gives up at the deadline too.
                _ if Instant::now() >= deadline => Err(Error::CallTimeout(procedure)),
                Reply::Lost | Reply::Undelivered => Err(Error::ProviderLost(procedure)),
            },
            Err(_) if search.may_have_run => Err(Error::CallTimeout(procedure)),
            Err(_) => Err(Error::NoProvider(procedure)),
        }
    }
}

impl IntoFuture for Call {
    type Output = Result<Bytes, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { Ok(self.run(None).await?.unwrap_or_default()) })
    }
}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").field("procedure", &self.procedure).finish_non_exhaustive()
    }
}

/// The replies to one call, as a [`Stream`].
#[derive(Debug)]
pub struct Replies {
    replies: mpsc::Receiver<Result<Bytes, Error>>,
    _task: AbortOnDropHandle<()>,
}

impl Replies {
    /// The next reply, or `None` after the last. Safe to cancel.
    pub async fn recv(&mut self) -> Option<Result<Bytes, Error>> {
        self.replies.recv().await
    }
}

impl Stream for Replies {
    type Item = Result<Bytes, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.replies.poll_recv(cx)
    }
}
