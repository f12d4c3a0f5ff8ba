//! Asking a node where an event would go.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use mesh_proto::v1 as proto;

use crate::Error;
use crate::connection::Connection;
use crate::connector::Connector;

/// One thing that would happen to a traced event.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// The name of the node at which it would happen.
    pub node: String,
    /// How the event reaches that node: `local`, `direct`, `relayed` or `none`.
    pub path: String,
    /// Whether the event would be delivered or passed on there.
    pub passes: bool,
    /// The explanation, for people.
    pub reason: String,
}

/// A request to trace an event. Set any options, then await it.
#[must_use = "nothing is traced until this is awaited"]
pub struct Trace {
    connector: Arc<Connector>,
    request: proto::TraceRequest,
}

impl Trace {
    pub(crate) fn new(connector: Arc<Connector>, topic: &str) -> Self {
        Self {
            connector,
            request: proto::TraceRequest { topic: topic.into(), ..Default::default() },
        }
    }

    /// Applies the access rules as if this client were the publisher. Default: the caller.
    pub fn client(mut self, client: impl Into<String>) -> Self {
        self.request.client = client.into();
        self
    }

    /// Sets the tenant of the supposed publisher. Default: none.
    pub fn tenant(mut self, tenant: impl Into<String>) -> Self {
        self.request.tenant = tenant.into();
        self
    }
}

impl IntoFuture for Trace {
    type Output = Result<Vec<Finding>, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let Self { connector, request } = &self;
            let ask = |connection: Arc<Connection>| async move {
                let answer = connection.grpc().trace(request.clone()).await;
                answer.map_err(|status| connection.failed(status))
            };
            let answer =
                connector.retry(connector.deadline(), Error::is_connection_error, ask).await?;
            let finding = |proto::Finding { node, path, passes, reason }| Finding {
                node,
                path,
                passes,
                reason,
            };
            Ok(answer.into_inner().findings.into_iter().map(finding).collect())
        })
    }
}

impl fmt::Debug for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Trace").field("topic", &self.request.topic).finish_non_exhaustive()
    }
}
