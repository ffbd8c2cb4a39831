//! The connections to one SQLite file.
//!
//! In WAL mode, the last connection that closes moves the log into the main file. One of ours that stayed open would keep
//! the application from doing so, and a copy of the file would lack commits. So none outlives the queries.

use std::ops::{Deref, DerefMut};
use std::path::PathBuf;
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::{Connection, OpenFlags};
use xweir_query::{Error, ErrorKind, Result};

use super::stamp::{IndexFiles, MainFile, Stamp};
use super::{collations, failure, functions, math};

/// How long to wait for a writer that has locked the file.
const BUSY_TIMEOUT: Duration = Duration::from_secs(10);
const IDLE_CONNECTIONS: usize = 8;

pub struct Pool {
    path: PathBuf,
    open: Mutex<Open>,
}

#[derive(Default)]
struct Open {
    idle: Vec<Connection>,
    /// What the idle connections have read. SQLite does not notice a file that is replaced or copied over.
    main_file: MainFile,
    has_idle_in_wal_mode: bool,
    loans: usize,
    index_files: IndexFiles,
}

/// A connection in use. It goes back when this is dropped.
pub struct Loan<'a> {
    pool: &'a Pool,
    main_file: MainFile,
    /// `None` if it could not be opened.
    connection: Option<Connection>,
}

impl Open {
    fn close_if_unused(&mut self) {
        if self.loans == 0 {
            if std::mem::take(&mut self.has_idle_in_wal_mode) {
                self.idle.clear();
            }
            // No connection is left that has locks on these.
            self.index_files = IndexFiles::default();
        }
    }
}

impl Pool {
    pub fn new(path: PathBuf) -> Pool {
        Pool { path, open: Mutex::default() }
    }

    pub fn stamp(&self) -> Result<Stamp> {
        let mut open = self.open.lock();
        let stamp = open.index_files.stamp(&self.path);
        open.close_if_unused();
        stamp.map_err(|error| {
            let advice = "give the source the path of a SQLite file";
            Error::new(ErrorKind::Source, format!("cannot open {}: {error}; {advice}", self.path.display()))
        })
    }

    pub fn lend(&self, main_file: MainFile) -> Result<Loan<'_>> {
        let mut loan = {
            let mut open = self.open.lock();
            if open.main_file != main_file {
                open.idle.clear();
                open.main_file = main_file;
            }
            open.loans += 1;
            Loan { pool: self, main_file, connection: open.idle.pop() }
        };
        if loan.connection.is_none() {
            loan.connection = Some(self.connect().map_err(failure)?);
        }
        Ok(loan)
    }

    fn connect(&self) -> rusqlite::Result<Connection> {
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(&self.path, flags)?;
        connection.busy_timeout(BUSY_TIMEOUT)?;
        collations::register(&connection)?;
        functions::register(&connection)?;
        math::register(&connection)?;
        Ok(connection)
    }
}

impl Deref for Loan<'_> {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        self.connection.as_ref().expect("a loan with no connection is not given out")
    }
}

impl DerefMut for Loan<'_> {
    fn deref_mut(&mut self) -> &mut Connection {
        self.connection.as_mut().expect("a loan with no connection is not given out")
    }
}

/// Ends the transaction, and says whether the database is in WAL mode.
fn reset(connection: &mut Connection) -> rusqlite::Result<bool> {
    connection.progress_handler(0, None::<fn() -> bool>)?;
    // A connection that has failed to get its lock must not wait for it again.
    connection.busy_timeout(Duration::ZERO)?;
    let journal_mode: String = connection.pragma_query_value(None, "journal_mode", |row| row.get(0))?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    connection.execute_batch("ROLLBACK")?;
    Ok(journal_mode == "wal")
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        let usable = self.connection.take().and_then(|mut connection| Some((reset(&mut connection).ok()?, connection)));
        let mut open = self.pool.open.lock();
        let has_room = open.main_file == self.main_file && open.idle.len() < IDLE_CONNECTIONS;
        if let Some((is_in_wal_mode, connection)) = usable.filter(|_| has_room) {
            open.has_idle_in_wal_mode |= is_in_wal_mode;
            open.idle.push(connection);
        }
        open.loans -= 1;
        open.close_if_unused();
    }
}
