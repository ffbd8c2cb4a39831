//! The gRPC server: the `Mediator` and `Admin` services, with health and reflection.

mod admin;
mod answer;
mod call;
mod query;
#[cfg_attr(not(feature = "sql"), path = "no_sql.rs")]
mod sql;

use std::sync::Arc;
use std::time::Instant;

use tonic::service::Routes;
use xweir_core::Mediator;
use xweir_proto::packed::mediator_server::MediatorServer;
use xweir_proto::v1::admin_server::AdminServer;

pub use sql::Sql;

/// A runtime whose blocking threads have the stack that queries need. Only the pages in use take memory.
///
/// Its workers only move messages. Fewer of them wake each other less, and leave the cores to the queries.
pub fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    let workers = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(workers)
        .enable_all()
        .thread_stack_size(xweir_query::STACK_BYTES)
        .build()
}

/// The services. They must run on a [`runtime`].
pub async fn routes(mediator: Arc<Mediator>, sql: Sql) -> Result<Routes, tonic_reflection::server::Error> {
    let (health, health_service) = tonic_health::server::health_reporter();
    health.set_serving::<MediatorServer<query::Queries>>().await;
    health.set_serving::<AdminServer<admin::Administration>>().await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(xweir_proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
            .with_service_name("xweir.v1.Mediator")
            .with_service_name("xweir.v1.Admin")
            .with_service_name("grpc.health.v1.Health")
    };
    Ok(Routes::new(MediatorServer::new(query::Queries { mediator: mediator.clone(), sql: sql.clone() }))
        .add_service(AdminServer::new(admin::Administration { mediator, sql, started: Instant::now() }))
        .add_service(health_service)
        .add_service(reflection().build_v1()?)
        // Python's and older clients ask for this version only.
        .add_service(reflection().build_v1alpha()?))
}
