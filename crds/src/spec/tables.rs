//! The part of the spec that says how the objects of a table are cached.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{location::Location, period::Period, rules::allowed};

/// The objects under one location.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.location) != has(self.catalog) && has(self.catalog) == has(self.identifier)",
    "message": allowed::ONE_WAY_TO_A_TABLE,
}]))]
pub struct Table {
    /// Names the table in queries, status and explanations.
    #[schemars(length(max = 63), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^[-._A-Za-z0-9]+$')", "message": allowed::TABLE,
    }]))]
    pub name: String,
    /// The table's root, such as s3://lake/customer/.
    #[serde(
        default = "Location::unknown",
        skip_serializing_if = "Location::is_unknown"
    )]
    // The limit is what lets the API server afford to compare every pair.
    #[schemars(length(max = 400), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^s3[an]?://[A-Za-z0-9][^*]*$')", "message": allowed::IN_A_BUCKET,
    }]))]
    pub location: Location,
    #[serde(default)]
    pub format: Format,
    /// The name of one of the catalogs, which then gives the location and the format.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63))]
    pub catalog: Option<String>,
    /// The table's name in that catalog, as NAMESPACE.TABLE.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024))]
    pub identifier: Option<String>,
    /// Cached data stays in the TTL queue until this long after it was written. Omit it for none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ttl: Option<Period>,
    /// When true, an object is never revalidated. The data files of Iceberg and Delta tables never
    /// are.
    #[serde(default)]
    pub immutable: bool,
    #[serde(default)]
    pub populate: Populate,
}

/// How a table's files are laid out. Parquet and ORC are for any files in Hive-style partitions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Format {
    #[default]
    Parquet,
    Iceberg,
    Delta,
    Hudi,
    Paimon,
    #[serde(rename = "ORC")]
    Orc,
}

/// Whether misses and writes are cached. Auto caches them, but treats a full scan as Disposable.
/// Always does not. Disposable caches them in the disposable queue. Of a client's, a table's and a
/// request's setting, Never wins over Disposable, that over Always, and that over Auto.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
pub enum Populate {
    #[default]
    Auto,
    Always,
    Disposable,
    Never,
}

impl Populate {
    /// Returns the value that stands for this setting in the `x-datacache-populate` header.
    pub fn header(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Always => "always",
            Self::Disposable => "disposable",
            Self::Never => "never",
        }
    }

    pub fn from_header(text: &str) -> Option<Self> {
        [Self::Auto, Self::Always, Self::Disposable, Self::Never]
            .into_iter()
            .find(|populate| populate.header().eq_ignore_ascii_case(text))
    }
}
