//! Sources that are being written, and clients that stop reading. The server has its default settings.

mod busy;
mod inbox;
mod paused;

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use clap::{Args, ValueEnum};
use xweir_test_databases::{Database, Kind};

use crate::measure::Budget;

const CLIENTS: usize = 4;

#[derive(Args)]
pub struct Options {
    /// The parts to run
    #[arg(long, value_name = "PART", value_delimiter = ',', default_value = "postgres,mariadb,sqlite,inbox,paused")]
    only: Vec<Part>,
    /// The rows of the table
    #[arg(long, value_name = "N", default_value_t = 1_000_000)]
    rows: usize,
    /// The files of the smaller folder. The larger has ten times as many
    #[arg(long, value_name = "N", default_value_t = 20_000)]
    files: usize,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Look-ups by key under 200 commits a second
    Postgres,
    /// The same on MariaDB
    Mariadb,
    /// The same on SQLite
    Sqlite,
    /// Look-ups of the newest file, while 20 arrive each second
    Inbox,
    /// A look-up, an ALTER TABLE and the adapter's memory, beside exports that nobody reads
    Paused,
}

/// It fails at the first wrong answer.
pub fn run(program: &Path, options: &Options, budget: Budget) -> Result<bool> {
    for part in &options.only {
        match part {
            Part::Postgres => busy::run(program, Kind::Postgres, options.rows, budget)?,
            Part::Mariadb => busy::run(program, Kind::Mysql, options.rows, budget)?,
            Part::Sqlite => busy::run(program, Kind::Sqlite, options.rows, budget)?,
            Part::Inbox => inbox::run(program, options.files, budget)?,
            Part::Paused => paused::run(program)?,
        }
        println!();
    }
    Ok(true)
}

/// The name of each row is seven times its id.
fn load_items(database: &Database, rows: usize) -> Result<()> {
    let (before, after) = match database.kind() {
        Kind::Sqlite => ("pragma journal_mode = wal;", "analyze"),
        Kind::Postgres => ("", "vacuum analyze"),
        Kind::Mysql => ("", "analyze table item"),
    };
    let insert = database.insert_numbered("item", "n, 7 * n, n / 100, n % 1000", rows);
    let script = format!(
        "{before} create table item (id integer primary key, name varchar(32), category integer, quantity integer);
         create table other (n integer); {insert} create index item_category on item (category); {after}"
    );
    database.execute(&script).map(drop)
}

/// Runs `work` while a thread does the step that `begin` gives it, at this rate.
fn while_repeating<T, Step: FnMut() -> Result<()>>(
    per_second: u32,
    begin: impl FnOnce() -> Result<Step> + Send,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let is_over = AtomicBool::new(false);
    let repeat = || {
        let (mut step, mut due) = (begin()?, Instant::now());
        while !is_over.load(Relaxed) {
            step()?;
            due += Duration::from_secs(1) / per_second;
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
        }
        anyhow::Ok(())
    };
    std::thread::scope(|scope| {
        let writer = scope.spawn(repeat);
        let outcome = work();
        is_over.store(true, Relaxed);
        writer.join().map_err(|_| anyhow!("the writer has failed"))??;
        outcome
    })
}
