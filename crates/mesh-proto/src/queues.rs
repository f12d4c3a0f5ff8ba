//! Conversions for the messages of the `Queues` service.

use std::time::Duration;

use mesh_event::QueueOptions;

use crate::convert::millis;
use crate::v1;

impl From<QueueOptions> for v1::QueueOptions {
    fn from(options: QueueOptions) -> Self {
        let QueueOptions {
            visibility_timeout,
            max_deliveries,
            max_messages,
            max_bytes,
            advertise,
            ..
        } = options;
        Self {
            visibility_timeout_ms: visibility_timeout.map(millis),
            max_deliveries,
            max_messages,
            max_bytes,
            advertise,
        }
    }
}

impl From<v1::QueueOptions> for QueueOptions {
    fn from(given: v1::QueueOptions) -> Self {
        let mut options = Self::new();
        options.visibility_timeout = given.visibility_timeout_ms.map(Duration::from_millis);
        (options.max_deliveries, options.advertise) = (given.max_deliveries, given.advertise);
        (options.max_messages, options.max_bytes) = (given.max_messages, given.max_bytes);
        options
    }
}
