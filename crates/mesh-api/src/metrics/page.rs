//! Gathers samples into families, for the `prometheus` crate to write.

use std::collections::BTreeMap;

use mesh_telemetry::Timings;
use prometheus::TextEncoder;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType, Summary,
};

use crate::problem::Problem;

#[derive(Default)]
pub(super) struct Page(BTreeMap<&'static str, MetricFamily>);

impl Page {
    /// Returns a writer of samples that all have `labels`.
    pub(super) fn with(&mut self, labels: &[(&str, &str)]) -> Samples<'_> {
        let pair = |(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name((*name).into());
            pair.set_value((*value).into());
            pair
        };
        Samples { page: self, labels: labels.iter().map(pair).collect() }
    }

    pub(super) fn text(self) -> Result<String, Problem> {
        let families: Vec<_> = self.0.into_values().collect();
        let text = TextEncoder::new().encode_to_string(&families);
        text.map_err(|error| Problem::new("unavailable", error.to_string()))
    }
}

/// A number or a flag that can be a sample's value.
pub(super) trait Value {
    fn value(self) -> f64;
}

macro_rules! values {
    ($($kind:ty: $convert:expr;)*) => {
        $(impl Value for $kind {
            fn value(self) -> f64 {
                $convert(self)
            }
        })*
    };
}

values! {
    u64: |count| count as f64;
    usize: |count| count as f64;
    bool: f64::from;
    f64: std::convert::identity;
}

/// Adds samples with the same labels to a page. It prefixes each metric's name with `mesh_`.
pub(super) struct Samples<'a> {
    page: &'a mut Page,
    labels: Vec<LabelPair>,
}

impl Samples<'_> {
    fn add(&mut self, name: &'static str, help: &str, kind: MetricType) -> &mut Metric {
        let family = self.page.0.entry(name).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(format!("mesh_{name}"));
            family.set_help(help.into());
            family.set_field_type(kind);
            family
        });
        family.mut_metric().push_mut(Metric::from_label(self.labels.clone()))
    }

    pub(super) fn counter(&mut self, name: &'static str, help: &str, value: u64) {
        let mut counter = Counter::default();
        counter.set_value(value.value());
        self.add(name, help, MetricType::COUNTER).set_counter(counter);
    }

    pub(super) fn gauge(&mut self, name: &'static str, help: &str, value: impl Value) {
        let mut gauge = Gauge::default();
        gauge.set_value(value.value());
        self.add(name, help, MetricType::GAUGE).set_gauge(gauge);
    }

    pub(super) fn histogram(&mut self, name: &'static str, help: &str, timings: &Timings) {
        let bucket = |(limit, count): (std::time::Duration, u64)| {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(limit.as_secs_f64());
            bucket.set_cumulative_count(count);
            bucket
        };
        let mut histogram = Histogram::default();
        histogram.set_sample_count(timings.count());
        histogram.set_sample_sum(timings.total().as_secs_f64());
        histogram.set_bucket(timings.at_most().map(bucket).collect());
        self.add(name, help, MetricType::HISTOGRAM).set_histogram(histogram);
    }

    /// Adds only the count and the sum of `timings`, for metrics whose buckets would make too many
    /// series.
    pub(super) fn summary(&mut self, name: &'static str, help: &str, timings: &Timings) {
        let mut summary = Summary::default();
        summary.set_sample_count(timings.count());
        summary.set_sample_sum(timings.total().as_secs_f64());
        self.add(name, help, MetricType::SUMMARY).set_summary(summary);
    }
}
