//! Programs that subscribe, join groups and replay.

use std::sync::Arc;
use std::time::Duration;

use mesh_node::{Cursor, Event, Gap, Start};
use mesh_sim_os::now;
use parking_lot::Mutex;
use rand::{random_bool, random_range};
use tokio::time::{sleep, timeout};

use super::{RETRY, program};
use crate::cluster::{pick, span};
use crate::history::{HostId, Item, Pace, Reader, Reading, Recorder, Time, View};
use crate::host::Program;
use crate::session::{Result, Session, Subscription};

/// Adds items to the record of one reader.
#[derive(Clone)]
struct Log {
    recorder: Recorder,
    reader: usize,
    view: View,
}

impl Log {
    fn new(recorder: &Recorder, host: HostId, view: View, reading: Reading) -> Self {
        let mut history = recorder.lock();
        history.readers.push(Reader { host, view, reading, items: Vec::new() });
        Self { recorder: recorder.clone(), reader: history.readers.len() - 1, view }
    }

    fn add(&self, item: Item) {
        match &item {
            Item::Event(event) => {
                tracing::debug!("reader {} gets {:?} as {}", self.reader, event.number, event.id);
            }
            other => tracing::info!("reader {}: {other:?}", self.reader),
        }
        self.recorder.lock().readers[self.reader].items.push((now(), item));
    }

    fn add_received(&self, item: std::result::Result<Event, Gap>) {
        self.add(item.map_or_else(Item::Gap, |event| Item::Event((&event).into())));
    }

    /// Subscribes, and tries again until that works.
    async fn subscribe(
        &self,
        session: &Session,
        start: Start,
        group: Option<&str>,
    ) -> Subscription {
        self.add(Item::Subscribing);
        loop {
            let asked = now();
            match session.subscribe(self.view, start.clone(), group).await {
                Ok(subscription) => {
                    self.add(Item::Subscribed { is_confirmed: subscription.is_confirmed() });
                    return subscription;
                }
                Err(code) if self.is_settled(asked) => {
                    self.recorder.problem(
                        "all works once healed",
                        format!("reader {} cannot subscribe: {code}", self.reader),
                    );
                }
                Err(_) => {}
            }
            sleep(RETRY).await;
        }
    }

    /// Takes the next item. Only an embedded node's subscription may end, when that node shuts down.
    async fn next(
        &self,
        subscription: &mut Subscription,
    ) -> Option<std::result::Result<Event, Gap>> {
        let item = subscription.recv().await;
        if item.is_none() && matches!(subscription, Subscription::Sdk(_)) {
            self.recorder.problem(
                "the SDK resumes a subscription",
                format!("that of reader {} has ended", self.reader),
            );
        }
        item
    }

    fn is_settled(&self, time: Time) -> bool {
        let history = self.recorder.lock();
        history.is_settled(time) && history.pace != Pace::Stopped
    }
}

/// Subscribes at a random time, and goes on from its cursor whenever its host restarts. Now and then it
/// subscribes anew from its cursor for no reason.
pub(crate) fn follower(recorder: &Recorder, host: HostId, view: View) -> Program {
    let (reading, first) = if random_bool(0.5) {
        (Reading::FromStart, Start::Beginning)
    } else {
        (Reading::FromNow, Start::Now)
    };
    let begins = if random_bool(0.4) { Duration::ZERO } else { span(1.0, 40.0) };
    let cursor: Arc<Mutex<Option<Cursor>>> = Arc::default();
    let state = (Log::new(recorder, host, view, reading), first, cursor);
    program(state, move |session, (log, first, cursor)| async move {
        sleep(begins.saturating_sub(now())).await;
        loop {
            let start = cursor.lock().clone().map_or(first.clone(), Start::Cursor);
            let mut subscription = log.subscribe(&session, start, None).await;
            *cursor.lock() = Some(subscription.cursor());
            while let Some(item) = log.next(&mut subscription).await {
                log.add_received(item);
                *cursor.lock() = Some(subscription.cursor());
                if random_bool(0.005) && !log.recorder.lock().is_settled(now()) {
                    break;
                }
            }
            sleep(RETRY).await;
        }
    })
}

/// Joins `group`, takes some events, leaves, and joins again later. Once the run has settled, it stays.
pub(crate) fn member(
    recorder: &Recorder,
    host: HostId,
    view: View,
    group: &'static str,
) -> Program {
    // The SDK sends a time in another way than the other starts.
    let start = if random_bool(0.5) {
        Start::Beginning
    } else {
        Start::Time(std::time::SystemTime::UNIX_EPOCH + Duration::from_secs(1))
    };
    let state = (Log::new(recorder, host, view, Reading::Member(group)), start);
    program(state, move |session, (log, start)| async move {
        loop {
            if random_bool(0.5) && !log.recorder.lock().is_settled(now()) {
                sleep(span(0.1, 10.0)).await;
            }
            let mut subscription = log.subscribe(&session, start.clone(), Some(group)).await;
            let (mut wanted, is_slow) = (pick(&[3, 20, 100, usize::MAX]), random_bool(0.3));
            while wanted > 0
                && let Some(item) = log.next(&mut subscription).await
            {
                log.add_received(item);
                if !log.recorder.lock().is_settled(now()) {
                    wanted -= 1;
                    if is_slow {
                        sleep(span(0.001, 0.3)).await;
                    }
                }
            }
            subscription.close().await;
            tracing::info!("reader {} has left", log.reader);
            sleep(RETRY).await;
        }
    })
}

/// Reads all stored events page by page.
pub(crate) async fn replay(session: Session, view: View) -> Result<()> {
    let log = Log::new(&session.recorder, session.host, view, Reading::Replay);
    let (mut start, limit) = (Start::Beginning, random_range(100..1_000));
    loop {
        let page = session.page(view, start, None, limit).await?;
        page.gaps.into_iter().for_each(|gap| log.add_received(Err(gap)));
        page.events.into_iter().for_each(|event| log.add_received(Ok(event)));
        if !page.more {
            return Ok(());
        }
        start = Start::Cursor(page.cursor);
    }
}

/// Subscribes from the oldest event, and reads until nothing has come for `quiet`.
pub(crate) async fn subscribe_late(session: Session, view: View, quiet: Duration) -> Result<()> {
    let log = Log::new(&session.recorder, session.host, view, Reading::LateSubscription);
    let mut subscription = session.subscribe(view, Start::Beginning, None).await?;
    log.add(Item::Subscribed { is_confirmed: subscription.is_confirmed() });
    while let Ok(item) = timeout(quiet, subscription.recv()).await {
        log.add_received(item.ok_or("the subscription ended")?);
    }
    Ok(())
}
