//! How every program logs, and the format of its metrics page.

use std::io::{self, IsTerminal};

use tracing::Level;
use tracing_subscriber::{EnvFilter, filter::filter_fn, fmt, prelude::*};

/// The content type of a `/metrics` page.
pub const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Logs to standard error at the level in RUST_LOG: as JSON, or on a terminal as text.
pub fn start_logging() {
    let levels = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("info"));
    // Below warnings, libraries log headers, signatures, tokens and Secrets.
    let without_secrets =
        filter_fn(|event| event.target().starts_with("datacache") || *event.level() <= Level::WARN);
    let lines = fmt::layer().with_writer(io::stderr);
    let lines = if io::stderr().is_terminal() {
        lines.boxed()
    } else {
        lines.json().flatten_event(true).boxed()
    };
    tracing_subscriber::registry()
        .with(lines)
        .with(levels)
        .with(without_secrets)
        .init();
}
