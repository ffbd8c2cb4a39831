//! Reading the catalog and the members from etcd.
//!
//! A node takes a request only if it began a read within the last [`TRUST`]. Whoever changes the catalog tells all nodes
//! to read it, and waits that long for any that does not confirm. So a change holds everywhere when its command returns,
//! also on a node that was paused. A read that fails counts too, since queries must go on without etcd.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use xweir_core::{Caller, Definitions};
use xweir_net::token;
use xweir_net::transport::Link;
use xweir_proto::etcd::KeyValue;
use xweir_proto::v1;
use xweir_proto::v1::node_client::NodeClient;
use xweir_query::{Error, ErrorKind, Result};

use super::etcd::PATIENCE;
use super::roster::{Member, PROTOCOL, Roster};
use super::{Cluster, Peer};

pub const BETWEEN_READS: Duration = Duration::from_millis(500);
pub const READ_TIME: Duration = Duration::from_secs(1);
/// More than two reads that time out and the pause between them, so that no request waits while etcd hangs.
const TRUST: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Reads {
    /// When the last read began, and how it ended.
    last: Mutex<Option<(Instant, Result<()>)>>,
    /// Held through a read. The keys that the last one found, with their revisions.
    seen: tokio::sync::Mutex<Vec<(Vec<u8>, i64)>>,
}

fn misfit(message: String) -> Error {
    Error::new(ErrorKind::Cluster, message)
}

fn is_refused(error: &(dyn std::error::Error + 'static)) -> bool {
    let kind = error.downcast_ref::<std::io::Error>().map(std::io::Error::kind);
    kind == Some(std::io::ErrorKind::ConnectionRefused) || error.source().is_some_and(is_refused)
}

impl Cluster {
    pub fn etcd_error(&self) -> Option<String> {
        self.reads.last.lock().as_ref()?.1.as_ref().err().map(|error| error.message().into())
    }

    pub(super) async fn catch_up(&self) {
        if self.reads.last.lock().as_ref().is_none_or(|last| last.0.elapsed() >= TRUST) {
            self.read_etcd().await.ok();
        }
    }

    /// For a change, which is worth waiting for an election.
    pub async fn read_patiently(&self) -> Result<()> {
        let began = Instant::now();
        loop {
            let asked = Instant::now();
            match self.read_etcd().await {
                Err(_) if began.elapsed() < PATIENCE && asked.elapsed() >= READ_TIME => {}
                outcome => return outcome,
            }
        }
    }

    /// Those who ask at the same time share one read, which begins after they all did.
    pub async fn read_etcd(&self) -> Result<()> {
        let (asked, mut seen) = (Instant::now(), self.reads.seen.lock().await);
        if let Some((_, outcome)) = self.reads.last.lock().as_ref().filter(|last| last.0 >= asked) {
            return outcome.clone();
        }
        let began = Instant::now();
        let outcome = self.read_news(&mut seen).await.inspect_err(|_| seen.clear());
        match (self.reads.last.lock().replace((began, outcome.clone())), &outcome) {
            (Some((_, Ok(()))), Err(error)) => {
                tracing::warn!("{}; queries go on, with the catalog as it was", error.message())
            }
            (Some((_, Err(_))), Ok(())) => tracing::info!("etcd answers again"),
            _ => {}
        }
        outcome
    }

    async fn read_news(&self, seen: &mut Vec<(Vec<u8>, i64)>) -> Result<()> {
        let revisions = |all: &[KeyValue]| all.iter().map(|it| (it.key.clone(), it.mod_revision)).collect::<Vec<_>>();
        if !seen.is_empty() && revisions(&self.etcd.list(&self.folder, true, READ_TIME).await?) == *seen {
            return Ok(());
        }
        let mediator = self.mediator()?;
        let changes_before = mediator.changes();
        let (all, key) = (self.etcd.list(&self.folder, false, READ_TIME).await?, self.catalog_key());
        let lost =
            || misfit(format!("etcd has lost {key}; export the catalog from a node, and import it into a new cluster"));
        let catalog = all.iter().find(|it| it.key == key.as_bytes()).ok_or_else(lost)?;
        if !seen.contains(&(catalog.key.clone(), catalog.mod_revision)) {
            let definitions = Definitions::parse(&catalog.value);
            let definitions = definitions.map_err(|error| misfit(format!("{key} in etcd {}", error.message())))?;
            let revision = catalog.mod_revision;
            tokio::task::spawn_blocking(move || mediator.adopt(revision, definitions, changes_before))
                .await
                .map_err(|_| xweir_core::lost())??;
        }
        self.enroll(self.members_in(&all).filter(|(_, member)| self.misfit_of(member).is_none()).collect());
        *seen = revisions(&all);
        Ok(())
    }

    fn members_in(&self, all: &[KeyValue]) -> impl Iterator<Item = (String, Member)> {
        let folder = self.member_key("");
        all.iter().filter_map(move |entry| {
            let name = str::from_utf8(&entry.key).ok()?.strip_prefix(&folder)?;
            Some((name.into(), serde_json::from_slice(&entry.value).unwrap_or_default()))
        })
    }

    /// A node is on its own roster even while etcd lacks its record.
    fn enroll(&self, mut members: Vec<(String, Member)>) {
        if !members.iter().any(|(name, member)| *name == self.name && member.token_hash == self.own.token_hash) {
            self.is_record_lost.store(true, Relaxed);
            members.retain(|member| member.0 != self.name);
            members.push((self.name.clone(), self.record()));
        }
        let before = self.roster();
        let peer = |(name, member): (String, Member)| {
            let (link, is_suspect) =
                match before.named(&name).filter(|known| known.member.token_hash == member.token_hash) {
                    Some(known) => (known.link.clone(), known.is_suspect.clone()),
                    None => {
                        tracing::info!("the node {} is a member", name.escape_debug());
                        (self.link_to(&name).ok()?, Arc::default())
                    }
                };
            Some(Arc::new(Peer { name, member, link, is_suspect }))
        };
        let after = Roster(members.into_iter().filter_map(peer).collect());
        for gone in before.0.iter().filter(|peer| after.named(&peer.name).is_none()) {
            tracing::info!("the node {} has left", gone.name);
        }
        *self.roster.write() = Arc::new(after);
    }

    fn link_to(&self, name: &str) -> Result<Link> {
        Link::new(&format!("{}://{name}", if self.own.has_tls { "grpcs" } else { "grpc" }), &self.tls)
            .map_err(super::unusable)
    }

    /// Fails if the node's name cannot lead to it. Its port is open and not yet served, so a ping of it gets no answer.
    pub(super) async fn check_name(&self) -> Result<()> {
        let cause = match self.link_to(&self.name)?.ping().await {
            Ok(()) => "another server answers",
            Err(status) if is_refused(&status) => "nothing listens",
            Err(_) => return Ok(()),
        };
        Err(misfit(format!("{cause} at {}; give --advertise an address that leads to this node", self.name)))
    }

    fn misfit_of(&self, other: &Member) -> Option<String> {
        match other {
            Member { protocol: PROTOCOL, has_tls, .. } if *has_tls == self.own.has_tls => None,
            Member { protocol: PROTOCOL, has_tls: true, .. } => {
                Some("speaks TLS, and this one has no --tls-cert".into())
            }
            Member { protocol: PROTOCOL, .. } => Some("speaks no TLS, and this one does".into()),
            Member { protocol, version, .. } => Some(format!(
                "runs xweir {} with protocol {protocol}, and this one runs {} with protocol {PROTOCOL}",
                version.escape_debug(),
                self.own.version
            )),
        }
    }

    /// Fails if a member cannot work with this node. The first node of all stores an empty catalog.
    pub(super) async fn check_fit(&self) -> Result<()> {
        let (all, key) = (self.etcd.list(&self.folder, false, PATIENCE).await?, self.catalog_key());
        for (name, member) in self.members_in(&all).filter(|member| member.0 != self.name) {
            if let Some(cause) = self.misfit_of(&member) {
                return Err(misfit(format!("the node {} {cause}", name.escape_debug())));
            }
        }
        if !all.iter().any(|entry| entry.key == key.as_bytes()) {
            let empty = Definitions { cluster: Some(token::hex(&token::random::<8>())), ..Definitions::default() };
            self.etcd.replace(&key, 0, empty.to_json().into()).await?;
        }
        Ok(())
    }

    pub(super) async fn keep_reading(self: Arc<Cluster>) {
        loop {
            sleep(BETWEEN_READS).await;
            self.read_etcd().await.ok();
        }
    }

    /// Returns once every node has read etcd, or must do so before its next request.
    pub(super) async fn tell_all(&self) {
        let began = Instant::now();
        // So that the others learn of a new view and of its holder together.
        self.publish(READ_TIME).await.ok();
        let knows_all = self.read_etcd().await.is_ok();
        let tell = |peer: Arc<Peer>| async move {
            let (mut node, request) =
                (NodeClient::new(peer.link.channel.clone()), self.request(v1::SyncRequest {}, &Caller::default(), 0));
            // A refused connection proves nothing: clients may reach the node by another way.
            timeout(TRUST, node.sync(request)).await.is_ok_and(|told| told.is_ok())
        };
        let mut others = self.roster().0.clone();
        others.retain(|peer| peer.name != self.name);
        if join_all(others.into_iter().map(tell)).await.contains(&false) || !knows_all {
            sleep(TRUST.saturating_sub(began.elapsed())).await;
        }
    }
}
