//! The command line.

use std::{net::SocketAddr, path::PathBuf};

use clap::Parser;
use datacache_crds::{Period, query_variables};

use crate::s3;

/// Read-only SQL on a DataCache's tables, with a cache of each file's partial aggregates.
#[derive(Parser)]
#[command(name = "datacache-query", version)]
pub struct Options {
    /// The agent's own file: one DataCache and the Secrets that it names. It is read again when it
    /// changes.
    #[arg(long, value_name = "FILE")]
    pub config: PathBuf,
    /// The agent's S3 endpoint, such as http://127.0.0.1:9000.
    #[arg(long, value_name = "URL", value_parser = s3::parse_endpoint)]
    pub agent: String,
    /// The address to serve at.
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9002")]
    pub listen: SocketAddr,
    /// The address to serve the PostgreSQL protocol at. Without it, only HTTP is served.
    #[arg(long, value_name = "ADDRESS", env = query_variables::POSTGRES_LISTEN)]
    pub postgres_listen: Option<SocketAddr>,
    /// Large sorts, joins and aggregates spill to "datacache-spill" in this directory, which is
    /// emptied at the start. Without it, nothing spills.
    #[arg(long, value_name = "DIRECTORY", env = query_variables::SPILL_DIR)]
    pub spill_dir: Option<PathBuf>,
    /// The longest that a query may take, with its wait for a turn and the sending of its result.
    #[arg(long, value_name = "DURATION", default_value = "5m")]
    pub time_limit: Period,
    /// In a pod: also watch this Secret of the pod's namespace, where a change shows sooner than in
    /// a mounted file.
    #[arg(long, value_name = "NAME")]
    pub watch_secret: Option<String>,
    /// How long to go on accepting connections after SIGTERM, while load balancers catch up.
    #[arg(long, value_name = "DURATION", default_value = "0s")]
    pub stop_delay: Period,
    /// Serve in a child process, which is killed before it has this much memory, and is started
    /// again when it dies.
    #[arg(long, value_name = "BYTES", env = query_variables::SUPERVISE)]
    pub supervise: Option<u64>,
}
