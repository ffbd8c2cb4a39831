//! Three tables published as nested XML: how fast beside PostgreSQL's own SQL/XML, and in how much memory.

use std::path::Path;
use std::slice;
use std::time::Instant;

use anyhow::Result;
use clap::Args;
use xweir_proto::v1::{Cache, Mode};
use xweir_test_databases::{Database, Kind, Server};

use crate::answer::{Children, difference};
use crate::engines::{Postgres, Xweir};
use crate::measure::{Budget, figure, time};

const DOCUMENT: &str = r#"doc("customers")"#;
pub const CUSTOMERS: &str = r#"doc("customers")/customers/customer"#;
const COUNTRY: &str = "C7";

#[derive(Args)]
pub struct Options {
    /// Multiplies the 20,000 customers, 200,000 orders and 1,000,000 lines
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=1000))]
    scale: u32,
}

/// Whether all checks held.
pub fn run(program: &Path, options: &Options, budget: Budget) -> Result<bool> {
    let server = Server::new(Kind::Postgres, &[])?;
    let database = load(&server, options.scale.into())?;
    println!("PostgreSQL {}, scale {}.\n", database.execute("SHOW server_version")?.trim(), options.scale);
    let agree = compare_times(program, &database.url(), budget)?;
    let complete = stream_everything(program, &database.url(), 20_000 * options.scale as usize)?;
    Ok(agree && complete)
}

pub fn load(server: &Server, scale: f64) -> Result<Database<'_>> {
    eprintln!("loading {scale} million lines");
    server.create(&format!("\\set scale {scale}\n{}", include_str!("load.sql")))
}

pub fn publish(program: &Path, url: &str) -> Result<Xweir> {
    let mut xweir = Xweir::start(program, url, "off")?;
    xweir.create_virtual_view("customers", include_str!("customers.xq"))?;
    Ok(xweir)
}

/// Whether xweir gave PostgreSQL's items in their order, each time from where it should.
fn compare_times(program: &Path, url: &str, budget: Budget) -> Result<bool> {
    let postgres = Postgres::connect(url)?;
    let statement = postgres.prepare(include_str!("customers.sql"))?;
    let expected = postgres.strings(&statement, COUNTRY)?;
    let peer_time = budget.measure(|| time(|| postgres.strings(&statement, COUNTRY)))?;
    let bytes: usize = expected.iter().map(String::len).sum();
    println!("| The customers of one country | ms | Over PostgreSQL's time | Items | Bytes | Statements | Rows sent |");
    println!("|---|--:|--:|--:|--:|--:|--:|");
    println!("| PostgreSQL's SQL/XML | {} | | {} | {bytes} | 1 | {1} |", figure(peer_time), expected.len());

    let mut xweir = publish(program, url)?;
    let (query, mut faults) = (format!(r#"{CUSTOMERS}[@country = "{COUNTRY}"]"#), Vec::new());
    for (label, cache, mode) in [
        ("xweir from the source", Cache::Off, Mode::SourceOnly),
        ("xweir from a stored view", Cache::Auto, Mode::ViewOnly),
    ] {
        if mode == Mode::ViewOnly {
            xweir.create_view("held", &format!(r#"{CUSTOMERS}[@country = ("{COUNTRY}", "C8")]"#))?;
        }
        let own_time = xweir.measure(&query, cache, budget)?;
        let answer = xweir.query(&query, cache)?;
        let (items, bytes, summary) = (answer.items.len(), answer.bytes(), &answer.summary);
        println!(
            "| {label} | {} | {:.3} | {items} | {bytes} | {} | {} |",
            figure(own_time),
            own_time / peer_time,
            summary.source_requests,
            summary.source_items
        );
        faults.extend(
            difference_in_order(&answer.items, &expected).map(|detail| format!("DIFFERENT: {label}: {detail}")),
        );
        faults.extend((summary.mode() != mode).then(|| format!("FAILED: {label} was {}", summary.mode().label())));
    }
    println!("\n{}\n", if faults.is_empty() { "The answers agree.".into() } else { faults.join("\n") });
    Ok(faults.is_empty())
}

fn difference_in_order(left: &[String], right: &[String]) -> Option<String> {
    let of_pair = |(left, right)| difference(slice::from_ref(left), slice::from_ref(right), Children::InOrder);
    difference(left, right, Children::InOrder).or_else(|| left.iter().zip(right).find_map(of_pair))
}

/// Whether both forms of the whole view arrived in full.
fn stream_everything(program: &Path, url: &str, customers: usize) -> Result<bool> {
    println!("| Streamed | s | Items | Bytes | Mediator's peak, MB | Adapter's peak, MB |\n|---|--:|--:|--:|--:|--:|");
    let mut sizes = Vec::new();
    for query in [CUSTOMERS, DOCUMENT] {
        // A peak is the highest of a process's life, so each query gets new ones.
        let mut xweir = publish(program, url)?;
        let start = Instant::now();
        let (items, bytes) = xweir.drain(query, Cache::Off)?;
        let seconds = figure(start.elapsed().as_secs_f64());
        let peaks = [xweir.memory("VmHWM")?, xweir.adapter_memory("VmHWM")?];
        let [mediator, adapter] = peaks.map(|bytes| figure(bytes as f64 / 1e6));
        println!("| `{query}` | {seconds} | {items} | {bytes} | {mediator} | {adapter} |");
        sizes.push((items, bytes));
    }
    let expected = [(customers, sizes[0].1), (1, sizes[0].1 + "<customers></customers>".len())];
    if sizes != expected {
        println!("\nFAILED: expected these items and bytes: {expected:?}");
    }
    Ok(sizes == expected)
}
