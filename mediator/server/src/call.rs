//! What all calls share: running blocking work that the caller can stop, and turning errors into statuses.

use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio_util::task::AbortOnDropHandle;
use tonic::metadata::MetadataMap;
use tonic::{Code, Status};
use xweir_core::{Interrupt, contained};
use xweir_proto::{code, v1};
use xweir_query::{Error, Language, Query, Result};

/// A status travels in a header, and clients refuse headers past 8 KB. Escaping can triple its size.
const MESSAGE_BYTES: usize = 2000;

/// `text` is the query that the error's place refers to.
pub fn status(error: &Error, text: &str) -> Status {
    let kind = match error.code() {
        code::SOURCE => Code::Unavailable,
        code::CHANGED => Code::Aborted,
        code::CONTRACT | code::STORE | code::INTERNAL => Code::Internal,
        code::STORE_FULL => Code::ResourceExhausted,
        code::NOT_CACHED | code::IN_USE => Code::FailedPrecondition,
        code::CANCELLED => return Status::cancelled(error.to_string()),
        code::TIMEOUT => return Status::deadline_exceeded(error.to_string()),
        code::UNKNOWN_NAME => Code::NotFound,
        code::NAME_TAKEN => Code::AlreadyExists,
        _ => Code::InvalidArgument,
    };
    let mut message = error.render(text);
    message.truncate(message.floor_char_boundary(MESSAGE_BYTES));
    Status::new(kind, message)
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
pub fn timeout(metadata: &MetadataMap) -> Option<Duration> {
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
pub struct Guard {
    pub interrupt: Interrupt,
    _timer: Option<AbortOnDropHandle<()>>,
}

impl Guard {
    pub fn new(timeout: Option<Duration>, began: Instant) -> Guard {
        let interrupt = Interrupt::default();
        let timer = timeout.map(|timeout| interrupt.set_timer(timeout, began, &Handle::current()));
        Guard { interrupt, _timer: timer }
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        self.interrupt.raise(Error::new(code::CANCELLED, "the call was cancelled"));
    }
}

/// Answers a unary call from a blocking thread. `text` is the query in it, if there is one.
pub async fn unary<T: Send + 'static>(
    text: String,
    work: impl FnOnce(&Interrupt) -> Result<T> + Send + 'static,
) -> Result<tonic::Response<T>, Status> {
    let guard = Guard::new(None, Instant::now());
    let interrupt = guard.interrupt.clone();
    let done = tokio::task::spawn_blocking(move || contained(|| work(&interrupt))).await;
    done.map_err(|_| Status::unavailable("the server is stopping"))?
        .map(tonic::Response::new)
        .map_err(|error| status(&error, &text))
}
