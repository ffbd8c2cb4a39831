//! Why a command ends early, and its exit code.

use std::io::{self, Write};
use std::process::ExitCode;

use tonic::Code;

use crate::secrets::Arguments;

pub type Outcome<T = ()> = Result<T, Failure>;

#[derive(Debug)]
pub enum Failure {
    /// Exit 1.
    Request(String),
    /// Exit 2.
    WrongCall(String),
    /// Whoever read the output has stopped, as `head` does. That is no fault.
    OutputClosed,
}

impl Failure {
    pub fn report(self, arguments: &Arguments) -> ExitCode {
        let (message, code) = match self {
            Failure::Request(message) => (message, 1),
            Failure::WrongCall(message) => (message, 2),
            Failure::OutputClosed => return ExitCode::SUCCESS,
        };
        // Nothing is left to do if standard error is closed too.
        writeln!(io::stderr(), "error: {}", arguments.hide_in(&message)).ok();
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

impl From<tonic::Status> for Failure {
    fn from(status: tonic::Status) -> Failure {
        Failure::Request(match std::error::Error::source(&status).map(xweir_proto::transport::root_cause) {
            // tonic reports so a deadline that passes before the first response.
            _ if status.code() == Code::Cancelled && status.message() == "Timeout expired" => {
                "the request passed its timeout".into()
            }
            None if status.code() == Code::Unauthenticated => {
                format!("{}; give one in XWEIR_TOKEN or with --token-file", status.message())
            }
            Some(cause) => format!("the connection to the server broke ({cause}); check that xweir runs there"),
            None if status.message().is_empty() => status.code().description().into(),
            None => status.message().into(),
        })
    }
}
