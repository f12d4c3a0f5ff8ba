//! Making a call.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_core::Stream;
use mesh_auth::Action;
use mesh_event::call::Reply;
use mesh_telemetry::{Step, span};
use mesh_wire::{Headers, NameError, NodeId, Topic, codec};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use crate::line::{Line, MAX_NOTE};
use crate::protocol::{ACCEPT, ACTION, OFFER, Offer, PAYLOAD, TOO_LARGE};
use crate::rpc::Rpc;
use mesh_realm::Operations;
use mesh_realm::{Error, Handle};
use mesh_wire::scoped::{self, Scoped};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_TIMEOUT: Duration = Duration::from_secs(86_400);
/// How long a node may take over an offer before the next is asked. It doubles with each round.
const PATIENCE: Duration = Duration::from_millis(500);
/// The pause before each probe of a node that left an offer unanswered.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// A call in the making. Await it for its reply, after setting any options. Dropping the future
/// cancels the call.
#[must_use = "nothing is called until this is awaited"]
pub struct Call {
    realm: Handle,
    rpc: Arc<Rpc>,
    procedure: Result<Topic, NameError>,
    payload: Bytes,
    headers: Headers,
    timeout: Duration,
    idempotent: bool,
    /// What a call to a queue needs.
    action: Option<Action>,
    other_realm: Option<String>,
    only: Option<NodeId>,
}

impl Rpc {
    /// Rpc a procedure for `handle`, at one of its providers on any node of the realm. The providers' nodes take
    /// turns. If there is none, the call waits for one until its deadline.
    pub fn call(self: &Arc<Self>, handle: &Handle, procedure: &str, payload: Bytes) -> Call {
        Call::to(self, handle, Topic::new(procedure).and_then(scoped::plain), None, payload)
    }

    /// Like [`call`](Self::call), for a gateway. The [wire name](scoped) may be another realm's, or a queue's, to
    /// which this then sends.
    pub fn call_wire(self: &Arc<Self>, handle: &Handle, name: Topic, payload: Bytes) -> Call {
        let is_queue = mesh_realm::access::resource_of(Action::Call, name.as_str())
            == mesh_auth::Resource::Queue;
        Call::to(self, handle, Ok(name), is_queue.then_some(Action::Publish), payload)
    }
}

impl Call {
    /// `procedure` is a wire name.
    pub(crate) fn to(
        rpc: &Arc<Rpc>,
        realm: &Handle,
        procedure: Result<Topic, NameError>,
        action: Option<Action>,
        payload: Bytes,
    ) -> Self {
        Self {
            other_realm: realm.target().map(Into::into),
            realm: realm.clone(),
            rpc: rpc.clone(),
            procedure,
            payload,
            headers: Headers::new(),
            timeout: DEFAULT_TIMEOUT,
            idempotent: false,
            action,

            only: None,
        }
    }

    /// Rpc the procedure of another realm, through a gateway.
    pub fn realm(mut self, realm: impl Into<String>) -> Self {
        self.other_realm = Some(realm.into());
        self
    }

    /// Takes only the providers on this node.
    pub fn at(mut self, node: NodeId) -> Self {
        self.only = Some(node);
        self
    }

    /// The time for the whole call, finding a provider included. Default 10 s, and at most a day.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Sets the headers.
    pub fn headers(mut self, headers: Headers) -> Self {
        self.headers = headers;
        self
    }

    /// Says that running it twice does no harm. That saves a round trip, and the call goes on to
    /// another provider if its own is lost before the first reply.
    pub fn idempotent(mut self) -> Self {
        self.idempotent = true;
        self
    }

    /// Takes many replies. An error is the last item, and dropping the stream cancels the call.
    pub fn stream(self) -> Replies {
        let (sender, replies) = mpsc::channel(16);
        let runtime = self.rpc.context.runtime().clone();
        let task = runtime.spawn(async move {
            if let Some(last) = self.run(Some(&sender)).await.transpose() {
                let _ = sender.send(last).await;
            }
        });
        Replies { replies, _task: AbortOnDropHandle::new(task) }
    }

    /// Returns the last reply. Those before it go to `parts`; without that, the first is the last.
    async fn run(
        self,
        parts: Option<&mpsc::Sender<Result<Bytes, Error>>>,
    ) -> Result<Option<Bytes>, Error> {
        let Self {
            realm,
            rpc,
            procedure,
            payload,
            mut headers,
            timeout,
            idempotent,
            action,
            other_realm,
            only,
        } = self;
        let mut wire = procedure?;
        let procedure = Topic::new(Scoped::of(wire.as_str()).name)?;
        let refused = |wire: &Topic, error: &Error| {
            realm.actor().record_denial(action.unwrap_or(Action::Call), wire.as_str(), error);
        };
        if let Some(other) = other_realm.filter(|other| rpc.context.realm() != other.as_str()) {
            let (other, operation) = (
                other.parse()?,
                if action.is_some() { Operations::ENQUEUE } else { Operations::CALLS },
            );
            wire = scoped::topic(action.is_some(), Some(&other), &procedure)?;
            let routed = rpc.context.check_route(&other, &wire.as_str().parse()?, operation).await;
            routed.inspect_err(|error| refused(&wire, error))?;
        }
        if !(Duration::from_millis(1)..=MAX_TIMEOUT).contains(&timeout) {
            return Err(Error::Invalid("a call's timeout must be from 1 ms to 1 day"));
        }
        rpc.context.check_size(&payload)?;
        if let Some(action) = action {
            headers.insert(ACTION, &action.to_string())?;
        }
        let (size, streamed) = (payload.len() as u32, parts.is_some());
        let offer = Offer { procedure: wire, headers, size, millis: 0, streamed };
        let (resource, wire, mut changes) =
            (offer.resource(), offer.procedure.clone(), rpc.access.changes());
        let check = || realm.actor().check_as(action.unwrap_or(Action::Call), resource, &wire);
        check()?;
        if action.is_none() {
            realm.actor().charge(None, payload.len())?;
        }
        let _span = span(Step::Call, &offer.headers, rpc.context.realm(), &procedure);
        let deadline = Instant::now() + timeout;
        let mut search =
            Search { rpc: &rpc, only, offer, payload, deadline, idempotent, may_have_run: false };

        let work = async {
            let (mut line, first) = search.first_reply().await?;
            Ok::<_, Error>(match parts {
                Some(parts) => tokio::select! {
                    last = line.pass_parts(first, rpc.context.max_message_size(), parts) => last,
                    // Replies may go on for a day, and the rules may not.
                    Err(denied) = async { while changes.changed().await.is_ok() { check()?; } Ok::<_, Error>(()) } => return Err(denied),
                },
                None => first,
            })
        };
        let outcome = rpc.context.until_closed(timeout_at(deadline, Box::pin(work))).await;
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

/// The search for a provider that takes the call.
struct Search<'a> {
    rpc: &'a Arc<Rpc>,
    only: Option<NodeId>,
    offer: Offer,
    payload: Bytes,
    deadline: Instant,
    idempotent: bool,
    may_have_run: bool,
}

impl Search<'_> {
    async fn first_reply(&mut self) -> Result<(Line, Reply), Error> {
        let rpc = self.rpc;
        let mut appeared = rpc.appeared.subscribe();
        let (mut patience, mut pause) = (PATIENCE, Duration::from_millis(5));
        loop {
            rpc.context.watch_topic(&self.offer.procedure).await?;
            let mut nodes = rpc.candidates(&self.offer);
            nodes.retain(|node| self.only.is_none_or(|only| only == *node));
            for node in nodes {
                let ran_before = self.may_have_run;
                let Some(mut line) = self.deliver(node, patience).await? else { continue };
                match line.next(rpc.context.max_message_size()).await {
                    Reply::Undelivered => self.may_have_run = ran_before,
                    Reply::Lost if self.idempotent => {}
                    reply => return Ok((line, reply)),
                }
            }
            // A provider may only have been busy, so the wait is bounded.
            let _ = timeout(pause, appeared.changed()).await;
            (patience, pause) = ((patience * 2).min(8 * PATIENCE), (pause * 2).min(PATIENCE));
        }
    }

    /// Hands the call to `node`, if that accepts it in time.
    async fn deliver(&mut self, node: NodeId, patience: Duration) -> Result<Option<Line>, Error> {
        let rpc = self.rpc;
        // Rounded up, so that the provider's node never gives up first.
        self.offer.millis =
            self.deadline.saturating_duration_since(Instant::now()).as_millis() as u32 + 1;
        if node == rpc.id {
            let room = rpc.make_room(&self.offer);
            let answer = room.map(|room| {
                rpc.enqueue(self.offer.clone(), self.payload.clone(), self.deadline, room)
            });
            self.may_have_run |= answer.is_some();
            return Ok(answer.map(Line::Local));
        }
        // A large payload is not sent to a node that may refuse it.
        let at_once = self.idempotent && self.payload.len() <= 16 << 10;
        let offered = async {
            let mut exchange = rpc.context.exchange(node).await?;
            exchange.send(OFFER, codec::encode(&self.offer)).await?;
            if at_once {
                // It fails if the node has refused already, which the answer says.
                exchange.send(PAYLOAD, self.payload.clone()).await;
            }
            Some((exchange.recv(MAX_NOTE).await?, exchange))
        };
        match timeout(patience, offered).await.ok().flatten() {
            Some(((ACCEPT, _), mut exchange)) => {
                self.may_have_run = true;
                if !at_once {
                    // If this fails, so does the wait for a reply.
                    exchange.send(PAYLOAD, self.payload.clone()).await;
                }
                Ok(Some(Line::Remote(Box::new(exchange))))
            }
            Some(((TOO_LARGE, limit), _)) => {
                Err(Error::too_large(self.payload.len(), codec::decode(&limit).unwrap_or(0)))
            }
            Some(_) => Ok(None),
            None => {
                self.may_have_run |= at_once;
                let probe =
                    || rpc.context.runtime().spawn(probe(rpc.clone(), node, self.offer.clone()));
                rpc.registry.lock().unresponsive.insert(node, probe);
                Ok(None)
            }
        }
    }
}

/// Returns once `node` answers an offer in time, or is no longer a member. No payload follows the
/// offer, so nothing runs, and no real call has to wait to learn whether the node is back.
async fn probe(rpc: Arc<Rpc>, node: NodeId, offer: Offer) {
    let offer = codec::encode(&Offer { size: 0, ..offer });
    let answers_in_time = async || {
        let began = Instant::now();
        let mut exchange = rpc.context.exchange(node).await?;
        exchange.send(OFFER, offer.clone()).await?;
        exchange.recv(MAX_NOTE).await.filter(|_| began.elapsed() < PATIENCE)
    };
    let probing = async {
        while rpc.context.is_live(&node) {
            sleep(PROBE_INTERVAL).await;
            if answers_in_time().await.is_some() {
                break;
            }
        }
    };
    rpc.context.until_closed(probing).await;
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
