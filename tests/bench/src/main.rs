//! Benchmarks on real processes. `tests/bench/run` builds this, and installs the peers.
//!
//! Tables go to standard output as Markdown, and progress to standard error.

mod answer;
mod cluster;
mod containers;
mod engines;
mod fresh;
mod growth;
mod idioms;
mod indexes;
mod large;
mod live;
mod measure;
mod nesting;
mod orders;
mod peers;
mod tables;
mod views;
mod workload;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::measure::Budget;

/// Times xweir beside BaseX, Saxon and PostgreSQL, and measures what its views save.
#[derive(Parser)]
#[command(after_help = "Exit codes: 0 all answers agree, 1 some differ or a check fails, 2 the run failed.")]
struct Cli {
    /// The server's program [default: the xweir beside this one]
    #[arg(long, value_name = "PATH", global = true)]
    xweir: Option<PathBuf>,
    #[command(flatten)]
    budget: Budget,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run queries on xweir, BaseX and Saxon-HE, and compare their times and answers
    Peers(peers::Options),
    /// Measure remainder queries, planning among many views, and automatic views
    Views(views::Options),
    /// Publish PostgreSQL tables as nested XML, beside its own SQL/XML, and measure the memory of streaming them
    Orders(orders::Options),
    /// Query XML as a table through the PostgreSQL protocol, beside PostgreSQL's own XMLTABLE
    Tables(tables::Options),
    /// Measure what freshness costs: refreshes, checks, the store's growth and memory
    Fresh(fresh::Options),
    /// Measure look-ups in sources that are being written, and what paused clients hold
    Live(live::Options),
    /// Put the same files into a folder, archives and a bucket, and time a fill, a check and a change in each
    Containers(containers::Options),
    /// Time nested queries and joins on generated rows, and on ten times as many
    Nesting(nesting::Options),
    /// Time idioms at two sizes, a call of a large library, and a change under an aggregate view
    Idioms(idioms::Options),
    /// Time the same queries on a small folder and on a large one
    Growth(growth::Options),
    /// Measure look-ups with an index and without, one index against many, and look-ups against the health check
    Indexes(indexes::Options),
    /// Query and cache one generated document, and measure the peak memory of the mediator and its adapter
    Large(large::Options),
    /// Measure what three nodes hold, what the loss of one costs, and a server under overload
    Cluster,
}

/// Whether all answers agreed.
fn run(cli: Cli) -> Result<bool> {
    let program = cli.xweir.map_or_else(|| std::env::current_exe().map(|own| own.with_file_name("xweir")), Ok)?;
    match cli.command {
        Command::Tables(options) => tables::run(&program, &options, cli.budget),
        Command::Peers(options) => peers::run(&program, &options, cli.budget),
        Command::Orders(options) => orders::run(&program, &options, cli.budget),
        Command::Fresh(options) => fresh::run(&program, &options, cli.budget),
        Command::Live(options) => live::run(&program, &options, cli.budget),
        Command::Containers(options) => containers::run(&program, &options, cli.budget),
        Command::Nesting(options) => nesting::run(&program, &options, cli.budget),
        Command::Idioms(options) => idioms::run(&program, &options, cli.budget),
        Command::Growth(options) => growth::run(&program, &options, cli.budget),
        Command::Indexes(options) => indexes::run(&program, &options, cli.budget),
        Command::Large(options) => large::run(&program, &options),
        Command::Cluster => cluster::run(&program, cli.budget),
        Command::Views(options) => views::run(&program, &options, cli.budget),
    }
}

fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("xweir-bench: {error:#}");
            ExitCode::from(2)
        }
    }
}
