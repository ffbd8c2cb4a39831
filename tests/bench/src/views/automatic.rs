//! One skewed run of queries, on a server without automatic views and on one with them.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use fastrand::Rng;
use xweir_proto::v1::Cache;

use super::{SOFTWARE, constants, literal};
use crate::engines::Xweir;

const SEED: u64 = 1;
const TAILS: [&str; 4] = ["", "/description", "/year", "/publisher"];
const WORDS: [&str; 12] =
    ["Dragon", "Star", "Soccer", "Ninja", "Chess", "Space", "Racing", "Golf", "Quest", "Castle", "Tennis", "Robot"];
/// Lets a fill that the last queries started come to its end, so that it is counted.
const SETTLING: Duration = Duration::from_secs(5);

/// Draws the value of rank k with a chance in proportion to 1/k.
struct Zipf {
    values: Vec<String>,
    running_weights: Vec<f64>,
}

impl Zipf {
    /// Ranks are dealt at random, so how often a value is asked for says nothing of how much it matches.
    fn new(mut values: Vec<String>, random: &mut Rng) -> Zipf {
        random.shuffle(&mut values);
        let running_weights = (1..=values.len()).scan(0.0, |sum, rank| {
            *sum += 1.0 / rank as f64;
            Some(*sum)
        });
        Zipf { running_weights: running_weights.collect(), values }
    }

    fn draw(&self, random: &mut Rng) -> &str {
        let point = random.f64() * self.running_weights[self.values.len() - 1];
        &self.values[self.running_weights.partition_point(|&weight| weight < point)]
    }
}

#[derive(Default)]
struct Totals {
    source_bytes: u64,
    time: Duration,
    /// Of each answer, since the answers together can outgrow memory.
    digests: Vec<u64>,
}

pub fn run(program: &Path, folder: &Path, count: usize) -> Result<bool> {
    let mut xweir = Xweir::start(program, folder, "off")?;
    let queries = workload(&mut xweir, count)?;
    let least_bytes = xweir.query(&all_asked_whole(&queries), Cache::Off)?.summary.source_bytes;
    drop(xweir);
    let off = ask_all(&mut Xweir::start(program, folder, "off")?, &queries)?;
    let mut xweir = Xweir::start(program, folder, "on")?;
    let on = ask_all(&mut xweir, &queries)?;

    std::thread::sleep(SETTLING);
    let views = xweir.views()?;
    let mut fill_bytes = 0;
    for view in &views {
        eprintln!("automatic view with {} hits: {}", view.hits, view.query);
        fill_bytes += xweir.query(&view.query, Cache::Off)?.summary.source_bytes;
    }

    println!("| Automatic views, {count} queries | Source bytes | Cut | Time, s |\n|---|--:|--:|--:|");
    let print_row = |name: &str, bytes: u64, time: Option<Duration>| {
        let cut = 100.0 * (1.0 - bytes as f64 / off.source_bytes as f64);
        let seconds = time.map_or("–".into(), |time| format!("{:.1}", time.as_secs_f64()));
        println!("| {name} | {bytes} | {cut:.1}% | {seconds} |");
    };
    print_row("off", off.source_bytes, Some(off.time));
    print_row("on", on.source_bytes, Some(on.time));
    print_row(&format!("on, with the fills of the views left ({})", views.len()), on.source_bytes + fill_bytes, None);
    print_row("each `software` that is asked for whole, once", least_bytes, None);

    let differing: Vec<_> = (0..count).filter(|&number| off.digests[number] != on.digests[number]).collect();
    println!("\nAnswers: {} agree, {} differ.", count - differing.len(), differing.len());
    for &number in &differing {
        println!("DIFFERENT: query {number}, {}", queries[number]);
    }
    Ok(differing.is_empty())
}

fn workload(xweir: &mut Xweir, count: usize) -> Result<Vec<String>> {
    let random = &mut Rng::with_seed(SEED);
    let shapes = [
        ("publisher = ", Zipf::new(constants(xweir, "publisher")?, random), ""),
        ("year = ", Zipf::new(constants(xweir, "year")?, random), ""),
        ("@name = ", Zipf::new(constants(xweir, "@name")?, random), ""),
        ("contains(description, ", Zipf::new(WORDS.map(literal).into(), random), ")"),
    ];
    let query = |_| {
        let (before, values, after) = &shapes[random.usize(..shapes.len())];
        format!("{SOFTWARE}[{before}{}{after}]{}", values.draw(random), TAILS[random.usize(..TAILS.len())])
    };
    Ok((0..count).map(query).collect())
}

/// One query for all the elements that some query returns whole. Any cache that starts empty must fetch those.
fn all_asked_whole(queries: &[String]) -> String {
    let tests: BTreeSet<&str> =
        queries.iter().filter_map(|query| query.strip_prefix(SOFTWARE)?.strip_prefix('[')?.strip_suffix(']')).collect();
    format!("{SOFTWARE}[{}]", Vec::from_iter(tests).join(" or "))
}

fn ask_all(xweir: &mut Xweir, queries: &[String]) -> Result<Totals> {
    let mut totals = Totals::default();
    for query in queries {
        let start = Instant::now();
        let answer = xweir.query(query, Cache::Auto)?;
        totals.time += start.elapsed();
        totals.source_bytes += answer.summary.source_bytes;
        let mut hasher = DefaultHasher::new();
        answer.items.hash(&mut hasher);
        totals.digests.push(hasher.finish());
        if totals.digests.len() % 200 == 0 {
            eprintln!("{} of {} queries in {:.1?}", totals.digests.len(), queries.len(), totals.time);
        }
    }
    Ok(totals)
}
