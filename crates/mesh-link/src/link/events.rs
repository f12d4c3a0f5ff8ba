//! The two tasks that carry a link's events.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use mesh_wire::EventFrame;
use quinn::RecvStream;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::Link;
use crate::compression::RUN_ALLOWANCE;
use crate::frames::{EVENT_STREAM, FrameReader};
use crate::links::Shared;
use crate::{IncomingEvents, LinkError};

/// The event tasks of a peer's latest link. The next link's wait for them, which keeps the order.
#[derive(Default)]
pub(crate) struct Handover {
    writer: Option<JoinHandle<()>>,
    reader: Option<JoinHandle<IncomingEvents>>,
}

impl Handover {
    pub(super) fn continue_on(
        &mut self,
        shared: &Arc<Shared>,
        link: &Arc<Link>,
        stream: oneshot::Receiver<RecvStream>,
    ) {
        let (previous, writing) = (self.writer.take(), link.clone());
        self.writer = Some(shared.tasks.spawn(async move {
            after(previous).await;
            if let Err(error) = writing.write_events().await {
                writing.fail(error);
            }
        }));

        let (previous, link, shared) = (self.reader.take(), link.clone(), shared.clone());
        self.reader = Some(shared.tasks.clone().spawn(async move {
            let mut arrivals = after(previous).await;
            if let Ok(stream) = stream.await {
                let mut frames = FrameReader::new(stream);
                if let Err(error) = link.read_events(&shared, &mut frames, &mut arrivals).await {
                    link.fail(error);
                    // Letting the stream go would stop it, and the peer could see that first.
                    link.closed().await;
                }
            }
            arrivals
        }));
    }
}

async fn after<T: Default>(task: Option<JoinHandle<T>>) -> T {
    match task {
        Some(task) => task.await.unwrap_or_default(),
        None => T::default(),
    }
}

impl Link {
    async fn write_events(&self) -> Result<(), LinkError> {
        let mut stream = self.open_stream(EVENT_STREAM).await?;
        self.peer.0.outbox.drain(&mut stream, &self.remote, &self.ending).await?;
        // This fails only if the link has, which its other tasks see.
        let _ = stream.finish();
        Ok(())
    }

    async fn read_events(
        &self,
        shared: &Shared,
        frames: &mut FrameReader,
        arrivals: &mut IncomingEvents,
    ) -> Result<(), LinkError> {
        let limit = shared.config.max_message_size;
        let mut receiver = shared.sink.as_ref().map(|sink| sink.receiver(&self.remote));
        arrivals.start_stream(limit);
        let mut position = 0;
        let compression = self.remote.compression.as_ref();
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
            self.used.store(true, Relaxed);
            arrivals.load(run);
            if let Some(receiver) = &mut receiver {
                receiver.deliver(arrivals).await;
            }
            if let Some(position) = arrivals.finish()? {
                self.confirm(position, false);
            }
            position = arrivals.position();
            self.peer.0.events_received.fetch_add(std::mem::take(&mut arrivals.uncounted), Relaxed);
            // quinn's reads do not yield while data is waiting.
            tokio::task::yield_now().await;
        }
        self.confirm(position, true);
        self.drain.send_modify(|drain| drain.read = true);
        Ok(())
    }
}
