//! Errors as PostgreSQL's clients know them, by a SQLSTATE.

use http::StatusCode;
use pgwire::{error::ErrorInfo, messages::PgWireBackendMessage};

use crate::failure::{Failure, Position};

pub const UNSUPPORTED: &str = "0A000";
pub const PROTOCOL_VIOLATION: &str = "08P01";
pub const INVALID_VALUE: &str = "22023";
pub const LIMIT_EXCEEDED: &str = "54000";
pub const CANCELLED: &str = "57014";

/// The words of a refused query's message that give it a code of its own.
const CODES_BY_MESSAGE: [(&str, &str); 7] = [
    ("sql parser error", "42601"),
    ("is not one of spec.tables", "42P01"),
    ("No field named", "42703"),
    ("Invalid function", "42883"),
    ("only SELECT and EXPLAIN", "25006"),
    ("Divide by zero", "22012"),
    ("Arithmetic overflow", "22003"),
];

pub type Result<T> = std::result::Result<T, Error>;

/// What a client is told in place of a result.
pub struct Error {
    code: &'static str,
    message: String,
    position: Option<usize>,
    /// Whether the connection ends with it.
    pub is_fatal: bool,
}

impl Error {
    pub fn new(code: &'static str, message: impl ToString) -> Self {
        Self {
            code,
            message: message.to_string(),
            position: None,
            is_fatal: false,
        }
    }

    pub fn fatal(code: &'static str, message: impl ToString) -> Self {
        Self {
            is_fatal: true,
            ..Self::new(code, message)
        }
    }

    /// Describes the failure of a statement in `text`.
    pub fn of(failure: Failure, text: &str) -> Self {
        let code = match failure.status {
            StatusCode::BAD_REQUEST => CODES_BY_MESSAGE
                .iter()
                .find(|(words, _)| failure.message.contains(words))
                .map_or("42000", |(_, code)| code),
            StatusCode::FORBIDDEN => "42501",
            StatusCode::UNPROCESSABLE_ENTITY => "55000",
            StatusCode::TOO_MANY_REQUESTS => "53000",
            StatusCode::BAD_GATEWAY => "58000",
            StatusCode::GATEWAY_TIMEOUT => CANCELLED,
            Failure::CHANGED => "40001",
            Failure::OUT_OF_MEMORY => "53200",
            _ => "XX000",
        };
        Self {
            position: failure.position.map(|position| offset(text, position)),
            ..Self::new(code, failure.message)
        }
    }

    pub fn into_message(self) -> PgWireBackendMessage {
        let severity = if self.is_fatal { "FATAL" } else { "ERROR" };
        // A NUL would end the field, and what follows would pass for other fields.
        let message = self.message.replace('\0', "\\0");
        let mut info = ErrorInfo::new(severity.into(), self.code.into(), message);
        info.severity_nonlocalized = Some(severity.into());
        info.position = self.position.map(|position| position.to_string());
        PgWireBackendMessage::ErrorResponse(info.into())
    }
}

/// Counts the characters up to a position, from 1.
fn offset(text: &str, position: Position) -> usize {
    let earlier_lines = text.split_inclusive('\n').take(position.line as usize - 1);
    earlier_lines.flat_map(str::chars).count() + position.column as usize
}
