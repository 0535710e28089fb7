//! Tells a job's own faults from trouble that may pass.

/// A fault in the job itself, which trying again would not mend.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct JobFailure {
    /// This becomes the reason in the job's status.
    pub reason: &'static str,
    message: String,
}

impl JobFailure {
    pub fn new(reason: &'static str, message: impl Into<String>) -> Self {
        Self {
            reason,
            message: message.into(),
        }
    }
}
