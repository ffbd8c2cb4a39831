//! States without a feed, from the log sequence number of MariaDB's InnoDB. It moves with every write to a row.
//!
//! It moves before a commit shows, so two snapshots at one number can differ by the commits that were under way. A
//! reading is remembered only if it agrees with one under `READ UNCOMMITTED`, and the number stood still from before
//! the snapshot until after both. Then nothing under way touches those rows, and each snapshot that begins later at
//! this number has the same. One that began earlier may not, so none may be left that could take the reading for its
//! own.

use std::collections::BTreeMap;

use mysql_async::Error as Fault;
use parking_lot::Mutex;
use xweir_query::Result;

use super::connection::{Connection, statement_failure};
use super::{BEGIN, GRANTS, Transaction, grants};
use crate::database::{Snapshot, State};

const LSN: &str = "SHOW GLOBAL STATUS LIKE 'Innodb_lsn_current'";

/// The open snapshots of a source.
#[derive(Default)]
pub struct Register(Mutex<Open>);

#[derive(Default)]
struct Open {
    begun: u64,
    /// By the order in which they were asked for. `None` until the server has answered.
    states: BTreeMap<u64, Option<State>>,
    latest: Option<State>,
}

/// A snapshot that began while the number stood still.
pub struct Quiet<'a> {
    register: &'a Register,
    number: u64,
    /// Snapshots with a higher number surely began after this one.
    last_rival: u64,
}

async fn state_after(connection: &Connection, first: &str) -> Result<Option<State>, Fault> {
    let rows = connection.script(format!("{first}{GRANTS}; {LSN}")).await?;
    let Some([_, lsn]) = rows.last().map(Vec::as_slice) else { return Ok(None) };
    Ok(Some(State { generation: connection.generation(), token: format!("{lsn} {}", grants(&rows)) }))
}

impl Register {
    /// Begins a snapshot.
    pub async fn begin(&self, connection: &Connection) -> Result<Option<Quiet<'_>>, Fault> {
        let (mut quiet, mut before) = {
            let open = &mut *self.0.lock();
            open.begun += 1;
            open.states.insert(open.begun, None);
            (Quiet { register: self, number: open.begun, last_rival: 0 }, open.latest.clone())
        };
        // On an idle server, the number that an earlier snapshot found serves as the one before this.
        for _ in 0..2 {
            let Some(after) = state_after(connection, &format!("{BEGIN}; ")).await? else { break };
            let mut open = self.0.lock();
            open.latest = Some(after.clone());
            if before.as_ref() == Some(&after) {
                open.states.insert(quiet.number, Some(after));
                quiet.last_rival = open.begun;
                return Ok(Some(quiet));
            }
            before = Some(after);
        }
        Ok(None)
    }
}

impl Quiet<'_> {
    pub fn state(&self) -> Option<State> {
        self.register.0.lock().states.get(&self.number).cloned().flatten()
    }

    fn has_rival(&self) -> bool {
        let (own, open) = (self.state(), self.register.0.lock());
        let mut earlier = open.states.range(..=self.last_rival);
        earlier.any(|(&number, state)| number != self.number && (state.is_none() || *state == own))
    }

    pub fn vouches(&self, first: &Transaction, reads_the_same: &dyn Fn(&dyn Snapshot) -> Result<bool>) -> Result<bool> {
        if self.has_rival() {
            return Ok(false);
        }
        let agrees = first.with_uncommitted(|second| {
            let is_still = || {
                let state = second.waiter.wait(state_after(second.free_connection()?, ""))?;
                Result::<bool>::Ok(state.map_err(statement_failure)? == self.state())
            };
            // The first look only saves a reading that could not count.
            Ok(is_still()? && reads_the_same(second)? && is_still()?)
        })?;
        Ok(agrees == Some(true))
    }
}

impl Drop for Quiet<'_> {
    fn drop(&mut self) {
        self.register.0.lock().states.remove(&self.number);
    }
}
