//! Why a query has no result, as its caller is told.

use std::{error::Error, iter};

use datacache_tables::Unsupported;
use datafusion::error::DataFusionError;
use http::StatusCode;
use serde::Serialize;

const MAX_MESSAGE_CHARS: usize = 2000;

/// The status and the JSON body of an answer that has no result.
#[derive(Clone, Debug, Serialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    #[serde(skip)]
    pub status: StatusCode,
    #[serde(rename = "error")]
    pub message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub position: Option<Position>,
}

/// A place in a query's text. Lines and columns count from 1.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Position {
    pub line: u64,
    pub column: u64,
}

impl Failure {
    /// A file was replaced or removed after the query had listed it. The query can start again.
    pub const CHANGED: StatusCode = StatusCode::CONFLICT;
    pub const OUT_OF_MEMORY: StatusCode = StatusCode::INSUFFICIENT_STORAGE;

    pub fn new(status: StatusCode, message: impl ToString) -> Self {
        Self {
            status,
            message: message
                .to_string()
                .chars()
                .take(MAX_MESSAGE_CHARS)
                .collect(),
            position: None,
        }
    }

    pub fn bad_request(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    /// Reports a table that cannot be read as it is.
    pub fn unprocessable(message: impl ToString) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, message)
    }

    /// Adds the place in the query's text. A line of 0 means that the place is unknown.
    pub fn at(self, line: u64, column: u64) -> Self {
        Self {
            position: (line > 0).then_some(Position { line, column }),
            ..self
        }
    }

    fn among_causes(error: &(dyn Error + 'static)) -> Option<Self> {
        iter::successors(Some(error), |&error| error.source())
            .find_map(|cause| cause.downcast_ref())
            .cloned()
    }
}

impl From<Failure> for DataFusionError {
    fn from(failure: Failure) -> Self {
        Self::External(failure.into())
    }
}

impl From<DataFusionError> for Failure {
    fn from(error: DataFusionError) -> Self {
        if let Some(failure) = Self::among_causes(&error) {
            return failure;
        }
        let root = error.find_root();
        let status = match root {
            DataFusionError::ResourcesExhausted(message) if message.contains("used disk space") => {
                return Self::new(
                    Self::OUT_OF_MEMORY,
                    "the query needs more disk than spec.queryCache.spillLimit leaves it",
                );
            }
            DataFusionError::ResourcesExhausted(detail) => {
                tracing::info!(detail, "an operator ran out of memory");
                return Self::new(
                    Self::OUT_OF_MEMORY,
                    "the query needs more memory than spec.queryCache.memoryLimit leaves it",
                );
            }
            DataFusionError::Internal(_) | DataFusionError::ExecutionJoin(_) => {
                StatusCode::INTERNAL_SERVER_ERROR
            }
            DataFusionError::ParquetError(_) => StatusCode::UNPROCESSABLE_ENTITY,
            _ => StatusCode::BAD_REQUEST,
        };
        let start = error
            .iter()
            .find_map(|error| error.diagnostic()?.span)
            .map(|span| span.start);
        let message = root.message();
        // This is how a total that does not fit its type fails.
        let failure = Self::new(
            status,
            message.replace("Cast error: value of ", "Arithmetic overflow: "),
        );
        match start {
            Some(start) => failure.at(start.line, start.column),
            None => failure,
        }
    }
}

/// Converts what goes wrong in reading a table's metadata.
impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        match (
            Self::among_causes(&*error),
            error.downcast_ref::<Unsupported>(),
        ) {
            (Some(failure), _) => failure,
            (None, Some(unsupported)) => Self::unprocessable(unsupported),
            (None, None) => Self::unprocessable(format_args!("{error:#}")),
        }
    }
}
