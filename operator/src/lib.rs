//! The operator: turns each DataCache into agents, a Service and Secrets, reports on them, and runs WarmUpJobs.
//!
//! This library exists for the operator, the kubectl plugin and a benchmark. It is not a stable API.

pub mod admin;
mod backoff;
pub mod collector;
mod controller;
pub mod disks;
mod events;
mod jobs;
pub mod leader;
mod members;
mod metrics;
pub mod observe;
mod plan;
pub mod process;
mod scope;
pub mod self_test;
pub mod status;
mod sweep;
pub mod usage;
pub mod workload;

use std::path::PathBuf;

use clap::Args;

#[derive(Args, Clone, Default)]
pub struct Options {
    /// The image that holds the agent and this program.
    #[arg(long)]
    image: String,
    #[arg(long, value_name = "POLICY", default_value = "IfNotPresent")]
    image_pull_policy: String,
    /// A Secret that the agent pods pull the image with. It must exist in each DataCache's namespace.
    #[arg(long = "image-pull-secret", value_name = "NAME")]
    image_pull_secrets: Vec<String>,
    /// A directory on the nodes that DataCaches may put their disks in or under.
    #[arg(long = "allowed-host-path", value_name = "PATH")]
    allowed_host_paths: Vec<PathBuf>,
    /// The port that serves /healthz and /metrics.
    #[arg(long, value_name = "PORT", default_value_t = 8080)]
    health_port: u16,
    #[command(flatten)]
    watch: Watch,
}

#[derive(Args, Clone, Default)]
pub struct Watch {
    /// Look only after this namespace, and any others that are named so. Without it, after all.
    #[arg(long = "watch-namespace", value_name = "NAME")]
    namespaces: Vec<String>,
    /// The Lease, in the operator's own namespace, by which its replicas elect a leader.
    #[arg(long, value_name = "NAME", default_value = "datacache-operator")]
    lease: String,
}
