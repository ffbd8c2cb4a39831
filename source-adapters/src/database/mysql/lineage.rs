//! Tells whether a new connection reaches the same run of the same server as an older one.
//!
//! Each connection holds a user lock with a name of its own. No lock survives a restart or shows on another server. So
//! a connection that finds one of them shares its holder's generation, and any other starts a new one.

use std::sync::{Arc, Weak};

use mysql_async::prelude::Queryable;
use mysql_async::{Conn, Error as Fault};
use tokio::sync::Mutex;

use crate::database::network::random;

#[derive(Default)]
pub struct Lineage(Mutex<Vec<Weak<Member>>>);

/// To be kept for as long as its connection.
pub struct Member {
    lock: u64,
    pub generation: u64,
}

impl Lineage {
    pub async fn join(&self, conn: &mut Conn) -> Result<Arc<Member>, Fault> {
        // One at a time, or two first connections would each start a generation.
        let mut members = self.0.lock().await;
        members.retain(|member| member.strong_count() > 0);
        let (lock, mut cases) = (random(), String::new());
        for member in members.iter().filter_map(Weak::upgrade) {
            cases += &format!("IF(IS_USED_LOCK('xweir-{}'), '{}', NULL), ", member.lock, member.generation);
        }
        let sql = format!("SELECT COALESCE({cases}'{lock}'), GET_LOCK('xweir-{lock}', 0)");
        let generation = match conn.query_first::<mysql_async::Row, _>(sql).await {
            Ok(row) => row.and_then(|row| row.get_opt(0)?.ok()),
            // Some clusters have no user locks.
            Err(Fault::Server(_)) => None,
            Err(fault) => return Err(fault),
        };
        let member = Arc::new(Member { lock, generation: generation.unwrap_or(lock) });
        members.push(Arc::downgrade(&member));
        Ok(member)
    }
}
