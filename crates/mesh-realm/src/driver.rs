//! The task that feeds the control plane its messages, its links' changes and the time.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mesh_link::{Inbox, LinkEvent, Refusal};
use tokio::sync::broadcast;
use tokio::time::{MissedTickBehavior, interval, sleep_until};

use crate::clock::MAX_LEAD;
use crate::dispatch::Dispatcher;

/// How often old clock adverts are withdrawn, and the node's own certificate is checked for changes.
const REVIEW: Duration = Duration::from_secs(1);
/// A prefix that has not been used for one to two of these periods is no longer watched in the DHT.
const WATCH_SWEEP: Duration = Duration::from_secs(15 * 60);

pub(crate) fn spawn(dispatcher: &Arc<Dispatcher>, inbox: Inbox, seeds: &[String]) {
    let link_events = dispatcher.links.events();
    seeds.iter().for_each(|seed| dispatcher.links.add_seed(seed));
    let seeds = seeds.iter().cloned().collect();
    dispatcher.lifecycle.spawn(run(dispatcher.clone(), inbox, link_events, seeds));
}

/// `other_seeds` are the seeds that have not turned out to be this node itself.
async fn run(
    dispatcher: Arc<Dispatcher>,
    mut inbox: Inbox,
    mut link_events: broadcast::Receiver<LinkEvent>,
    mut other_seeds: BTreeSet<String>,
) {
    let Dispatcher { control, lifecycle, access, links, .. } = &*dispatcher;
    let (mut review, mut sweep) = (interval(REVIEW), interval(WATCH_SWEEP));
    review.set_missed_tick_behavior(MissedTickBehavior::Delay);
    sweep.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut timer = std::pin::pin!(sleep_until(tokio::time::Instant::now()));
    // Links may have opened while the protocols were registering, before anything listened for their events.
    let neighbours = links.neighbours();
    if !neighbours.is_empty() {
        control.state.lock().control.set_neighbours(Instant::now(), &neighbours);
    }
    loop {
        let deadline = dispatcher.flush().into();
        if timer.deadline() != deadline || timer.is_elapsed() {
            timer.as_mut().reset(deadline);
        }
        tokio::select! {
            // Changes of links come first, because an answer needs the link that its question came by.
            biased;
            event = link_events.recv() => {
                if let Ok(LinkEvent::Failed(address, error)) = &event {
                    let itself = error.refusal() == Some(Refusal::Itself);
                    if itself && other_seeds.remove(address) && other_seeds.is_empty() {
                        lifecycle.set_ready();
                    }
                } else {
                    let neighbours = links.neighbours();
                    control.state.lock().control.set_neighbours(Instant::now(), &neighbours);
                }
            }
            () = &mut timer => control.state.lock().control.handle_timeout(Instant::now()),
            Some(envelope) = inbox.next() => {
                let (protocol, from) = (envelope.protocol, envelope.source);
                // The link stays open, since it may only have passed the message on.
                if let Err(error) = dispatcher.envelope(protocol, from, &envelope.payload) {
                    tracing::debug!(?protocol, ?from, ?error, "dropped a control message");
                }
            }
            () = control.wake.notified() => {}
            _ = review.tick() => {
                control.state.lock().expire_clocks(Duration::from_micros(MAX_LEAD));
                if access.has_new_claims() {
                    dispatcher.set_rules(None);
                }
            }
            _ = sweep.tick() => dispatcher.sweep_watches(),
        }
    }
}
