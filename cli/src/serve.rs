//! `xweir serve`.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use xweir_core::{Interrupt, Mediator};
use xweir_net::transport::{self, Connections, Listener, ServerTls};
use xweir_server::cluster::Cluster;
use xweir_server::{Journal, Server};

use crate::Outcome;
use crate::args::ServeOptions;
use crate::listen::{bind, stop_signal};
use crate::startup::{add_sources, blocking, located, open};

/// They are bound first, so that a port in use stops the start before the data folder is touched.
struct Listeners {
    grpc: TcpListener,
    sql: Option<TcpListener>,
    http: Option<TcpListener>,
    tls: Option<ServerTls>,
}

pub async fn run(options: ServeOptions) -> Outcome {
    let (stop, sources) = (stop_signal()?, located(&options.sources)?);
    let mut stop = std::pin::pin!(stop);
    let (listeners, journal) = (Listeners::bind(&options).await?, Arc::new(Journal::new(options.slow_query)));

    let config = options.mediator_config(journal.clone())?;
    let joining = options.cluster_options(listeners.grpc.local_addr()?, &config.launcher.tls)?;
    let mediator = open(config).await?;
    let cluster = match joining {
        Some(joining) => Some(Cluster::join(joining, &mediator).await?),
        None => None,
    };
    let server = Server::new(mediator.clone(), cluster, journal, Connections::new(options.limits.max_connections));
    let serving = async {
        for listener in [&listeners.grpc].into_iter().chain(&listeners.sql).chain(&listeners.http) {
            options.check_listener(listener.local_addr()?, mediator.has_users())?;
        }
        add_sources(&mediator, sources).await?;
        let mut unfilled = options.declared.apply(&server).await?;
        // In a cluster, their owners fill them.
        unfilled.retain(|_| options.cluster.etcd.is_none());
        tokio::select! { filled = fill(&mediator, unfilled) => filled?, () = &mut stop => return Ok(()) }
        listeners.serve(&server, stop, options.drain).await
    };
    let served = serving.await;
    server.begin_drain().await;
    mediator.close().await;
    served
}

impl Listeners {
    async fn bind(options: &ServeOptions) -> Outcome<Listeners> {
        let optional = async |address: &Option<String>, flag| match address {
            Some(address) => bind(address, flag).await.map(Some),
            None => Ok(None),
        };
        Ok(Listeners {
            tls: options.security.tls()?,
            grpc: bind(&options.listen, "--listen").await?,
            sql: optional(&options.pg_listen, "--pg-listen").await?,
            http: optional(&options.http_listen, "--http-listen").await?,
        })
    }

    /// Until `stop`, and then for at most `drain` while queries are under way.
    async fn serve(self, server: &Arc<Server>, stop: impl Future<Output = ()>, drain: Duration) -> Outcome {
        let Listeners { grpc, sql, http, tls } = self;
        let listen = |listener: TcpListener, protocol| {
            Listener::new(listener, server.connections.clone(), tls.as_ref().map(|tls| tls.acceptor(protocol)))
        };
        let mut taking_sql = None;
        if let Some(listener) = sql {
            let (address, how) = (listener.local_addr()?, if tls.is_some() { "with TLS" } else { "with no TLS" });
            taking_sql = Some(tokio::spawn(server.sql.serve(listener, server.connections.clone(), tls.clone())?));
            tracing::info!("xweir takes SQL on {address}, {how}");
        }
        if let Some(listener) = http {
            tracing::info!("xweir serves HTTP on {}", listener.local_addr()?);
            tokio::spawn(server.clone().serve_http(listen(listener, "http/1.1")));
        }
        let (address, routes) = (grpc.local_addr()?, server.routes().await.map_err(io::Error::other)?);
        let (begin_drain, draining) = tokio::sync::oneshot::channel::<()>();
        let router = transport::server().add_routes(routes);
        let taking_calls =
            tokio::spawn(router.serve_with_incoming_shutdown(listen(grpc, "h2"), async { drop(draining.await) }));
        tracing::info!("xweir listens on {address}");

        stop.await;
        server.begin_drain().await;
        taking_sql.iter().for_each(|task| task.abort());
        drop(begin_drain);
        let under_way = || server.mediator.admission.load().0;
        let drained = async {
            taking_calls.await.ok();
            while under_way() > 0 {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        if tokio::time::timeout(drain, drained).await.is_err() {
            tracing::warn!("stopping with {} queries under way; --drain gives them longer", under_way());
        }
        Ok(())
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
