//! Why a command ends early, and its exit code.

use std::io::{self, Write};
use std::process::ExitCode;

use xweir_query::ErrorKind;

use crate::secrets::Arguments;

pub type Outcome<T = ()> = Result<T, Failure>;

#[derive(Debug)]
pub enum Failure {
    /// Exit 1.
    Request(String),
    /// Exit 1, with no answer from the server.
    Lost(String),
    /// Exit 2.
    WrongCall(String),
    /// Whoever read the output has stopped, as `head` does. That is no fault.
    OutputClosed,
}

impl Failure {
    pub fn report(self, arguments: &Arguments) -> ExitCode {
        let (message, code) = match self {
            Failure::Request(message) | Failure::Lost(message) => (message, 1),
            Failure::WrongCall(message) => (message, 2),
            Failure::OutputClosed => return ExitCode::SUCCESS,
        };
        // Nothing is left to do if standard error is closed too.
        writeln!(crate::terminal::err(), "error: {}", arguments.hide_in(&message)).ok();
        ExitCode::from(code)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Failure {
        if error.kind() == io::ErrorKind::BrokenPipe {
            Failure::OutputClosed
        } else {
            Failure::Request(error.to_string())
        }
    }
}

impl From<xweir_query::Error> for Failure {
    fn from(error: xweir_query::Error) -> Failure {
        Failure::Request(error.message().into())
    }
}

impl From<xweir_net::Unusable> for Failure {
    fn from(unusable: xweir_net::Unusable) -> Failure {
        Failure::Request(unusable.0)
    }
}

impl From<xweir_client::Error> for Failure {
    fn from(error: xweir_client::Error) -> Failure {
        match error.code().map(ErrorKind::of_code) {
            Some(ErrorKind::Unauthenticated) => {
                Failure::Request(format!("{error}; give one in XWEIR_TOKEN or with --token-file"))
            }
            _ if error.is_lost() => Failure::Lost(error.to_string()),
            _ => Failure::Request(error.to_string()),
        }
    }
}

impl From<tonic::Status> for Failure {
    fn from(status: tonic::Status) -> Failure {
        xweir_client::Error::from(status).into()
    }
}
