//! Which table and partition an object belongs to.

use datacache_crds::DataCache;

/// Longer names are cut, in the middle of a character never.
const MAX_NAME_BYTES: usize = 200;

/// The table's name, or else its location; and the partition, which may be empty.
pub fn locate(cache: &DataCache, bucket: &str, key: &str) -> (String, String) {
    let declared = cache.table_of(bucket, key);
    let below = declared
        .and_then(|table| key.strip_prefix(table.location.prefix()))
        .unwrap_or(key);
    let directories: Vec<_> = below
        .rsplit_once('/')
        .map_or(Vec::new(), |(path, _)| path.split('/').collect());
    let partition = directories
        .iter()
        .filter(|name| name.contains('='))
        .copied()
        .collect::<Vec<_>>()
        .join("/");
    let by_shape = || {
        ["s3:/", bucket]
            .iter()
            .chain(&directories[..root(&directories)])
            .map(|name| format!("{name}/"))
            .collect()
    };
    (
        shorten(declared.map_or_else(by_shape, |table| table.name.clone())),
        shorten(partition),
    )
}

/// How many of a key's directories lead to its table.
fn root(directories: &[&str]) -> usize {
    let is_partition = |name: &&str| name.contains('=');
    // Iceberg's layout for object stores puts a hash, in binary digits, before the partitions.
    let is_in_icebergs_data =
        |name: &&str| is_partition(name) || name.bytes().all(|byte| matches!(byte, b'0' | b'1'));
    let begins_inside = |&at: &usize| match directories[at] {
        "_delta_log" | "_change_data" | ".hoodie" => true,
        "metadata" => at > 0 && at + 1 == directories.len(),
        "data" => at > 0 && directories.get(at + 1).is_none_or(is_in_icebergs_data),
        name => is_partition(&name),
    };
    (0..directories.len())
        .find(begins_inside)
        .unwrap_or(directories.len())
}

fn shorten(mut name: String) -> String {
    name = name.replace(char::is_control, " ");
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
                (table.into(), partition.into()),
                "{key}"
            );
        }
        assert!(
            locate(&cache, "lake", &format!("{}/a", "数\n".repeat(200)))
                .0
                .len()
                <= MAX_NAME_BYTES
        );
    }
}
