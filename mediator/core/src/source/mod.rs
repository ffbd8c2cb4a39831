//! A source as the mediator sees it: a channel to its adapter. Nothing else here touches a source's data.

mod checks;
mod process;
mod reading;
mod session;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::runtime::Handle;
use tonic::transport::Channel;
use tonic::{Code, Status};
use xweir_proto::transport::{self, MAX_LISTING_BYTES};
use xweir_proto::url::hide_password;
use xweir_proto::v1::adapter_client::AdapterClient;
use xweir_proto::{code, v1};
use xweir_query::pattern::Pattern;
use xweir_query::plan::Scope;
use xweir_query::{Error, Result};
use xweir_xml::Origin;

use process::Process;
pub use reading::{Reading, Received};
pub use session::{Explained, Listing, Session, Traffic};

use crate::Interrupt;

/// How long a call waits for an adapter that is being started.
const START_WAIT: Duration = Duration::from_secs(10);

const ESTIMATES_LAST: Duration = Duration::from_secs(60);
const DATABASES: [&str; 5] = ["sqlite:", "postgres:", "postgresql:", "mysql:", "mariadb:"];

pub struct Source {
    pub name: String,
    pub url: String,
    client: AdapterClient<Channel>,
    process: Option<Process>,
    runtime: Handle,
    /// The last listing of each scope, so that an unchanged one need not travel again.
    listings: Cache<v1::Scope, Arc<Listing>>,
    checks: checks::Checks,
    speed: Mutex<Speed>,
    is_database: AtomicBool,
    /// The rows of each table or virtual view, and when that was estimated.
    estimates: Cache<v1::Scope, (Instant, u64)>,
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
    Origin::Document([scope.split().0, document].join(if document.is_empty() { "" } else { "/" }).into())
}

pub fn residual<'a>(pattern: &Pattern, holes: impl IntoIterator<Item = &'a Pattern>) -> v1::Residual {
    v1::Residual { pattern: Some(pattern.into()), holes: holes.into_iter().map(Into::into).collect() }
}

impl Source {
    /// Starts `program` as the adapter, unless the URL names one that runs elsewhere.
    pub fn connect(name: &str, url: &str, program: &Path, runtime: &Handle) -> Result<Source> {
        let _runtime = runtime.enter();
        let (address, process) = match url.strip_prefix("grpc://") {
            Some(address) => (address.to_string(), None),
            None => {
                let process = Process::start(name, url, program);
                let process = process.map_err(|error| {
                    Error::new(code::SOURCE, format!("cannot make a socket for source `{name}`: {error}"))
                })?;
                (process.address.clone(), Some(process))
            }
        };
        let endpoint = transport::endpoint(&address)
            .map_err(|_| Error::new(code::BAD_DEFINITION, format!("source `{name}` needs grpc://HOST:PORT")))?;
        let client = AdapterClient::new(endpoint.connect_lazy()).max_decoding_message_size(MAX_LISTING_BYTES);
        Ok(Source {
            name: name.into(),
            url: url.into(),
            client,
            process,
            runtime: runtime.clone(),
            listings: Cache::new(1024),
            checks: Default::default(),
            speed: Mutex::new(Speed::AT_FIRST),
            is_database: AtomicBool::new(DATABASES.iter().any(|scheme| url.starts_with(scheme))),
            estimates: Cache::new(1024),
        })
    }

    pub fn info(&self) -> v1::SourceInfo {
        v1::SourceInfo {
            name: self.name.clone(),
            url: hide_password(&self.url),
            process_id: self.process.as_ref().map_or(0, Process::id),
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

    pub fn learn_kind(&self, is_database: bool) {
        self.is_database.store(is_database, Relaxed);
    }

    pub fn describe(&self, request: &v1::DescribeRequest, interrupt: &Interrupt) -> Result<v1::SourceDescription> {
        let asking = self.persist(|mut client| async move { client.describe(request.clone()).await });
        let described = interrupt.wait(&self.runtime, asking)?.map_err(|status| self.lost(&status))?.into_inner();
        self.learn_kind(described.kind != "files");
        Ok(described)
    }

    /// About how many rows the scope's largest table has. A failure shows soon enough when the table is read.
    pub fn rows(&self, scope: &v1::Scope, interrupt: &Interrupt) -> u64 {
        self.estimates
            .get(scope)
            .filter(|known| known.0.elapsed() < ESTIMATES_LAST)
            .map(|known| known.1)
            .unwrap_or_else(|| {
                let described = self.describe(
                    &v1::DescribeRequest { scope: Some(scope.clone()), detail: v1::Detail::Sizes.into() },
                    interrupt,
                );
                let rows =
                    described.iter().flat_map(|found| &found.documents).map(|table| table.rows).max().unwrap_or(0);
                self.estimates.insert(scope.clone(), (Instant::now(), rows));
                rows
            })
    }

    /// Tries again while the adapter is not there, since one that has died is on its way back.
    async fn persist<T, F: Future<Output = Result<T, Status>>>(
        &self,
        attempt: impl Fn(AdapterClient<Channel>) -> F,
    ) -> Result<T, Status> {
        let (started, mut tries) = (Instant::now(), 0);
        loop {
            match attempt(self.client.clone()).await {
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
        let cause = std::error::Error::source(status).map_or_else(|| status.message().into(), transport::root_cause);
        let message = match &self.process {
            _ if status.code() == Code::FailedPrecondition => cause,
            Some(process) => process
                .refusal()
                .unwrap_or_else(|| format!("its adapter stopped ({cause}); ask again once it has restarted")),
            None => format!(
                "cannot reach its adapter at {} ({cause}); start it with `xweir adapter`",
                hide_password(&self.url)
            ),
        };
        self.error(code::SOURCE, &message)
    }

    pub fn error(&self, code: &str, message: &str) -> Error {
        Error::new(code, format!("source `{}`: {message}", self.name))
    }
}
