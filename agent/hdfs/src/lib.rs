//! A client of HDFS that knows files by their ids.
//!
//! `hdfs-native` moves the blocks. It shows neither a file's id, which a version needs, nor a way
//! to resume a listing, so this crate makes the calls about names itself.

mod blocks;
mod close;
mod config;
mod connection;
mod error;
mod frames;
mod gss;
mod kerberos;
mod messages;
mod name_nodes;
mod namespace;
mod sasl;
mod threads;
pub mod walk;

use std::sync::Arc;

pub use blocks::{Blocks, OpenFile};
pub use config::Config;
pub use error::Error;
pub use kerberos::{Kerberos, reserve_kerberos_config};
use name_nodes::NameNodes;
pub use namespace::{Batch, Namespace, Status, Version};
use threads::Threads;

/// Where a cluster is, and who this client is to it.
/// The two halves of a client. Neither connects before it is used.
pub struct Hdfs {
    pub namespace: Namespace,
    pub blocks: Blocks,
}

impl Hdfs {
    pub fn new(config: Config) -> Result<Self, Error> {
        let umask = config.umask()?;
        let config = Arc::new(config);
        let threads = Arc::new(Threads::start()?);
        let name_nodes = Arc::new(NameNodes::new(config.clone(), threads.clone()));
        let namespace = Namespace::new(name_nodes, 0o777 & !umask);
        let blocks = Blocks::new(config, namespace.clone(), threads, 0o666 & !umask);
        Ok(Self { namespace, blocks })
    }
}
