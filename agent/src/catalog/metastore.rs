//! A Hive metastore. The numbers of fields are those of its `hive_metastore.thrift`.

use std::sync::Arc;

use async_trait::async_trait;
use datacache_crds::{Format, HiveCatalog};
use datacache_tables::HiveColumn;
use tokio::{sync::Semaphore, task::spawn_blocking};

use super::{
    client::{CatalogError, CatalogResult, Client, Described},
    thrift_calls::{Connection, Value},
};

/// Each takes a thread for as long as it lasts.
const MAX_CONNECTIONS: usize = 4;
const MAX_PARTITIONS: usize = 100_000;
const PARTITIONS_IN_A_CALL: usize = 300;

/// These are fields of a `Table`.
const STORAGE: i16 = 7;
const PARTITION_KEYS: i16 = 8;
const PARAMETERS: i16 = 9;
const TABLE_TYPE: i16 = 12;
/// These are fields of a `Partition`.
const VALUES: i16 = 1;
const PARTITION_STORAGE: i16 = 6;
/// These are fields of a `StorageDescriptor`, and the last is one of its `SerDeInfo`.
const COLUMNS: i16 = 1;
const LOCATION: i16 = 2;
const INPUT_FORMAT: i16 = 3;
const SERDE: i16 = 7;
const SERDE_PARAMETERS: i16 = 3;

/// The servers of one metastore.
pub struct Metastore {
    addresses: Arc<[String]>,
    connections: Arc<Semaphore>,
    /// A ping does not wait behind large tables.
    pings: Arc<Semaphore>,
}

fn failed(error: thrift::Error) -> CatalogError {
    CatalogError::Unavailable(match error {
        thrift::Error::Transport(error) => error.message,
        error => format!("its answer is not a metastore's without Kerberos: {error}"),
    })
}

/// `absent` is the number under which the call's result has `NoSuchObjectException`.
fn call(
    to: &mut Connection,
    method: &str,
    arguments: Vec<Value>,
    absent: i16,
) -> CatalogResult<Value> {
    let Value::Struct(mut result) = to.call(method, arguments).map_err(failed)? else {
        return Ok(Value::Other);
    };
    match result.pop_first() {
        Some((0, answer)) => Ok(answer),
        Some((number, _)) if number == absent => Err(CatalogError::NotFound),
        failure => {
            let (_, exception) = failure.unwrap_or_default();
            Err(CatalogError::Unavailable(format!(
                "{:.300}",
                exception.field(1).text()
            )))
        }
    }
}

impl Metastore {
    pub fn new(spec: &HiveCatalog) -> Self {
        Self {
            addresses: spec.addresses().flatten().map(Into::into).collect(),
            connections: Semaphore::new(MAX_CONNECTIONS).into(),
            pings: Semaphore::new(1).into(),
        }
    }

    /// Does `work` with the first server that is available.
    async fn with_connection<T: Send + 'static>(
        &self,
        permits: &Arc<Semaphore>,
        work: impl Fn(&mut Connection) -> CatalogResult<T> + Send + 'static,
    ) -> CatalogResult<T> {
        let permit = permits.clone().acquire_owned().await;
        let addresses = self.addresses.clone();
        let outcome = spawn_blocking(move || {
            let _permit = permit;
            let mut causes = Vec::new();
            for address in addresses.iter() {
                let connection = Connection::open(address).map_err(|error| failed(error.into()));
                match connection.and_then(|mut connection| work(&mut connection)) {
                    Err(CatalogError::Unavailable(cause)) => {
                        causes.push(format!("{address}: {cause}"))
                    }
                    outcome => return outcome,
                }
            }
            Err(CatalogError::Unavailable(causes.join("; ")))
        });
        outcome
            .await
            .unwrap_or_else(|error| Err(CatalogError::Unavailable(error.to_string())))
    }
}

fn format_of(table: &Value) -> CatalogResult<Format> {
    let parameters = table.field(PARAMETERS);
    let unsupported = |what: &str| Err(CatalogError::Unsupported(format!("it is {what}")));
    if table.field(TABLE_TYPE).text() == "VIRTUAL_VIEW" {
        return Err(CatalogError::View);
    }
    if parameters
        .entry("transactional")
        .eq_ignore_ascii_case("true")
    {
        return unsupported("one of Hive's transactional tables");
    }
    let signs = [
        parameters.entry("table_type"),
        parameters.entry("spark.sql.sources.provider"),
        parameters.entry("storage_handler"),
        table.field(STORAGE).field(INPUT_FORMAT).text(),
    ];
    let signs = signs.join(" ").to_lowercase();
    let formats = [
        ("iceberg", Format::Iceberg),
        ("delta", Format::Delta),
        ("hudi", Format::Hudi),
        ("paimon", Format::Paimon),
        ("orc", Format::Orc),
    ];
    let found = formats.into_iter().find(|(sign, _)| signs.contains(sign));
    Ok(found.map_or(Format::Parquet, |(_, format)| format))
}

fn describe(to: &mut Connection, database: &str, name: &str) -> CatalogResult<Described> {
    let request = Value::of_fields([database.into(), name.into()]);
    let answer = call(to, "get_table_req", vec![request], 2)?;
    let table = answer.field(1);
    let storage = table.field(STORAGE);
    let mut described = Described {
        format: format_of(table)?,
        location: storage.field(LOCATION).text().into(),
        ..Described::default()
    };
    // For a table that Hive itself could not read, Spark stores a placeholder and no true columns.
    let is_sparks_own = described.location.ends_with("__PLACEHOLDER__");
    if is_sparks_own {
        described.location = storage
            .field(SERDE)
            .field(SERDE_PARAMETERS)
            .entry("path")
            .into();
    }
    match described.format {
        Format::Iceberg => {
            described.metadata = Some(table.field(PARAMETERS).entry("metadata_location").into());
        }
        Format::Parquet | Format::Orc if !is_sparks_own => {
            let keys = table.field(PARTITION_KEYS).items();
            for column in storage.field(COLUMNS).items().iter().chain(keys) {
                described.columns.push(HiveColumn {
                    name: column.field(1).text().into(),
                    type_name: column.field(2).text().into(),
                });
            }
            if !keys.is_empty() {
                described.partitions = Some(partitions(to, database, name)?);
            }
        }
        Format::Parquet | Format::Orc if !table.field(PARTITION_KEYS).items().is_empty() => {
            let why = "it has partitions, and a schema that only Spark can read";
            return Err(CatalogError::Unsupported(why.into()));
        }
        _ => {}
    }
    Ok(described)
}

fn partitions(
    to: &mut Connection,
    database: &str,
    table: &str,
) -> CatalogResult<Vec<(Vec<String>, String)>> {
    let all = Value::Short(-1);
    let names = call(
        to,
        "get_partition_names",
        vec![database.into(), table.into(), all],
        1,
    )?;
    if names.items().len() > MAX_PARTITIONS {
        return Err(CatalogError::Unsupported(format!(
            "it has over {MAX_PARTITIONS} partitions"
        )));
    }
    let mut partitions = Vec::new();
    for names in names.items().chunks(PARTITIONS_IN_A_CALL) {
        let names = Value::List(names.iter().map(|name| name.text().into()).collect());
        let answer = call(
            to,
            "get_partitions_by_names",
            vec![database.into(), table.into(), names],
            2,
        )?;
        for partition in answer.items() {
            let values = partition
                .field(VALUES)
                .items()
                .iter()
                .map(|value| value.text().into());
            let location = partition.field(PARTITION_STORAGE).field(LOCATION).text();
            partitions.push((values.collect(), location.into()));
        }
    }
    Ok(partitions)
}

#[async_trait]
impl Client for Metastore {
    async fn ping(&self) -> CatalogResult<()> {
        let ask = |to: &mut _| call(to, "get_databases", vec!["default".into()], -1).map(drop);
        self.with_connection(&self.pings, ask).await
    }

    async fn describe(&self, namespace: &str, table: &str) -> CatalogResult<Described> {
        let [database, table] = [namespace, table].map(str::to_owned);
        self.with_connection(&self.connections, move |to| describe(to, &database, &table))
            .await
    }

    async fn tables(&self, namespace: &str) -> CatalogResult<Vec<String>> {
        let database = namespace.to_owned();
        self.with_connection(&self.connections, move |to| {
            // A database that does not exist would list as an empty one.
            call(to, "get_database", vec![database.as_str().into()], 1)?;
            let names = call(to, "get_all_tables", vec![database.as_str().into()], -1)?;
            Ok(names
                .items()
                .iter()
                .map(|name| name.text().into())
                .collect())
        })
        .await
    }
}
