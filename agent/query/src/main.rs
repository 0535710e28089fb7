//! `datacache-query`: read-only SQL on a DataCache's tables. It reads through an agent, with each caller's own keys.

mod cache;
mod digest;
mod engine;
mod failure;
mod http;
mod lru;
mod metrics;
mod query;
mod s3;
mod scan;
mod service;
mod settings;
mod sql;
mod table;

use std::{net::SocketAddr, path::PathBuf, process::ExitCode, time::Duration};

use anyhow::Context;
use clap::Parser;
use datacache_common::follow;
use datacache_crds::{MANIFEST_KEY, Manifest, Period};
use service::Service;
use tokio::runtime;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Plans are walked by recursion. Only what is touched takes memory.
const STACK_BYTES: usize = 256 << 20;

/// Read-only SQL on a DataCache's tables, with a cache of each file's partial aggregates.
#[derive(Parser)]
#[command(name = "datacache-query", version)]
pub struct Options {
    /// The agent's own file: one DataCache and the Secrets that it names. It is read again when it changes.
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// The agent's S3 endpoint, such as http://127.0.0.1:9000.
    #[arg(long, value_name = "URL", value_parser = s3::endpoint)]
    agent: String,
    /// The address to serve at.
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9002")]
    listen: SocketAddr,
    /// The longest that a query may take, with its wait for a turn and the sending of its result.
    #[arg(long, value_name = "DURATION", default_value = "5m")]
    time_limit: Period,
    /// In a pod: also watch this Secret of the pod's namespace, where a change shows sooner than in a mounted file.
    #[arg(long, value_name = "NAME")]
    watch_secret: Option<String>,
    /// How long to go on accepting connections after SIGTERM, while load balancers catch up.
    #[arg(long, value_name = "DURATION", default_value = "0s")]
    stop_delay: Period,
}

fn main() -> ExitCode {
    datacache_common::telemetry::start_logging();
    run(Options::parse()).map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run(options: Options) -> anyhow::Result<()> {
    // Queries have threads of their own, so that probes are answered and hang-ups noticed however busy those are.
    let workers = runtime::Builder::new_multi_thread()
        .enable_all()
        .thread_stack_size(STACK_BYTES)
        .build()?;
    let front = runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let (file, manifest) = follow::load(&options.config, Manifest::parse)?;
    let service = Service::new(&manifest, &options, workers.handle().clone());
    let service = &service.with_context(|| options.config.display().to_string())?;
    let outcome = front.block_on(async {
        let of_secret = follow::secret(options.watch_secret.as_deref(), |data| {
            data.get(MANIFEST_KEY).inspect(|file| service.reload(Ok(&file.0)));
        });
        tokio::select! {
            outcome = http::serve(service, options.listen, options.stop_delay.duration()) => outcome,
            error = follow::file((options.config, file), |file| service.reload(file)) => Err(error),
            never = of_secret => match never {},
            never = service.watch_memory() => match never {},
        }
    });
    workers.shutdown_timeout(Duration::from_millis(100));
    outcome
}
