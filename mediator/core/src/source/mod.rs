//! A source as the mediator sees it: a channel to its adapter. Nothing else here touches a source's data.

mod backlog;
mod checks;
mod documents;
mod listings;
mod moments;
mod process;
mod reading;
mod request;
mod session;
mod stall;
mod traffic;
mod tuples;
mod warnings;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::runtime::Handle;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic::{Code, Status};
use xweir_net::Unusable;
use xweir_net::token::Bearer;
use xweir_net::transport::{self, Link, Links, MAX_LISTING_BYTES};
use xweir_net::url::{AdapterUrl, default_staleness, hide_password, is_database, is_database_server};
use xweir_proto::v1;
use xweir_proto::v1::adapter_client::AdapterClient;
use xweir_query::plan::Scope;
use xweir_query::{Error, ErrorKind, Result};
use xweir_xml::Origin;

pub use checks::{Checked, Terms};
pub use documents::{DocumentVersion, Spine};
pub use listings::Inventory;
pub use process::Launcher;
use process::Process;
pub use reading::{Incoming, Reading, Received};
pub use request::{Exception, ReadRequest, Residual, SourceRequest, SourceScope};
pub use session::{Explained, Session, Visitor};
pub use traffic::{Sent, Traffic};
pub use tuples::Tuples;
pub use warnings::{Warning, Warnings};

use crate::interrupt::Interrupt;

/// How long a call waits for an adapter that is being started.
const START_WAIT: Duration = Duration::from_secs(10);

const ESTIMATES_LAST: Duration = Duration::from_secs(60);

type Client = AdapterClient<InterceptedService<Channel, Bearer>>;

pub struct Source {
    pub name: String,
    pub url: String,
    /// How old an answer may be, for a query that does not say.
    pub default_staleness: Option<Duration>,
    /// How many calls have failed and how many bad files have been found, since the server started.
    pub errors: AtomicU64,
    /// As the adapter last told.
    bad_files: Mutex<v1::BadFiles>,
    moments: moments::Moments,
    adapters: Links,
    remote: Option<AdapterUrl>,
    process: Option<Process>,
    runtime: Handle,
    listings: listings::Listings,
    checks: checks::Checks,
    speed: Mutex<Speed>,
    is_database: AtomicBool,
    /// The rows of each table or virtual view, and when that was estimated.
    estimates: Cache<SourceScope, (Instant, u64)>,
}

/// A moving average over the source's reads.
#[derive(Clone, Copy)]
pub struct Speed {
    /// The seconds that a read with a small answer takes.
    pub latency: f64,
    pub bytes_per_second: f64,
}

impl Speed {
    pub const AT_FIRST: Speed = Speed { latency: 1e-3, bytes_per_second: 50e6 };
    const SMALL_ANSWER: u64 = 64 << 10;

    /// How long the source is likely to take for an answer of this size.
    pub fn time_for(self, bytes: u64) -> Duration {
        Duration::try_from_secs_f64(self.latency + bytes as f64 / self.bytes_per_second).unwrap_or_default()
    }

    fn add(&mut self, bytes: u64, seconds: f64) {
        let average = |old: f64, new: f64| old + (new - old) / 4.0;
        match bytes < Speed::SMALL_ANSWER {
            true => self.latency = average(self.latency, seconds),
            false => {
                self.bytes_per_second =
                    average(self.bytes_per_second, bytes as f64 / (seconds - self.latency).max(seconds / 2.0))
            }
        }
    }
}

/// Of a document of the scope. That of a virtual view has no name.
pub fn origin(scope: &Scope, document: &str) -> Origin {
    origin_in(scope.split().0, document)
}

fn origin_in(source: &str, document: &str) -> Origin {
    Origin::Document([source, document].join(if document.is_empty() { "" } else { "/" }).into())
}

impl Source {
    /// Starts the adapter, unless the URL names some that run elsewhere.
    pub fn connect(name: &str, url: &str, launcher: &Launcher, runtime: &Handle) -> Result<Source> {
        let _runtime = runtime.enter();
        let in_source = |Unusable(cause)| Error::new(ErrorKind::BadDefinition, format!("source `{name}`: {cause}"));
        let remote = AdapterUrl::parse(url).transpose().map_err(in_source)?;
        let (addresses, process) = match &remote {
            Some(remote) => (remote.addresses.clone(), None),
            None => {
                let process = Process::start(name, url, launcher).map_err(|error| {
                    Error::new(ErrorKind::Source, format!("cannot make a socket for source `{name}`: {error}"))
                })?;
                (process.address.clone(), Some(process))
            }
        };
        Ok(Source {
            name: name.into(),
            url: url.into(),
            default_staleness: default_staleness(url),
            errors: AtomicU64::new(0),
            bad_files: Mutex::default(),
            moments: Default::default(),
            adapters: Links::new(&addresses, &launcher.tls).map_err(in_source)?,
            remote,
            process,
            runtime: runtime.clone(),
            listings: Default::default(),
            checks: Default::default(),
            speed: Mutex::new(Speed::AT_FIRST),
            is_database: AtomicBool::new(is_database(url)),
            estimates: Cache::new(1024),
        })
    }

    pub fn info(&self) -> v1::SourceInfo {
        v1::SourceInfo {
            name: self.name.clone(),
            url: hide_password(&self.url),
            process_id: self.process.as_ref().map_or(0, Process::id),
            bad_files: (!self.is_database()).then(|| self.bad_files.lock().clone()),
        }
    }

    pub fn speed(&self) -> Speed {
        *self.speed.lock()
    }

    pub async fn stop(&self) {
        if let Some(process) = &self.process {
            process.stop().await;
        }
    }

    pub fn is_database(&self) -> bool {
        self.is_database.load(Relaxed)
    }

    /// Whether the source is a database server whose URL asks for no change feed.
    pub fn could_have_feed(&self) -> bool {
        is_database_server(&self.url) && !self.url.contains("changes=feed")
    }

    /// Whether a read can name the files that it is for.
    pub fn reads_files_by_name(&self) -> bool {
        !self.is_database() && self.listings.adapter_tells_changes()
    }

    pub fn learn_kind(&self, is_database: bool) {
        self.is_database.store(is_database, Relaxed);
    }

    pub fn describe(&self, request: &v1::DescribeRequest, interrupt: &Interrupt) -> Result<v1::SourceDescription> {
        let asking = self.persist(|mut client, _| async move { client.describe(request.clone()).await });
        let described = interrupt.wait(&self.runtime, asking)?.map_err(|status| self.lost(&status))?.into_inner();
        self.learn_kind(described.has_tables());
        self.note_bad_files(described.bad_files.clone());
        Ok(described)
    }

    fn documents_of(
        &self,
        scope: SourceScope,
        detail: v1::Detail,
        interrupt: &Interrupt,
    ) -> Result<Vec<v1::DocumentInfo>> {
        let request = v1::DescribeRequest { scope: Some(scope.into()), detail: detail.into() };
        Ok(self.describe(&request, interrupt)?.documents)
    }

    pub fn count_documents(&self, scope: SourceScope, interrupt: &Interrupt) -> Result<u64> {
        Ok(self.documents_of(scope, v1::Detail::Columns, interrupt)?.len() as u64)
    }

    /// About how large the scope's documents are together.
    pub fn bytes(&self, scope: SourceScope, interrupt: &Interrupt) -> Result<u64> {
        Ok(self.documents_of(scope, v1::Detail::Sizes, interrupt)?.iter().map(|document| document.bytes).sum())
    }

    /// About how many rows the scope's largest table has. A failure shows soon enough when the table is read.
    pub fn rows(&self, scope: &SourceScope, interrupt: &Interrupt) -> u64 {
        if let Some((estimated, rows)) = self.estimates.get(scope)
            && estimated.elapsed() < ESTIMATES_LAST
        {
            return rows;
        }
        let tables = self.documents_of(scope.clone(), v1::Detail::Sizes, interrupt).unwrap_or_default();
        let rows = tables.iter().map(|table| table.rows).max().unwrap_or(0);
        self.estimates.insert(scope.clone(), (Instant::now(), rows));
        rows
    }

    /// Tries again while the adapter is not there, since one that has died is on its way back.
    async fn persist<'a, T, F: Future<Output = Result<T, Status>>>(
        &'a self,
        attempt: impl Fn(Client, &'a Link) -> F,
    ) -> Result<T, Status> {
        let (started, mut tries) = (Instant::now(), 0);
        let token = self.remote.as_ref().map_or(Ok(None), AdapterUrl::token);
        let bearer = Bearer::new(token.map_err(|error| Status::failed_precondition(error.0))?.as_deref());
        let client = |link: &Link| {
            AdapterClient::with_interceptor(link.channel.clone(), bearer.clone())
                .max_decoding_message_size(MAX_LISTING_BYTES)
        };
        loop {
            match self.adapters.call(|link| attempt(client(link), link)).await {
                Err(status) if status.code() != Code::FailedPrecondition && self.may_return(started, tries) => {
                    tries += 1
                }
                outcome => return outcome,
            }
            tokio::time::sleep(Duration::from_millis(tries.min(50))).await;
        }
    }

    fn may_return(&self, started: Instant, tries: u64) -> bool {
        match &self.process {
            Some(process) => started.elapsed() < START_WAIT && process.refusal().is_none(),
            None => tries == 0,
        }
    }

    fn lost(&self, status: &Status) -> Error {
        let cause = transport::cause(status);
        let message = match &self.process {
            _ if status.code() == Code::FailedPrecondition => cause,
            _ if status.code() == Code::Unauthenticated => {
                "its adapter refuses the token; name the right one with ?token_env=VARIABLE or ?token_file=PATH".into()
            }
            Some(process) => process
                .refusal()
                .unwrap_or_else(|| format!("its adapter stopped ({cause}); ask again once it has restarted")),
            None => format!(
                "cannot reach its adapter at {} ({cause}); start it with `xweir adapter`",
                hide_password(&self.url)
            ),
        };
        self.error(ErrorKind::Source, &message)
    }

    fn note_bad_files(&self, report: Option<v1::BadFiles>) {
        let Some(report) = report else { return };
        let mut known = self.bad_files.lock();
        self.errors.fetch_add(report.count.saturating_sub(known.count), Relaxed);
        *known = report;
    }

    /// Takes in what a response says of the source and of the request's success.
    fn outcome_of(&self, response: &mut v1::SessionResponse) -> Result<()> {
        self.note_bad_files(response.bad_files.take());
        let Some(v1::Failure { code, message, is_of_bad_file }) = response.failure.take() else { return Ok(()) };
        if is_of_bad_file {
            self.errors.fetch_add(1, Relaxed);
            return Err(self.error(code, &message).of_bad_file());
        }
        Err(self.error(code, &message))
    }

    pub fn error(&self, code: impl AsRef<str>, message: &str) -> Error {
        let error = Error::new(code, format!("source `{}`: {message}", self.name));
        if matches!(error.kind(), ErrorKind::Source | ErrorKind::Contract) {
            self.errors.fetch_add(1, Relaxed);
        }
        error
    }
}
