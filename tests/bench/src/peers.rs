//! xweir beside BaseX and Saxon-HE: one engine after another, each warm and with the whole collection loaded.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use xweir_proto::v1::Cache;

use crate::answer::{Children, difference};
use crate::engines::{BaseX, Peer, Saxon, Xweir};
use crate::measure::{Budget, figure, geometric_mean, milliseconds, time};
use crate::workload::{self, Query};

/// Keeps a peer's quadratic join from carrying the mean.
const RATIO_CAP: f64 = 100.0;
const PEERS: [&str; 2] = ["BaseX", "Saxon"];

#[derive(Args)]
pub struct Options {
    /// A folder of XML files
    folder: PathBuf,
    /// A TOML file of `name = query`, or a QT3 test set
    queries: PathBuf,
    /// Run just these queries
    #[arg(long, value_name = "QUERY", value_delimiter = ',')]
    only: Vec<String>,
    /// Leave a query out on one peer, such as basex:XMark-Q9 or saxon:join
    #[arg(long, value_name = "ENGINE:QUERY", value_delimiter = ',')]
    skip: Vec<String>,
    /// A Python that has saxonche
    #[arg(long, value_name = "PATH", env = "XWEIR_BENCH_PYTHON", default_value = "python3")]
    python: PathBuf,
}

impl Options {
    fn skips(&self, peer: &str, query: &Query) -> bool {
        self.skip.iter().any(|skip| names(skip, peer, query))
    }

    fn chosen_queries(&self) -> Result<Vec<Query>> {
        let mut queries = workload::queries(&self.queries)?;
        for name in &self.only {
            ensure!(queries.iter().any(|query| query.name == *name), "--only {name} names no query");
        }
        for skip in &self.skip {
            let known = queries.iter().any(|query| PEERS.iter().any(|peer| names(skip, peer, query)));
            ensure!(known, "--skip {skip} names no peer and query; write basex:QUERY or saxon:QUERY");
        }
        queries.retain(|query| self.only.is_empty() || self.only.contains(&query.name));
        ensure!(!queries.is_empty(), "{} holds no query", self.queries.display());
        for query in &queries {
            ensure!(!PEERS.iter().all(|peer| self.skips(peer, query)), "{} is skipped on every peer", query.name);
        }
        Ok(queries)
    }
}

fn names(skip: &str, peer: &str, query: &Query) -> bool {
    skip.split_once(':').is_some_and(|(engine, name)| engine.eq_ignore_ascii_case(peer) && name == query.name)
}

struct Row {
    query: Query,
    own_time: f64,
    /// In the order of [`PEERS`]; `None` where skipped.
    peer_times: Vec<Option<f64>>,
    cached: Vec<String>,
    uncached: Vec<String>,
    /// Whether all answers so far agree.
    agrees: bool,
}

impl Row {
    fn ratio(&self) -> f64 {
        self.peer_times.iter().flatten().map(|time| time / self.own_time).fold(RATIO_CAP, f64::min)
    }

    fn compare(&mut self, peer: &str, expected: &[String]) {
        for (cache, items) in [("with the cache", &self.cached), ("with cache off", &self.uncached)] {
            let Some(detail) = difference(items, expected, Children::InOrder) else { continue };
            let subject = format!("{}, xweir {cache} against {peer}", self.query.name);
            if self.query.has_free_order() && difference(items, expected, Children::InAnyOrder).is_none() {
                println!("{subject}: equal but for the order of the outermost children, which is left free.\n");
            } else {
                println!("DIFFERENT: {subject}: {detail}\n");
                self.agrees = false;
            }
        }
    }
}

/// Whether all answers agreed.
pub fn run(program: &Path, options: &Options, budget: Budget) -> Result<bool> {
    let queries = options.chosen_queries()?;
    let files = workload::xml_files(&options.folder)?;
    let folder = options.folder.canonicalize()?;
    // Reading the files now spares the first engine a cold disk.
    let xml_bytes = files.iter().map(|file| Ok(std::fs::read(file)?.len())).sum::<Result<usize>>()? as f64;

    let mut xweir = Xweir::start(program, &folder, "off")?;
    let at_start = xweir.memory("VmRSS")?;
    let own_loading = milliseconds(time(|| xweir.create_view("all", r#"collection("d")"#))?);
    let mut rows =
        queries.into_iter().map(|query| run_cached(&mut xweir, query, budget)).collect::<Result<Vec<_>>>()?;
    let memory = [("after the queries", xweir.memory("VmRSS")?), ("at its peak", xweir.memory("VmHWM")?)];
    for Row { query, uncached, .. } in &mut rows {
        *uncached = xweir.query(&query.text, Cache::Off).with_context(|| format!("{}, cache off", query.name))?.items;
    }
    drop(xweir);

    let mut basex = BaseX::start()?;
    let basex_loading = milliseconds(basex.load(&folder)?);
    let basex_version = basex.string("", "string(db:system()//version)")?;
    run_peer(PEERS[0], basex, &mut rows, options, budget)?;
    run_peer(PEERS[1], Saxon::start(&options.python, &files)?, &mut rows, options, budget)?;

    print_times(&rows);
    let [own, peer, ratio] = [own_loading, basex_loading, basex_loading / own_loading].map(figure);
    println!("Loading: xweir {own} ms, BaseX {basex_version} {peer} ms, ratio {ratio}.");
    for (moment, bytes) in memory {
        let growth = bytes.saturating_sub(at_start) as f64;
        let [megabytes, multiple, xml] = [bytes as f64 / 1e6, growth / xml_bytes, xml_bytes / 1e6].map(figure);
        println!(
            "The mediator's memory {moment}: {megabytes} MB. It has grown by {multiple} times the {xml} MB of XML."
        );
    }
    let differing = rows.iter().filter(|row| !row.agrees).count();
    println!("Answers: {} agree, {differing} differ.", rows.len() - differing);
    Ok(differing == 0)
}

fn run_cached(xweir: &mut Xweir, query: Query, budget: Budget) -> Result<Row> {
    let own_time =
        xweir.measure(&query.text, Cache::Auto, budget).with_context(|| format!("{} on xweir", query.name))?;
    let answer = xweir.query(&query.text, Cache::Auto)?;
    eprintln!("xweir {}: {} ms, {}", query.name, figure(own_time), answer.summary.mode().label());
    Ok(Row { query, own_time, peer_times: Vec::new(), cached: answer.items, uncached: Vec::new(), agrees: true })
}

fn run_peer(name: &str, mut peer: impl Peer, rows: &mut [Row], options: &Options, budget: Budget) -> Result<()> {
    for row in rows {
        if options.skips(name, &row.query) {
            row.peer_times.push(None);
            continue;
        }
        let subject = format!("{name} {}", row.query.name);
        let query = peer.spelling_of(&row.query).context(subject.clone())?;
        let items = peer.items(&query).context(subject.clone())?;
        let time = peer.measure(&query, budget).context(subject.clone())?;
        eprintln!("{subject}: {} ms", figure(time));
        row.peer_times.push(Some(time));
        row.compare(name, &items);
    }
    Ok(())
}

fn print_times(rows: &[Row]) {
    println!("| Query | xweir, ms | {}, ms | Ratio |\n|---|--:|--:|--:|--:|", PEERS.join(", ms | "));
    for row in rows {
        let peers: Vec<_> = row.peer_times.iter().map(|time| time.map_or("–".into(), figure)).collect();
        println!("| {} | {} | {} | {} |", row.query.name, figure(row.own_time), peers.join(" | "), figure(row.ratio()));
    }
    println!("| Geometric mean | | | | {} |", figure(geometric_mean(rows.iter().map(Row::ratio))));
    if let Some(lowest) = rows.iter().min_by(|left, right| left.ratio().total_cmp(&right.ratio())) {
        println!("| Lowest: {} | | | | {} |\n", lowest.query.name, figure(lowest.ratio()));
    }
}
