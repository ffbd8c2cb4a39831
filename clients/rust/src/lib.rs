//! A client of xweir, for tokio.
//!
//! ```no_run
#![doc = include_str!("../examples/titles.rs")]
//! ```

mod answer;
mod error;
mod query;

use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use xweir_net::token::{self, Bearer};
use xweir_net::transport::{self, Link, Links, MAX_LISTING_BYTES};
use xweir_proto::v1::admin_client::AdminClient;
use xweir_proto::v1::mediator_client::MediatorClient;

pub use answer::Answer;
pub use error::{Error, Result};
pub use query::Query;
pub use xweir_net::transport::{ClientTls, Identity};
pub use xweir_proto::v1;

/// The calls of the `Admin` service.
pub type Admin = AdminClient<InterceptedService<Channel, Bearer>>;

/// Clones share one connection, which is opened again if it breaks.
#[derive(Clone)]
pub struct Client {
    link: Link,
    bearer: Bearer,
}

/// A server that is draining is passed over like one that is gone.
async fn serving(link: &Link) -> Result<&Link, tonic::Status> {
    match HealthClient::new(link.channel.clone()).check(HealthCheckRequest::default()).await?.into_inner().status() {
        ServingStatus::Serving => Ok(link),
        _ => Err(tonic::Status::unavailable("it is stopping")),
    }
}

impl Client {
    /// To the first server that answers. `addresses` are `HOST:PORT`, or `grpcs://HOST:PORT` for TLS, with commas between.
    pub async fn connect(addresses: &str) -> Result<Client> {
        Client::connect_with(addresses, &ClientTls::load(None, None)?, None).await
    }

    pub async fn connect_with(addresses: &str, tls: &ClientTls, token: Option<&str>) -> Result<Client> {
        let token = token.map(|text| token::checked(text, "the text")).transpose()?;
        let links = Links::new(addresses, tls)?;
        let link = links.call(serving).await.map_err(|status| match transport::is_lost(&status) {
            true => Error::Unreachable { addresses: addresses.into(), cause: transport::cause(&status) },
            false => Error::Call(status),
        })?;
        Ok(Client { link: link.clone(), bearer: Bearer::new(token.as_deref()) })
    }

    /// Of the server that answered.
    pub fn address(&self) -> &str {
        &self.link.address
    }

    pub fn admin(&self) -> Admin {
        AdminClient::with_interceptor(self.link.channel.clone(), self.bearer.clone())
            .max_decoding_message_size(MAX_LISTING_BYTES)
    }

    fn mediator(&self) -> MediatorClient<InterceptedService<Channel, Bearer>> {
        MediatorClient::with_interceptor(self.link.channel.clone(), self.bearer.clone())
            .max_decoding_message_size(MAX_LISTING_BYTES)
    }

    /// Dropping the answer stops the query.
    pub async fn query(&self, query: &Query) -> Result<Answer> {
        Ok(self.mediator().query(query.call(query.request.clone())).await?.into_inner().into())
    }

    /// With `analyze`, it runs the query, and adds what each operator did.
    pub async fn explain(&self, query: &Query, analyze: bool) -> Result<v1::ExplainResponse> {
        let request = v1::ExplainRequest { query: Some(query.request.clone()), analyze };
        Ok(self.mediator().explain(query.call(request)).await?.into_inner())
    }
}
