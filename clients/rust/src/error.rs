//! Why a call fails.

use std::fmt;

use tonic::{Code, Status};
use xweir_net::{Unusable, header, transport};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug)]
pub enum Error {
    /// An address, a token or a certificate cannot be used.
    Setting(Unusable),
    Unreachable {
        addresses: String,
        cause: String,
    },
    /// The server refused the call, or the connection broke.
    Call(Status),
}

/// tonic reports so a deadline that passes before the first response.
fn is_late(status: &Status) -> bool {
    status.code() == Code::Cancelled && status.message() == "Timeout expired"
}

impl Error {
    /// The W3C's, a SQLSTATE or xweir's own, if the server has given one.
    pub fn code(&self) -> Option<&str> {
        if let Error::Call(status) = self { header::code(status) } else { None }
    }

    /// Whether the server gave no answer, as against a refusal.
    pub fn is_lost(&self) -> bool {
        match self {
            Error::Setting(_) => false,
            Error::Unreachable { .. } => true,
            Error::Call(status) => transport::is_lost(status) && !is_late(status),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Error::Setting(unusable) => unusable.fmt(f),
            Error::Unreachable { addresses, cause } => write!(f, "cannot reach a server at {addresses} ({cause})"),
            Error::Call(status) if is_late(status) => f.write_str("the request passed its timeout"),
            Error::Call(status) => match std::error::Error::source(status).map(transport::root_cause) {
                Some(cause) => write!(f, "the connection to the server broke ({cause}); check that xweir runs there"),
                None if status.message().is_empty() => f.write_str(status.code().description()),
                None => f.write_str(status.message()),
            },
        }
    }
}

impl std::error::Error for Error {}

impl From<Status> for Error {
    fn from(status: Status) -> Error {
        Error::Call(status)
    }
}

impl From<Unusable> for Error {
    fn from(unusable: Unusable) -> Error {
        Error::Setting(unusable)
    }
}
