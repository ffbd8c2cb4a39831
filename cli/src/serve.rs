//! Running the mediator: as a server, or privately for one command.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;
use tokio::net::{TcpListener, UnixListener};
use tokio::runtime::Handle;
use tokio::signal::unix::{SignalKind, signal};
use tokio_stream::wrappers::UnixListenerStream;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;
use xweir_adapters::Location;
use xweir_core::{Config, Interrupt, Mediator};
use xweir_proto::transport;
use xweir_server::Sql;

use crate::args::{ServeOptions, Switch, require_names};
use crate::client::Client;
use crate::{Failure, Outcome};

/// How long calls under way may go on after a signal to stop.
const DRAIN: Duration = Duration::from_secs(5);
const PRIVATE_HOT_BYTES: u64 = 1 << 30;
const QUERY_BYTES: u64 = 2 << 30;

pub async fn run(options: ServeOptions) -> Outcome {
    let stop = stop_signal()?;
    let incoming = listen(&options.listen).await?;
    let address = incoming.local_addr()?;
    let for_sql = match &options.pg_listen {
        Some(address) => Some(bind(address, "--pg-listen").await?),
        None => None,
    };
    let automatic_bytes = if options.auto_views == Switch::On { options.auto_views_budget } else { 0 };
    let config = Config {
        data: options.data,
        program: std::env::current_exe()?,
        hot_bytes: options.memory,
        disk_bytes: options.disk.unwrap_or(u64::MAX),
        automatic_bytes,
        adds_indexes: options.auto_indexes == Switch::On,
        query_bytes: options.query_memory.unwrap_or(QUERY_BYTES),
    };
    let (mediator, sql, routes) = start(config, &options.sources).await?;
    if let Some(listener) = for_sql {
        let address = listener.local_addr()?;
        tokio::spawn(sql.serve(listener)?);
        tracing::info!("xweir takes SQL on {address}, from its own machine");
    }
    tracing::info!("xweir listens on {address}");

    let (begin_drain, draining) = tokio::sync::oneshot::channel();
    let serving =
        transport::server().add_routes(routes).serve_with_incoming_shutdown(incoming, async { drop(draining.await) });
    let drained = async {
        stop.await;
        begin_drain.send(()).ok();
        tokio::time::sleep(DRAIN).await;
    };
    let served = tokio::select! { served = serving => served, () = drained => Ok(()) };
    mediator.close().await;
    served.map_err(|error| Failure::Request(transport::root_cause(&error)))
}

async fn bind(address: &str, flag: &str) -> Outcome<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => Failure::Request(format!(
            "the port of {address} is in use; stop what listens there, or choose another with {flag}"
        )),
        io::ErrorKind::InvalidInput => Failure::WrongCall(format!("{address:?} is no address; write {flag} HOST:PORT")),
        _ => Failure::Request(format!("cannot listen on {address}: {error}; choose another address with {flag}")),
    })
}

pub async fn listen(address: &str) -> Outcome<TcpIncoming> {
    let listener = bind(address, "--listen").await?;
    if !listener.local_addr()?.ip().is_loopback() {
        tracing::warn!("{address} is open to the network, and xweir asks no one for credentials");
    }
    Ok(TcpIncoming::from(listener).with_nodelay(Some(true)))
}

/// Ends at SIGTERM or Ctrl-C. From this call on, neither ends the process by itself.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    })
}

async fn start(config: Config, sources: &[(String, String)]) -> Outcome<(Arc<Mediator>, Sql, Routes)> {
    require_names(sources, "--source NAME=URL")?;
    let locate = |(name, url): &(String, String)| {
        Location::parse(url)
            .map(|location| (name.clone(), location.to_string()))
            .map_err(|error| error.within(format_args!("source `{name}`")))
    };
    let (sources, runtime) = (sources.iter().map(locate).collect::<Result<Vec<_>, _>>()?, Handle::current());
    if let Some((_, (twice, _))) =
        sources.iter().enumerate().find(|(at, source)| sources[..*at].iter().any(|earlier| earlier.0 == source.0))
    {
        return Err(Failure::WrongCall(format!("--source names `{twice}` twice; give each source a name of its own")));
    }
    let open = move || {
        let mediator = Mediator::open(config, runtime)?;
        sources
            .iter()
            .try_for_each(|(name, url)| mediator.add_source(name, url, true, &Interrupt::default()).map(drop))
            .map(|()| mediator)
    };
    let mediator = tokio::task::spawn_blocking(open).await.map_err(io::Error::other)??;
    let sql = Sql::new(mediator.clone());
    let routes = xweir_server::routes(mediator.clone(), sql.clone()).await.map_err(io::Error::other)?;
    Ok((mediator, sql, routes))
}

/// Runs `work` against a server of its own, with real adapters, in a temporary folder that is gone afterwards.
pub async fn privately(
    sources: &[(String, String)],
    query_bytes: Option<u64>,
    work: impl AsyncFnOnce(Client) -> Outcome,
) -> Outcome {
    let (stop, folder) = (stop_signal()?, private_folder()?);
    let config = Config {
        data: folder.path().join("data"),
        program: std::env::current_exe()?,
        hot_bytes: PRIVATE_HOT_BYTES,
        disk_bytes: u64::MAX,
        automatic_bytes: 0,
        adds_indexes: true,
        query_bytes: query_bytes.unwrap_or(QUERY_BYTES),
    };
    let (mediator, _, routes) = start(config, sources).await?;
    let socket = folder.path().join("socket");
    tokio::spawn(
        transport::server()
            .add_routes(routes)
            .serve_with_incoming(UnixListenerStream::new(UnixListener::bind(&socket)?)),
    );
    let working = async { work(Client::connect(&format!("unix:{}", socket.display())).await?).await };
    let outcome = tokio::select! { outcome = working => outcome, () = stop => Err(Failure::Request("stopped".into())) };
    mediator.close().await;
    outcome
}

pub fn private_folder() -> io::Result<TempDir> {
    tempfile::Builder::new().prefix("xweir-").permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700)).tempdir()
}
