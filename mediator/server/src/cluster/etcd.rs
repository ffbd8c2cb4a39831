//! The few calls to etcd, with failover between its endpoints and a login that is renewed when it lapses.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::Channel;
use tonic::{Code, Request, Response, Status};
use xweir_net::transport::{self, ClientTls, Links, MAX_LISTING_BYTES};
use xweir_proto::etcd::auth_client::AuthClient;
use xweir_proto::etcd::kv_client::KvClient;
use xweir_proto::etcd::lease_client::LeaseClient;
use xweir_proto::etcd::{self as wire, KeyValue};
use xweir_query::{Error, ErrorKind, Result};

/// Long enough for etcd to elect a leader.
pub const PATIENCE: Duration = Duration::from_secs(5);
const BY_MOD_REVISION: i32 = 2;

pub struct EtcdOptions {
    /// With commas between them.
    pub endpoints: String,
    pub tls: ClientTls,
    /// A user and its password.
    pub login: Option<(String, String)>,
}

pub struct Etcd {
    links: Links,
    endpoints: String,
    login: Option<(String, String)>,
    token: Mutex<Option<AsciiMetadataValue>>,
}

fn is_login_lapsed(status: &Status) -> bool {
    status.code() == Code::Unauthenticated
        || status.message().contains("revision of auth store is old")
        || status.message().contains("revision in header is old")
}

impl Etcd {
    pub fn new(EtcdOptions { endpoints, tls, login }: EtcdOptions) -> Result<Etcd> {
        let links = Links::new(&endpoints, &tls).map_err(|error| super::unusable(error).within("--etcd"))?;
        Ok(Etcd { links, endpoints, login, token: Mutex::default() })
    }

    async fn token(&self, channel: &Channel) -> Result<Option<AsciiMetadataValue>, Status> {
        let known = self.token.lock().clone();
        let Some((name, password)) = self.login.clone().filter(|_| known.is_none()) else { return Ok(known) };
        let granted =
            AuthClient::new(channel.clone()).authenticate(wire::AuthenticateRequest { name, password }).await?;
        let token = granted.into_inner().token.parse().ok();
        self.token.lock().clone_from(&token);
        Ok(token)
    }

    async fn call<A: Clone, T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        patience: Duration,
        message: A,
        send: impl Fn(Channel, Request<A>) -> F,
    ) -> Result<T> {
        let (message, send) = (&message, &send);
        let once = move |channel: Channel| async move {
            let mut request = Request::new(message.clone());
            if let Some(token) = self.token(&channel).await? {
                request.metadata_mut().insert("token", token);
            }
            send(channel, request).await
        };
        let attempt = move |channel: Channel| async move {
            match once(channel.clone()).await {
                Err(status) if is_login_lapsed(&status) && self.token.lock().take().is_some() => once(channel).await,
                outcome => outcome,
            }
        };
        let outcome = tokio::time::timeout(patience, self.links.call(|link| attempt(link.channel.clone()))).await;
        let outcome = outcome.unwrap_or_else(|_| {
            // It may answer pings, and yet be cut off from its leader.
            self.links.advance();
            Err(Status::unavailable(format!("no answer in {patience:?}")))
        });
        outcome.map(Response::into_inner).map_err(|status| {
            let verb = if transport::is_lost(&status) { "cannot be reached" } else { "refuses" };
            Error::new(ErrorKind::Cluster, format!("etcd at {} {verb} ({})", self.endpoints, transport::cause(&status)))
        })
    }

    /// All keys below `folder`, which ends in `/`, as of one moment after the call began.
    pub async fn list(&self, folder: &str, keys_only: bool, patience: Duration) -> Result<Vec<KeyValue>> {
        // `0` follows `/`.
        let range_end = format!("{}0", folder.strip_suffix('/').unwrap_or(folder)).into();
        self.range(wire::RangeRequest { key: folder.into(), range_end, keys_only }, patience).await
    }

    async fn range(&self, request: wire::RangeRequest, patience: Duration) -> Result<Vec<KeyValue>> {
        let send = |channel, request| async move {
            KvClient::new(channel).max_decoding_message_size(MAX_LISTING_BYTES).range(request).await
        };
        Ok(self.call(patience, request, send).await?.kvs)
    }

    pub async fn put(&self, key: &str, value: Vec<u8>, lease: i64, patience: Duration) -> Result<()> {
        let send = |channel, request| async move { KvClient::new(channel).put(request).await };
        self.call(patience, wire::PutRequest { key: key.into(), value, lease }, send).await.map(drop)
    }

    /// Sets the key if it was last changed at `revision`, which is 0 for one that is absent. Gives its new revision.
    pub async fn replace(&self, key: &str, revision: i64, value: Vec<u8>) -> Result<Option<i64>> {
        let request = wire::TxnRequest {
            compare: vec![wire::Compare { target: BY_MOD_REVISION, key: key.into(), mod_revision: Some(revision) }],
            success: vec![wire::Operation {
                put: Some(wire::PutRequest { key: key.into(), value: value.clone(), lease: 0 }),
            }],
        };
        let attempts = AtomicUsize::new(0);
        let send = |channel, request| {
            attempts.fetch_add(1, Relaxed);
            async move { KvClient::new(channel).txn(request).await }
        };
        let done = self.call(PATIENCE, request, send).await?;
        if done.succeeded {
            return Ok(Some(done.header.unwrap_or_default().revision));
        } else if attempts.load(Relaxed) == 1 {
            return Ok(None);
        }
        // An endpoint that seemed to hang may have made the change after all.
        let now = self.range(wire::RangeRequest { key: key.into(), ..Default::default() }, PATIENCE).await?;
        Ok(now.iter().find(|now| now.value == value).map(|now| now.mod_revision))
    }

    pub async fn grant_lease(&self, length: Duration, patience: Duration) -> Result<i64> {
        let send = |channel, request| async move { LeaseClient::new(channel).lease_grant(request).await };
        Ok(self.call(patience, wire::LeaseGrantRequest { seconds: length.as_secs() as i64 }, send).await?.id)
    }

    /// `false` if the lease has ended.
    pub async fn renew_lease(&self, id: i64, patience: Duration) -> Result<bool> {
        let send = |channel, request: Request<wire::LeaseId>| async move {
            let mut states =
                LeaseClient::new(channel).lease_keep_alive(request.map(tokio_stream::once)).await?.into_inner();
            states.message().await?.map(Response::new).ok_or_else(|| Status::unavailable("it gave no answer"))
        };
        Ok(self.call(patience, wire::LeaseId { id }, send).await?.seconds > 0)
    }

    pub async fn revoke_lease(&self, id: i64, patience: Duration) -> Result<()> {
        let send = |channel, request| async move { LeaseClient::new(channel).lease_revoke(request).await };
        self.call(patience, wire::LeaseId { id }, send).await.map(drop)
    }
}
