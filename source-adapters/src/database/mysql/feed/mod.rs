//! States and changes from the binary log.
//!
//! After a snapshot has begun, it reads where the binlog ends, and waits until the feed has come that far. A commit is
//! logged before it shows, so the snapshot has seen nothing that the [`log`] learns later. But it may have missed
//! anything that was logged before. So an entry counts as a change between any two states until it is proved to show.
//!
//! The [`proof`] reads the entry's rows under `READ UNCOMMITTED`, and then in a snapshot that begins afterwards. Had
//! the commit been under way, it would have held those rows locked, and the first reading would be its work. So where
//! the two agree, that snapshot and all later ones have the entry's effect, and so has an older one that agrees too.
//! Rows that differ stay in the log by their keys, so a busy row holds up no other.
//!
//! Only tables that have been read are watched. Each starts with an entry for all its rows, which stands for whatever
//! came before. An event that names no rows, such as a statement, ends all watches.

mod events;
mod follow;
mod key;
mod log;
mod proof;
mod rows;
mod shape;

use std::sync::Arc;
use std::time::{Duration, Instant};

use mysql_async::Error as Fault;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;
use xweir_query::Result;

use events::Position;
pub use follow::Follower;
pub use key::can_tell;
use log::{Log, Mark, Ticket};
use shape::Shape;

use super::connection::Connection;
use super::lineage::Member;
use super::{BEGIN, GRANTS, Transaction, grants};
use crate::database::table::Table;
use crate::database::{Changed, State};

/// A feed that is further behind is given up for a new one.
const LONGEST_LAG: Duration = Duration::from_secs(5);

/// One unbroken reading of the binlog.
pub struct Feed {
    /// The generation of its states.
    id: u64,
    member: Arc<Member>,
    /// Asks where the binlog ends.
    status: &'static str,
    /// Up to where the log knows the binlog. `None` once the feed has ended.
    progress: watch::Sender<Option<Position>>,
    log: Mutex<Log>,
}

/// A snapshot's place in a feed.
pub struct Followed {
    feed: Arc<Feed>,
    ticket: Ticket,
    grants: u64,
}

impl Feed {
    fn is_running(&self) -> bool {
        self.progress.borrow().is_some()
    }

    fn end(&self, cause: impl std::fmt::Display) {
        if self.progress.send_replace(None).is_some() {
            tracing::info!("the change feed has ended ({cause}); tables will be read again");
        }
    }

    /// Begins a snapshot. `None` if the feed cannot place it.
    pub async fn begin(self: Arc<Feed>, connection: &Connection) -> Result<Option<Followed>, Fault> {
        self.place_after(&format!("{BEGIN}; "), connection).await
    }

    /// The place that a snapshot begun now would have.
    pub async fn present_place(self: Arc<Feed>, connection: &Connection) -> Result<Option<Followed>, Fault> {
        self.place_after("", connection).await
    }

    async fn place_after(self: Arc<Feed>, first: &str, connection: &Connection) -> Result<Option<Followed>, Fault> {
        let known = *self.progress.borrow();
        if known.is_none() || connection.generation() != self.member.generation {
            return Ok(None);
        }
        let before = self.log.lock().now();
        let rows = match connection.script(format!("{first}{GRANTS}; {}; {}", follow::LOGS_ALL, self.status)).await {
            Err(Fault::Server(refusal)) => {
                self.end(refusal.message);
                return Ok(None);
            }
            outcome => outcome?,
        };
        let Some(end) = follow::end_of_binlog(&rows).ok().filter(|&end| Some(end) >= known) else {
            self.end("the binlog was reset, or no longer has all changes");
            return Ok(None);
        };
        let mut progress = self.progress.subscribe();
        if timeout(LONGEST_LAG, progress.wait_for(|at| at.is_none_or(|at| at >= end))).await.is_err() {
            self.end("it has fallen behind");
        }
        let ticket = self.log.lock().ticket(before, Instant::now());
        Ok(self.is_running().then(|| Followed { feed: self, ticket, grants: grants(&rows) }))
    }
}

impl Followed {
    pub fn state(&self) -> State {
        let Mark { before, after } = self.ticket.mark;
        State { generation: self.feed.id, token: format!("{before} {after} {}", self.grants) }
    }

    /// Whether the user had the same privileges in the other state.
    pub fn has_grants_of(&self, other: &State) -> bool {
        other.token.rsplit(' ').next().and_then(|grants| grants.parse().ok()) == Some(self.grants)
    }

    fn mark_of(&self, state: &State) -> Option<Mark> {
        let mut times = state.token.split(' ').map(|time| time.parse().ok());
        (state.generation == self.feed.id).then(|| Some(Mark { before: times.next()??, after: times.next()?? }))?
    }

    pub fn changes_since(&self, other: &State, tables: &[&Table]) -> Vec<Changed> {
        let (other, log) = (self.mark_of(other), self.feed.log.lock());
        let keys = |table: &Table| log.between(&table.sql, self.ticket.mark, other?);
        tables.iter().map(|table| keys(table).map_or(Changed::Unknown, Changed::Rows)).collect()
    }

    pub fn vouches(&self, transaction: &Transaction, tables: &[&Table]) -> Result<bool> {
        let log = &self.feed.log;
        for table in tables {
            if !log.lock().watches(&table.sql) {
                let Some(shape) = Shape::of(transaction, table)? else { return Ok(false) };
                log.lock().watch(&table.sql, shape, self.ticket.mark);
            }
            let Some(doubts) = log.lock().doubts(&table.sql, self.ticket.mark) else { continue };
            if let Some(differing) = proof::differing(transaction, table, doubts.keys.as_deref())? {
                log.lock().prove(&table.sql, &doubts, differing, &self.ticket);
            }
        }
        let mut log = log.lock();
        Ok(tables.iter().all(|table| log.may_remember(&table.sql, &self.ticket)))
    }
}
