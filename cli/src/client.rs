//! A connection to a server.

use std::time::Duration;

use tonic::transport::Channel;
use xweir_proto::transport::{self, MAX_LISTING_BYTES};
use xweir_proto::v1;
use xweir_proto::v1::admin_client::AdminClient;
use xweir_proto::v1::mediator_client::MediatorClient;

use crate::{Failure, Outcome};

pub struct Client {
    pub queries: MediatorClient<Channel>,
    pub admin: AdminClient<Channel>,
}

pub fn with_timeout<T>(message: T, timeout: Option<Duration>) -> tonic::Request<T> {
    let mut request = tonic::Request::new(message);
    timeout.into_iter().for_each(|timeout| request.set_timeout(timeout.min(Duration::from_secs(1 << 30))));
    request
}

impl Client {
    pub async fn connect(address: &str) -> Outcome<Client> {
        let address = ["grpc://", "http://"].iter().find_map(|scheme| address.strip_prefix(scheme)).unwrap_or(address);
        let endpoint = transport::endpoint(address)
            .map_err(|_| Failure::WrongCall(format!("{address:?} is no address; write --server HOST:PORT")))?;
        let channel = endpoint.connect().await.map_err(|error| {
            let cause = transport::root_cause(&error);
            Failure::Request(format!("cannot reach a server at {address} ({cause}); start one with `xweir serve`, or name another with --server"))
        })?;
        Ok(Client {
            queries: MediatorClient::new(channel.clone()).max_decoding_message_size(MAX_LISTING_BYTES),
            admin: AdminClient::new(channel).max_decoding_message_size(MAX_LISTING_BYTES),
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
