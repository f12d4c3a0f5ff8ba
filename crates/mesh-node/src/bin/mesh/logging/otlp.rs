//! Exports the node's spans over OTLP, each as a child of the span that its `traceparent` names.

use std::fmt;

use anyhow::{Context as _, Result, ensure};
use mesh_telemetry::{SPANS, TraceParent};
use opentelemetry::trace::{
    Span as _, SpanContext, TraceContextExt, TraceFlags, TraceState, Tracer, TracerProvider,
};
use opentelemetry::{Context, KeyValue};
use opentelemetry_otlp::SpanExporter;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider, Span};
use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id};
use tracing::{Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::{Layer, layer};

pub(super) struct Exporter(SdkTracerProvider);

impl Exporter {
    /// Starts exporting to the collector whose URL is in the environment variable `variable`.
    pub(super) fn start(variable: &str) -> Result<Self> {
        ensure!(
            std::env::var(variable).is_ok_and(|url| url.starts_with("http://")),
            "{variable} must start with http://, as in http://127.0.0.1:4318; for TLS, run a collector beside the node"
        );
        let exporter = SpanExporter::builder().with_http().build();
        let exporter = exporter.with_context(|| format!("cannot export spans to {variable}"))?;
        let resource = match std::env::var_os("OTEL_SERVICE_NAME") {
            Some(_) => Resource::builder(),
            None => Resource::builder().with_service_name("mesh"),
        };
        let provider = SdkTracerProvider::builder().with_batch_exporter(exporter);
        Ok(Self(provider.with_resource(resource.build()).build()))
    }

    pub(super) fn layer<S: Subscriber + for<'a> LookupSpan<'a>>(&self) -> impl Layer<S> + use<S> {
        Spans(self.0.tracer("mesh")).with_filter(Targets::new().with_target(SPANS, Level::DEBUG))
    }
}

impl Drop for Exporter {
    fn drop(&mut self) {
        if let Err(error) = self.0.shutdown() {
            tracing::warn!("the last spans were not exported: {error}");
        }
    }
}

struct Spans(SdkTracer);

#[derive(Default)]
struct Fields {
    parent: Option<TraceParent>,
    others: Vec<KeyValue>,
}

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            TraceParent::HEADER => self.parent = TraceParent::parse(value),
            name => self.others.push(KeyValue::new(format!("mesh.{name}"), value.to_owned())),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Spans {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, all: layer::Context<'_, S>) {
        let mut fields = Fields::default();
        attributes.record(&mut fields);
        let Some((parent, own)) = fields.parent.zip(all.span(id)) else { return };
        let (trace, span) = (parent.trace_id().into(), parent.span_id().into());
        let parent = SpanContext::new(trace, span, TraceFlags::SAMPLED, true, TraceState::NONE);
        let parent = Context::new().with_remote_span_context(parent);
        let mut span = self.0.start_with_context(own.name(), &parent);
        span.set_attributes(fields.others);
        own.extensions_mut().insert(span);
    }

    fn on_close(&self, id: Id, all: layer::Context<'_, S>) {
        if let Some(mut span) = all.span(&id).and_then(|own| own.extensions_mut().remove::<Span>())
        {
            span.end();
        }
    }
}
