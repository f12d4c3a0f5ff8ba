//! The two tasks that carry a link's events: one writes, and one reads.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use mesh_wire::frame::FrameType;
use mesh_wire::{EventFrame, codec};
use quinn::RecvStream;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::compression::RUN_ALLOWANCE;
use crate::error::LinkError;
use crate::frames::{EVENT_STREAM, FrameReader};
use crate::incoming::IncomingEvents;
use crate::link::Link;
use crate::local::LocalNode;
use crate::tasks::Tasks;

/// The body of a [`FrameType::DRAINED`] frame, which tells a sender how far its events have been
/// delivered.
#[derive(Serialize, Deserialize)]
pub(super) struct Drained {
    pub(super) position: u64,
    /// Whether that position is the end of the stream.
    pub(super) finished: bool,
}

/// The event tasks of a peer's latest link. The tasks of the next link wait for these to end, which
/// keeps events in order across a change of link.
#[derive(Default)]
pub(crate) struct Handover {
    writer: Option<JoinHandle<()>>,
    reader: Option<JoinHandle<IncomingEvents>>,
}

impl Handover {
    /// Starts the event tasks of `link`. The peer's event stream will come through `stream`.
    pub(super) fn continue_on(
        &mut self,
        link: &Arc<Link>,
        stream: oneshot::Receiver<RecvStream>,
        local: Arc<LocalNode>,
        tasks: &Tasks,
    ) {
        let (previous, writing) = (self.writer.take(), link.clone());
        self.writer = Some(tasks.spawn_tracked(async move {
            join(previous).await;
            if let Err(error) = write_events(&writing).await {
                writing.fail(error);
            }
        }));

        let (previous, link) = (self.reader.take(), link.clone());
        self.reader = Some(tasks.spawn_tracked(async move {
            let mut events = join(previous).await;
            if let Ok(stream) = stream.await {
                let mut frames = FrameReader::new(stream);
                if let Err(error) = read_events(&link, &local, &mut frames, &mut events).await {
                    link.fail(error);
                    // Dropping the stream stops it, and the peer must learn the reason first.
                    link.closed().await;
                }
            }
            events
        }));
    }
}

/// Waits for `task`. Gives the default if there is none, or if it panicked.
async fn join<T: Default>(task: Option<JoinHandle<T>>) -> T {
    match task {
        Some(task) => task.await.unwrap_or_default(),
        None => T::default(),
    }
}

async fn write_events(link: &Link) -> Result<(), LinkError> {
    let mut stream = link.open_stream(EVENT_STREAM).await?;
    link.traffic.outbox.drain(&mut stream, &link.remote, &link.ending).await?;
    // This fails only if the link has failed, which its other tasks notice.
    let _ = stream.finish();
    Ok(())
}

async fn read_events(
    link: &Link,
    local: &LocalNode,
    frames: &mut FrameReader,
    events: &mut IncomingEvents,
) -> Result<(), LinkError> {
    let limit = local.config.max_message_size;
    let mut receiver = local.handler.as_ref().map(|handler| handler.receiver(&link.remote));
    events.start_stream(limit);
    let mut position = 0;
    let compression = link.remote.compression.as_ref();
    let max_body = limit + compression.map_or(EventFrame::MAX_OVERHEAD, |_| RUN_ALLOWANCE);
    let mut unread = Bytes::new();
    loop {
        if unread.is_empty() {
            // Even an empty slice would keep the read buffer alive.
            drop(std::mem::take(&mut unread));
            let Some(run) = frames.next_run(max_body).await? else { break };
            unread = run;
        }
        let run = match compression {
            Some(compression) => compression.next_plain(&mut unread, max_body)?,
            None => std::mem::take(&mut unread),
        };
        link.used.store(true, Relaxed);
        events.load(run);
        if let Some(receiver) = &mut receiver {
            receiver.deliver(events).await;
        }
        if let Some(position) = events.finish()? {
            confirm(link, position, false);
        }
        position = events.position();
        link.traffic.events_received.fetch_add(std::mem::take(&mut events.uncounted), Relaxed);
        // quinn's reads do not yield while data is waiting.
        tokio::task::yield_now().await;
    }
    confirm(link, position, true);
    link.drain.send_modify(|drain| drain.read = true);
    Ok(())
}

fn confirm(link: &Link, position: u64, finished: bool) {
    link.control.push(FrameType::DRAINED, &codec::encode(&Drained { position, finished }));
}
