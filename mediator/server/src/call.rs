//! What all calls share: running blocking work that the caller can stop, and turning errors into statuses.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio_util::task::AbortOnDropHandle;
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::{Code, Status};
use xweir_core::{Interrupt, Ticket, contained};
use xweir_net::{header, transport};
use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Language, Library, Query, Result, string_literal};

use crate::Server;
use crate::gate::{self, Admitted};

/// A status travels in a header, and clients refuse headers past 8 KB. Escaping can triple its size.
const MESSAGE_BYTES: usize = 2000;

/// `text` is the query that the error's place refers to.
pub fn status(error: &Error, text: &str) -> Status {
    let kind = match error.kind() {
        ErrorKind::Source | ErrorKind::Cluster => Code::Unavailable,
        ErrorKind::Changed => Code::Aborted,
        ErrorKind::Contract | ErrorKind::Store | ErrorKind::Internal => Code::Internal,
        ErrorKind::StoreFull | ErrorKind::OverLimit => Code::ResourceExhausted,
        _ if error.is_out_of_memory() => Code::ResourceExhausted,
        ErrorKind::NotCached | ErrorKind::InUse => Code::FailedPrecondition,
        ErrorKind::Cancelled => Code::Cancelled,
        ErrorKind::Timeout => Code::DeadlineExceeded,
        ErrorKind::Unauthenticated => Code::Unauthenticated,
        ErrorKind::Denied => Code::PermissionDenied,
        ErrorKind::UnknownName => Code::NotFound,
        ErrorKind::NameTaken => Code::AlreadyExists,
        _ => Code::InvalidArgument,
    };
    let is_stop = matches!(kind, Code::Cancelled | Code::DeadlineExceeded);
    let mut message = if is_stop { error.to_string() } else { error.render(text) };
    message.truncate(message.floor_char_boundary(MESSAGE_BYTES));
    let mut status = Status::new(kind, message);
    // A query can raise any code.
    let code = Some(error.code()).filter(|code| code.len() <= 8 && code.is_ascii()).and_then(|code| code.parse().ok());
    status.metadata_mut().insert(header::CODE, code.unwrap_or(MetadataValue::from_static("FOER0000")));
    if error.is_bad_file() {
        status.metadata_mut().insert(header::BAD_FILE, MetadataValue::from_static("1"));
    }
    status
}

/// The error behind the status of another node.
pub fn error_of(status: &Status) -> Error {
    let Some(code) = header::code(status) else {
        return Error::new(
            ErrorKind::Cluster,
            format!("another node stopped answering ({}); ask again", transport::cause(status)),
        );
    };
    let message =
        status.message().strip_prefix(code).map_or(status.message(), |rest| rest.trim_start_matches([':', ' ']));
    if code == Error::LIMIT && status.code() == Code::ResourceExhausted {
        Error::out_of_memory(message.into())
    } else if status.metadata().contains_key(header::BAD_FILE) {
        Error::new(code, message).of_bad_file()
    } else {
        Error::new(code, message)
    }
}

pub fn libraries_of(modules: impl IntoIterator<Item = (String, String)>) -> Vec<Library> {
    let mut libraries: Vec<Library> = modules.into_iter().map(|(name, text)| Library::new(name, text)).collect();
    libraries.sort_by(|a, b| a.name.cmp(&b.name));
    libraries
}

/// The declarations of these prefixes.
pub fn prelude_of(namespaces: impl IntoIterator<Item = (String, String)>) -> Result<String> {
    let declaration = |(prefix, uri): (String, String)| match prefix.as_str() {
        "" => Ok(format!("declare default element namespace {};", string_literal(&uri))),
        prefix if xweir_xml::chars::is_ncname(prefix) => {
            Ok(format!("declare namespace {prefix} = {};", string_literal(&uri)))
        }
        prefix => Err(Error::new(ErrorKind::BadDefinition, format!("{prefix:?} cannot be the prefix of a namespace"))),
    };
    BTreeMap::from_iter(namespaces).into_iter().map(declaration).collect()
}

pub fn query_of(text: String, language: i32, context: String) -> Result<Query> {
    let language = match v1::Language::try_from(language) {
        // The SQL engine takes only the text and the values.
        Ok(v1::Language::Xquery | v1::Language::Sql) => Language::XQuery,
        Ok(v1::Language::Xql) => Language::Xql,
        Err(_) => return Err(Error::unsupported(format_args!("language number {language}"))),
    };
    Ok(Query { text, language, context: Some(context).filter(|name| !name.is_empty()), ..Query::default() })
}

pub fn is_sql(language: i32) -> bool {
    language == i32::from(v1::Language::Sql)
}

/// The call's deadline. tonic enforces it only until a stream has begun.
fn timeout(metadata: &MetadataMap) -> Option<Duration> {
    let header = metadata.get("grpc-timeout")?.to_str().ok()?;
    let (count, unit) = header.split_at_checked(header.len().checked_sub(1)?)?;
    let units = [
        ("n", 1),
        ("u", 1_000),
        ("m", 1_000_000),
        ("S", 1_000_000_000),
        ("M", 60_000_000_000),
        ("H", 3_600_000_000_000),
    ];
    Duration::from_nanos(units.iter().find(|known| known.0 == unit)?.1).checked_mul(count.parse().ok()?)
}

/// Stops its work when it is dropped, as it is when the caller goes away.
#[derive(Default)]
pub struct Guard {
    pub interrupt: Interrupt,
    _timer: Option<AbortOnDropHandle<()>>,
}

/// A call that counts as a query, once it has been let in.
pub struct Begun {
    pub admitted: Admitted,
    pub ticket: Ticket,
    pub timeout: Duration,
    pub began: Instant,
}

impl Server {
    pub(crate) fn begin<T>(
        &self,
        call: &tonic::Request<T>,
        language: v1::Language,
        text: &str,
    ) -> Result<Begun, Status> {
        let (admitted, admission) = (gate::admitted(call)?, &self.mediator.admission);
        let id = header::query_id(call.metadata()).filter(|_| admitted.is_from_node);
        let ticket = admission.ticket(language, text, &admitted.caller, id).map_err(|error| status(&error, ""))?;
        let timeout = timeout(call.metadata()).unwrap_or(Duration::MAX).min(admission.limits.time);
        Ok(Begun { admitted, ticket, timeout, began: Instant::now() })
    }
}

impl Begun {
    pub fn guard(&self) -> Guard {
        let interrupt = Interrupt::default().for_query(self.ticket.id);
        let timer = interrupt.set_timer(self.timeout, self.began, &Handle::current());
        Guard { interrupt, _timer: Some(timer) }
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        self.interrupt.raise(Error::new(ErrorKind::Cancelled, "the call was cancelled"));
    }
}

/// Answers a unary call from a blocking thread. `text` is the query in it, if there is one.
pub async fn unary<T: Send + 'static>(
    text: String,
    guard: Guard,
    work: impl FnOnce(&Interrupt) -> Result<T> + Send + 'static,
) -> Result<tonic::Response<T>, Status> {
    let interrupt = guard.interrupt.clone();
    let done = tokio::task::spawn_blocking(move || interrupt.span().in_scope(|| contained(|| work(&interrupt)))).await;
    done.map_err(|_| Status::unavailable("the server is stopping"))?
        .map(tonic::Response::new)
        .map_err(|error| status(&error, &text))
}
