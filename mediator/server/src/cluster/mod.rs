//! This node's part in a cluster.
//!
//! ```text
//! PREFIX/catalog          the declared definitions as one value, replaced by compare-and-swap
//! PREFIX/members/NAME     a node's record, under its lease
//! ```
//!
//! Nothing here bears on whether an answer is right: every node checks its views against the sources itself. So two
//! nodes that disagree on who owns a view only do some work twice.

mod balance;
mod calls;
mod etcd;
mod membership;
mod roster;
mod sync;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use parking_lot::RwLock;
use tokio::runtime::Handle;
use xweir_core::{Caller, Definitions, Interrupt, Mediator, Parts};
use xweir_net::token::{self, Bearer};
use xweir_net::transport::ClientTls;
use xweir_proto::v1;
use xweir_proto::v1::node_client::NodeClient;
use xweir_query::{Error, ErrorKind, Result};

pub use calls::opened;
use etcd::Etcd;
pub use etcd::EtcdOptions;
pub use roster::Peer;
use roster::{Member, PROTOCOL, Roster};

pub struct Options {
    pub etcd: EtcdOptions,
    pub prefix: String,
    /// `HOST:PORT`, under which the others reach this node.
    pub name: String,
    /// With one, the nodes speak TLS.
    pub tls: Option<ClientTls>,
    pub replicas: usize,
    pub lease: Duration,
}

pub struct Cluster {
    etcd: Etcd,
    /// It ends in `/`.
    folder: String,
    name: String,
    /// This node's record, but for what it holds.
    own: Member,
    bearer: Bearer,
    tls: ClientTls,
    lease: Duration,
    mediator: Weak<Mediator>,
    runtime: Handle,
    roster: RwLock<Arc<Roster>>,
    reads: sync::Reads,
    membership: tokio::sync::Mutex<membership::Membership>,
    /// Whether a read has found this node's record gone or replaced, since it was last published.
    is_record_lost: AtomicBool,
    /// Raised when the node leaves.
    leaving: Interrupt,
}

fn stopping() -> Error {
    Error::new(ErrorKind::Cancelled, "the server is stopping")
}

impl Cluster {
    /// Returns once the node is a member and has the catalog. It fails if the node does not fit the cluster.
    pub async fn join(options: Options, mediator: &Arc<Mediator>) -> Result<Arc<Cluster>> {
        let Options { etcd, prefix, name, tls, replicas, lease } = options;
        let (token, version) = (token::generate(), env!("CARGO_PKG_VERSION").into());
        let (has_tls, token_hash) = (tls.is_some(), token::hash(&token));
        let cluster = Arc::new(Cluster {
            etcd: Etcd::new(etcd)?,
            folder: format!("{}/", prefix.trim_end_matches('/')),
            name,
            own: Member { protocol: PROTOCOL, version, has_tls, token_hash, replicas, held: Default::default() },
            bearer: Bearer::new(Some(&token)),
            tls: tls.map_or_else(|| ClientTls::load(None, None), Ok).map_err(unusable)?,
            lease,
            mediator: Arc::downgrade(mediator),
            runtime: Handle::current(),
            roster: RwLock::default(),
            reads: Default::default(),
            membership: Default::default(),
            is_record_lost: AtomicBool::new(false),
            leaving: Interrupt::default(),
        });
        cluster.check_name().await?;
        cluster.check_fit().await?;
        cluster.read_patiently().await?;
        mediator.join(cluster.clone());
        cluster.publish(etcd::PATIENCE).await?;
        // A change that was announced before the record was there.
        cluster.read_patiently().await?;
        tokio::spawn(cluster.clone().keep_reading());
        tokio::spawn(cluster.clone().keep_membership());
        balance::start(cluster.clone())?;
        Ok(cluster)
    }

    fn mediator(&self) -> Result<Arc<Mediator>> {
        self.mediator.upgrade().ok_or_else(stopping)
    }

    fn roster(&self) -> Arc<Roster> {
        self.roster.read().clone()
    }

    fn catalog_key(&self) -> String {
        format!("{}catalog", self.folder)
    }

    fn member_key(&self, name: &str) -> String {
        format!("{}members/{name}", self.folder)
    }

    fn view_id(&self, view: &str) -> Option<u64> {
        self.mediator().ok()?.view_id(view)
    }

    pub fn size(&self) -> usize {
        self.roster().0.len()
    }

    /// With `look_again`, a node that has only just joined is found too.
    pub async fn is_member(&self, token_hash: &str, look_again: bool) -> bool {
        let is_known = || self.roster.read().0.iter().any(|peer| peer.member.token_hash == token_hash);
        is_known() || (look_again && self.read_etcd().await.is_ok() && is_known())
    }

    /// Those that answer.
    pub fn others(&self) -> Vec<Arc<Peer>> {
        self.roster().0.iter().filter(|peer| peer.name != self.name && peer.answers()).cloned().collect()
    }

    pub fn other_holders(&self, view: &str) -> Vec<Arc<Peer>> {
        let id = self.view_id(view);
        self.others().into_iter().filter(|peer| id.is_some_and(|id| peer.member.held.contains_key(&id))).collect()
    }

    /// Those that answer, and come before this node.
    pub fn earlier_owners(&self, view: &str) -> Vec<Arc<Peer>> {
        self.roster()
            .owners(view)
            .into_iter()
            .take_while(|peer| peer.name != self.name)
            .filter(|peer| peer.answers())
            .collect()
    }

    /// Where a query on these views had better run, the best first.
    pub fn better_nodes(&self, views: &[String]) -> Vec<Arc<Peer>> {
        let views: Vec<_> = views.iter().filter_map(|view| Some((view.as_str(), self.view_id(view)?))).collect();
        if views.is_empty() { Vec::new() } else { self.roster().better_than(&self.name, &views) }
    }

    pub async fn nodes(&self) -> Vec<v1::NodeInfo> {
        let info = |peer: Arc<Peer>| async move {
            v1::NodeInfo {
                answers: peer.name == self.name || peer.link.ping().await.is_ok(),
                name: peer.name.clone(),
                version: peer.member.version.clone(),
                views: peer.member.held.len() as u32,
                bytes: peer.member.held.values().sum(),
            }
        };
        join_all(self.roster().0.clone().into_iter().map(info)).await
    }

    pub fn placements(&self) -> Vec<v1::Placement> {
        let (roster, views) = (self.roster(), self.mediator().map(|it| it.placed_views()).unwrap_or_default());
        let placement = |view: xweir_core::Stored| v1::Placement {
            owners: roster.owners(&view.name).iter().map(|peer| peer.name.clone()).collect(),
            holders: roster.holders(view.id).map(|peer| peer.name.clone()).collect(),
            view: view.name,
        };
        views.into_iter().map(placement).collect()
    }
}

impl xweir_core::Cluster for Cluster {
    fn caught_up(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.catch_up())
    }

    fn propose(&self, revision: i64, definitions: &Definitions) -> Result<Option<i64>> {
        let (key, value) = (self.catalog_key(), definitions.to_json().into());
        self.runtime.block_on(self.etcd.replace(&key, revision, value)).map_err(|error| {
            let outcome = "the catalog cannot change without it, and a change that was under way may yet be made";
            Error::new(error.code(), format!("{}; {outcome}", error.message()))
        })
    }

    fn sync(&self) -> Result<()> {
        self.runtime.block_on(self.read_patiently())
    }

    fn announce(&self) {
        self.runtime.block_on(self.tell_all());
    }

    fn name(&self) -> &str {
        &self.name
    }

    fn owns(&self, view: &str) -> bool {
        self.roster().owners(view).iter().any(|owner| owner.name == self.name)
    }

    fn is_held_elsewhere(&self, view: &str) -> bool {
        !self.other_holders(view).is_empty()
    }

    fn copy_view(&self, name: &str, id: u64, interrupt: &Interrupt) -> Result<Parts<v1::ViewPart>> {
        let (mut holders, mut failure) =
            (self.other_holders(name), Error::new(ErrorKind::Cluster, "no node that holds it answers and has room"));
        fastrand::shuffle(&mut holders);
        let ask = |channel| async move {
            let call =
                self.request(v1::CopyViewRequest { name: name.into(), id }, &Caller::default(), interrupt.query_id);
            opened(NodeClient::new(channel).copy_view(call).await).await
        };
        for holder in holders {
            match self.parts(self.first_answer(vec![holder], ask), interrupt) {
                Ok(Some(parts)) => return Ok(parts),
                Ok(None) => {}
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    fn run_sql(
        &self,
        views: &[String],
        statement: &v1::SqlStatement,
        caller: &Caller,
        interrupt: &Interrupt,
    ) -> Result<Option<Parts<v1::SqlPart>>> {
        let ask = |channel| async move {
            opened(NodeClient::new(channel).run_sql(self.request(statement.clone(), caller, interrupt.query_id)).await)
                .await
        };
        self.parts(self.first_answer(self.better_nodes(views), ask), interrupt)
    }
}

fn unusable(xweir_net::Unusable(cause): xweir_net::Unusable) -> Error {
    Error::new(ErrorKind::BadDefinition, cause)
}
