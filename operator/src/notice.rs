//! The reason and the message that a condition or an event shows to a person.

use std::fmt::Display;

/// With the other limits on text, this keeps a status under 64 KiB.
pub const MAX_MESSAGE_BYTES: usize = 1024;

/// Something to tell the user.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    /// One word in CamelCase, for programs to match.
    pub reason: String,
    /// One line of bounded length, which says what to fix.
    pub message: String,
}

impl Notice {
    pub fn new(reason: &str, message: impl Display) -> Self {
        Self {
            reason: reason.into(),
            message: printable(&message.to_string(), MAX_MESSAGE_BYTES),
        }
    }
}

/// Turns a text into one line, and cuts it so that it takes at most `max_bytes` as a JSON string.
pub fn printable(text: &str, max_bytes: usize) -> String {
    let mut line = String::new();
    let mut bytes = 0;
    for character in text.trim().chars() {
        let character = if character.is_control() {
            ' '
        } else {
            character
        };
        bytes += json_bytes(character);
        if bytes > max_bytes {
            break;
        }
        line.push(character);
    }
    line
}

/// Returns a character's size in the API server's JSON, which escapes more than it must.
fn json_bytes(character: char) -> usize {
    match character {
        '"' | '\\' => 2,
        '<' | '>' | '&' | '\u{2028}' | '\u{2029}' => 6,
        _ => character.len_utf8(),
    }
}
