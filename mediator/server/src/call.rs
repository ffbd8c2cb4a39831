//! What all calls share: running blocking work that the caller can stop, and turning errors into statuses.

use std::time::{Duration, Instant};

use tonic::metadata::MetadataMap;
use tonic::{Code, Status};
use xweir_core::Interrupt;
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
        Ok(v1::Language::Xquery) => Language::XQuery,
        Ok(v1::Language::Xql) => Language::Xql,
        Ok(v1::Language::Sql) => return Err(Error::unsupported("SQL")),
        Err(_) => return Err(Error::unsupported(format_args!("language number {language}"))),
    };
    Ok(Query { text, language, context: Some(context).filter(|name| !name.is_empty()), ..Query::default() })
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
    timer: Option<tokio::task::AbortHandle>,
}

impl Guard {
    pub fn new(timeout: Option<Duration>, began: Instant) -> Guard {
        let interrupt = Interrupt::default();
        let timer = timeout.map(|timeout| {
            let interrupt = interrupt.clone();
            let expire = async move {
                tokio::time::sleep(timeout.saturating_sub(began.elapsed())).await;
                interrupt.raise(Error::new(code::TIMEOUT, format!("the query passed its timeout of {timeout:.1?}")));
            };
            tokio::spawn(expire).abort_handle()
        });
        Guard { interrupt, timer }
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        self.timer.iter().for_each(tokio::task::AbortHandle::abort);
        self.interrupt.raise(Error::new(code::CANCELLED, "the call was cancelled"));
    }
}

/// Turns a panic into an error of this one call.
pub fn contained<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    outcome.unwrap_or_else(|_| {
        Err(Error::new(code::INTERNAL, "xweir failed on this request; the server's log has the place"))
    })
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
