//! What every kind of catalog can be asked.

use async_trait::async_trait;
use datacache_crds::Format;
use datacache_tables::HiveColumn;

/// Why a catalog gave no table. The text names the cause, and holds no secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CatalogError {
    #[error("{0}")]
    Unavailable(String),
    #[error("there is no such table or namespace")]
    NotFound,
    #[error("the agents may not read it")]
    Forbidden,
    #[error("it is a view")]
    View,
    /// It lies in a store that the cache does not have, or the like.
    #[error("{0}")]
    Unsupported(String),
}

pub type CatalogResult<T> = Result<T, CatalogError>;

/// A table as its catalog describes it. Places are the catalog's own URLs.
#[derive(Default)]
pub struct Described {
    pub location: String,
    pub format: Format,
    /// The current metadata file of an Iceberg table.
    pub metadata: Option<String>,
    /// These are a Hive table's. Its partition keys come last.
    pub columns: Vec<HiveColumn>,
    /// Each has the values of the partition keys, and its directory.
    pub partitions: Option<Vec<(Vec<String>, String)>>,
}

/// One catalog. Its callers limit how long a call may take.
#[async_trait]
pub trait Client: Send + Sync {
    /// Finds out with a cheap call whether the catalog can be used.
    async fn ping(&self) -> CatalogResult<()>;

    async fn describe(&self, namespace: &str, table: &str) -> CatalogResult<Described>;

    async fn tables(&self, namespace: &str) -> CatalogResult<Vec<String>>;
}
