//! Writes a line of JSON to standard output for each request. Logs go to standard error.
//!
//! Invariant: a request never waits for whoever reads the output. Lines that do not fit in the
//! buffer are dropped, and a line of its own says how many.

use std::{
    io::{self, Write},
    mem,
    sync::{LazyLock, Mutex, MutexGuard, PoisonError},
    thread,
    time::Duration,
};

use serde::Serialize;

/// The status of a request whose client did not wait for the answer. A write may still take effect.
pub const CLIENT_LEFT: u16 = 499;
const MAX_BUFFERED_BYTES: usize = 8 << 20;
const FLUSH_INTERVAL: Duration = Duration::from_millis(50);

static BUFFER: Mutex<Buffer> = Mutex::new(Buffer {
    lines: Vec::new(),
    dropped: 0,
});
static WRITER: LazyLock<()> = LazyLock::new(|| {
    thread::spawn(|| {
        loop {
            thread::sleep(FLUSH_INTERVAL);
            flush();
        }
    });
});

#[derive(Default)]
struct Buffer {
    lines: Vec<u8>,
    dropped: u64,
}

/// What became of a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recorded {
    Buffered,
    Dropped,
}

#[derive(Serialize)]
struct Line<'a, T> {
    audit: &'static str,
    time: jiff::Timestamp,
    #[serde(flatten)]
    entry: &'a T,
}

impl Buffer {
    fn add(&mut self, kind: &'static str, entry: &impl Serialize) {
        let time = jiff::Timestamp::now();
        let line = Line {
            audit: kind,
            time,
            entry,
        };
        serde_json::to_writer(&mut self.lines, &line)
            .expect("an entry is a struct of plain values");
        self.lines.push(b'\n');
    }

    fn record(&mut self, kind: &'static str, entry: &impl Serialize) -> Recorded {
        if self.lines.len() >= MAX_BUFFERED_BYTES {
            self.dropped += 1;
            return Recorded::Dropped;
        }
        self.add(kind, entry);
        Recorded::Buffered
    }

    fn into_lines(mut self) -> Vec<u8> {
        if self.dropped > 0 {
            self.add("dropped", &serde_json::json!({"lines": self.dropped}));
        }
        self.lines
    }
}

fn buffer() -> MutexGuard<'static, Buffer> {
    BUFFER.lock().unwrap_or_else(PoisonError::into_inner)
}

/// `kind` says what was asked: `s3`, `sts` or `query`. `entry` must hold no secret.
pub fn record(kind: &'static str, entry: &impl Serialize) -> Recorded {
    LazyLock::force(&WRITER);
    buffer().record(kind, entry)
}

fn flush() {
    let mut output = io::stdout().lock();
    let taken = mem::take(&mut *buffer());
    // There is nowhere to say that the output is gone.
    let _ = output.write_all(&taken.into_lines());
}

/// Writes what is left when a program ends, unless that takes over a second.
pub fn finish() {
    let (done, finished) = std::sync::mpsc::channel();
    thread::spawn(move || {
        flush();
        let _ = done.send(());
    });
    let _ = finished.recv_timeout(Duration::from_secs(1));
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn text_stays_on_its_line_and_what_does_not_fit_is_counted() {
        let mut buffer = Buffer::default();
        let key = "a\n\"".repeat(1 << 20);
        let outcomes = [(); 4].map(|()| buffer.record("s3", &json!({"key": key})));
        assert_eq!(outcomes[1..3], [Recorded::Buffered, Recorded::Dropped]);
        let text = String::from_utf8(buffer.into_lines()).unwrap();
        let lines: Vec<Value> = text.lines().map(|line| line.parse().unwrap()).collect();
        assert!(lines.len() == 3 && lines[0]["key"] == key);
        assert_eq!(
            (&lines[2]["audit"], &lines[2]["lines"]),
            (&json!("dropped"), &json!(2))
        );
    }
}
