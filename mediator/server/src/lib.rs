//! The server: the gRPC services behind one [`gate`], the HTTP routes, and this node's part in a [`cluster`].

mod admin;
mod answer;
mod call;
pub mod cluster;
mod gate;
mod http;
mod journal;
mod node;
mod query;
mod responses;
#[cfg_attr(not(feature = "sql"), path = "no_sql.rs")]
mod sql;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::{HealthReporter, HealthService};
use xweir_core::Mediator;
use xweir_net::transport::{Connections, MAX_LISTING_BYTES};
use xweir_proto::packed::mediator_server::MediatorServer;
use xweir_proto::v1::admin_server::AdminServer;
use xweir_proto::v1::node_server::NodeServer;

use cluster::Cluster;
pub use http::http_routes;
pub use journal::Journal;
pub use sql::Sql;

/// Those that reflection lists, and health reports on.
const SERVICES: [&str; 2] = ["xweir.v1.Mediator", "xweir.v1.Admin"];
/// Tickets bound the threads that queries take. The pool must not, lest those that wait keep out those that run.
const MOST_THREADS: usize = 1 << 16;

/// A runtime whose blocking threads have the stack that queries need. Only the pages in use take memory.
///
/// Its workers only move messages. Fewer of them wake each other less, and leave the cores to the queries. Each calls
/// `when_idle` before it sleeps.
pub fn runtime(when_idle: fn()) -> std::io::Result<tokio::runtime::Runtime> {
    let workers = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(workers)
        .max_blocking_threads(MOST_THREADS)
        .thread_keep_alive(xweir_query::parallel::THREAD_IDLE)
        .on_thread_park(when_idle)
        .enable_all()
        .thread_stack_size(xweir_query::STACK_BYTES)
        .build()
}

/// What all listeners share.
pub struct Server {
    pub mediator: Arc<Mediator>,
    pub sql: Sql,
    pub connections: Arc<Connections>,
    cluster: Option<Arc<Cluster>>,
    journal: Arc<Journal>,
    started: Instant,
    health: HealthReporter,
    is_draining: AtomicBool,
}

impl Server {
    pub fn new(
        mediator: Arc<Mediator>,
        cluster: Option<Arc<Cluster>>,
        journal: Arc<Journal>,
        connections: Arc<Connections>,
    ) -> Arc<Server> {
        let (sql, health, is_draining) = (Sql::new(mediator.clone()), HealthReporter::new(), AtomicBool::new(false));
        Arc::new(Server { mediator, sql, connections, cluster, journal, started: Instant::now(), health, is_draining })
    }

    /// The gRPC services. They must run on a [`runtime`].
    pub async fn routes(self: &Arc<Server>) -> Result<Routes, tonic_reflection::server::Error> {
        self.report(ServingStatus::Serving).await;
        let reflection = || {
            let builder = tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(xweir_proto::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
            SERVICES
                .iter()
                .chain(&["grpc.health.v1.Health"])
                .fold(builder, |builder, name| builder.with_service_name(*name))
        };
        let request_bytes = self.mediator.admission.limits.request_bytes;
        let routes =
            Routes::new(MediatorServer::new(query::Queries(self.clone())).max_decoding_message_size(request_bytes))
                .add_service(
                    AdminServer::new(admin::Administration(self.clone())).max_decoding_message_size(request_bytes),
                )
                .add_service(NodeServer::new(node::Node(self.clone())).max_decoding_message_size(MAX_LISTING_BYTES))
                .add_service(HealthServer::new(HealthService::from_health_reporter(self.health.clone())))
                .add_service(reflection().build_v1()?)
                // Python's and older clients ask for this version only.
                .add_service(reflection().build_v1alpha()?);
        Ok(routes.into_axum_router().layer(axum::middleware::from_fn_with_state(self.clone(), gate::grpc)).into())
    }

    async fn report(&self, status: ServingStatus) {
        for service in SERVICES.iter().chain(&[""]) {
            self.health.set_service_status(service, status).await;
        }
    }

    /// Tells load balancers and the other nodes to send no more.
    pub async fn begin_drain(&self) {
        self.is_draining.store(true, Relaxed);
        self.report(ServingStatus::NotServing).await;
        if let Some(cluster) = &self.cluster {
            cluster.leave().await;
        }
    }
}
