//! What goes to the terminal.
//!
//! Invariant: text from the cluster passes through `plain`, so a key or a table's name cannot steer the terminal.

use std::io::{self, ErrorKind, Write};

use clap::ValueEnum;
use datacache_crds::yaml;
use k8s_openapi::jiff::Timestamp;
use serde::Serialize;
use tabwriter::TabWriter;

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    Json,
    Yaml,
}

/// Whoever read the output, such as `head`, has had enough.
#[derive(Debug, thiserror::Error)]
#[error("the output is closed")]
pub struct Closed;

pub fn print(text: &str) -> anyhow::Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(Closed.into()),
        written => Ok(written?),
    }
}

/// Prints `data` in `format`, or without one, the text.
pub fn show(
    format: Option<Format>,
    data: &impl Serialize,
    text: impl FnOnce() -> String,
) -> anyhow::Result<()> {
    print(&match format {
        Some(Format::Json) => serde_json::to_string_pretty(data)? + "\n",
        Some(Format::Yaml) => yaml::to_string(data),
        None => text(),
    })
}

pub fn plain(text: &str) -> String {
    let steers = |it: char| {
        it.is_control() || matches!(it, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    text.chars()
        .map(|it| {
            if steers(it) {
                it.escape_default().to_string()
            } else {
                it.into()
            }
        })
        .collect()
}

/// Aligned columns. A head of empty names is left out.
pub fn table<const N: usize>(
    head: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let head = Some(head.map(String::from)).filter(|head| !head.concat().is_empty());
    grid(head.into_iter().chain(rows).map(Vec::from))
}

pub fn grid(rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut table = TabWriter::new(Vec::new()).padding(3);
    for row in rows {
        writeln!(
            table,
            "{}",
            row.iter()
                .map(|cell| plain(cell))
                .collect::<Vec<_>>()
                .join("\t")
        )
        .expect("writing to memory cannot fail");
    }
    let text = String::from_utf8_lossy(&table.into_inner().unwrap_or_default()).into_owned();
    text.lines()
        .map(|line| format!("{}\n", line.trim_end()))
        .collect()
}

pub fn ago(unix_seconds: i64) -> String {
    match (Timestamp::now().as_second() - unix_seconds).max(0) {
        _ if unix_seconds == 0 => "never".into(),
        seconds @ ..120 => format!("{seconds}s ago"),
        seconds @ ..7200 => format!("{}m ago", seconds / 60),
        seconds @ ..172_800 => format!("{}h ago", seconds / 3600),
        seconds => format!("{}d ago", seconds / 86_400),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_stays_one_cell_of_text() {
        let shown = table(["A", "B"], [["\u{1b}[2J\tx\n数".into(), "y".into()]]);
        assert_eq!(shown, "A                  B\n\\u{1b}[2J\\tx\\n数   y\n");
    }
}
