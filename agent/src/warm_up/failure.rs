//! Tells a job's own faults from trouble that may pass.

/// A failure that has a reason of its own in the job's status.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct JobFailure {
    /// This becomes the reason in the job's status.
    pub reason: &'static str,
    /// Whether it is a fault in the job itself, which trying again would not mend.
    pub is_lasting: bool,
    message: String,
}

impl JobFailure {
    pub fn new(reason: &'static str, message: impl Into<String>) -> Self {
        Self {
            reason,
            is_lasting: true,
            message: message.into(),
        }
    }

    pub fn passing(reason: &'static str, message: String) -> Self {
        Self {
            is_lasting: false,
            ..Self::new(reason, message)
        }
    }
}
