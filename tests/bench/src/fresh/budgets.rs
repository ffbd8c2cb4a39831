//! Whether the store and the mediator's memory stay bounded.

use std::path::Path;

use anyhow::Result;
use xweir_proto::v1::Cache;

use super::lists::{self, COLLECTION, Lists};
use super::{Report, settle};
use crate::engines::Xweir;
use crate::measure::median;
use crate::views::SOFTWARE;

/// What the mediator may take beyond `--memory`, in MB.
pub const ALLOWANCE: f64 = 150.0;
const SCANS: [&str; 3] = ["count(//*)", "sum(//text() ! string-length())", r#"count(//@*[contains(., "a")])"#];

fn megabytes(bytes: u64) -> f64 {
    bytes as f64 / 1e6
}

pub fn disk(program: &Path, lists: &mut Lists, refreshes: usize, report: &mut Report) -> Result<()> {
    let mut xweir = lists.serve(program, &[])?;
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
    report.row("MB", ("The data folder at its largest", megabytes(largest)), against);
    Ok(())
}

pub fn memory(program: &Path, lists: &Lists, rounds: usize, report: &mut Report) -> Result<()> {
    let mut roomy = lists.serve(program, &["--memory", "1TiB"])?;
    let expected = read_everything(&mut roomy, Cache::Off)?;
    roomy.create_view("all", COLLECTION)?;
    read_everything(&mut roomy, Cache::Prefer)?;
    let views = roomy.hot_bytes()?;
    drop(roomy);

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

/// The answers of the scans, and the size of an export of all documents.
fn read_everything(xweir: &mut Xweir, cache: Cache) -> Result<(Vec<String>, (usize, usize))> {
    let scans = SCANS.iter().map(|scan| Ok(xweir.query(scan, cache)?.items.concat())).collect::<Result<_>>()?;
    Ok((scans, xweir.drain(COLLECTION, cache)?))
}
