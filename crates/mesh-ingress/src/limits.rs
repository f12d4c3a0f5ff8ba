//! The limits on each client, and the count of its open streams.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::error::RequestError;

/// The limits that an [`Ingress`](crate::Ingress) puts on each client, whatever its protocol.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Limits {
    /// The largest request, in bytes. See [`Caller::max_request_size`](crate::Caller::max_request_size).
    /// Default 8 MiB.
    pub max_request_size: usize,
    /// The most events in one request. Default 10,000.
    pub max_batch: usize,
    /// How long a request may take to arrive, or may wait for its turn. Default 30 s.
    pub request_timeout: Duration,
    /// The most streams that one client may have open, and the most tickets that it may hold.
    /// Default 1,000.
    pub max_client_streams: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_request_size: 8 << 20,
            max_batch: 10_000,
            request_timeout: Duration::from_secs(30),
            max_client_streams: 1000,
        }
    }
}

/// How many streams each client has open. A client with none has no entry.
#[derive(Clone, Default)]
pub(crate) struct StreamCounts(Arc<Mutex<HashMap<String, usize>>>);

impl StreamCounts {
    /// Counts one more stream of `client`, unless it already has `limit`.
    pub(crate) fn acquire(
        &self,
        client: String,
        limit: usize,
    ) -> Result<StreamPermit, RequestError> {
        let mut counts = self.0.lock();
        let count = counts.entry(client.clone()).or_default();
        if *count >= limit {
            return Err(RequestError::limit_reached(limit, "open streams of one client"));
        }
        *count += 1;
        Ok(StreamPermit { counts: self.clone(), client })
    }
}

/// Counts as one open stream of its client until it is dropped.
pub(crate) struct StreamPermit {
    counts: StreamCounts,
    client: String,
}

impl Drop for StreamPermit {
    fn drop(&mut self) {
        let mut counts = self.counts.0.lock();
        match counts.get_mut(&self.client) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(counts.remove(&self.client)),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_stream_opens_exactly_when_its_client_is_under_the_limit(
            limit in 1..4_usize,
            steps in prop::collection::vec((0..3_usize, any::<bool>()), 0..60),
        ) {
            let counts = StreamCounts::default();
            let mut open: [Vec<StreamPermit>; 3] = Default::default();
            for (client, opens) in steps {
                if opens {
                    let permit = counts.acquire(client.to_string(), limit);
                    prop_assert_eq!(permit.is_ok(), open[client].len() < limit);
                    open[client].extend(permit);
                } else {
                    open[client].pop();
                }
            }
            drop(open);
            prop_assert!(counts.0.lock().is_empty());
        }
    }
}
