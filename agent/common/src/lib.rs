//! What the agent, the operator and the query service all need, so that there is one of each.
//!
//! This crate knows nothing of the others. A module that needs a large library is behind a feature.

#[cfg(feature = "audit")]
pub mod audit;
pub mod backoff;
#[cfg(feature = "follow")]
pub mod follow;
#[cfg(feature = "listen")]
pub mod listen;
#[cfg(feature = "pinned-tls")]
pub mod pinned_tls;
#[cfg(feature = "signing")]
pub mod signing;
#[cfg(feature = "telemetry")]
pub mod telemetry;
#[cfg(feature = "xml")]
pub mod xml;
