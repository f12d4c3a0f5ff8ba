//! Sends and answers a link's heartbeats, and decides from them whether it is unhealthy, lost or
//! idle.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use mesh_wire::codec;
use mesh_wire::frame::FrameType;
use tokio::time::{Instant, sleep};

use crate::config::Config;
use crate::error::LinkError;
use crate::link::{Heartbeat, Link, Pong};
use crate::members::Members;
use crate::monitor::Monitor;
use crate::router::Router;
use crate::status::LinkEvent;

pub(super) struct Heartbeats {
    link: Arc<Link>,
    members: Arc<Members>,
    router: Arc<Router>,
    monitor: Arc<Monitor>,
    /// Whether the peer's latest ping said that it needs the link even when idle.
    wanted_by_peer: AtomicBool,
}

impl Heartbeats {
    pub(super) fn new(
        link: Arc<Link>,
        members: Arc<Members>,
        router: Arc<Router>,
        monitor: Arc<Monitor>,
    ) -> Self {
        Self { link, members, router, monitor, wanted_by_peer: AtomicBool::new(true) }
    }

    /// Pings the peer until too many pings go unanswered. Retires the link if it stays idle.
    pub(super) async fn run(&self, config: &Config) -> LinkError {
        let link = &*self.link;
        let mut pongs = link.pong.subscribe();
        let (mut missed, mut sent, mut reported_address) = (0, 0, None);
        let mut last_used = Instant::now();
        loop {
            let wanted = !link.relayed && self.members.keeps_link_to(&link.traffic.id);
            // For hole punching, the peer is told which address its packets come from.
            let address = link.connection.remote_address();
            if !link.relayed && reported_address.replace(address) != Some(address) {
                link.control.push(FrameType::OBSERVED, &codec::encode(&address.to_string()));
            }
            link.ping(wanted);
            sleep(config.heartbeat_interval).await;

            missed = if pongs.has_changed().unwrap_or(false) { 0 } else { missed + 1 };
            pongs.mark_unchanged();
            if missed >= config.disconnect_after {
                return LinkError::Lost(format!("{missed} heartbeats in a row went unanswered"));
            }
            if missed >= config.unhealthy_after {
                self.set_health(false);
            }
            let outbox = link.traffic.outbox.status();
            let sending = outbox.bytes > 0 || std::mem::replace(&mut sent, outbox.sent) != sent;
            if link.used.swap(false, Relaxed) || sending || link.traffic.has_channels() {
                last_used = Instant::now();
            }
            let needed = wanted || self.wanted_by_peer.load(Relaxed);
            if !needed && last_used.elapsed() >= config.idle_timeout {
                link.retire("the link is idle");
            }
        }
    }

    pub(super) fn on_ping(&self, heartbeat: &Heartbeat) {
        self.wanted_by_peer.store(heartbeat.wanted, Relaxed);
        self.link.control.push(FrameType::PONG, &codec::encode(heartbeat));
    }

    pub(super) fn on_pong(&self, heartbeat: &Heartbeat) {
        let sent = Duration::from_micros(heartbeat.sent);
        let round_trip = self.link.started.elapsed().saturating_sub(sent);
        self.link.pong.send_replace(Some(Pong { sent, round_trip }));
        self.set_health(true);
    }

    fn set_health(&self, healthy: bool) {
        let link = &self.link;
        if link.healthy.swap(healthy, Relaxed) == healthy || link.ending.is_cancelled() {
            return;
        }
        self.router.reroute();
        let (id, name) = (link.traffic.id, link.remote.claims().name());
        if healthy {
            tracing::info!("the link to {name} answers again");
            self.monitor.emit(LinkEvent::Healthy(id));
        } else {
            tracing::warn!("the link to {name} does not answer heartbeats");
            self.monitor.emit(LinkEvent::Unhealthy(id));
        }
    }
}
