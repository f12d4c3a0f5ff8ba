//! Where logs and spans go.

#[cfg(feature = "otlp")]
mod otlp;

use std::io::IsTerminal;

use anyhow::Result;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer, fmt};

/// The variables that name a collector.
const ENDPOINTS: [&str; 2] = ["OTEL_EXPORTER_OTLP_ENDPOINT", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"];

#[derive(Debug, Clone, Copy, Default, clap::ValueEnum)]
pub(crate) enum Format {
    /// Lines for people
    #[default]
    Text,
    /// One JSON object a line
    Json,
}

/// Keeps the span exporter running. Dropping it sends the spans that are still queued.
pub(crate) struct Logging {
    #[cfg(feature = "otlp")]
    _exporter: Option<otlp::Exporter>,
}

/// Logs to standard error at `level`, unless `RUST_LOG` says otherwise. With `export`, spans go to the
/// collector that the environment names.
pub(crate) fn start(level: &str, format: Format, export: bool) -> Result<Logging> {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(level));
    let lines = fmt::layer().with_writer(std::io::stderr);
    let lines = match format {
        Format::Text => lines.with_ansi(std::io::stderr().is_terminal()).with_target(false).boxed(),
        Format::Json => lines.json().flatten_event(true).with_span_list(false).boxed(),
    };
    let all = tracing_subscriber::registry().with(lines.with_filter(filter));
    let is_set = |name: &&str| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    let collector = ENDPOINTS.into_iter().rfind(is_set).filter(|_| export);

    #[cfg(feature = "otlp")]
    {
        let exporter = collector.map(otlp::Exporter::start).transpose()?;
        all.with(exporter.as_ref().map(otlp::Exporter::layer)).init();
        Ok(Logging { _exporter: exporter })
    }
    #[cfg(not(feature = "otlp"))]
    {
        all.init();
        if let Some(name) = collector {
            tracing::warn!("{name} is set, and this binary was built without `--features otlp`");
        }
        Ok(Logging {})
    }
}
