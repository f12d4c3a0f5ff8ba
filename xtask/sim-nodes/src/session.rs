//! One interface to a realm for the programs, whether they embed a node or use the SDK.

use std::pin::Pin;
use std::time::Duration;

use mesh_client::Client;
use mesh_node::{
    Cursor, Event, Gap, Job, Message, Node, NodeId, Page, QueueOptions, QueueStatus, Receipt,
    Request, Sent, Start,
};

use crate::history::{HostId, Recorder, View};

/// An error is its code.
pub(crate) type Result<T> = std::result::Result<T, String>;
pub(crate) type Boxed<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// A value of the embedded node, or its counterpart in the SDK. Both have the same methods.
#[derive(Debug, Clone)]
pub(crate) enum Either<E, S> {
    Embedded(E),
    Sdk(S),
}

/// Evaluates `$work` with `$inner` bound to whichever value `$either` holds. `$wrap` turns a result of
/// the same side back into an [`Either`].
macro_rules! either {
    ($either:expr, |$inner:ident $(, $wrap:ident)?| $work:expr) => {
        match $either {
            Either::Embedded($inner) => {
                $(let $wrap = Either::Embedded;)?
                $work
            }
            Either::Sdk($inner) => {
                $(let $wrap = Either::Sdk;)?
                $work
            }
        }
    };
}

/// Replaces the error of `$result` with its code.
macro_rules! coded {
    ($result:expr) => {
        $result.map_err(|error| {
            tracing::debug!("{error}");
            error.code().to_owned()
        })
    };
}

/// What a program is given when its host starts.
#[derive(Debug, Clone)]
pub(crate) struct Session {
    pub(crate) host: HostId,
    pub(crate) recorder: Recorder,
    pub(crate) handle: Either<Node, Client>,
}

pub(crate) type Subscription = Either<mesh_node::Subscription, mesh_client::Subscription>;
pub(crate) type Queue = Either<mesh_node::Queue, mesh_client::Queue>;
pub(crate) type Provider = Either<mesh_node::Provider, mesh_client::Provider>;

impl Session {
    pub(crate) fn is_embedded(&self) -> bool {
        matches!(self.handle, Either::Embedded(_))
    }

    /// The node that it uses now, and how often it has changed its connection.
    pub(crate) fn connection(&self) -> (Option<NodeId>, u64) {
        match &self.handle {
            Either::Embedded(node) => (Some(node.id()), 0),
            Either::Sdk(client) => (client.node(), client.stats().reconnects),
        }
    }

    /// Gives `message` its place in the order, and returns its acknowledgement.
    pub(crate) async fn publish(&self, message: Message) -> Boxed<Result<Receipt>> {
        either!(&self.handle, |handle| {
            let ack = coded!(handle.publish_pipelined(message).await);
            Box::pin(async move { coded!(ack?.await) })
        })
    }

    pub(crate) async fn subscribe(
        &self,
        view: View,
        start: Start,
        group: Option<&str>,
    ) -> Result<Subscription> {
        either!(&self.handle, |handle, wrap| {
            let mut request = handle.subscribe(view.pattern).start(start);
            if let Some(realm) = view.realm {
                request = request.realm(realm);
            }
            if let Some(group) = group {
                request = request.group(group);
            }
            coded!(request.await).map(wrap)
        })
    }

    pub(crate) async fn page(
        &self,
        view: View,
        start: Start,
        origin: Option<NodeId>,
        limit: usize,
    ) -> Result<Page> {
        either!(&self.handle, |handle| {
            let mut request = handle.history(view.pattern).start(start).limit(limit);
            if let Some(realm) = view.realm {
                request = request.realm(realm);
            }
            if let Some(origin) = origin {
                request = request.origin(origin);
            }
            coded!(request.await)
        })
    }

    pub(crate) fn queue(&self, name: &str, realm: Option<&str>) -> Queue {
        either!(&self.handle, |handle, wrap| {
            let queue = handle.queue(name);
            let queue = realm.into_iter().fold(queue, |queue, realm| queue?.in_realm(realm));
            wrap(queue.expect("scenarios use valid names"))
        })
    }

    pub(crate) async fn call(&self, procedure: &str, payload: String) -> Result<mesh_node::Bytes> {
        either!(&self.handle, |handle| coded!(handle.call(procedure, payload).await))
    }

    pub(crate) async fn serve(&self, procedure: &str) -> Result<Provider> {
        either!(&self.handle, |handle, wrap| coded!(handle.serve(procedure).await).map(wrap))
    }
}

impl Subscription {
    pub(crate) async fn recv(&mut self) -> Option<std::result::Result<Event, Gap>> {
        either!(self, |subscription| subscription.recv().await)
    }

    pub(crate) fn cursor(&self) -> Cursor {
        either!(self, |subscription| subscription.cursor().clone())
    }

    pub(crate) fn is_confirmed(&self) -> bool {
        either!(self, |subscription| subscription.confirmation().is_complete())
    }

    /// Unsubscribes. If that fails, a group's last events may come again.
    pub(crate) async fn close(self) {
        if let Self::Sdk(subscription) = self {
            _ = coded!(subscription.close().await);
        }
    }
}

impl Queue {
    pub(crate) async fn declare(&self, options: QueueOptions) -> Result<bool> {
        either!(self, |queue| coded!(queue.declare(options).await))
    }

    pub(crate) async fn status(&self) -> Result<QueueStatus> {
        either!(self, |queue| coded!(queue.status().await))
    }

    pub(crate) async fn send_all(&self, payloads: Vec<mesh_node::Bytes>) -> Result<Sent> {
        either!(self, |queue| coded!(queue.send_all(payloads).await))
    }

    pub(crate) async fn receive(&self, max: usize, wait: Duration) -> Result<Vec<Job>> {
        either!(self, |queue| coded!(queue.receive(max, wait).await))
    }

    /// Acknowledges or returns a message, and says whether its receipt was valid.
    pub(crate) async fn settle(&self, job: &Job, is_ack: bool) -> Result<bool> {
        let valid = either!(self, |queue| match is_ack {
            true => coded!(queue.ack(&[job]).await),
            false => coded!(queue.nack(&[job], Duration::ZERO).await),
        });
        valid.map(|count| count == 1)
    }
}

impl Provider {
    pub(crate) async fn recv(&mut self) -> Option<Request> {
        either!(self, |provider| provider.recv().await)
    }
}
