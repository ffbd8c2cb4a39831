//! A connection to a server.

use std::time::Duration;

use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use xweir_proto::token::{self, Bearer};
use xweir_proto::transport::{self, ClientTls, Link, Links, MAX_LISTING_BYTES};
use xweir_proto::v1;
use xweir_proto::v1::admin_client::AdminClient;
use xweir_proto::v1::mediator_client::MediatorClient;

use crate::args::Server;
use crate::{Failure, Outcome};

pub type Admin = AdminClient<InterceptedService<Channel, Bearer>>;

pub struct Client {
    pub queries: MediatorClient<InterceptedService<Channel, Bearer>>,
    pub admin: Admin,
    /// Of the server that answered.
    pub address: String,
}

impl Server {
    pub fn tls(&self) -> Outcome<ClientTls> {
        Ok(ClientTls::load(self.tls_ca.as_deref(), crate::listen::identity(&self.tls_cert, &self.tls_key).as_ref())?)
    }

    pub async fn connect(&self) -> Outcome<Client> {
        let in_variable = std::env::var("XWEIR_TOKEN").ok().filter(|text| !text.is_empty());
        let token = self.token_file.as_deref().map(token::read);
        let token = token.or_else(|| in_variable.map(|text| token::checked(&text, "XWEIR_TOKEN"))).transpose()?;
        Client::at(&self.address, &self.tls()?, token.as_deref()).await
    }
}

/// A server that is draining is passed over like one that is gone.
async fn serving(link: &Link) -> Result<&Link, tonic::Status> {
    match HealthClient::new(link.channel.clone()).check(HealthCheckRequest::default()).await?.into_inner().status() {
        ServingStatus::Serving => Ok(link),
        _ => Err(tonic::Status::unavailable("it is stopping")),
    }
}

pub fn with_timeout<T>(message: T, timeout: Option<Duration>) -> tonic::Request<T> {
    let mut request = tonic::Request::new(message);
    timeout.into_iter().for_each(|timeout| request.set_timeout(timeout.min(Duration::from_secs(1 << 30))));
    request
}

impl Client {
    pub async fn at(addresses: &str, tls: &ClientTls, token: Option<&str>) -> Outcome<Client> {
        let links =
            Links::new(addresses, tls).map_err(|error| Failure::WrongCall(format!("--server: {}", error.message())))?;
        let link = links.call(serving).await.map_err(|status| {
            let cause = transport::cause(&status);
            let remedy = match cause.contains("refused") || addresses.contains("s://") {
                _ if !transport::is_lost(&status) => return Failure::from(status),
                _ if cause.to_lowercase().contains("certificate") => {
                    "check --tls-ca, and --tls-cert if it asks for one"
                }
                true => "start one with `xweir serve`, or name another with --server",
                false => "check --server, which needs grpcs:// for a server with TLS",
            };
            Failure::Request(format!("cannot reach a server at {addresses} ({cause}); {remedy}"))
        })?;
        let (channel, bearer) = (link.channel.clone(), Bearer::new(token));
        Ok(Client {
            queries: MediatorClient::with_interceptor(channel.clone(), bearer.clone())
                .max_decoding_message_size(MAX_LISTING_BYTES),
            admin: AdminClient::with_interceptor(channel, bearer).max_decoding_message_size(MAX_LISTING_BYTES),
            address: link.address.clone(),
        })
    }

    /// Hands each response to `take` as it arrives, with only whole items.
    pub async fn query(
        &mut self,
        request: tonic::Request<v1::QueryRequest>,
        mut take: impl FnMut(&v1::QueryResponse) -> Outcome,
    ) -> Outcome<v1::Summary> {
        let mut responses = self.queries.query(request).await?.into_inner();
        let mut unfinished: Option<String> = None;
        while let Some(mut response) = responses.message().await? {
            if let (Some(first), Some(mut start)) = (response.items.first_mut(), unfinished.take()) {
                start.push_str(first);
                *first = start;
            }
            unfinished = response.items.pop_if(|_| response.last_item_continues);
            take(&response)?;
            if let Some(summary) = response.summary {
                return Ok(summary);
            }
        }
        Err(Failure::Request("the answer was cut short; check that the server still runs".into()))
    }
}
