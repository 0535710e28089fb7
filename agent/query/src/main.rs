//! `datacache-query`: read-only SQL on a DataCache's tables. It reads through an agent, with each
//! caller's own keys.
//!
//! A query comes in through `http` or `postgres`, `job` holds it to its limits, and `run` plans it.
//! `cache` replaces the aggregations that it can, `scan` reads the rows, and `table` says which
//! files there are. Those three know the query only as a `context`.

mod answers;
mod audit;
mod batches;
mod bounds;
mod cache;
mod calendar;
mod context;
mod digest;
mod engine;
mod failure;
mod http;
mod job;
mod json;
mod lru;
mod metrics;
mod nested;
mod open;
mod options;
mod page_cache;
mod pg_functions;
mod pg_types;
mod pool;
mod postgres;
mod results;
mod run;
mod s3;
mod scan;
mod server;
mod service;
mod settings;
mod sql;
mod supervisor;
mod system;
mod table;
mod types;

use std::{env, panic, process::ExitCode, thread, time::Duration};

use anyhow::Context;
use clap::Parser;
use datacache_common::follow;
use datacache_crds::{MANIFEST_KEY, Manifest};
use options::Options;
use service::Service;
use tokio::runtime;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Plans are walked by recursion, so stacks are large. Only the part that is touched takes memory.
const STACK_BYTES: usize = 256 << 20;
const WORKER_SHUTDOWN_TIMEOUT: Duration = Duration::from_millis(100);

fn main() -> ExitCode {
    datacache_common::telemetry::start_logging();
    let options = Options::parse();
    let is_supervised = env::var_os(supervisor::SUPERVISED).is_some();
    let outcome = match options.supervise.filter(|_| !is_supervised) {
        Some(limit_bytes) => supervise(limit_bytes),
        None => serve_with_large_stack(options).map(|()| ExitCode::SUCCESS),
    };
    match outcome {
        Ok(code) => code,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

#[tokio::main(flavor = "current_thread")]
async fn supervise(limit_bytes: u64) -> anyhow::Result<ExitCode> {
    supervisor::run(limit_bytes).await
}

/// PostgreSQL's statements are parsed on the thread that serves the connections.
fn serve_with_large_stack(options: Options) -> anyhow::Result<()> {
    let builder = thread::Builder::new().stack_size(STACK_BYTES);
    let outcome = builder.spawn(|| serve(options))?.join();
    outcome.unwrap_or_else(|panic| panic::resume_unwind(panic))
}

fn serve(options: Options) -> anyhow::Result<()> {
    // Queries have threads of their own, so that probes are answered and hang-ups noticed however
    // busy those are.
    let workers = runtime::Builder::new_multi_thread()
        .enable_all()
        .thread_stack_size(STACK_BYTES)
        .build()?;
    let front = runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let (file, manifest) = follow::load(&options.config, Manifest::parse)?;
    let service = Service::new(&manifest, &options, workers.handle().clone())
        .with_context(|| options.config.display().to_string())?;
    let outcome = front.block_on(async {
        let follow_secret = follow::secret(options.watch_secret.as_deref(), |data| {
            if let Some(file) = data.get(MANIFEST_KEY) {
                service.reload(Ok(&file.0));
            }
        });
        let listen = server::serve(&service, &options);
        let follow_file = follow::file((options.config.clone(), file), |file| service.reload(file));
        tokio::select! {
            outcome = listen => outcome,
            error = follow_file => Err(error),
            never = follow_secret => match never {},
            never = service.watch_memory() => match never {},
        }
    });
    workers.shutdown_timeout(WORKER_SHUTDOWN_TIMEOUT);
    outcome
}
