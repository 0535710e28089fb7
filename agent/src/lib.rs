//! The agent: an S3 endpoint that caches objects in memory and on local disks.
//!
//! The modules below are in layers, from the top down. A module uses only those of lower layers,
//! and `docs/architecture.md` says what each is for.
//!
//! This library exists for the binary, its tests and the fuzzers. It is not a stable API.

#[doc(hidden)]
pub mod fuzzing;

pub mod server;

mod admin;

mod agent;

mod gateway;
mod peer_api;

mod warm_up;
mod write_through;

mod hotspots;
mod prefetch;
mod transfer;

mod coherence;
mod read;

mod admission;
mod cache;

mod settings;

mod auth;
mod origin;
mod peers;

mod s3;

mod body;
mod catalog;
mod causes;
mod clock;
mod headers;
mod layout;
mod metrics;

pub use agent::{Agent, config, memory};
