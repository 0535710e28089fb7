use std::{fs, io, net::Ipv6Addr, path::PathBuf, process::ExitCode};

use anyhow::Context;
use axum::{Router, routing::get};
use clap::Parser;
use datacache_operator::{Options, controller, disks};
use tokio::net::TcpListener;
use tracing::Level;
use tracing_subscriber::{EnvFilter, filter::filter_fn, fmt, prelude::*};

/// The Kubernetes operator for DataCache resources.
#[derive(Parser)]
#[command(name = "datacache-operator", version)]
enum Command {
    /// Reconcile the DataCaches and WarmUpJobs of every namespace.
    Run(Options),
    /// Make an agent's directories on a node. The agent pods' init container runs this.
    PrepareDisks {
        /// Pairs of a mounted root and the directory to make below it.
        #[arg(value_names = ["ROOT", "DIRECTORY"], num_args = 2..)]
        pairs: Vec<PathBuf>,
    },
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Run(options) => run(options),
        Command::PrepareDisks { pairs } => {
            let outcome =
                pairs.as_chunks().0.iter().try_for_each(|[root, below]| disks::prepare(root, below, disks::AGENT_UID));
            // The kubelet puts this file in the pod's status, where the operator finds it.
            outcome.inspect_err(|error| _ = fs::write("/dev/termination-log", format!("{error:#}")))
        }
    };
    outcome.map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

#[tokio::main(flavor = "current_thread")]
async fn run(options: Options) -> anyhow::Result<()> {
    // Below warnings, libraries log requests, and some of those are Secrets.
    let ours = filter_fn(|event| event.target().starts_with("datacache") || *event.level() <= Level::WARN);
    tracing_subscriber::registry()
        .with(fmt::layer().json().flatten_event(true).with_writer(io::stderr))
        .with(EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("info")))
        .with(ours)
        .init();
    let client = kube::Client::try_default().await.context("cannot reach the cluster")?;
    let every_address = [(Ipv6Addr::UNSPECIFIED, options.health_port).into(), ([0; 4], options.health_port).into()];
    let listener = TcpListener::bind(&every_address[..]).await.context("cannot listen for health checks")?;
    tokio::select! {
        outcome = axum::serve(listener, Router::new().route("/healthz", get(async || "ok\n"))) => Ok(outcome?),
        () = controller::run(client, options) => Ok(()),
    }
}
