//! What goes to the terminal.
//!
//! Invariant: text from the cluster passes through `escaped`, so a key or a table's name cannot
//! steer the terminal.

use std::io::{self, ErrorKind, Write};

use clap::ValueEnum;
use datacache_crds::yaml;
use k8s_openapi::jiff::Timestamp;
use serde::Serialize;
use tabwriter::TabWriter;

/// What `--output` prints in place of tables.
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

/// Prints `data` in `format`, or the text for people if there is no format.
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

/// Escapes the characters that could steer a terminal or turn its text around.
pub fn escaped(text: &str) -> String {
    let mut safe = String::new();
    for character in text.chars() {
        let sets_direction = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if character.is_control() || sets_direction {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

/// Lays out rows under a head, in aligned columns.
pub fn table<const N: usize>(
    head: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    grid([head.map(String::from)].into_iter().chain(rows))
}

/// Lays out rows in aligned columns.
pub fn grid<Row: AsRef<[String]>>(rows: impl IntoIterator<Item = Row>) -> String {
    let mut writer = TabWriter::new(Vec::new()).padding(3);
    for row in rows {
        let cells: Vec<_> = row.as_ref().iter().map(|cell| escaped(cell)).collect();
        writeln!(writer, "{}", cells.join("\t")).expect("writing to memory cannot fail");
    }
    let bytes = writer.into_inner().unwrap_or_default();
    String::from_utf8_lossy(&bytes)
        .lines()
        .map(|line| format!("{}\n", line.trim_end()))
        .collect()
}

/// Lines of a name and a value, such as `Size:   1.5 GiB`.
#[derive(Default)]
pub struct Summary(Vec<[String; 2]>);

impl Summary {
    pub fn add(&mut self, name: &str, value: impl Into<String>) {
        self.0.push([format!("{name}:"), value.into()]);
    }

    /// Adds a line if there is a value.
    pub fn add_optional(&mut self, name: &str, value: Option<impl Into<String>>) {
        if let Some(value) = value {
            self.add(name, value);
        }
    }

    pub fn render(self) -> String {
        grid(self.0)
    }
}

/// Says how long ago something was, such as `5m ago`. The time 0 stands for never.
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
