//! Each type of nested query, on generated rows and on ten times as many.

use std::path::Path;

use anyhow::Result;
use clap::Args;
use tempfile::TempDir;

use crate::growth;
use crate::measure::Budget;
use crate::workload::Query;

const QUERIES: [(&str, &str); 14] = [
    ("A", "count(for $a in /r/a where $a/@v > avg(for $b in /r/b return $b/@v) return $a)"),
    ("N", "count(for $a in /r/a where $a/@k = (for $b in /r/b return $b/@k) return $a)"),
    ("N by `>`", "count(for $a in /r/a where $a/@v > (for $b in /r/b return $b/@v + 900000) return $a)"),
    ("J", "count(for $a in /r/a where $a/@g = (for $b in /r/b where $b/@k = $a/@k return $b/@g) return $a)"),
    ("J on 8 keys", "count(for $a in /r/a where $a/@k = (for $b in /r/b where $b/@g = $a/@g return $b/@k) return $a)"),
    ("JA", "sum(for $a in /r/a return count(for $b in /r/b where $b/@k = $a/@k return $b))"),
    ("JA on 8 keys", "count(for $a in /r/a where $a/@v > avg(/r/b[@g = $a/@g]/@v) return $a)"),
    (
        "D",
        "count(for $a in /r/a where (for $b in /r/b where $b/@k = $a/@k return $b/@v) = (for $c in /r/a where $c/@g = 1 return $c/@v) return $a)",
    ),
    ("Anti join by `every`", "count(/r/a[let $k := @k return every $b in /r/b satisfies $b/@k != $k])"),
    ("Count by `>`", "sum(for $a in /r/a return count(/r/b[@v > number($a/@v)]))"),
    ("Count of pairs by `>`", "count(for $a in /r/a, $b in /r/b where number($a/@v) > $b/@v return $b)"),
    (
        "Count and sum by `<`",
        "max(for $a in /r/a let $less := /r/b[@v < number($a/@v)] return count($less) + sum($less/@v))",
    ),
    (
        "Intervals",
        "count(for $a in /r/a, $b in /r/b where $b/@k <= number($a/@k) and number($a/@k) < $b/@k + $b/@g return $b/@v)",
    ),
    ("Top 10", "(for $a in /r/a order by number($a/@v) descending return $a/@k)[position() <= 10]"),
];

#[derive(Args)]
pub struct Options {
    /// The rows on each side, in the smaller run
    #[arg(long, value_name = "N", default_value_t = 20_000)]
    rows: u32,
}

pub fn run(program: &Path, options: &Options, budget: Budget) -> Result<bool> {
    let [small, large] = [generate(options.rows)?, generate(10 * options.rows)?];
    let queries = QUERIES.map(|(name, text)| Query { name: name.into(), text: text.into() });
    growth::compare(program, [small.path(), large.path()], &queries, budget)
}

/// `k` has as many values as there are rows, `g` has 8, and `v` a million.
fn generate(rows: u32) -> Result<TempDir> {
    let (folder, mut random) = (TempDir::new()?, fastrand::Rng::with_seed(0));
    let row = |name| {
        format!(r#"<{name} k="{}" g="{}" v="{}"/>"#, random.u32(..rows), random.u32(..8), random.u32(..1_000_000))
    };
    let rows: String =
        ["a", "b"].into_iter().flat_map(|name| std::iter::repeat_n(name, rows as usize)).map(row).collect();
    std::fs::write(folder.path().join("rows.xml"), format!("<r>{rows}</r>"))?;
    Ok(folder)
}
