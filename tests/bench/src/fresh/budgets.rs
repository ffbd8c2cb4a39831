//! Whether the store and the mediator's memory stay bounded.

use std::path::Path;

use anyhow::Result;
use xweir_proto::v1::Cache;

use super::lists::{self, COLLECTION, Lists};
use super::{Report, settle};
use crate::engines::Xweir;
use crate::measure::{median, milliseconds, time};
use crate::views::SOFTWARE;

/// What the mediator may take beyond `--memory`, in MB.
pub const ALLOWANCE: f64 = 150.0;
const SCANS: [&str; 3] = ["count(//*)", "sum(//text() ! string-length())", r#"count(//@*[contains(., "a")])"#];
const DISK_PER_VIEW_BYTE: u64 = 4;
const SORT: &str = r#"for $s in collection("d")//software order by $s/description, $s/@name return string($s/@name)"#;
const SORT_MEMORY: u64 = 64 << 20;
/// What the mediator may take beyond both budgets during a sort, in MB.
const SORT_ALLOWANCE: f64 = 100.0;
const LOOK_UPS: usize = 3000;

fn megabytes(bytes: u64) -> f64 {
    bytes as f64 / 1e6
}

pub fn disk(program: &Path, lists: &mut Lists, refreshes: usize, report: &mut Report) -> Result<()> {
    let mut roomy = lists.serve(program, &[])?;
    roomy.create_view("all", COLLECTION)?;
    let budget = roomy.views()?.iter().map(|view| view.bytes).sum::<u64>() * DISK_PER_VIEW_BYTE;
    drop(roomy);
    let mut xweir = lists.serve(program, &["--disk", &budget.to_string()])?;
    xweir.create_view("all", COLLECTION)?;
    let (count, first) = (lists::count(&mut xweir)?, xweir.data_bytes());
    let mut order: Vec<_> = (0..lists.files.len()).collect();
    fastrand::Rng::with_seed(0).shuffle(&mut order);
    let mut largest = first;
    for &place in order.iter().cycle().take(refreshes) {
        let (look_up, found) = lists.change(place)?;
        report.ask(&mut xweir, &look_up, &found)?;
        settle(&mut xweir, &look_up)?;
        largest = largest.max(xweir.data_bytes());
    }
    report.ask(&mut xweir, &format!("count({SOFTWARE})"), &(count + refreshes).to_string())?;
    let (against, last) = (("after the first fill", megabytes(first)), xweir.data_bytes());
    report.row("MB", (&format!("The data folder after {refreshes} refreshes"), megabytes(last)), against);
    report.row("MB", ("The data folder at its largest", megabytes(largest)), ("`--disk`", megabytes(budget)));
    Ok(())
}

pub fn memory(program: &Path, lists: &Lists, rounds: usize, report: &mut Report) -> Result<()> {
    let mut roomy = lists.serve(program, &["--memory", "1TiB"])?;
    let expected = read_everything(&mut roomy, Cache::Off)?;
    roomy.create_view("all", COLLECTION)?;
    read_everything(&mut roomy, Cache::Prefer)?;
    let views = roomy.memory_of_view("all").map(|memory| memory.structure + memory.values + memory.positions)?;
    let sorted = roomy.query(SORT, Cache::Only)?.items;
    drop(roomy);
    sort(program, lists, views / 5, &sorted, report)?;
    look_ups(program, lists, views / 2, &sorted, report)?;

    let (budget, mut peaks) = (views / 5, Vec::new());
    // A peak is the highest of a process's life, so each round gets a new one.
    for _ in 0..rounds {
        let mut xweir = lists.serve(program, &["--memory", &budget.to_string()])?;
        xweir.create_view("all", COLLECTION)?;
        settle(&mut xweir, SCANS[0])?;
        // With `only`, it is the stored view that is read.
        let answers = read_everything(&mut xweir, Cache::Only)?;
        report.faults.extend((answers != expected).then(|| format!("DIFFERENT: {answers:?}, not {expected:?}")));
        peaks.push(megabytes(xweir.memory("VmHWM")?));
    }
    let measured = format!("The mediator's peak memory, with views of {:.0} MB", megabytes(views));
    let (peak, budget) = ((measured.as_str(), median(peaks)), megabytes(budget));
    report.row("MB", peak, ("`--memory`", budget));
    report.row("MB", peak, (&format!("`--memory` and {ALLOWANCE} MB"), budget + ALLOWANCE));
    Ok(())
}

fn sort(program: &Path, lists: &Lists, budget: u64, expected: &[String], report: &mut Report) -> Result<()> {
    let mut xweir =
        lists.serve(program, &["--memory", &budget.to_string(), "--query-memory", &SORT_MEMORY.to_string()])?;
    xweir.create_view("all", COLLECTION)?;
    if xweir.query(SORT, Cache::Only)?.items != expected {
        report.faults.push("DIFFERENT: the sort".into());
    }
    let peak = ("The peak in a sort over five times `--memory`", megabytes(xweir.memory("VmHWM")?));
    report.row(
        "MB",
        peak,
        (&format!("both budgets and {SORT_ALLOWANCE} MB"), megabytes(budget + SORT_MEMORY) + SORT_ALLOWANCE),
    );
    Ok(())
}

/// Looks up names that are drawn evenly from the whole view.
fn look_ups(program: &Path, lists: &Lists, budget: u64, names: &[String], report: &mut Report) -> Result<()> {
    let mut mean_time = |budget: u64| {
        let mut xweir = lists.serve(program, &["--memory", &budget.to_string()])?;
        xweir.create_view("all", COLLECTION)?;
        xweir.create_index("all", "/softwarelist/software/@name")?;
        let mut random = fastrand::Rng::with_seed(0);
        let mut round = || {
            for _ in 0..LOOK_UPS {
                let query = format!(r#"{SOFTWARE}[@name = "{}"]"#, names[random.usize(..names.len())]);
                if xweir.query(&query, Cache::Only)?.items.is_empty() {
                    report.faults.push(format!("DIFFERENT: {query} gave nothing"));
                }
            }
            Ok(())
        };
        round()?;
        Ok::<_, anyhow::Error>(milliseconds(time(round)?) / LOOK_UPS as f64)
    };
    let (tight, roomy) = (mean_time(budget)?, mean_time(1 << 40)?);
    report.row("ms", ("An indexed look-up in a view of twice `--memory`", tight), ("in memory", roomy));
    Ok(())
}

/// The answers of the scans, and the size of an export of all documents.
fn read_everything(xweir: &mut Xweir, cache: Cache) -> Result<(Vec<String>, (usize, usize))> {
    let scans = SCANS.iter().map(|scan| Ok(xweir.query(scan, cache)?.items.concat())).collect::<Result<_>>()?;
    Ok((scans, xweir.drain(COLLECTION, cache)?))
}
