//! What a key, or the end of a file, says of an object's part in a table.

pub mod naming;

use datacache_crds::{Format, Table};

/// Table formats overwrite these files in place to name their latest commit.
const POINTER_FILES: &[&str] = &[
    "_last_checkpoint",
    "version-hint.text",
    "version-hint.txt",
    "hoodie.properties",
    "_latest.manifest",
    "LATEST",
    "EARLIEST",
];
/// Delta, Iceberg, Hudi, Paimon, Lance and Spark's streams keep their commits in these directories,
/// where readers find them by listing.
const COMMIT_LOGS: &[&str] = &[
    "_delta_log",
    "metadata",
    ".hoodie",
    "snapshot",
    "_versions",
    "_spark_metadata",
];
const ICEBERG_METADATA_SUFFIXES: &[&str] =
    &[".avro", ".json", ".json.gz", ".stats", ".puffin", ".text"];
const COLUMNAR_SUFFIXES: &[&str] = &[".parquet", ".parq", ".orc"];
/// Engines read this much of a file's end before they know its footer's length.
const USUAL_TAIL_BYTES: u64 = 64 << 10;

fn has_suffix(name: &str, suffixes: &[&str]) -> bool {
    suffixes.iter().any(|suffix| name.ends_with(suffix))
}

/// Whether this file names its table's latest commit.
pub fn is_pointer(key: &str) -> bool {
    POINTER_FILES.contains(&key.rsplit('/').next().unwrap_or_default())
}

/// Whether this is a commit, a manifest or the like of an Iceberg, Delta, Hudi or Paimon table.
pub fn is_metadata(key: &str) -> bool {
    let Some((path, file)) = key.rsplit_once('/') else {
        return false;
    };
    let is_icebergs =
        path.rsplit('/').next() == Some("metadata") && has_suffix(file, ICEBERG_METADATA_SUFFIXES);
    let is_paimons = match path.rsplit('/').next() {
        Some("manifest") => file.starts_with("manifest-") || file.starts_with("index-manifest-"),
        Some("snapshot") => file.starts_with("snapshot-"),
        Some("schema") => file.starts_with("schema-"),
        _ => false,
    };
    is_icebergs
        || is_paimons
        || path
            .split('/')
            .any(|name| name == "_delta_log" || name == ".hoodie")
}

pub fn is_in_commit_log(key: &str) -> bool {
    key.split('/').any(|name| COMMIT_LOGS.contains(&name))
}

/// Whether this key is never written twice. That holds for the data files of Iceberg and Delta
/// tables, and for the objects of a table that is declared immutable.
pub fn is_immutable(table: &Table, key: &str) -> bool {
    if is_pointer(key) {
        return false;
    }
    let in_table = key.strip_prefix(table.location.prefix()).unwrap_or(key);
    let is_hidden = |name: &str| name.starts_with(['_', '.']) && !name.contains('=');
    let is_data = !is_metadata(key)
        && !in_table.starts_with("metadata/")
        && !in_table.split('/').any(is_hidden);
    table.immutable || matches!(table.format, Format::Iceberg | Format::Delta) && is_data
}

/// Guesses from its name alone where the footer and page indexes of a columnar file start.
pub fn index_start_by_name(key: &str, size: u64) -> Option<u64> {
    has_suffix(key, COLUMNAR_SUFFIXES).then(|| index_start(size, USUAL_TAIL_BYTES))
}

/// Finds the same from the file's last bytes. This also recognises the files that Hive and Trino
/// write with no suffix.
pub fn index_start_by_content(last_bytes: &[u8], size: u64) -> Option<u64> {
    let footer_bytes = match last_bytes {
        &[.., a, b, c, d, b'P', b'A', b'R', b'1' | b'E'] => {
            u64::from(u32::from_le_bytes([a, b, c, d])) + 8
        }
        [.., b'O', b'R', b'C', _] => USUAL_TAIL_BYTES,
        _ => return None,
    };
    Some(index_start(size, footer_bytes))
}

/// Page indexes lie just before the footer, and take up to about 0.5% of a file.
fn index_start(size: u64, footer_bytes: u64) -> u64 {
    size.saturating_sub(footer_bytes + size / 200)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_the_data_files_of_a_table_format_are_immutable_unasked() {
        for (format, immutable, key, expected) in [
            ("Parquet", false, "t/a.parquet", false),
            ("Parquet", true, "t/a.parquet", true),
            ("Delta", false, "t/dt=1/a.parquet", true),
            ("Delta", false, "t/_delta_log/0.checkpoint.parquet", false),
            ("Delta", true, "t/_delta_log/_last_checkpoint", false),
            ("Delta", false, "t/_symlink_format_manifest/manifest", false),
            ("Iceberg", false, "t/data/a.parquet", true),
            ("Iceberg", false, "t/metadata/v1.metadata.json", false),
        ] {
            let table = json!({"name": "t", "location": "s3://lake/t", "format": format, "immutable": immutable});
            assert_eq!(
                is_immutable(&serde_json::from_value(table).unwrap(), key),
                expected,
                "{format} {key}"
            );
        }
    }

    #[test]
    fn a_footer_is_found_by_its_magic_and_its_length() {
        assert_eq!(
            index_start_by_content(b"data\xf8\0\0\0PAR1", 2000),
            Some(2000 - 256 - 10)
        );
        assert_eq!(
            index_start_by_content(b"\xff\xff\xff\xffPAR1", 2000),
            Some(0)
        );
        assert!(index_start_by_content(b"..ORC\x17", 1 << 20).is_some());
        assert_eq!(index_start_by_content(b"PAR1", 4), None);
    }
}
