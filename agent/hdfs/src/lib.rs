//! A client of HDFS that knows files by their ids.
//!
//! `hdfs-native` moves the blocks. It shows neither a file's id, which a version needs, nor a way
//! to resume a listing, so this crate makes the calls about names itself.

mod blocks;
mod close;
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

use std::{collections::BTreeMap, sync::Arc};

pub use blocks::{Blocks, OpenFile};
pub use error::Error;
pub use kerberos::{Kerberos, reserve_kerberos_config};
use name_nodes::NameNodes;
pub use namespace::{Batch, Namespace, Status, Version};
use threads::Threads;

/// Where a cluster is, and who this client is to it.
pub struct Config {
    /// These are `HOST:PORT`.
    pub name_nodes: Vec<String>,
    pub user: Option<String>,
    pub kerberos: Option<Kerberos>,
    /// These are in the words of `hdfs-site.xml`.
    pub settings: BTreeMap<String, String>,
}

impl Config {
    /// Returns the user to name to the NameNode. A principal that acts as itself names none.
    fn effective_user(&self) -> Option<&str> {
        let user = self.user.as_deref();
        match &self.kerberos {
            Some(kerberos) => user.filter(|&user| user != kerberos.short_name()),
            None => user.or(Some("datacache")),
        }
    }

    fn umask(&self) -> Result<u32, Error> {
        const NAME: &str = "fs.permissions.umask-mode";
        let given = self.settings.get(NAME).map_or("022", String::as_str);
        u32::from_str_radix(given, 8)
            .map_err(|_| Error::Misconfigured(format!("{NAME} must be octal, such as 022")))
    }
}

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
