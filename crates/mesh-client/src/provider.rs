//! Providing procedures.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures_core::Stream;
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use mesh_event::call::{Reply, ReplyReceiver};
use mesh_proto::convert;
use mesh_proto::v1 as proto;
use mesh_proto::v1::{reply, serve_request, serve_response};
use mesh_rt::HashMap;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::{AbortHandle, JoinHandle, JoinSet};
use tonic::Streaming;

use crate::connection::Connection;
use crate::connector::{Connector, is_transient};
use crate::{Confirmation, Error, Fault, Request};

const MAX_CONCURRENCY: usize = 1024;

/// A provider that is not registered yet. Set any options, then await it.
#[must_use = "nothing is provided until this is awaited"]
pub struct Serve {
    connector: Arc<Connector>,
    register: proto::Register,
}

impl Serve {
    pub(crate) fn new(connector: Arc<Connector>, pattern: &str) -> Self {
        Self {
            connector,
            register: proto::Register { pattern: pattern.into(), ..Default::default() },
        }
    }

    /// The most unanswered calls that the node hands over, from 1 to 1,024. Default 64.
    pub fn concurrency(mut self, calls: usize) -> Self {
        self.register.concurrency = calls.clamp(1, MAX_CONCURRENCY) as u32;
        self
    }

    /// Provides the procedures in another realm.
    pub fn realm(mut self, realm: impl AsRef<str>) -> Self {
        self.register.realm = realm.as_ref().into();
        self
    }
}

impl IntoFuture for Serve {
    type Output = Result<Provider, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { connector, register } = self;
        Box::pin(async move {
            let attempt = |connection| Registration::open(connection, register.clone());
            let (registration, confirmation) =
                connector.retry(connector.deadline(), Error::is_connection_error, attempt).await?;
            let (queue, calls) = mpsc::channel(MAX_CONCURRENCY);
            Ok(Provider {
                calls,
                confirmation,
                task: tokio::spawn(provide(connector, register, registration, queue)),
            })
        })
    }
}

impl fmt::Debug for Serve {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Serve").field("pattern", &self.register.pattern).finish_non_exhaustive()
    }
}

/// The calls to a procedure, as a [`Stream`]. Dropping it withdraws the procedure, and the calls that
/// it has not yielded go to other providers.
///
/// When its connection breaks, the calls under way are cancelled, and it registers again on the
/// next connection. The stream ends only if the nodes refuse that; [`close`](Self::close) then says
/// why.
#[derive(Debug)]
pub struct Provider {
    calls: mpsc::Receiver<Request>,
    confirmation: Confirmation,
    task: JoinHandle<Result<(), Error>>,
}

impl Provider {
    /// The next call, or `None` once the provider has ended. Safe to cancel.
    pub async fn recv(&mut self) -> Option<Request> {
        poll_fn(|cx| self.poll_next_unpin(cx)).await
    }

    /// Whether the other nodes confirmed the provider when it was first registered.
    pub fn confirmation(&self) -> &Confirmation {
        &self.confirmation
    }

    /// Withdraws the procedure, and waits until the node has the answers to the calls under way.
    pub async fn close(self) -> Result<(), Error> {
        drop(self.calls);
        self.task.await.unwrap_or_else(|_| Err(Error::ended()))
    }
}

impl Stream for Provider {
    type Item = Request;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Request>> {
        while let Some(mut request) = ready!(self.calls.poll_recv(cx)) {
            if !request.is_cancelled() {
                request.set_delivered(true);
                return Poll::Ready(Some(request));
            }
        }
        Poll::Ready(None)
    }
}

/// Passes calls to the program, and registers again after each broken connection.
async fn provide(
    connector: Arc<Connector>,
    register: proto::Register,
    mut registration: Registration,
    queue: mpsc::Sender<Request>,
) -> Result<(), Error> {
    loop {
        match registration.run(&queue).await {
            Err(error) if error.is_connection_error() && !queue.is_closed() => {}
            ended => return ended,
        }
        let again = connector.retry(None, is_transient, |connection| {
            Registration::open(connection, register.clone())
        });
        registration = tokio::select! {
            opened = again => opened?.0,
            () = queue.closed() => return Ok(()),
        };
    }
}

/// The request stream of `Serve`: the registration, and then the queued replies.
struct Requests {
    register: Option<proto::Register>,
    queued: mpsc::Receiver<serve_request::Kind>,
}

impl Stream for Requests {
    type Item = proto::ServeRequest;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let kind = match self.register.take() {
            Some(register) => Some(serve_request::Kind::Register(register)),
            None => ready!(self.queued.poll_recv(cx)),
        };
        Poll::Ready(kind.map(|kind| proto::ServeRequest { kind: Some(kind) }))
    }
}

/// One registration at one node.
struct Registration {
    connection: Arc<Connection>,
    incoming: Streaming<proto::ServeResponse>,
    outgoing: mpsc::Sender<serve_request::Kind>,
}

impl Registration {
    async fn open(
        connection: Arc<Connection>,
        register: proto::Register,
    ) -> Result<(Self, Confirmation), Error> {
        let (outgoing, queued) = mpsc::channel(64);
        let requests = Requests { register: Some(register), queued };
        let failed = |status| connection.failed(status);
        let mut incoming = connection.grpc().serve(requests).await.map_err(failed)?.into_inner();
        match incoming.message().await.map_err(failed)?.and_then(|first| first.kind) {
            Some(serve_response::Kind::Registered(confirmation)) => {
                Ok((Self { connection, incoming, outgoing }, confirmation.into()))
            }
            _ => Err(Error::protocol("it confirmed no provider")),
        }
    }

    /// Passes calls to `queue` until the stream ends. That end is an error unless the provider has
    /// withdrawn.
    async fn run(mut self, queue: &mpsc::Sender<Request>) -> Result<(), Error> {
        let (mut tasks, mut withdrawn) = (JoinSet::new(), false);
        let mut calls = HashMap::<u64, (Arc<Semaphore>, AbortHandle)>::default();
        loop {
            let message = tokio::select! {
                message = self.incoming.message() => message.map_err(|status| self.connection.failed(status))?,
                Some(done) = tasks.join_next() => {
                    done.into_iter().for_each(|id| drop(calls.remove(&id)));
                    continue;
                }
                room = async { queue.closed().await; self.outgoing.reserve().await }, if !withdrawn => {
                    room.into_iter().for_each(|room| room.send(serve_request::Kind::Withdraw(true)));
                    withdrawn = true;
                    continue;
                }
            };
            match message.map(|message| message.kind) {
                Some(Some(serve_response::Kind::Call(call))) => {
                    let procedure = call.procedure.parse().map_err(Error::protocol)?;
                    let headers = convert::headers(&call.headers).map_err(Error::protocol)?;
                    let deadline = Instant::now() + Duration::from_millis(call.timeout_ms.into());
                    let (request, answer) =
                        Request::new(procedure, headers, call.payload, deadline, call.streamed);
                    // If the queue is closed or full, the request is dropped, which declines the
                    // call.
                    let _ = queue.try_send(request);
                    let credit = Arc::new(Semaphore::new(mesh_proto::FIRST_CREDIT));
                    let task = relay(
                        call.id,
                        answer,
                        credit.clone(),
                        self.connection.clone(),
                        self.outgoing.clone(),
                    );
                    calls.insert(call.id, (credit, tasks.spawn(task)));
                }
                Some(Some(serve_response::Kind::Cancel(id))) => {
                    calls.remove(&id).into_iter().for_each(|(_, task)| task.abort());
                }
                Some(Some(serve_response::Kind::Credit(id))) => {
                    calls.get(&id).into_iter().for_each(|(credit, _)| credit.add_permits(1));
                }
                Some(_) => {}
                None if withdrawn => return Ok(()),
                None => return Err(self.connection.record_error(Error::ended())),
            }
        }
    }
}

/// Sends the program's replies to one call to the node. Returns the call's id.
async fn relay(
    call_id: u64,
    mut answer: ReplyReceiver,
    credit: Arc<Semaphore>,
    connection: Arc<Connection>,
    outgoing: mpsc::Sender<serve_request::Kind>,
) -> u64 {
    loop {
        let kind = match answer.next().await {
            Reply::Part(payload) | Reply::Last(payload)
                if payload.len() > connection.limits.max_message_size =>
            {
                let detail = format!(
                    "a reply of {} bytes is over the limit of {}",
                    payload.len(),
                    connection.limits.max_message_size
                );
                reply::Kind::Fault((&Fault::new("too_large", detail)).into())
            }
            Reply::Part(payload) => {
                credit.acquire().await.into_iter().for_each(|permit| permit.forget());
                reply::Kind::Part(payload)
            }
            Reply::Last(payload) => reply::Kind::Payload(payload),
            Reply::End => reply::Kind::End(true),
            Reply::Fault(fault) => reply::Kind::Fault((&fault).into()),
            Reply::Lost => reply::Kind::Abandoned(true),
            Reply::Undelivered => reply::Kind::Declined(true),
        };
        let more = matches!(kind, reply::Kind::Part(_));
        let sent = outgoing
            .send(serve_request::Kind::Reply(proto::Reply { call_id, kind: Some(kind) }))
            .await;
        if sent.is_err() || !more {
            return call_id;
        }
    }
}
