//! What an index saves, on generated books whose values lie on several paths.

use std::path::Path;

use anyhow::{Result, ensure};
use clap::Args;
use tempfile::TempDir;
use xweir_proto::v1::Cache;

use crate::engines::Xweir;
use crate::measure::{Budget, figure, median};

const CLIENTS: usize = 32;
const VALUES_PER_BOOK: usize = 1000;

#[derive(Args)]
pub struct Options {
    /// The books, each a file with 1,000 values
    #[arg(long, value_name = "N", default_value_t = 3000, value_parser = clap::value_parser!(u32).range(20..))]
    books: u32,
}

/// Whether all answers were right.
pub fn run(program: &Path, options: &Options, budget: Budget) -> Result<bool> {
    let books = options.books as usize;
    let folder = generate(books, 10)?;
    let mut xweir = serve(program, &folder)?;
    let (looks_up, keeps_up) = (look_ups(&mut xweir, books, budget)?, rates(&xweir, books, budget)?);
    drop(xweir);
    Ok(one_against_many(program, books / 20, budget)? && looks_up && keeps_up)
}

/// The values are all different, and in no order.
fn value(number: usize) -> usize {
    100_000_000 + number * 7_368_787 % 899_999_963
}

/// Books whose `@code` lies on so many paths, one below the other.
fn generate(books: usize, paths: usize) -> Result<TempDir> {
    let folder = TempDir::new()?;
    for book in 0..books {
        let body = |at: usize| format!(r#"<body code="{}"/>"#, value(book * VALUES_PER_BOOK + at));
        let level =
            |path: usize| format!("<part>{}", (path..VALUES_PER_BOOK).step_by(paths).map(body).collect::<String>());
        let parts = (0..paths).map(level).collect::<String>() + &"</part>".repeat(paths);
        std::fs::write(folder.path().join(format!("{book}.xml")), format!(r#"<book id="{book}">{parts}</book>"#))?;
    }
    Ok(folder)
}

fn serve(program: &Path, folder: &TempDir) -> Result<Xweir> {
    let mut xweir = Xweir::start_with(program, folder.path(), &["--auto-views", "off", "--auto-indexes", "off"])?;
    xweir.create_view("all", r#"collection("d")"#)?;
    Ok(xweir)
}

/// The time, and the answer.
fn measure(xweir: &mut Xweir, query: &str, indexes: usize, budget: Budget) -> Result<(f64, Vec<String>)> {
    let answer = xweir.query(query, Cache::Auto)?;
    ensure!(answer.summary.indexes.len() == indexes && !answer.items.is_empty(), "{query} gave {:?}", answer.summary);
    Ok((xweir.measure(query, Cache::Auto, budget)?, answer.items))
}

fn look_ups(xweir: &mut Xweir, books: usize, budget: Budget) -> Result<bool> {
    let [a, b, c] = [2, 3, 5].map(|share| value(books * VALUES_PER_BOOK / share));
    let tests = [
        ("Equal text", format!("@code = '{a}'")),
        ("Equal number", format!("@code = {a}")),
        ("A list", format!("@code = ('{a}', '{b}', '{c}')")),
        ("A range", format!("@code >= {a} and @code < {}", a + 2000)),
        ("A prefix", format!("starts-with(@code, '{}')", a / 1000)),
    ];
    let measure_all = |xweir: &mut Xweir, indexes| {
        tests
            .iter()
            .map(|(_, test)| measure(xweir, &format!("/book//body[{test}]"), indexes, budget))
            .collect::<Result<Vec<_>>>()
    };
    let scans = measure_all(xweir, 0)?;
    xweir.create_index("all", "/book//@code")?;
    let indexed = measure_all(xweir, 1)?;
    println!("| Look-up among {} values | Scan, ms | Index, ms | Ratio |\n|---|--:|--:|--:|", books * VALUES_PER_BOOK);
    for (((name, _), (scan, _)), (index, _)) in tests.iter().zip(&scans).zip(&indexed) {
        println!("| {name} | {} | {} | {} |", figure(*scan), figure(*index), figure(scan / index));
    }
    Ok(scans.iter().zip(&indexed).all(|(scan, index)| scan.1 == index.1))
}

fn rates(xweir: &Xweir, books: usize, budget: Budget) -> Result<bool> {
    let look_up = |code| (format!("/book//body[@code = '{code}']"), vec![format!(r#"<body code="{code}"/>"#)]);
    let cases: Vec<_> = (0..1000).map(|at| value(at * books * VALUES_PER_BOOK / 1000 + at % 10)).map(look_up).collect();
    let round =
        |_| Ok([xweir.rate(&cases, CLIENTS, None, budget.duration())?, xweir.health_rate(CLIENTS, budget.duration())?]);
    let rounds = (0..3).map(round).collect::<Result<Vec<_>>>()?;
    let [own, health] = [0, 1].map(|side| median(rounds.iter().map(|round| round[side].0)));
    println!(
        "\n{CLIENTS} clients: {} look-ups and {} health checks a second, ratio {}.\n",
        figure(own),
        figure(health),
        figure(own / health)
    );
    Ok(rounds.iter().flatten().all(|side| side.1 == 0))
}

fn one_against_many(program: &Path, books: usize, budget: Budget) -> Result<bool> {
    let codes: Vec<String> =
        (0..500).map(|at| format!("'{}'", value(at * books * VALUES_PER_BOOK / 500 + at % 10))).collect();
    let (query, mut agree) = (format!("count(/book//body[@code = ({})])", codes.join(", ")), true);
    println!("| Paths | An index for each, ms | One for all, ms | Ratio |\n|--:|--:|--:|--:|");
    for paths in [2, 4, 6, 8, 10] {
        let (folder, each) =
            (generate(books, paths)?, (1..=paths).map(|depth| format!("/book{}/body/@code", "/part".repeat(depth))));
        let mut time_with = |indexes: Vec<String>| {
            let mut xweir = serve(program, &folder)?;
            indexes.iter().try_for_each(|path| xweir.create_index("all", path))?;
            let (time, answer) = measure(&mut xweir, &query, indexes.len(), budget)?;
            agree &= answer == [codes.len().to_string()];
            anyhow::Ok(time)
        };
        let (many, one) = (time_with(each.collect())?, time_with(vec!["/book//@code".into()])?);
        println!("| {paths} | {} | {} | {} |", figure(many), figure(one), figure(many / one));
    }
    Ok(agree)
}
