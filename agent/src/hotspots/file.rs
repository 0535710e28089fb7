//! Keeps the counts in `hotspots.json` on each disk. They are only advice, so a file that is lost
//! or damaged starts them anew.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};

use super::counts::Counts;

const VERSION: u32 = 1;
const NAME: &str = "hotspots.json";
const MAX_BYTES: u64 = 64 << 20;

#[derive(Serialize, Deserialize)]
struct Saved {
    version: u32,
    #[serde(flatten)]
    counts: Counts,
}

/// Returns the counts from the first directory that has a good file.
pub fn load(directories: &[PathBuf]) -> Option<Counts> {
    directories
        .iter()
        .find_map(|directory| load_from(directory))
}

fn load_from(directory: &Path) -> Option<Counts> {
    let file = File::open(directory.join(NAME)).ok()?;
    let mut json = Vec::new();
    file.take(MAX_BYTES).read_to_end(&mut json).ok()?;
    match serde_json::from_slice(&json) {
        Ok(Saved {
            version: VERSION,
            counts,
        }) => Some(counts),
        _ => {
            tracing::warn!(
                directory = %directory.display(),
                "{NAME} is damaged or of another version, and is ignored"
            );
            None
        }
    }
}

pub fn save(directories: &[PathBuf], counts: Counts) {
    let json = serde_json::to_vec(&Saved {
        version: VERSION,
        counts,
    })
    .expect("it is plain data");
    for directory in directories {
        if let Err(error) = replace(directory, &json) {
            tracing::debug!(directory = %directory.display(), %error, "cannot save the hotspots");
        }
    }
}

fn replace(directory: &Path, json: &[u8]) -> io::Result<()> {
    let new = directory.join("hotspots.new");
    let outcome = fs::write(&new, json).and_then(|()| fs::rename(&new, directory.join(NAME)));
    if outcome.is_err() {
        let _ = fs::remove_file(&new);
    }
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fixture_of_version_1_opens_whole() {
        let fixture = PathBuf::from(std::env::var("CARGO_MANIFEST_DIR").unwrap())
            .join("tests/fixtures/hotspots-1");
        let hotspot = load(&[fixture])
            .unwrap()
            .report(1_800_000_000)
            .remove(0)
            .hotspot;
        assert_eq!(
            (
                &*hotspot.table,
                &*hotspot.top_partition,
                &*hotspot.top_clients[0]
            ),
            ("orders", "dt=1", "engines")
        );
        assert_eq!(
            (
                hotspot.reads_per_day,
                hotspot.reads_per_week,
                hotspot.bytes_read
            ),
            (5, 7, 700)
        );
    }
}
