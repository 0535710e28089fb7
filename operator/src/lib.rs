//! The operator: turns each DataCache into agents, a Service and Secrets, reports on them, and runs WarmUpJobs.
//!
//! This library exists for the binary and its benchmark. It is not a stable API.

pub mod admin;
pub mod collector;
pub mod controller;
pub mod disks;
mod events;
mod jobs;
mod members;
mod observe;
mod plan;
pub mod status;
mod usage;
mod workload;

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
    /// The port that serves /healthz.
    #[arg(long, value_name = "PORT", default_value_t = 8080)]
    pub health_port: u16,
}
