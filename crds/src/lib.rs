//! The datacache API: the custom resources, their defaults and validation, the manifest file that an agent reads, and
//! the messages of the agent's admin API.
//!
//! Everything here is a public contract. Add fields; never rename or remove one.

pub mod admin;
mod location;
mod manifest;
mod period;
mod report;
mod size;
mod spec;
mod status;
mod validate;
pub mod yaml;

pub use location::Location;
pub use manifest::{
    ACCESS_KEY_ID, Keys, Manifest, ManifestError, OVERRIDES_ANNOTATION, REVISION_ANNOTATION, SECRET_ACCESS_KEY,
};
pub use manifest::{Pem, SecretData, SecretError};
pub use period::Period;
pub use report::{DiskReport, Report, percent};
pub use size::Size;
pub use spec::*;
pub use status::{AgentCounts, CapacityChange, DataCacheStatus, NodeStatus, QueueUsage, Usage};
pub use validate::{Invalid, Problem};

/// The port of the S3 endpoint, in pods and on the Service.
pub const S3_PORT: u16 = 9000;
/// The port of an agent's admin API, in pods.
pub const ADMIN_PORT: u16 = 9001;
/// The key under which the operator's rendered Secret holds the agents' manifest.
pub const MANIFEST_KEY: &str = "datacache.yaml";
