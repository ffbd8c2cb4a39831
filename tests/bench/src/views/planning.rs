//! The time to plan a query among few views and among many, all over the same path.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use xweir_proto::v1::{Cache, Mode};

use super::{SOFTWARE, constants};
use crate::engines::Xweir;
use crate::measure::{later_median, time};

const FEW: usize = 10;
const MANY: usize = 1000;
const ROUNDS: usize = 400;
/// Every view is filled from the one file, so it has to be small.
const MAX_FILE_BYTES: u64 = 1 << 20;

pub fn run(program: &Path, files: &[PathBuf]) -> Result<bool> {
    let size = |file: &PathBuf| file.metadata().map_or(u64::MAX, |metadata| metadata.len());
    let small = files.iter().filter(|file| size(file) <= MAX_FILE_BYTES);
    let file = small.max_by_key(|file| size(file)).context("no list is small enough to fill many views from")?;
    let (mut few, mut many) = (Xweir::start(program, file, "off")?, Xweir::start(program, file, "off")?);
    let (publishers, names) = (constants(&mut few, "publisher")?, constants(&mut few, "@name")?);
    let conditions = conditions(&publishers, &names);
    ensure!(conditions.len() == MANY, "{} has too few names for {MANY} views", file.display());
    for (xweir, count) in [(&mut few, FEW), (&mut many, MANY)] {
        for (number, condition) in conditions[..count].iter().enumerate() {
            xweir.create_view(&format!("v{number}"), &format!("{SOFTWARE}{condition}"))?;
        }
    }

    println!("| Planning a query | {FEW} views, ms | {MANY} views, ms | Ratio |\n|---|--:|--:|--:|");
    let shapes = [
        ("within a publisher's view", format!("[publisher = {}]", publishers[0])),
        ("within a range of names", format!("[@name = {}]", names[0])),
        ("that no view contains", r#"[year = "1990"]"#.into()),
    ];
    for (shape, condition) in shapes {
        let (mut among_few, mut among_many) = (Vec::new(), Vec::new());
        // Taking turns spreads the machine's noise over both. The round's number keeps plans from being reused.
        for round in 0..ROUNDS {
            let query = format!(r#"{SOFTWARE}{condition}[description != "{round}"]/description"#);
            among_few.push(time(|| few.explain(&query))?);
            among_many.push(time(|| many.explain(&query))?);
        }
        let (among_few, among_many) = (later_median(among_few), later_median(among_many));
        println!("| {shape} | {among_few:.3} | {among_many:.3} | {:.2} |", among_many / among_few);
    }
    finds_the_last_view(&mut many, &conditions[MANY - 1])
}

/// Publisher equalities and name ranges take turns for as long as the publishers last.
fn conditions(publishers: &[String], names: &[String]) -> Vec<String> {
    let mut equalities = publishers.iter().map(|publisher| format!("[publisher = {publisher}]"));
    let ranges = (2..=names.len()).flat_map(|width| names.windows(width));
    let ranges = ranges.map(|range| format!("[@name >= {}][@name < {}]", range[0], range[range.len() - 1]));
    ranges.flat_map(|range| equalities.next().into_iter().chain([range])).take(MANY).collect()
}

fn finds_the_last_view(xweir: &mut Xweir, condition: &str) -> Result<bool> {
    let query = format!("{SOFTWARE}{condition}[year]/description");
    let answer = xweir.query(&query, Cache::Auto)?;
    let agrees = answer.items == xweir.query(&query, Cache::Off)?.items;
    let mode = answer.summary.mode();
    let verdict = if agrees { "agrees with" } else { "is DIFFERENT from" };
    println!("\nA query within the last of the views is {}, and its answer {verdict} the source's.", mode.label());
    if mode != Mode::ViewOnly {
        println!("FAILED: it should need no source.\n\n```\n{query}\n{}\n```", xweir.explain(&query)?.text.trim_end());
    }
    Ok(agrees && mode == Mode::ViewOnly)
}
