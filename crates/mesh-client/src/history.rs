//! Reading stored events, a page at a time.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use mesh_proto::convert;
use mesh_proto::v1 as proto;

use crate::connection::Connection;
use crate::connector::Connector;
use crate::subscription::start_fields;
use crate::{Error, NodeId, Page, Start};

/// A request for a [`Page`] of stored events. Set any options, then await it.
#[must_use = "nothing is read until this is awaited"]
pub struct History {
    connector: Arc<Connector>,
    request: proto::ReplayRequest,
}

impl History {
    pub(crate) fn new(connector: Arc<Connector>, pattern: &str) -> Self {
        Self {
            connector,
            request: proto::ReplayRequest {
                pattern: pattern.into(),
                compact: true,
                ..Default::default()
            },
        }
    }

    /// Where to begin. Default: the oldest event that is kept.
    pub fn start(mut self, start: Start) -> Self {
        (self.request.start, self.request.cursor) = start_fields(start);
        self
    }

    /// Reads only the events published through this node, on this page and those that follow.
    pub fn origin(mut self, origin: NodeId) -> Self {
        self.request.origin = origin.to_string();
        self
    }

    /// Begins at this offset, at each origin. The pattern must be one topic.
    pub fn offset(mut self, offset: u64) -> Self {
        self.request.offset = Some(offset);
        self
    }

    /// Sets the most events on the page, from 1 to 4,096. Default 100.
    pub fn limit(mut self, limit: usize) -> Self {
        self.request.limit = Some(limit.try_into().unwrap_or(u32::MAX));
        self
    }

    /// Reads the topics of another realm.
    pub fn realm(mut self, realm: impl AsRef<str>) -> Self {
        self.request.realm = realm.as_ref().into();
        self
    }
}

impl IntoFuture for History {
    type Output = Result<Page, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let Self { connector, request } = &self;
            let read = |connection: Arc<Connection>| async move {
                connection
                    .grpc()
                    .replay(request.clone())
                    .await
                    .map_err(|status| connection.failed(status))
            };
            let answer = connector
                .retry(connector.deadline(), Error::is_connection_error, read)
                .await?
                .into_inner();
            let mut page = Page::default();
            (page.events, page.more) =
                (convert::events(answer.events).map_err(Error::protocol)?, answer.more);
            page.gaps = answer.gaps.into_iter().map(Into::into).collect();
            page.cursor = answer.cursor.parse().map_err(Error::protocol)?;
            Ok(page)
        })
    }
}

impl fmt::Debug for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("History").field("pattern", &self.request.pattern).finish_non_exhaustive()
    }
}
