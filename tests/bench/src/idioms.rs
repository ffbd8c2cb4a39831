//! Ways of writing that must not be slow: each at two sizes, a call of a library, and a change under an aggregate view.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use tempfile::TempDir;
use xweir_proto::v1::Cache;

use crate::engines::Xweir;
use crate::measure::{Budget, figure, median, milliseconds, time};
use crate::workload::{self, Query};

const LIBRARY_FUNCTIONS: usize = 300;
const LIBRARY_CALLS: u32 = 200;
const CHANGES: usize = 21;
const BY_YEAR: &str = r#"for $s in collection("d")/softwarelist/software group by $y := string($s/year)
    return <g y="{$y}" n="{count($s)}" parts="{count($s/part)}"/>"#;

#[derive(clap::Args)]
pub struct Options {
    /// The size of the input in the smaller run
    #[arg(long, value_name = "N", default_value_t = 20_000)]
    size: u32,
    /// A folder of MAME's software lists, for the aggregate view
    #[arg(long, value_name = "FOLDER")]
    lists: Option<PathBuf>,
}

pub fn run(program: &Path, options: &Options, budget: Budget) -> Result<bool> {
    let queries = workload::from_toml(include_str!("../idioms.toml"))?;
    let small = times(program, &queries, options.size, budget)?;
    let large = times(program, &queries, 10 * options.size, budget)?;
    println!("| Query | Small, ms | Large, ms | Ratio |\n|---|--:|--:|--:|");
    for ((query, small), large) in queries.iter().zip(small).zip(large) {
        println!("| {} | {} |", query.name, [small, large, large / small].map(figure).join(" | "));
    }
    library(program)?;
    options.lists.iter().try_for_each(|lists| aggregate(program, lists, budget)).map(|()| true)
}

fn times(program: &Path, queries: &[Query], size: u32, budget: Budget) -> Result<Vec<f64>> {
    let folder = TempDir::new()?;
    let child = |n: u32| {
        let name = if n.is_multiple_of(2) { "a" } else { "b" };
        format!(r#"<p i="{n}" g="{}" xml:id="p{n}"><{name}>{}</{name}></p>"#, n * 7 % (size / 2), n % 100)
    };
    std::fs::write(folder.path().join("a.xml"), format!("<r>{}</r>", String::from_iter((0..size).map(child))))?;
    let mut xweir = Xweir::start(program, folder.path(), "off")?;
    xweir.create_view("all", r#"collection("d")"#)?;
    queries
        .iter()
        .map(|query| xweir.measure(&query.text.replace("$n", &size.to_string()), Cache::Auto, budget))
        .collect()
}

fn library(program: &Path) -> Result<()> {
    let function = |prefix: &str, number: usize| {
        format!(
            "declare function {prefix}:f{number}($s as xs:string?) as xs:string {{
               string-join(for $w in tokenize($s) order by $w return upper-case($w), '{number}') }};\n"
        )
    };
    let folder = TempDir::new()?;
    let functions = String::from_iter((0..LIBRARY_FUNCTIONS).map(|number| function("m", number)));
    std::fs::write(folder.path().join("m.xqm"), format!("module namespace m = 'urn:m';\n{functions}"))?;
    let mut xweir = Xweir::start_with(program, folder.path(), &["--module-path", &folder.path().to_string_lossy()])?;
    let imported = "import module namespace m = 'urn:m' at 'm.xqm'; m".to_string();
    let written = format!("{} local", function("local", 7));
    println!(
        "\n| A function of a library of {} KB | Imported, ms | Written in the query, ms | Ratio |",
        functions.len() / 1000
    );
    println!("|---|--:|--:|--:|");
    for (label, step) in [("The same query again", 0), ("A new query each time", 1)] {
        let mut time_of = |start: &str| {
            let call = |run: u32| {
                let query = format!("{start}:f7('b a {}')", run * step);
                time(|| xweir.query(&query, Cache::Auto).map(drop)).map(milliseconds)
            };
            (0..LIBRARY_CALLS).map(call).collect::<Result<Vec<_>>>().map(median)
        };
        let (imported, written) = (time_of(&imported)?, time_of(&written)?);
        println!("| {label} | {} |", [imported, written, imported / written].map(figure).join(" | "));
    }
    println!();
    Ok(())
}

fn aggregate(program: &Path, lists: &Path, budget: Budget) -> Result<()> {
    const COUNT: &str = r#"count(collection("d")/softwarelist/software)"#;
    let folder = TempDir::new()?;
    let mut files = Vec::new();
    for (number, file) in workload::xml_files(lists)?.iter().enumerate() {
        let copy = folder.path().join(format!("{number}.xml"));
        files.push((std::fs::copy(file, &copy)?, copy));
    }
    files.sort();
    let mut xweir = Xweir::start(program, folder.path(), "off")?;
    let fill = milliseconds(time(|| xweir.create_view("years", BY_YEAR))?);
    let unchanged = xweir.measure(COUNT, Cache::Auto, budget)?;
    let first_count: usize = xweir.query(COUNT, Cache::Auto)?.items.concat().parse()?;
    let mut after_changes = Vec::new();
    // The files are spread evenly from the smallest to the largest.
    for change in 0..CHANGES {
        let (_, file) = &files[change * (files.len() - 1) / (CHANGES - 1)];
        let added = "<software><year>1</year></software></softwarelist>";
        std::fs::write(file, std::fs::read_to_string(file)?.replace("</softwarelist>", added))?;
        let count = first_count + change + 1;
        after_changes.push(milliseconds(time(|| {
            let answer = xweir.query(COUNT, Cache::Auto)?;
            ensure!(answer.items == [count.to_string()] && answer.summary.views == ["years"], "the view is behind");
            Ok(())
        })?));
    }
    let largest = after_changes[CHANGES - 1];
    let [fill, unchanged, usual, largest] = [fill, unchanged, median(after_changes), largest].map(figure);
    println!("An aggregate view: fill {fill} ms, a roll-up {unchanged} ms.");
    println!("A roll-up right after a change: {usual} ms for the median file, and {largest} ms for the largest.");
    Ok(())
}
