//! How times grow with the data.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use xweir_proto::v1::Cache;

use crate::engines::Xweir;
use crate::measure::{Budget, figure};
use crate::workload::{self, Query};

#[derive(Args)]
pub struct Options {
    /// A folder of XML files
    small: PathBuf,
    /// A folder with more of the same
    large: PathBuf,
    /// A TOML file of `name = query`, or a QT3 test set
    queries: PathBuf,
}

pub fn run(program: &Path, options: &Options, budget: Budget) -> Result<bool> {
    compare(program, [&options.small, &options.large], &workload::queries(&options.queries)?, budget)
}

/// Whether each answer was the same as with no cache.
pub fn compare(program: &Path, folders: [&Path; 2], queries: &[Query], budget: Budget) -> Result<bool> {
    let (mut times, mut agree) = ([Vec::new(), Vec::new()], true);
    for (folder, times) in folders.into_iter().zip(&mut times) {
        let options = ["--auto-views", "off", "--memory", "8GiB", "--query-memory", "8GiB"];
        let mut xweir = Xweir::start_with(program, folder.canonicalize()?, &options)?;
        xweir.create_view("all", r#"collection("d")"#)?;
        for Query { name, text } in queries {
            times.push(xweir.measure(text, Cache::Auto, budget)?);
            if folder == folders[0] && xweir.query(text, Cache::Auto)?.items != xweir.query(text, Cache::Off)?.items {
                println!("DIFFERENT: {name}\n");
                agree = false;
            }
        }
    }
    println!("| Query | Small, ms | Large, ms | Ratio |\n|---|--:|--:|--:|");
    let print = |name: &str, [small, large]: [f64; 2]| {
        println!("| {name} | {} | {} | {} |", figure(small), figure(large), figure(large / small))
    };
    queries.iter().enumerate().for_each(|(at, query)| print(&query.name, [times[0][at], times[1][at]]));
    print("All together", times.map(|times| times.iter().sum()));
    Ok(agree)
}
