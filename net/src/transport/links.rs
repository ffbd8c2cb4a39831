//! Connections to other processes, which notice a dead or hung one within half a second.
//!
//! A slow answer says nothing, since the query may be slow. So a call that waits is accompanied by pings.

use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tonic::transport::Channel;
use tonic::{Code, Status};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use super::{ClientTls, endpoint, root_cause};
use crate::{Result, Unusable};

const BETWEEN_PINGS: Duration = Duration::from_millis(100);
const PING_TIME: Duration = Duration::from_millis(400);
/// Once an answer has begun, nobody else can take over. So a silent process gets this long, twice.
const STREAM_PATIENCE: Duration = Duration::from_secs(5);

/// Whether the call got no answer from the other side, as against a refusal.
pub fn is_lost(status: &Status) -> bool {
    let is_vague = matches!(status.code(), Code::Unavailable | Code::Unknown | Code::Cancelled);
    std::error::Error::source(status).is_some() || (is_vague && !status.metadata().contains_key(crate::header::CODE))
}

/// For a stream that ends before its last part. It has no code of ours, and so counts as a lost connection.
pub fn cut_short() -> Status {
    Status::unavailable("the answer was cut short")
}

#[derive(Clone)]
pub struct Link {
    pub address: String,
    pub channel: Channel,
}

impl Link {
    /// `address` is `unix:PATH`, or `HOST:PORT` after an optional scheme. `grpcs` and `https` mean TLS. It connects
    /// when it is first used, and needs a runtime at hand.
    pub fn new(address: &str, tls: &ClientTls) -> Result<Link> {
        let (scheme, place) = address.split_once("://").unwrap_or(("grpc", address));
        let wrong = |cause: &str| Unusable(format!("{address:?} is no address: {cause}"));
        let endpoint = match scheme {
            _ if place.contains('@') => return Err(Unusable("an address has no user in it".into())),
            "grpc" | "http" => endpoint(place),
            "grpcs" | "https" => endpoint(&format!("https://{place}")).and_then(|it| it.tls_config(tls.0.clone())),
            _ => return Err(wrong("write HOST:PORT, or grpcs://HOST:PORT for TLS")),
        };
        let mut endpoint = endpoint.map_err(|error| wrong(&root_cause(&error)))?;
        if !place.starts_with("unix:") {
            endpoint = endpoint.http2_keep_alive_interval(STREAM_PATIENCE).keep_alive_timeout(STREAM_PATIENCE);
        }
        Ok(Link { address: address.into(), channel: endpoint.connect_lazy() })
    }

    /// Any answer will do, also that there is no such service.
    pub async fn ping(&self) -> Result<(), Status> {
        match timeout(PING_TIME, HealthClient::new(self.channel.clone()).check(HealthCheckRequest::default())).await {
            Ok(Err(status)) if is_lost(&status) => Err(status),
            Ok(_) => Ok(()),
            Err(_) => Err(Status::unavailable("it does not answer")),
        }
    }

    pub async fn unless_hung<T>(&self, call: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
        let hung = async {
            loop {
                sleep(BETWEEN_PINGS).await;
                // One that is shutting down takes no new calls, and still finishes ours.
                if let Err(status) = self.ping().await
                    && std::error::Error::source(&status).is_none()
                {
                    return Err(status);
                }
            }
        };
        tokio::select! { biased; outcome = pin!(call) => outcome, outcome = hung => outcome }
    }
}

/// Several ways to the same thing. Calls stay with one for as long as it answers.
pub struct Links {
    all: Vec<Link>,
    current: AtomicUsize,
}

impl Links {
    /// `addresses` has commas between them. One with no scheme has that of the first.
    pub fn new(addresses: &str, tls: &ClientTls) -> Result<Links> {
        let scheme = addresses.split(',').next().and_then(|first| first.split_once("://")).map(|parts| parts.0);
        let link = |address: &str| match scheme.filter(|_| !address.contains("://")) {
            Some(scheme) => Link::new(&format!("{scheme}://{address}"), tls),
            None => Link::new(address, tls),
        };
        let all = match addresses.starts_with("unix:") {
            true => vec![link(addresses)?],
            false => addresses.split(',').map(|one| link(one.trim().trim_end_matches('/'))).collect::<Result<_>>()?,
        };
        Ok(Links { all, current: AtomicUsize::new(0) })
    }

    pub fn all(&self) -> &[Link] {
        &self.all
    }

    /// Goes on with the next, as when this one has let a deadline pass.
    pub fn advance(&self) {
        self.current.fetch_add(1, Relaxed);
    }

    /// Tries each until one answers. If some only seemed hung, as a busy one can, the last of them gets all the time it needs.
    pub async fn call<'a, T, F: Future<Output = Result<T, Status>>>(
        &'a self,
        attempt: impl Fn(&'a Link) -> F,
    ) -> Result<T, Status> {
        let (first, count) = (self.current.load(Relaxed), self.all.len());
        let (mut slow, mut failure) = (Some(&self.all[0]).filter(|_| count == 1), Status::unavailable("no address"));
        for at in (first..first + count).map(|at| at % count).filter(|_| count > 1) {
            let link = &self.all[at];
            match link.unless_hung(attempt(link)).await {
                Err(status) if is_lost(&status) => {
                    slow = Some(link).filter(|_| std::error::Error::source(&status).is_none()).or(slow);
                    failure = status;
                }
                outcome => {
                    self.current.store(at, Relaxed);
                    return outcome;
                }
            }
        }
        match slow {
            Some(link) => attempt(link).await,
            None => Err(failure),
        }
    }
}
