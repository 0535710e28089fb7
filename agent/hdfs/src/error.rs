//! What can go wrong, sorted by what the caller does next.

use std::io;

use hdfs_native::HdfsError;

const MAX_MESSAGE_CHARS: usize = 300;

/// Why a call on HDFS failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("there is no such file or directory")]
    NotFound,
    #[error("the name is taken")]
    Exists,
    #[error("a file stands where a directory is needed")]
    NotADirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("{0}")]
    Denied(String),
    #[error("{0}")]
    Unsupported(String),
    /// The NameNode understood the call, and will refuse it again.
    #[error("{0}")]
    Refused(String),
    #[error("no NameNode is active")]
    Standby,
    #[error("too many writes are in flight")]
    Busy,
    /// Another try may succeed.
    #[error("{0}")]
    Unavailable(String),
    /// Nothing will succeed until someone changes the settings or the keytab.
    #[error("{0}")]
    Misconfigured(String),
}

impl Error {
    /// Reads a Java exception, whose message is followed by a stack trace.
    pub(crate) fn of_exception(class: &str, message: &str) -> Self {
        let name = class.rsplit(['.', '$']).next().unwrap_or(class);
        let line = first_line(message);
        let text = format!("{name}: {line}");
        match name {
            "FileNotFoundException" => Self::NotFound,
            "FileAlreadyExistsException" | "AlreadyBeingCreatedException" => Self::Exists,
            "ParentNotDirectoryException" => Self::NotADirectory,
            "PathIsNotEmptyDirectoryException" => Self::NotEmpty,
            "AccessControlException" if message.contains("(is not a directory)") => {
                Self::NotADirectory
            }
            "AccessControlException" if line.contains("authentication is not enabled") => {
                Self::Misconfigured(format!("it needs Kerberos; set kerberosSecret ({text})"))
            }
            "AccessControlException" | "SnapshotAccessControlException" => Self::Denied(text),
            "AuthorizationException" | "SaslException" | "GSSException" => {
                Self::Misconfigured(text)
            }
            "StandbyException" | "ObserverRetryOnActiveException" => Self::Standby,
            "IOException" if line.contains("XAttrs has been disabled") => Self::Unsupported(text),
            "RetriableException"
            | "SafeModeException"
            | "NotReplicatedYetException"
            | "LeaseExpiredException"
            | "IOException" => Self::Unavailable(text),
            "UnsupportedOperationException" => Self::Unsupported(text),
            _ => Self::Refused(text),
        }
    }

    pub(crate) fn malformed() -> Self {
        Self::Unavailable("the answer is not a NameNode's; is this its RPC port?".into())
    }
}

fn first_line(message: &str) -> String {
    let line = message.lines().next().unwrap_or_default();
    line.chars().take(MAX_MESSAGE_CHARS).collect()
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl From<prost::DecodeError> for Error {
    fn from(_: prost::DecodeError) -> Self {
        Self::malformed()
    }
}

impl From<HdfsError> for Error {
    fn from(error: HdfsError) -> Self {
        let text = first_line(&error.to_string());
        match error {
            HdfsError::FileNotFound(_) => Self::NotFound,
            HdfsError::AlreadyExists(_) => Self::Exists,
            HdfsError::RPCError(class, message) | HdfsError::FatalRPCError(class, message) => {
                Self::of_exception(&class, &message)
            }
            HdfsError::UnsupportedFeature(_) if text.contains("encryption zone") => {
                Self::Unsupported("the agent cannot use files in an encryption zone".into())
            }
            HdfsError::UnsupportedFeature(_) | HdfsError::UnsupportedErasureCodingPolicy(_) => {
                Self::Unsupported(text)
            }
            HdfsError::DataTransferError(_) if text.contains("All DataNodes failed") => {
                Self::Unavailable("no DataNode gives the block; can the agents reach them?".into())
            }
            _ => Self::Unavailable(text),
        }
    }
}
