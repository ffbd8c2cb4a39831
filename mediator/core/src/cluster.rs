//! What the mediator needs of a cluster. The server provides it, from etcd and the other nodes.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use xweir_net::transport::MESSAGE_BYTES;
use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result};

use crate::access::Caller;
use crate::catalog::Definitions;
use crate::interrupt::Interrupt;

/// A stream from another node. Taking its next part blocks.
pub type Parts<T> = Box<dyn Iterator<Item = Result<T>> + Send>;

/// A declared view that stores something, as this node has it.
pub struct Stored {
    pub name: String,
    pub id: u64,
    /// `None` if this node has nothing of it.
    pub bytes: Option<u64>,
    /// How long ago a query last used it, if it was copied here only for queries' sake.
    pub borrowed_unused_for: Option<Duration>,
}

/// Its calls block, but for the first.
pub trait Cluster: Send + Sync {
    /// Ready once this node has every definition whose command has returned, or has just failed to reach etcd.
    fn caught_up(&self) -> BoxFuture<'_, ()>;

    /// Stores the definitions if those of `revision` are the latest, and gives the new revision.
    fn propose(&self, revision: i64, definitions: &Definitions) -> Result<Option<i64>>;

    /// Has this node adopt the latest definitions.
    fn sync(&self) -> Result<()>;

    /// Returns once no node can answer a query from earlier definitions.
    fn announce(&self);

    /// The name of this node.
    fn name(&self) -> &str;

    fn owns(&self, view: &str) -> bool;

    /// Whether another node holds the view and answers.
    fn is_held_elsewhere(&self, view: &str) -> bool;

    /// The view from a node that holds it and answers.
    fn copy_view(&self, name: &str, id: u64, interrupt: &Interrupt) -> Result<Parts<v1::ViewPart>>;

    /// The answer of the node that holds most of the views. `None` if that is this one, or no better one answers.
    fn run_sql(
        &self,
        views: &[String],
        statement: &v1::SqlStatement,
        caller: &Caller,
        interrupt: &Interrupt,
    ) -> Result<Option<Parts<v1::SqlPart>>>;
}

/// Cuts the manifest and the chunks of a view into messages for another node.
pub struct CopySender<'a>(pub &'a mut dyn FnMut(v1::ViewPart) -> Result<()>);

impl CopySender<'_> {
    /// `age` is how long ago the view was last found current.
    pub fn send(&mut self, bytes: Vec<u8>, age: Option<Duration>) -> Result<()> {
        let age = age.and_then(|age| age.try_into().ok());
        let mut rest = Bytes::from(bytes);
        while rest.len() > MESSAGE_BYTES {
            self.0(v1::ViewPart { bytes: rest.split_to(MESSAGE_BYTES), continues: true, age })?;
        }
        self.0(v1::ViewPart { bytes: rest, continues: false, age })
    }
}

/// Joins what a [`CopySender`] has cut.
pub struct CopyReceiver(pub Parts<v1::ViewPart>);

impl CopyReceiver {
    /// The next manifest or chunk, and the age that came with it.
    pub fn receive(&mut self) -> Result<(Vec<u8>, Option<Duration>)> {
        let mut bytes = Vec::new();
        loop {
            let part = self.0.next().ok_or_else(|| Error::new(ErrorKind::Cluster, "the copy was cut short"))??;
            bytes.extend_from_slice(&part.bytes);
            if !part.continues {
                return Ok((bytes, part.age.and_then(|age| age.try_into().ok())));
            }
        }
    }
}
