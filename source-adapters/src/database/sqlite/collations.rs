//! Collations that only the application of a database defines.
//!
//! SQLite prepares no statement on such a column without them, even one that compares nothing by them. So each gets a
//! stand-in. Our own tests name another collation, and a statement that does call a stand-in fails.

use std::cell::Cell;
use std::cmp::Ordering;

use rusqlite::Connection;
use xweir_query::{Error, ErrorKind, Result};

/// Our collation for databases in UTF-16, whose bytes do not sort by code point.
pub const CODE_POINT: &str = "xweir_code_point";

thread_local! {
    /// The name of a stand-in that this thread's statement has called. A collation cannot raise an error itself.
    static CALLED: Cell<Option<String>> = const { Cell::new(None) };
}

pub fn is_defined(name: &str) -> bool {
    ["binary", "nocase", "rtrim", CODE_POINT].iter().any(|defined| defined.eq_ignore_ascii_case(name))
}

pub fn register(connection: &Connection) -> rusqlite::Result<()> {
    connection.create_collation(CODE_POINT, |a: &str, b: &str| a.cmp(b))?;
    connection.collation_needed(|connection, name| {
        let own_name = name.to_string();
        connection.create_collation(name, move |_, _| {
            CALLED.set(Some(own_name.clone()));
            Ordering::Equal
        })
    })
}

/// To be called after each step of a statement, before its outcome is used.
pub fn refuse_stand_ins() -> Result<()> {
    let Some(name) = CALLED.take() else { return Ok(()) };
    let message =
        format!("this needs the collation {name}, and only the application that made the database defines it");
    Err(Error::new(ErrorKind::Source, message))
}
