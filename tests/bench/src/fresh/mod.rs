//! What it costs to be never stale: in time after a change, in throughput, on disk and in memory.

mod budgets;
mod lists;
mod rates;
mod refresh;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use xweir_proto::v1::{Cache, Mode};
use xweir_test_databases::{Kind, Server};

use crate::engines::Xweir;
use crate::measure::{Budget, figure};
use crate::orders;
pub use budgets::ALLOWANCE;
use lists::Lists;

#[derive(Args)]
pub struct Options {
    /// A folder of software lists. Only a copy of it is changed
    folder: PathBuf,
    /// The parts to run, by name or as a to e
    #[arg(long, value_name = "PART", value_delimiter = ',', default_value = "files,tables,rates,disk,memory")]
    only: Vec<Part>,
    /// The rounds that each median is taken over
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// How many refreshes the disk part makes
    #[arg(long, value_name = "N", default_value_t = 1000)]
    refreshes: usize,
    /// The share of the 20,000 customers and 200,000 orders to load
    #[arg(long, value_name = "PERCENT", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    orders: u32,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// (a) The next query after one file has changed, against the first fill
    #[value(alias = "a")]
    Files,
    /// (b) The same after one row in PostgreSQL has changed, with a feed and without
    #[value(alias = "b")]
    Tables,
    /// (c) Strict look-ups a second on an idle source, against those that skip the check
    #[value(alias = "c")]
    Rates,
    /// (d) The data folder after many refreshes, against its first size and its budget
    #[value(alias = "d")]
    Disk,
    /// (e) Peak memory and look-ups with views that are larger than the budget
    #[value(alias = "e")]
    Memory,
}

/// Whether all answers were right.
pub fn run(program: &Path, options: &Options, budget: Budget) -> Result<bool> {
    let wants = |part| options.only.contains(&part);
    let (rounds, mut lists) = (options.rounds as usize, Lists::copy(&options.folder)?);
    let mut report = Report::begin();
    if wants(Part::Files) {
        refresh::files(program, &mut lists, rounds, &mut report)?;
    }
    if wants(Part::Rates) {
        rates::files(program, &lists, rounds, budget, &mut report)?;
    }
    if wants(Part::Disk) {
        budgets::disk(program, &mut lists, options.refreshes, &mut report)?;
    }
    if wants(Part::Memory) {
        budgets::memory(program, &lists, rounds, &mut report)?;
    }
    if wants(Part::Tables) || wants(Part::Rates) {
        let server = Server::new(Kind::Postgres, &["wal_level=logical"])?;
        let database = orders::load(&server, f64::from(options.orders) / 100.0)?;
        for (label, parameters) in [("PostgreSQL without a feed", ""), ("PostgreSQL with a feed", "?changes=feed")] {
            let url = database.url() + parameters;
            if wants(Part::Tables) {
                refresh::tables(program, &database, &url, label, rounds, &mut report)?;
            }
            if wants(Part::Rates) {
                rates::table(program, &url, label, rounds, budget, &mut report)?;
            }
        }
    }
    Ok(report.end())
}

/// Prints each row as soon as it is measured.
struct Report {
    faults: Vec<String>,
}

impl Report {
    fn begin() -> Report {
        println!("| Measured | Figure | Against | Figure | Ratio |\n|---|--:|---|--:|--:|");
        Report { faults: Vec::new() }
    }

    fn row(&self, unit: &str, (measured, own): (&str, f64), (against, base): (&str, f64)) {
        println!("| {measured} | {} {unit} | {against} | {} {unit} | {:.4} |", figure(own), figure(base), own / base);
    }

    /// Asks with the views, and returns how long the answer took.
    fn ask(&mut self, xweir: &mut Xweir, query: &str, expected: &str) -> Result<Duration> {
        let start = Instant::now();
        let answer = xweir.query(query, Cache::Prefer)?;
        let time = start.elapsed();
        if answer.items != [expected] {
            self.faults.push(format!("DIFFERENT: {query} gave {:?}, not {expected}", answer.items));
        }
        if answer.summary.mode() == Mode::SourceOnly {
            self.faults.push(format!("FAILED: {query} used no view"));
        }
        Ok(time)
    }

    fn end(self) -> bool {
        println!("\n{}", if self.faults.is_empty() { "The answers agree.".into() } else { self.faults.join("\n") });
        self.faults.is_empty()
    }
}

/// Waits until the views answer alone, since one may catch up after the query that found it behind.
fn settle(xweir: &mut Xweir, query: &str) -> Result<()> {
    let start = Instant::now();
    while xweir.query(query, Cache::Prefer)?.summary.mode() != Mode::ViewOnly {
        ensure!(start.elapsed() < Duration::from_secs(300), "the views never came to answer {query}");
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}
