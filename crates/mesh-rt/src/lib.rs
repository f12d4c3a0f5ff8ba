//! The small tools that most crates of a mesh node need: waiting, time, files and sockets.
//!
//! | for | use |
//! | --- | --- |
//! | waiting longer after each failure | [`Backoff`] |
//! | limiting a rate | [`TokenBucket`], or the simpler [`Throttle`] |
//! | timestamps | [`now_micros`], [`to_micros`], [`from_micros`] |
//! | expiring things although the system clock jumps | [`SteadyClock`], over a replaceable [`Clock`] |
//! | files that people write | [`read_text`], [`FileWatch`] |
//! | files that hold state | [`fs`], [`replace_file`] |
//! | fast hash maps | [`HashMap`], [`HashSet`] |
//! | blocking work in async code, and TCP | `blocking` and `net`, with the feature `tokio` |
//!
//! [`Backoff`] and the rate limits are plain values. They read no clock and draw no random number,
//! so a state machine can use them and still be simulated. With the feature `unstable-sim`, a simulator
//! can also replace the files that hold state, and the sockets.
//!
//! ```
//! use std::time::Duration;
//!
//! use mesh_rt::Backoff;
//!
//! let mut backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(5));
//! let waits = [(); 5].map(|()| backoff.next_delay().as_secs());
//! assert_eq!(waits, [1, 2, 4, 5, 5]);
//! ```

mod backoff;
#[cfg(feature = "tokio")]
mod blocking;
mod clock;
mod file_access;
pub mod fs;
mod hash;
#[cfg(feature = "tokio")]
pub mod net;
mod rate;
mod replace;
#[cfg(feature = "unstable-sim")]
pub mod sim;
mod text;
mod unix_time;
mod watch;

pub use backoff::Backoff;
#[cfg(feature = "tokio")]
pub use blocking::blocking;
pub use clock::{Clock, SteadyClock};
pub use hash::{HashMap, HashSet, RandomState};
pub use rate::{Rate, Throttle, TokenBucket};
pub use replace::{Durability, replace_file, sync_folder};
pub use text::{MAX_TEXT_FILE, TextError, decode_text, read_text, space_hint};
pub use unix_time::{from_micros, from_seconds, micros, now_micros, to_micros, to_seconds};
pub use watch::FileWatch;

/// The settings of this crate's property tests, which try the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
