//! One entry of a policy's `aggregations`.

use std::time::Duration;

use super::rule::Mapping;
use crate::settings::AggregationSettings;

/// What identifies the contributor of a reading. A minimum group size counts distinct contributors.
#[derive(Debug)]
pub(crate) enum Contributor {
    Topic,
    Segment(usize),
    Field(String),
}

#[derive(Debug)]
pub(crate) struct Aggregation {
    pub(crate) mapping: Mapping,
    pub(crate) settings: AggregationSettings,
    pub(crate) contributor: Contributor,
    /// A hash of the settings, and of which parts of the results are pseudonyms.
    pub(super) id: u64,
    /// Whether open windows depend on the pseudonym key.
    pub(super) keyed: bool,
}

impl Aggregation {
    /// The id under which the aggregation's windows are stored. `key_id` is the fingerprint of the
    /// pseudonym key.
    pub(crate) fn id(&self, key_id: u64) -> u64 {
        if self.keyed { self.id ^ key_id } else { self.id }
    }

    /// The length of a window, in microseconds.
    pub(crate) fn window(&self) -> u64 {
        self.settings.window.0.as_micros() as u64
    }

    /// How long a window stays open after its end, in microseconds.
    pub(crate) fn lateness(&self) -> u64 {
        self.settings.lateness.map_or(Duration::from_secs(2), |span| span.0).as_micros() as u64
    }

    pub(crate) fn min_group_size(&self) -> usize {
        self.settings.min_group_size.map_or(1, |size| size.0 as usize)
    }
}
