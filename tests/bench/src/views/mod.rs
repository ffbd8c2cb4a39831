//! What views save and what they cost, on MAME's software lists.

mod automatic;
mod planning;
mod remainder;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use xweir_proto::v1::Cache;

use crate::engines::Xweir;
use crate::measure::Budget;

pub const SOFTWARE: &str = r#"collection("d")/softwarelist/software"#;

#[derive(Args)]
pub struct Options {
    /// A folder of software lists: /softwarelist/software, with @name, description, year and publisher
    folder: PathBuf,
    /// The parts to run
    #[arg(long, value_name = "PART", value_delimiter = ',', default_value = "remainder,planning,automatic")]
    only: Vec<Part>,
    /// How many queries the automatic part asks
    #[arg(long, value_name = "N", default_value_t = 2000)]
    queries: usize,
}

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    /// What a query costs when a view holds some of its answer
    Remainder,
    /// How planning slows with the number of views
    Planning,
    /// What automatic views save on a skewed workload
    Automatic,
}

/// Whether all checks held.
pub fn run(program: &Path, options: &Options, budget: Budget) -> Result<bool> {
    let files = crate::workload::xml_files(&options.folder)?;
    let folder = options.folder.canonicalize()?;
    let mut held = true;
    for part in &options.only {
        held &= match part {
            Part::Remainder => remainder::run(program, &folder, budget)?,
            Part::Planning => planning::run(program, &files)?,
            Part::Automatic => automatic::run(program, &folder, options.queries)?,
        };
        println!();
    }
    Ok(held)
}

/// As an XQuery string literal.
pub fn literal(value: &str) -> String {
    format!("\"{}\"", quick_xml::escape::escape(value))
}

/// The distinct values of a field of the software, sorted, as literals.
fn constants(xweir: &mut Xweir, field: &str) -> Result<Vec<String>> {
    let mut values = xweir.query(&format!("distinct-values({SOFTWARE}/{field})"), Cache::Off)?.items;
    ensure!(!values.is_empty(), "the data has no {SOFTWARE}/{field}");
    values.sort();
    Ok(values.iter().map(|value| literal(value)).collect())
}
