//! The calls about names: what a path is, what a directory holds, and changes to either.

use std::sync::Arc;

use crate::{Error, messages, name_nodes::NameNodes};

const DIRECTORY: i32 = 1;
const FILE: i32 = 2;
const USER_NAMESPACE: i32 = 0;
const CREATE_OR_REPLACE: u32 = 1 | 2;

/// Tells one state of a file's bytes from every other. A rename keeps the time, an append keeps the
/// id, and a file that is being written keeps both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Version {
    pub id: u64,
    pub modified_millis: u64,
    pub length: u64,
}

impl Version {
    /// Returns a path that leads to this file wherever it is moved, and never to another.
    pub fn path(self) -> String {
        format!("/.reserved/.inodes/{}", self.id)
    }
}

/// A file or a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Status {
    /// This is empty outside a listing.
    pub name: String,
    pub is_directory: bool,
    pub version: Version,
}

impl Status {
    /// Returns `None` for a symbolic link, which Hadoop has turned off.
    fn of(status: messages::FileStatus) -> Option<Self> {
        [DIRECTORY, FILE].contains(&status.kind).then(|| Self {
            name: String::from_utf8_lossy(&status.name).into_owned(),
            is_directory: status.kind == DIRECTORY,
            version: Version {
                id: status.id,
                modified_millis: status.modified_millis,
                length: status.length,
            },
        })
    }
}

/// Some entries of a directory, in HDFS's order.
pub struct Batch {
    pub entries: Vec<Status>,
    /// The name after which more entries follow, if any do.
    pub more_after: Option<Vec<u8>>,
}

/// The tree of one name service. Paths are absolute.
#[derive(Clone)]
pub struct Namespace {
    pub(crate) name_nodes: Arc<NameNodes>,
    directory_mode: u32,
}

/// A path that leads through a file is as absent as any other.
fn or_absent<T: Default>(outcome: Result<T, Error>) -> Result<T, Error> {
    match outcome {
        Err(Error::NotFound | Error::NotADirectory) => Ok(T::default()),
        outcome => outcome,
    }
}

impl Namespace {
    pub(crate) fn new(name_nodes: Arc<NameNodes>, directory_mode: u32) -> Self {
        Self {
            name_nodes,
            directory_mode,
        }
    }

    pub async fn status(&self, path: &str) -> Result<Option<Status>, Error> {
        let request = messages::GetFileInfo { path: path.into() };
        let info: messages::FileInfo =
            or_absent(self.name_nodes.call("getFileInfo", request).await)?;
        Ok(info.status.and_then(Status::of))
    }

    pub(crate) async fn is_closed(&self, path: &str) -> Result<bool, Error> {
        let request = messages::GetFileInfo { path: path.into() };
        self.name_nodes.call("isFileClosed", request).await
    }

    /// Returns the entries that follow the name `after`, or `None` if `path` is no directory.
    pub async fn list(&self, path: &str, after: &[u8]) -> Result<Option<Batch>, Error> {
        let request = messages::GetListing {
            path: path.into(),
            after: after.into(),
            with_locations: false,
        };
        let listing: messages::Listing =
            or_absent(self.name_nodes.call("getListing", request).await)?;
        let Some(part) = listing.part else {
            return Ok(None);
        };
        let last_name = part.entries.last().map(|entry| entry.name.clone());
        // A file lists as one entry without a name.
        if last_name.as_ref().is_some_and(Vec::is_empty) {
            return Ok(None);
        }
        Ok(Some(Batch {
            more_after: last_name.filter(|_| part.remaining > 0),
            entries: part.entries.into_iter().filter_map(Status::of).collect(),
        }))
    }

    /// Renames atomically. Unless it `overwrites`, it fails with [`Error::Exists`] if `to` does.
    pub async fn rename(&self, from: &str, to: &str, overwrites: bool) -> Result<(), Error> {
        let request = messages::Rename {
            from: from.into(),
            to: to.into(),
            overwrites,
        };
        self.name_nodes.call("rename2", request).await
    }

    /// Deletes a file or an empty directory, if there is one.
    pub async fn delete(&self, path: &str) -> Result<(), Error> {
        let request = messages::Delete {
            path: path.into(),
            is_recursive: false,
        };
        or_absent(self.name_nodes.call("delete", request).await)
    }

    /// Makes a directory whose parent exists.
    pub async fn make_directory(&self, path: &str) -> Result<(), Error> {
        let request = messages::Mkdirs {
            path: path.into(),
            permission: messages::Permission {
                mode: self.directory_mode,
            },
            with_parents: false,
        };
        self.name_nodes.call("mkdirs", request).await
    }

    /// Returns the extended attribute `user.NAME`.
    pub async fn attribute(&self, path: &str, name: &str) -> Result<Option<Vec<u8>>, Error> {
        let request = messages::GetAttributes { path: path.into() };
        let attributes: messages::Attributes =
            or_absent(self.name_nodes.call("getXAttrs", request).await)?;
        let mut all = attributes.all.into_iter();
        let found = all.find(|found| found.namespace == USER_NAMESPACE && found.name == name);
        Ok(found.map(|found| found.value.unwrap_or_default()))
    }

    pub async fn set_attribute(&self, path: &str, name: &str, value: &[u8]) -> Result<(), Error> {
        let request = messages::SetAttribute {
            path: path.into(),
            attribute: messages::Attribute {
                namespace: USER_NAMESPACE,
                name: name.into(),
                value: Some(value.into()),
            },
            flags: CREATE_OR_REPLACE,
        };
        self.name_nodes.call("setXAttr", request).await
    }
}
