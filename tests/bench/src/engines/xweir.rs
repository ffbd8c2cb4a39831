//! An `xweir serve` process with the one source `d`, asked over gRPC.

use std::cell::Cell;
use std::ffi::OsStr;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::try_join_all;
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinSet;
use tonic::transport::Channel;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use xweir_net::transport;
use xweir_proto::v1::admin_client::AdminClient;
use xweir_proto::v1::mediator_client::MediatorClient;
use xweir_proto::v1::{self, Cache};

use super::Process;
use crate::measure::{Budget, time};

pub struct Xweir {
    queries: MediatorClient<Channel>,
    admin: AdminClient<Channel>,
    runtime: Runtime,
    process: Process,
    _log: Log,
    home: TempDir,
    pub address: String,
    /// What it logged before it listened.
    first_lines: String,
}

pub struct Answer {
    pub items: Vec<String>,
    pub summary: v1::Summary,
}

impl Answer {
    pub fn bytes(&self) -> usize {
        self.items.iter().map(String::len).sum()
    }
}

impl Xweir {
    /// `source` is a path or a URL, and `auto_views` is `on` or `off`.
    pub fn start(program: &Path, source: impl AsRef<OsStr>, auto_views: &str) -> Result<Xweir> {
        Xweir::start_with(program, source, &["--auto-views", auto_views])
    }

    /// With these options of `serve`.
    pub fn start_with(program: &Path, source: impl AsRef<OsStr>, options: &[&str]) -> Result<Xweir> {
        let home = TempDir::new()?;
        let mut process = Process::start(
            Command::new(program)
                .args(["serve", "--listen", "127.0.0.1:0"])
                .args(options)
                .args(["--source", &format!("d={}", source.as_ref().display()), "--data"])
                .arg(home.path().join("data"))
                .env("TMPDIR", home.path())
                .env_remove("XWEIR_LOG")
                .stderr(Stdio::piped()),
        )?;
        let (address, first_lines, log) = await_address(&mut process)?;
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let channel = runtime.block_on(transport::endpoint(&address)?.connect())?;
        let (queries, admin) = (MediatorClient::new(channel.clone()), AdminClient::new(channel));
        Ok(Xweir { queries, admin, runtime, process, _log: log, home, address, first_lines })
    }

    pub fn sql_url(&self) -> Result<String> {
        let address = self.first_lines.split_once("takes SQL on ").and_then(|(_, rest)| rest.split_once(','));
        Ok(format!("postgres://bench@{}/xweir", address.context("xweir was started with no --pg-listen")?.0))
    }

    pub fn query(&mut self, query: &str, cache: Cache) -> Result<Answer> {
        self.runtime.block_on(receive(&mut self.queries, request(query, cache)))
    }

    /// Has clients ask in a loop, each on its own connection. Returns the answers a second, and how many were wrong.
    pub fn rate(
        &self,
        cases: &[(String, Vec<String>)],
        clients: usize,
        max_staleness: Option<Duration>,
        duration: Duration,
    ) -> Result<(f64, usize)> {
        let max_staleness = max_staleness.map(TryInto::try_into).transpose()?;
        self.rate_of(clients, duration, async |channel, number| {
            let (query, expected) = &cases[number % cases.len()];
            let request = v1::QueryRequest { max_staleness, ..request(query, Cache::Prefer) };
            Ok(receive(&mut MediatorClient::new(channel), request).await?.items == *expected)
        })
    }

    /// The answers a second to queries that `draw` gives, each with its one item. It fails if an answer is wrong.
    pub fn rate_of_drawn(
        &self,
        draw: impl Fn() -> (String, String),
        cache: Cache,
        clients: usize,
        duration: Duration,
    ) -> Result<f64> {
        let (rate, wrong) = self.rate_of(clients, duration, async |channel, _| {
            let (query, expected) = draw();
            Ok(receive(&mut MediatorClient::new(channel), request(&query, cache)).await?.items == [expected])
        })?;
        ensure!(wrong == 0, "{wrong} answers were wrong");
        Ok(rate)
    }

    /// Asks with no cache on so many connections, and reads no answer. The queries last until the result is dropped.
    pub fn leave_unread(&self, query: &str, clients: usize, pause: Duration) -> Result<JoinSet<Result<()>>> {
        let endpoint = transport::endpoint(&self.address)?;
        let mut calls = JoinSet::new();
        for _ in 0..clients {
            let (endpoint, request) = (endpoint.clone(), request(query, Cache::Off));
            let call = async move {
                let _unread = MediatorClient::new(endpoint.connect().await?).query(request).await?;
                std::future::pending().await
            };
            calls.spawn_on(call, self.runtime.handle());
        }
        self.runtime.block_on(async { tokio::time::sleep(pause).await });
        calls.try_join_next().transpose()?.transpose()?;
        Ok(calls)
    }

    /// As [`Xweir::rate`], for the standard health check.
    pub fn health_rate(&self, clients: usize, duration: Duration) -> Result<(f64, usize)> {
        self.rate_of(clients, duration, async |channel, _| {
            let status = HealthClient::new(channel).check(HealthCheckRequest::default()).await?.into_inner().status();
            Ok(status == ServingStatus::Serving)
        })
    }

    fn rate_of(
        &self,
        clients: usize,
        duration: Duration,
        is_right: impl AsyncFn(Channel, usize) -> Result<bool>,
    ) -> Result<(f64, usize)> {
        let endpoint = transport::endpoint(&self.address)?;
        let channels = self.runtime.block_on(try_join_all((0..clients).map(|_| endpoint.connect())))?;
        let (start, asked, wrong) = (Instant::now(), Cell::new(0), Cell::new(0));
        let keep_asking = async |channel: Channel| {
            while start.elapsed() < duration {
                let is_right = is_right(channel.clone(), asked.replace(asked.get() + 1)).await?;
                wrong.set(wrong.get() + usize::from(!is_right));
            }
            anyhow::Ok(())
        };
        self.runtime.block_on(try_join_all(channels.into_iter().map(&keep_asking)))?;
        Ok((asked.get() as f64 / start.elapsed().as_secs_f64(), wrong.get()))
    }

    /// Receives an answer without keeping it. Returns the number of its items and bytes.
    pub fn drain(&mut self, query: &str, cache: Cache) -> Result<(usize, usize)> {
        self.runtime.block_on(async {
            let mut responses = self.queries.query(request(query, cache)).await?.into_inner();
            let (mut items, mut bytes) = (0, 0);
            while let Some(response) = responses.message().await? {
                items += response.items.len() - usize::from(response.last_item_continues);
                bytes += response.items.iter().map(String::len).sum::<usize>();
                if response.summary.is_some() {
                    return Ok((items, bytes));
                }
            }
            bail!("the answer was cut short")
        })
    }

    /// In milliseconds.
    pub fn measure(&mut self, query: &str, cache: Cache, budget: Budget) -> Result<f64> {
        budget.measure(|| time(|| self.query(query, cache)))
    }

    pub fn explain(&mut self, query: &str) -> Result<v1::ExplainResponse> {
        let request = v1::ExplainRequest { query: Some(request(query, Cache::Auto)), analyze: false };
        Ok(self.runtime.block_on(self.queries.explain(request))?.into_inner())
    }

    pub fn create_view(&mut self, name: &str, query: &str) -> Result<()> {
        self.define(name, query, false)
    }

    pub fn create_virtual_view(&mut self, name: &str, query: &str) -> Result<()> {
        self.define(name, query, true)
    }

    fn define(&mut self, name: &str, query: &str, r#virtual: bool) -> Result<()> {
        let request = v1::CreateViewRequest { name: name.into(), query: query.into(), r#virtual, ..Default::default() };
        self.runtime.block_on(self.admin.create_view(request)).with_context(|| format!("the view {query}"))?;
        Ok(())
    }

    pub fn create_index(&mut self, view: &str, path: &str) -> Result<()> {
        self.runtime.block_on(self.admin.create_index(v1::IndexName { view: view.into(), path: path.into() }))?;
        Ok(())
    }

    pub fn drop_view(&mut self, name: &str) -> Result<()> {
        self.runtime.block_on(self.admin.drop_view(v1::ViewName { name: name.into() }))?;
        Ok(())
    }

    pub fn views(&mut self) -> Result<Vec<v1::ViewInfo>> {
        Ok(self.runtime.block_on(self.admin.list_views(v1::ListViewsRequest {}))?.into_inner().views)
    }

    pub fn memory_of_view(&mut self, name: &str) -> Result<v1::ViewMemory> {
        let view = self.runtime.block_on(self.admin.show_view(v1::ViewName { name: name.into() }))?.into_inner();
        view.memory.context("the server does not tell a view's memory")
    }

    pub fn status(&mut self) -> Result<v1::StatusResponse> {
        Ok(self.runtime.block_on(self.admin.status(v1::StatusRequest {}))?.into_inner())
    }

    pub fn process_id(&self) -> u32 {
        self.process.0.id()
    }

    pub fn data_bytes(&self) -> u64 {
        bytes_below(&self.home.path().join("data"))
    }

    /// The bytes in a line of the mediator's `/proc` status, such as `VmRSS`. Its adapter is another process.
    pub fn memory(&self, field: &str) -> Result<u64> {
        memory_of(self.process.0.id(), field)
    }

    pub fn adapter_memory(&mut self, field: &str) -> Result<u64> {
        let sources = self.runtime.block_on(self.admin.list_sources(v1::ListSourcesRequest {}))?.into_inner().sources;
        memory_of(sources.first().context("the source is gone")?.process_id, field)
    }
}

pub async fn receive(client: &mut MediatorClient<Channel>, request: v1::QueryRequest) -> Result<Answer> {
    let mut answer = xweir_client::Answer::from(client.query(request).await?.into_inner());
    Ok(Answer { items: answer.items().await?, summary: answer.summary })
}

/// A file that the server deletes meanwhile counts as nothing.
fn bytes_below(path: &Path) -> u64 {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_below(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}

pub fn memory_of(process: u32, field: &str) -> Result<u64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status"))?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1));
    Ok(kibibytes.with_context(|| format!("the process status has no {field}"))?.parse::<u64>()? * 1024)
}

pub fn request(query: &str, cache: Cache) -> v1::QueryRequest {
    v1::QueryRequest { query: query.into(), context: "d".into(), cache: cache.into(), ..Default::default() }
}

/// The adapter shares the server's log. Waiting for its end lets the adapter finish before its folder goes.
struct Log(Option<JoinHandle<()>>);

impl Drop for Log {
    fn drop(&mut self) {
        self.0.take().map(JoinHandle::join);
    }
}

/// Reads the log up to the address. Of the rest, only what is worse than information is passed on.
fn await_address(process: &mut Process) -> Result<(String, String, Log)> {
    let mut log = BufReader::new(process.0.stderr.take().expect("it is piped")).lines().map_while(Result::ok);
    let mut earlier = String::new();
    while let Some(line) = log.next() {
        if let Some((_, address)) = line.split_once("xweir listens on ") {
            let relay = || log.filter(|line| !line.contains("INFO")).for_each(|line| eprintln!("{line}"));
            return Ok((address.trim().into(), earlier, Log(Some(std::thread::spawn(relay)))));
        }
        earlier = earlier + "\n" + &line;
    }
    bail!("xweir stopped as it started{earlier}")
}
