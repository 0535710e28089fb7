//! Gives a keytab and a `krb5.conf` to the Kerberos library, which reads them only from files.
//!
//! Invariant: a keytab is never written to a disk. The files are in this process's memory.

use std::{
    collections::BTreeMap,
    env,
    fs::File,
    io,
    os::{fd::AsRawFd, unix::fs::FileExt},
    sync::OnceLock,
};

use bytes::Buf;
use parking_lot::Mutex;

use crate::{Error, gss::Session};

static CONFIG: OnceLock<Mutex<SharedConfig>> = OnceLock::new();

/// A process has one `krb5.conf`, so this joins those of all its logins. Their sections add up.
struct SharedConfig {
    file: File,
    parts: BTreeMap<u64, String>,
}

impl SharedConfig {
    fn write(&self) -> io::Result<()> {
        let text: String = self
            .parts
            .values()
            .map(|part| format!("{part}\n"))
            .collect();
        self.file.write_all_at(text.as_bytes(), 0)?;
        self.file.set_len(text.len() as u64)
    }
}

/// Returns the value that the variable `KRB5_CONFIG` must have for a login's own `krb5.conf` to
/// count. The caller sets it before it starts any thread.
pub fn reserve_kerberos_config() -> io::Result<String> {
    let file = file_in_memory()?;
    let parts = BTreeMap::new();
    let shared = CONFIG.get_or_init(|| SharedConfig { file, parts }.into());
    let others = env::var("KRB5_CONFIG").unwrap_or_else(|_| "/etc/krb5.conf".into());
    Ok(format!("{}:{others}", path_of(&shared.lock().file)))
}

#[cfg(target_os = "linux")]
fn file_in_memory() -> io::Result<File> {
    use rustix::fs::{MemfdFlags, memfd_create};
    Ok(memfd_create("kerberos", MemfdFlags::CLOEXEC)?.into())
}

#[cfg(not(target_os = "linux"))]
fn file_in_memory() -> io::Result<File> {
    Err(io::Error::other("Kerberos needs Linux"))
}

fn path_of(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

/// A principal, and what it logs in with.
pub struct Kerberos {
    id: u64,
    pub(crate) principal: String,
    keytab: File,
}

impl Kerberos {
    /// Without `principal`, it is the first in the keytab.
    pub fn new(
        keytab: &[u8],
        principal: Option<&str>,
        config: Option<&str>,
    ) -> Result<Self, Error> {
        let Some(principal) = principal
            .map(Into::into)
            .or_else(|| first_principal(keytab))
        else {
            return Err(Error::Misconfigured("the keytab holds no key".into()));
        };
        let file = file_in_memory()?;
        file.write_all_at(keytab, 0)?;
        let kerberos = Self {
            id: fastrand::u64(..),
            principal,
            keytab: file,
        };
        if let Some(config) = config {
            let Some(shared) = CONFIG.get() else {
                let cause = "this process can take a krb5.conf only from KRB5_CONFIG";
                return Err(Error::Misconfigured(cause.into()));
            };
            let mut shared = shared.lock();
            shared.parts.insert(kerberos.id, config.into());
            shared.write()?;
        }
        Ok(kerberos)
    }

    pub(crate) fn short_name(&self) -> &str {
        self.principal.split(['/', '@']).next().unwrap_or_default()
    }

    pub(crate) fn keytab_name(&self) -> String {
        format!("FILE:{}", path_of(&self.keytab))
    }

    /// The library keeps its tickets here, and gets new ones from the keytab in time.
    pub(crate) fn cache_name(&self) -> String {
        format!("MEMORY:datacache-{:x}", self.id)
    }

    pub(crate) fn begin_session(&self, service: &str) -> Result<Session, Error> {
        Session::new(
            &self.principal,
            &self.keytab_name(),
            &self.cache_name(),
            service,
        )
    }
}

impl Drop for Kerberos {
    fn drop(&mut self) {
        if let Some(shared) = CONFIG.get() {
            let mut shared = shared.lock();
            if shared.parts.remove(&self.id).is_some() {
                // At worst a realm that is no longer used stays known.
                let _ = shared.write();
            }
        }
    }
}

/// Reads the name in the first entry of a keytab of version 2.
fn first_principal(keytab: &[u8]) -> Option<String> {
    fn text<'a>(rest: &mut &'a [u8]) -> Option<&'a str> {
        let length = rest.try_get_u16().ok()?;
        str::from_utf8(rest.split_off(..usize::from(length))?).ok()
    }
    let mut rest = keytab.strip_prefix(&[5, 2])?;
    // An entry that was deleted has a negative length.
    while let hole @ ..=0 = rest.try_get_i32().ok()? {
        rest = rest.get(hole.unsigned_abs() as usize..)?;
    }
    let count = rest.try_get_u16().ok()?;
    let realm = text(&mut rest)?;
    let names: Option<Vec<_>> = (0..count).map(|_| text(&mut rest)).collect();
    Some(format!("{}@{realm}", names?.join("/")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_living_entry_names_the_principal_and_a_cut_keytab_names_none() {
        let keytab = b"\x05\x02\xff\xff\xff\xfe\0\0\0\0\0\x40\0\x02\0\x03R.X\0\x04hive\0\x01h";
        assert_eq!(first_principal(keytab).as_deref(), Some("hive/h@R.X"));
        for end in 0..keytab.len() {
            assert_eq!(first_principal(&keytab[..end]), None);
        }
    }
}
