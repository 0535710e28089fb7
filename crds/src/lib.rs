//! The datacache API: the custom resources, their defaults and validation, the manifest file that
//! an agent reads, and the messages of the agent's admin API.
//!
//! Everything here is a public contract. Add fields; never rename or remove one.

pub mod admin;
mod defaults;
#[cfg(feature = "follow")]
pub mod follow;
pub mod identity;
mod location;
mod manifest;
mod peers;
mod period;
mod pod;
mod report;
mod rules;
mod size;
mod spec;
mod status;
mod validate;
mod warm_up;
pub mod yaml;

#[cfg(feature = "pinned-tls")]
pub use datacache_common::pinned_tls;
#[cfg(feature = "telemetry")]
pub use datacache_common::telemetry;
pub use location::Location;
pub use manifest::{
    ACCESS_KEY_ID, CatalogLogin, CatalogSecrets, Credential, Keys, Login, Manifest, ManifestError,
    OVERRIDES_ANNOTATION, OriginSecrets, Pem, REVISION_ANNOTATION, SECRET_ACCESS_KEY, SecretData,
    SecretError, TOKEN_KEY,
};
pub use peers::{
    Member, Membership, PeersError, parse_members, parse_peers, peer_key, peers_digest,
    render_members, render_peers,
};
pub use period::Period;
pub use pod::{DiskKind, PodDisk, PodSetup};
pub use report::{
    CatalogReport, DiskReport, OriginReport, OriginTime, Reads, Report, Sizing, TableReport,
};
pub use rules::{Invalid, Problem};
pub use size::{Size, percent, readable_bytes};
pub use spec::*;
pub use status::{
    AgentCounts, CapacityChange, CatalogStatus, DataCacheStatus, DayReads, HitEstimate, Hotspot,
    NodeStatus, OriginStatus, PrefetchUsage, QueryCacheUsage, QueueUsage, Usage,
};
pub use validate::is_label;
pub use warm_up::{
    Figures, LastRun, Phase, Placement, WarmUpJob, WarmUpJobSpec, WarmUpJobStatus, WarmUpSource,
};

/// The port of the S3 endpoint, in pods and on the Service.
pub const S3_PORT: u16 = 9000;
/// The port of an agent's admin API, in pods.
pub const ADMIN_PORT: u16 = 9001;
/// The port of `datacache-query`, in pods and on the Service.
pub const QUERY_PORT: u16 = 9002;
/// The query container speaks PostgreSQL's protocol at this port.
pub const POSTGRES_PORT: u16 = 5432;

/// The operator gives these options of the query container as variables. An older image in
/// `spec.agent.image` ignores those, where it would refuse a flag.
pub mod query_variables {
    pub const POSTGRES_LISTEN: &str = "DATACACHE_POSTGRES_LISTEN";
    pub const SPILL_DIR: &str = "DATACACHE_SPILL_DIR";
    pub const SUPERVISE: &str = "DATACACHE_SUPERVISE";
}

/// The key under which the operator's rendered Secret holds the agents' manifest.
pub const MANIFEST_KEY: &str = "datacache.yaml";
/// The key under which the rendered Secret holds the agents' peers file.
pub const PEERS_KEY: &str = "peers";
/// The entry that lists the same members with their zones and states. The first release refuses a
/// peers file that has those.
pub const MEMBERS_KEY: &str = "members";
/// In an agent's pod, this variable names the file of [`MEMBERS_KEY`].
pub const MEMBERS_FILE_VARIABLE: &str = "DATACACHE_MEMBERS_FILE";
