//! Which HDFS to use, and as whom.

use std::collections::BTreeMap;

use crate::{Error, Kerberos};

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
    pub(crate) fn effective_user(&self) -> Option<&str> {
        let user = self.user.as_deref();
        match &self.kerberos {
            Some(kerberos) => user.filter(|&user| user != kerberos.short_name()),
            None => user.or(Some("datacache")),
        }
    }

    pub(crate) fn umask(&self) -> Result<u32, Error> {
        const NAME: &str = "fs.permissions.umask-mode";
        let given = self.settings.get(NAME).map_or("022", String::as_str);
        u32::from_str_radix(given, 8)
            .map_err(|_| Error::Misconfigured(format!("{NAME} must be octal, such as 022")))
    }
}
