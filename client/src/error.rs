use tonic::{Code, Status};

/// Why a read failed. An absent key is not an error.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The cluster serves no such store, or its version has no such table.
    UnknownStore,
    /// The pinned version is not kept, or no longer.
    UnknownVersion,
    /// The request or a setting is not valid, or is over a limit.
    Invalid,
    /// The token is missing, unknown, or not for this store.
    Denied,
    /// No answer came before the deadline, despite retries.
    Unavailable,
}

impl Error {
    #[doc(hidden)]
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    #[doc(hidden)]
    pub fn from_status(status: &Status) -> Self {
        let kind = match status.code() {
            Code::NotFound => ErrorKind::UnknownStore,
            Code::FailedPrecondition => ErrorKind::UnknownVersion,
            Code::InvalidArgument | Code::OutOfRange => ErrorKind::Invalid,
            Code::Unauthenticated | Code::PermissionDenied => ErrorKind::Denied,
            _ => ErrorKind::Unavailable,
        };
        let causes = std::iter::successors(std::error::Error::source(status), |cause| cause.source());
        match causes.last().map(ToString::to_string).filter(|cause| cause != status.message()) {
            // What HTTP/2 makes of a TLS alert, or of a Redis reply.
            Some(cause) if cause.contains("frame with invalid size") => Self::new(
                kind,
                "the answer is not plain gRPC; check the port, and if the cluster has TLS, give the certificate to trust",
            ),
            Some(cause) => Self::new(kind, format!("{}: {cause}", status.message())),
            None => Self::new(kind, status.message()),
        }
    }

    /// Says which read of several is not valid, as a node does in its answer to `ReadMany`.
    #[doc(hidden)]
    pub fn of_read(self, name: &str) -> Self {
        if self.kind == ErrorKind::Invalid { Self::new(self.kind, format!("{name}: {self}")) } else { self }
    }

    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}
