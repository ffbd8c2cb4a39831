//! How many queries there are at a time.
//!
//! A query needs a [`Ticket`] to be in the server at all, and is refused at once if there is none. To run here it also
//! waits for a [`Turn`]. One that another node runs needs no turn, so two nodes never wait for each other.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result};

use crate::access::Caller;
use crate::interrupt::Interrupt;

/// A log line has this much of a query's text.
const LOGGED_BYTES: usize = 1000;

#[derive(Clone, Copy)]
pub struct Limits {
    pub running: usize,
    pub waiting: usize,
    pub request_bytes: usize,
    pub time: Duration,
    /// How long a query whose client reads nothing may keep a database's snapshot.
    pub stall: Duration,
    /// How much memory one query may hold.
    pub query_bytes: u64,
}

impl Limits {
    pub fn too_large(&self) -> Error {
        let limit = bytesize::ByteSize(self.request_bytes as u64);
        Error::new(
            ErrorKind::OverLimit,
            format!("the request is larger than {limit}; shorten it, or raise --max-query-size"),
        )
    }
}

/// A query that has ended, for logs and metrics.
pub struct Ended<'a> {
    pub id: u64,
    pub language: v1::Language,
    pub text: &'a str,
    pub caller: &'a Caller,
    pub time: Duration,
    /// With the code of the error, or [`Ended::BAD_FILE`].
    pub outcome: Result<&'a v1::Summary, &'a str>,
}

impl Ended<'_> {
    /// A bad file has a code of the W3C's, like a mistake in a query, but it is the source's fault.
    pub const BAD_FILE: &'static str = "bad_file";

    pub fn outcome_of(error: &Error) -> &str {
        if error.is_bad_file() { Ended::BAD_FILE } else { error.code() }
    }
}

pub type Observer = Arc<dyn Fn(&Ended) + Send + Sync>;

pub struct Admission {
    pub limits: Limits,
    tickets: Arc<Semaphore>,
    turns: Arc<Semaphore>,
    observer: Observer,
}

/// One that is dropped before [`Ticket::end`] counts as cancelled.
pub struct Ticket {
    pub id: u64,
    language: v1::Language,
    text: String,
    caller: Caller,
    began: Instant,
    observer: Option<Observer>,
    _permit: OwnedSemaphorePermit,
}

pub type Turn = OwnedSemaphorePermit;

impl Admission {
    pub fn new(limits: Limits, observer: Observer) -> Admission {
        let [tickets, turns] = [limits.running + limits.waiting, limits.running].map(Semaphore::new).map(Arc::new);
        Admission { limits, tickets, turns, observer }
    }

    /// A query that another node has passed on comes with its `id`, and only that node reports its end.
    pub fn ticket(&self, language: v1::Language, text: &str, caller: &Caller, id: Option<u64>) -> Result<Ticket> {
        let (observer, began) = (id.is_none().then(|| self.observer.clone()), Instant::now());
        let (id, text) = (id.unwrap_or_else(|| fastrand::u64(1..)), &text[..text.floor_char_boundary(LOGGED_BYTES)]);
        let Ok(_permit) = self.tickets.clone().try_acquire_owned() else {
            let ended =
                Ended { id, language, text, caller, time: Duration::ZERO, outcome: Err(ErrorKind::OverLimit.code()) };
            observer.iter().for_each(|observer| observer(&ended));
            let Limits { running, waiting, .. } = self.limits;
            let message = format!(
                "the server has its {running} queries and {waiting} more; ask later, or raise --max-queries or --max-queue"
            );
            return Err(Error::new(ErrorKind::OverLimit, message));
        };
        Ok(Ticket { id, language, text: text.into(), caller: caller.clone(), began, observer, _permit })
    }

    pub fn try_turn(&self) -> Option<Turn> {
        self.turns.clone().try_acquire_owned().ok()
    }

    pub fn turn(&self, interrupt: &Interrupt, runtime: &Handle) -> Result<Turn> {
        let wait = || interrupt.wait(runtime, self.turns.clone().acquire_owned())?.map_err(|_| crate::panics::lost());
        self.try_turn().map_or_else(wait, Ok)
    }

    /// How many queries there are, and how many of them run here.
    pub fn load(&self) -> (usize, usize) {
        let Limits { running, waiting, .. } = self.limits;
        (running + waiting - self.tickets.available_permits(), running - self.turns.available_permits())
    }
}

impl Ticket {
    /// For work that is held to the limits of a query, but is none.
    pub fn leave_uncounted(&mut self) {
        self.observer = None;
    }

    pub fn end(&mut self, outcome: Result<&v1::Summary, &str>) {
        let Ticket { id, language, text, caller, began, observer, .. } = self;
        if let Some(observer) = observer.take() {
            observer(&Ended { id: *id, language: *language, text, caller, time: began.elapsed(), outcome });
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.end(Err(ErrorKind::Cancelled.code()));
    }
}
