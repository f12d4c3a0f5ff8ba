//! The settings of links, with their defaults and ranges.

use std::time::Duration;

use mesh_rt::Backoff;

/// Which events a lagging link drops when its queue is full.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Overflow {
    /// Make room for the new event, so that what gets through is recent.
    #[default]
    DropOldest,
    /// Keep what is queued.
    DropNewest,
}

/// The settings of all links on an [`Endpoint`](crate::Endpoint). Sizes are in bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// The time for QUIC, TLS and the exchange of hellos together. Default 5 s.
    pub handshake_timeout: Duration,
    /// The time between heartbeats. Default 2 s.
    pub heartbeat_interval: Duration,
    /// A link is unhealthy after this many missed heartbeats in a row. Default 3.
    pub unhealthy_after: u32,
    /// A link is closed after this many missed heartbeats in a row. Default 6.
    pub disconnect_after: u32,
    /// The first wait before dialling again. It doubles, with jitter. Default 100 ms.
    pub backoff_min: Duration,
    /// The longest wait before dialling again. Default 10 s.
    pub backoff_max: Duration,
    /// A link that neither end needs for the overlay closes after this long without events.
    /// Default 60 s.
    pub idle_timeout: Duration,
    /// How long closing waits for queued events to be read. Default 5 s.
    pub drain_timeout: Duration,
    /// How long events wait for a direct link before a relayed one is tried too. Default 300 ms.
    pub relay_after: Duration,
    /// Whether this node carries the packets of other nodes' relayed links. It passes control
    /// messages on either way. Default true.
    pub relay: bool,
    /// The most bytes a second that this node relays for others, per realm. Default 32 MiB.
    pub relay_rate: usize,
    /// Whether the ends of a relayed link dial each other at the addresses that other nodes see.
    /// Default true.
    pub hole_punching: bool,
    /// The bytes of events that are queued for one peer before publishers wait. Default 4 MiB.
    pub send_queue: usize,
    /// How long a full queue may make no progress. After that its link counts as lagging, and drops
    /// events instead of making publishers wait. Default 5 s.
    pub stall_timeout: Duration,
    /// Which events a lagging link drops.
    pub overflow: Overflow,
    /// The bytes of control messages that are queued for one link before more are dropped. Relayed
    /// packets have a second queue of this size. Default 1 MiB.
    pub control_queue: usize,
    /// The largest payload of an event, from 4 KiB to 64 MiB. Default 1 MiB.
    pub max_message_size: usize,
    /// The streams that a peer may have open on one link. Calls may take half. Default 512.
    pub max_streams: u32,
    /// The unread bytes that a peer may have in flight on one stream. Default 2 MiB.
    pub stream_window: u32,
    /// The most dials that are under way at once, per realm. Default 32.
    pub max_dials: usize,
    /// The most incoming handshakes that are under way at once. Default 256.
    pub max_handshakes: usize,
    /// The most links that one envelope may cross. Default 10.
    pub hop_limit: u8,
    /// The largest UDP payload that path discovery tries, from 1,200 to 6,500, the default.
    pub max_packet_size: u16,
    /// The size of the UDP send and receive buffers to ask the system for. Default 4 MiB.
    pub socket_buffer: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            handshake_timeout: Duration::from_secs(5),
            heartbeat_interval: Duration::from_secs(2),
            unhealthy_after: 3,
            disconnect_after: 6,
            backoff_min: Duration::from_millis(100),
            backoff_max: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(60),
            drain_timeout: Duration::from_secs(5),
            relay_after: Duration::from_millis(300),
            relay: true,
            relay_rate: 32 << 20,
            hole_punching: true,
            send_queue: 4 << 20,
            stall_timeout: Duration::from_secs(5),
            overflow: Overflow::default(),
            control_queue: 1 << 20,
            max_message_size: 1 << 20,
            max_streams: 512,
            stream_window: 2 << 20,
            max_dials: 32,
            max_handshakes: 256,
            hop_limit: mesh_wire::Envelope::DEFAULT_HOP_LIMIT,
            max_packet_size: MAX_PACKET_SIZE,
            socket_buffer: 4 << 20,
        }
    }
}

/// quinn hands the kernel up to ten packets in one datagram, which cannot pass 64 KiB.
const MAX_PACKET_SIZE: u16 = 6500;
/// Every node takes payloads of this size, whatever its settings.
pub(crate) const MIN_MESSAGE_SIZE: usize = 4 << 10;

/// A setting outside its range.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the link setting {name} must be {range}")]
pub struct ConfigError {
    name: &'static str,
    range: &'static str,
}

impl Config {
    /// Checks that every setting is in its range.
    pub fn validate(&self) -> Result<(), ConfigError> {
        let check = |ok: bool, name, range| ok.then_some(()).ok_or(ConfigError { name, range });
        for (name, time) in [
            ("handshake_timeout", self.handshake_timeout),
            ("heartbeat_interval", self.heartbeat_interval),
            ("backoff_min", self.backoff_min),
            ("backoff_max", self.backoff_max),
            ("idle_timeout", self.idle_timeout),
            ("drain_timeout", self.drain_timeout),
            ("relay_after", self.relay_after),
            ("stall_timeout", self.stall_timeout),
        ] {
            let range = Duration::from_millis(1)..=Duration::from_secs(86_400);
            check(range.contains(&time), name, "from 1 ms to 1 day")?;
        }
        for (name, size) in [
            ("send_queue", self.send_queue),
            ("relay_rate", self.relay_rate),
            ("stream_window", self.stream_window as usize),
            ("socket_buffer", self.socket_buffer),
        ] {
            check((16 << 10..=1 << 30).contains(&size), name, "from 16 KiB to 1 GiB")?;
        }
        for (name, count) in [
            ("unhealthy_after", self.unhealthy_after as usize),
            ("disconnect_after", self.disconnect_after as usize),
            ("max_dials", self.max_dials),
            ("max_handshakes", self.max_handshakes),
        ] {
            check((1..=10_000).contains(&count), name, "from 1 to 10,000")?;
        }
        let size = (MIN_MESSAGE_SIZE..=64 << 20).contains(&self.max_message_size);
        check(size, "max_message_size", "from 4 KiB to 64 MiB")?;
        let control = (256 << 10..=1 << 30).contains(&self.control_queue);
        check(control, "control_queue", "from 256 KiB to 1 GiB")?;
        let packet = (1200..=MAX_PACKET_SIZE).contains(&self.max_packet_size);
        check(packet, "max_packet_size", "from 1,200 to 6,500")?;
        check((2..=10_000).contains(&self.max_streams), "max_streams", "from 2 to 10,000")?;
        check(self.hop_limit > 0, "hop_limit", "from 1 to 255")?;
        check(self.backoff_max >= self.backoff_min, "backoff_max", "at least backoff_min")?;
        let ordered = self.disconnect_after > self.unhealthy_after;
        check(ordered, "disconnect_after", "more than unhealthy_after")
    }

    /// A short random wait before the first dial, so that nodes which learn of each other at the
    /// same moment do not all dial at once.
    pub(crate) fn first_wait(&self) -> Duration {
        self.backoff_min.mul_f64(rand::random_range(0.0..0.25))
    }

    pub(crate) fn backoff(&self) -> DialBackoff {
        DialBackoff(Backoff::new(self.backoff_min, self.backoff_max))
    }
}

/// The growing, jittered waits between dials to one address.
pub(crate) struct DialBackoff(Backoff);

impl DialBackoff {
    pub(crate) fn next_delay(&mut self) -> Duration {
        self.0.next_jittered(rand::random())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_the_cap_and_differ_between_nodes() {
        let config = Config::default();
        let waits = || {
            let mut backoff = config.backoff();
            (0..12).map(|_| backoff.next_delay()).collect::<Vec<_>>()
        };
        for (attempt, wait) in waits().into_iter().enumerate() {
            let top = (config.backoff_min * (1 << attempt)).min(config.backoff_max);
            assert!((top.mul_f32(0.49)..top.mul_f32(1.01)).contains(&wait), "{attempt}: {wait:?}");
        }
        assert_ne!(waits(), waits());
        let first = [(); 12].map(|()| config.first_wait());
        assert!(first.iter().all(|wait| *wait <= config.backoff_min / 4));
        assert!(first.iter().any(|wait| *wait != first[0]));
    }

    #[test]
    fn a_message_limit_over_64_mib_is_refused_by_name() {
        let mut config = Config { max_message_size: 64 << 20, ..Config::default() };
        assert_eq!(config.validate(), Ok(()));
        config.max_message_size += 1;
        let error = config.validate().unwrap_err().to_string();
        assert_eq!(error, "the link setting max_message_size must be from 4 KiB to 64 MiB");
    }
}
