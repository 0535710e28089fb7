//! Works out which table and partition an object belongs to.

use datacache_crds::DataCache;

/// Longer names are cut between two characters.
const MAX_NAME_BYTES: usize = 200;

/// An object's place in a table.
#[derive(Debug, PartialEq, Eq)]
pub struct TablePart {
    /// The name of a declared table, or else the table's location.
    pub table: String,
    /// Empty for an object that is in no partition.
    pub partition: String,
}

pub fn locate(cache: &DataCache, bucket: &str, key: &str) -> TablePart {
    let declared = cache.table_of(bucket, key);
    let below_table = declared
        .and_then(|table| key.strip_prefix(table.location.prefix()))
        .unwrap_or(key);
    let mut directories: Vec<_> = below_table.split('/').collect();
    directories.pop();

    let table = match declared {
        Some(table) => table.name.clone(),
        None => {
            let mut location = format!("s3://{bucket}/");
            for name in &directories[..root_depth(&directories)] {
                location.extend([name, "/"]);
            }
            location
        }
    };
    directories.retain(|name| is_partition(name));
    TablePart {
        table: shorten(&table),
        partition: shorten(&directories.join("/")),
    }
}

fn is_partition(directory: &str) -> bool {
    directory.contains('=')
}

fn is_paimons_bucket(directory: &str) -> bool {
    directory
        .strip_prefix("bucket-")
        .is_some_and(|number| number.parse::<u32>().is_ok())
}

/// Returns how many of a key's directories lead to its table.
fn root_depth(directories: &[&str]) -> usize {
    // Iceberg's layout for object stores puts a hash, in binary digits, before the partitions.
    let is_in_icebergs_data =
        |name: &&str| is_partition(name) || name.bytes().all(|byte| matches!(byte, b'0' | b'1'));
    let is_inside_table = |&depth: &usize| match directories[depth] {
        "_delta_log" | "_change_data" | ".hoodie" => true,
        "metadata" => depth > 0 && depth + 1 == directories.len(),
        "data" => depth > 0 && directories.get(depth + 1).is_none_or(is_in_icebergs_data),
        name => is_partition(name) || is_paimons_bucket(name),
    };
    (0..directories.len())
        .find(is_inside_table)
        .unwrap_or(directories.len())
}

fn shorten(name: &str) -> String {
    let mut name = name.replace(char::is_control, " ");
    if name.len() > MAX_NAME_BYTES {
        name.truncate(name.floor_char_boundary(MAX_NAME_BYTES - '…'.len_utf8()));
        name.push('…');
    }
    name
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_table_is_declared_or_shows_in_the_shape_of_its_keys() {
        let spec = json!({"clients": [], "tables": [{"name": "orders", "location": "s3://lake/env=prod/orders"}]});
        let cache = DataCache::new("test", serde_json::from_value(spec).unwrap());
        for (key, table, partition) in [
            ("env=prod/orders/dt=1/at=2/a.parquet", "orders", "dt=1/at=2"),
            ("db/hive/dt=1/a.parquet", "s3://lake/db/hive/", "dt=1"),
            ("db/delta/_delta_log/0.json", "s3://lake/db/delta/", ""),
            ("db/ice/metadata/snap.avro", "s3://lake/db/ice/", ""),
            ("db/ice/data/a.parquet", "s3://lake/db/ice/", ""),
            (
                "db/ice/data/0101/0110/dt=1/a.parquet",
                "s3://lake/db/ice/",
                "dt=1",
            ),
            ("db/data/plain/a.csv", "s3://lake/db/data/plain/", ""),
            ("a.csv", "s3://lake/", ""),
        ] {
            assert_eq!(
                locate(&cache, "lake", key),
                TablePart {
                    table: table.into(),
                    partition: partition.into()
                },
                "{key}"
            );
        }
        assert!(
            locate(&cache, "lake", &format!("{}/a", "数\n".repeat(200)))
                .table
                .len()
                <= MAX_NAME_BYTES
        );
    }
}
