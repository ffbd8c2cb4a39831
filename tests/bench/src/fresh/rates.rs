//! Look-ups a second on an idle source, with the check and without it.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use xweir_proto::v1::Cache;

use super::lists::{COLLECTION, Lists};
use super::{Report, settle};
use crate::engines::Xweir;
use crate::measure::{Budget, median};
use crate::views::{SOFTWARE, literal};

const CLIENTS: usize = 32;
const KEYS: usize = 20;

pub fn files(program: &Path, lists: &Lists, rounds: usize, budget: Budget, report: &mut Report) -> Result<()> {
    let mut xweir = lists.serve(program, &[])?;
    xweir.create_view("all", COLLECTION)?;
    let look_ups = look_ups(&mut xweir, SOFTWARE, "@name", "description")?;
    compare(&mut xweir, "Files", &look_ups, rounds, budget, report)
}

/// On the smallest table, where the check weighs most beside the look-up.
pub fn table(program: &Path, url: &str, label: &str, rounds: usize, budget: Budget, report: &mut Report) -> Result<()> {
    let (mut xweir, rows) = (Xweir::start(program, url, "off")?, r#"doc("d/customer")/customer/row"#);
    xweir.create_view("all", rows)?;
    let look_ups = look_ups(&mut xweir, rows, "id", "name")?;
    compare(&mut xweir, label, &look_ups, rounds, budget, report)
}

/// Queries for keys from all over the data, each with the source's answer.
fn look_ups(xweir: &mut Xweir, path: &str, key: &str, field: &str) -> Result<Vec<(String, Vec<String>)>> {
    let keys = xweir.query(&format!("{path} ! string({key})"), Cache::Off)?.items;
    ensure!(!keys.is_empty(), "the data has no {path}");
    let look_up = |value: &String| {
        let query = format!("{path}[{key} = {}]/{field}", literal(value));
        let expected = xweir.query(&query, Cache::Off)?.items;
        settle(xweir, &query)?;
        Ok((query, expected))
    };
    keys.iter().step_by(keys.len().div_ceil(KEYS)).map(look_up).collect()
}

fn compare(
    xweir: &mut Xweir,
    label: &str,
    look_ups: &[(String, Vec<String>)],
    rounds: usize,
    budget: Budget,
    report: &mut Report,
) -> Result<()> {
    let mut sides = [None, Some(Duration::from_secs(3600))].map(|max_staleness| (max_staleness, Vec::new()));
    // In turns, so that a change in the machine's load falls on both.
    for _ in 0..rounds {
        for (max_staleness, rates) in &mut sides {
            let (rate, wrong) = xweir.rate(look_ups, CLIENTS, *max_staleness, budget.duration())?;
            rates.push(rate);
            report.faults.extend((wrong > 0).then(|| format!("DIFFERENT: {label}: {wrong} look-ups")));
        }
    }
    let [strict, lax] = sides.map(|(_, rates)| median(rates));
    let measured = format!("{label}: strict look-ups by {CLIENTS} clients");
    report.row("/s", (&measured, strict), ("`max_staleness` of an hour", lax));
    Ok(())
}
