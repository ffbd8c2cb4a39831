//! `xweir serve`.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::runtime::Handle;
use xweir_adapters::Location;
use xweir_core::{Config, Interrupt, Launcher, Limits, Mediator};
use xweir_proto::token;
use xweir_proto::transport::{self, ClientTls, Connections, Listener};
use xweir_server::cluster::{self, Cluster, EtcdOptions};
use xweir_server::{Journal, Server};

use crate::args::{ClusterOptions, LogFormat, ServeOptions, Switch, require_names};
use crate::listen::{bind, identity, stop_signal};
use crate::{Failure, Outcome};

pub const QUERY_BYTES: u64 = 2 << 30;

pub async fn run(options: ServeOptions) -> Outcome {
    let (stop, sources, tls) = (stop_signal()?, located(&options.sources)?, options.security.tls()?);
    let mut stop = std::pin::pin!(stop);
    let optional = async |address: &Option<String>, flag| match address {
        Some(address) => bind(address, flag).await.map(Some),
        None => Ok(None),
    };
    let for_grpc = bind(&options.listen, "--listen").await?;
    let for_sql = optional(&options.pg_listen, "--pg-listen").await?;
    let for_http = optional(&options.http_listen, "--http-listen").await?;
    let (address, journal) = (for_grpc.local_addr()?, Arc::new(Journal::new(options.slow_query)));

    let config = config(&options, journal.clone())?;
    let joining = cluster_options(&options, address, &config.launcher.tls)?;
    let mediator = open(config).await?;
    let cluster = match joining {
        Some(joining) => Some(Cluster::join(joining, &mediator).await?),
        None => None,
    };
    let server = Server::new(mediator.clone(), cluster, journal, Connections::new(options.limits.max_connections));
    let serving = async {
        for listener in [&for_grpc].into_iter().chain(&for_sql).chain(&for_http) {
            options.check_listener(listener.local_addr()?, mediator.has_users())?;
        }
        add_sources(&mediator, sources).await?;
        let mut unfilled = options.declared.apply(&server).await?;
        // In a cluster, their owners fill them.
        unfilled.retain(|_| options.cluster.etcd.is_none());
        tokio::select! { filled = fill(&mediator, unfilled) => filled?, () = &mut stop => return Ok(()) }
        let listen = |listener: TcpListener, protocol| {
            Listener::new(listener, server.connections.clone(), tls.as_ref().map(|tls| tls.acceptor(protocol)))
        };
        let mut taking_sql = None;
        if let Some(listener) = for_sql {
            let (address, whom) = (listener.local_addr()?, if tls.is_some() { "with TLS" } else { "with no TLS" });
            taking_sql = Some(tokio::spawn(server.sql.serve(listener, server.connections.clone(), tls.clone())?));
            tracing::info!("xweir takes SQL on {address}, {whom}");
        }
        if let Some(listener) = for_http {
            tracing::info!("xweir serves HTTP on {}", listener.local_addr()?);
            tokio::spawn(server.clone().serve_http(listen(listener, "http/1.1")));
        }
        let routes = server.routes().await.map_err(io::Error::other)?;
        let (begin_drain, draining) = tokio::sync::oneshot::channel::<()>();
        let grpc = transport::server().add_routes(routes);
        let grpc =
            tokio::spawn(grpc.serve_with_incoming_shutdown(listen(for_grpc, "h2"), async { drop(draining.await) }));
        tracing::info!("xweir listens on {address}");

        stop.await;
        server.begin_drain().await;
        taking_sql.iter().for_each(|task| task.abort());
        drop(begin_drain);
        let drained = async {
            grpc.await.ok();
            while mediator.admission.load().0 > 0 {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        if tokio::time::timeout(options.drain, drained).await.is_err() {
            tracing::warn!(
                "stopping with {} queries under way; --drain gives them longer",
                mediator.admission.load().0
            );
        }
        Ok(())
    };
    let served = serving.await;
    server.begin_drain().await;
    mediator.close().await;
    served
}

impl ServeOptions {
    pub fn check_listener(&self, address: SocketAddr, has_users: bool) -> Outcome {
        let is_open = !has_users && !self.declared.has_users();
        self.security.check(address, is_open.then_some("--admin-token-file, or a user"))
    }
}

/// A view that cannot be filled now is left to its first query.
async fn fill(mediator: &Arc<Mediator>, views: Vec<String>) -> Outcome {
    let mediator = mediator.clone();
    let fill_one = move |name: &String| match mediator.refresh_view(name, &Interrupt::default()) {
        Ok(view) => tracing::info!("the view {name} has {} items", view.items),
        Err(error) => tracing::warn!("{}", error.message().escape_debug()),
    };
    blocking(move || {
        views.iter().for_each(fill_one);
        Ok(())
    })
    .await
}

pub fn config(options: &ServeOptions, journal: Arc<Journal>) -> Outcome<Config> {
    let (limits, is_json) = (&options.limits, options.log_format == LogFormat::Json);
    Ok(Config {
        data: options.data.clone(),
        module_path: options.module_path.clone(),
        launcher: Launcher {
            program: std::env::current_exe()?,
            more_arguments: is_json.then(|| "--log-format=json".into()).into_iter().collect(),
            tls: ClientTls::load(options.tls_ca.as_deref(), options.security.identity().as_ref())?,
        },
        hot_bytes: options.memory,
        disk_bytes: options.disk.unwrap_or(u64::MAX),
        automatic_bytes: if options.auto_views == Switch::On { options.auto_views_budget } else { 0 },
        adds_indexes: options.auto_indexes == Switch::On,
        limits: Limits {
            running: limits.max_queries,
            waiting: limits.max_queue,
            request_bytes: limits.max_query_size as usize,
            time: limits.max_query_time,
            query_bytes: limits.query_memory.unwrap_or(QUERY_BYTES),
        },
        observer: Arc::new(move |ended| journal.record(ended)),
        administrator_token: options.admin_token_file.as_deref().map(token::read).transpose()?,
        trusts_everyone: options.security.insecure,
    })
}

pub fn cluster_options(
    options: &ServeOptions,
    address: SocketAddr,
    tls: &ClientTls,
) -> Outcome<Option<cluster::Options>> {
    let ClusterOptions { etcd, advertise, replicas, lease, etcd_prefix, etcd_ca, etcd_cert, etcd_key, .. } =
        &options.cluster;
    let Some(endpoints) = etcd.clone() else { return Ok(None) };
    let name = advertise.clone().or_else(|| (!address.ip().is_unspecified()).then(|| address.to_string()));
    let name = name.unwrap_or_default();
    let parts = name.rsplit_once(':').filter(|(host, port)| !host.contains('/') && port.parse::<u16>().is_ok());
    let unnamed = || Failure::WrongCall("the other nodes need this one's address; write --advertise HOST:PORT".into());
    let (host, own) = (parts.ok_or_else(unnamed)?.0.trim_matches(['[', ']']), options.security.identity());
    if let Some(own) = &own {
        own.check_for(host, options.tls_ca.as_deref())?;
    }
    let password = options.cluster.etcd_password_file.as_ref().map(|path| {
        let unreadable = |error| Failure::Request(format!("cannot read {}: {error}", path.display()));
        std::fs::read_to_string(path).map(|text| text.trim_end_matches(['\r', '\n']).into()).map_err(unreadable)
    });
    Ok(Some(cluster::Options {
        etcd: EtcdOptions {
            endpoints,
            tls: ClientTls::load(etcd_ca.as_deref(), identity(etcd_cert, etcd_key).as_ref())?,
            login: options.cluster.etcd_user.clone().zip(password.transpose()?),
        },
        prefix: etcd_prefix.clone(),
        name,
        tls: own.map(|_| tls.clone()),
        replicas: *replicas,
        lease: *lease,
    }))
}

pub fn located(sources: &[(String, String)]) -> Outcome<Vec<(String, String)>> {
    require_names(sources, "--source NAME=URL")?;
    if let Some((_, (twice, _))) =
        sources.iter().enumerate().find(|(at, source)| sources[..*at].iter().any(|earlier| earlier.0 == source.0))
    {
        return Err(Failure::WrongCall(format!("--source names `{twice}` twice; give each source a name of its own")));
    }
    let locate = |(name, url): &(String, String)| {
        let location = Location::parse(url).map_err(|error| error.within(format_args!("source `{name}`")))?;
        Ok((name.clone(), location.to_string()))
    };
    sources.iter().map(locate).collect()
}

pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Outcome<T> + Send + 'static) -> Outcome<T> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Failure::Request("the server is stopping".into()))?
}

pub async fn open(config: Config) -> Outcome<Arc<Mediator>> {
    let runtime = Handle::current();
    blocking(move || Ok(Mediator::open(config, runtime)?)).await
}

pub async fn add_sources(mediator: &Arc<Mediator>, sources: Vec<(String, String)>) -> Outcome {
    let (mediator, interrupt) = (mediator.clone(), Interrupt::default());
    blocking(move || {
        Ok(sources.iter().try_for_each(|(name, url)| mediator.add_source(name, url, true, &interrupt).map(drop))?)
    })
    .await
}
