//! Keeps the counts in `hotspots.json` on each disk. They are advice, so a file that is lost or damaged starts them anew.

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

pub fn load(directories: &[PathBuf]) -> Option<Counts> {
    let read = |directory: &PathBuf| {
        let mut json = Vec::new();
        File::open(directory.join(NAME))
            .ok()?
            .take(MAX_BYTES)
            .read_to_end(&mut json)
            .ok()?;
        let saved = serde_json::from_slice::<Saved>(&json)
            .ok()
            .filter(|saved| saved.version == VERSION);
        if saved.is_none() {
            tracing::warn!(directory = %directory.display(), "{NAME} is damaged or of another version, and is ignored");
        }
        saved
    };
    directories.iter().find_map(read).map(|saved| saved.counts)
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
    fs::write(&new, json)
        .and_then(|()| fs::rename(&new, directory.join(NAME)))
        .inspect_err(|_| drop(fs::remove_file(&new)))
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
