//! Runs the W3C's QT3 suite, with the plans that the server would run.
//!
//! A run succeeds if the failures are just those in `known-failures.txt`. So a case that comes to pass must be taken
//! off that list, and no option adds to it.

mod catalog;
mod environment;
mod judge;
mod served;

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Parser;
use xweir_query::memory::{Meter, metered};

const KNOWN_FAILURES: &str = include_str!("../known-failures.txt");
const MEMORY: usize = 1 << 30;

#[derive(Parser)]
struct Arguments {
    /// The folder with the suite's catalog.xml
    suite: PathBuf,
    /// Only the cases whose name, `set/case`, contains one of these
    #[arg(long)]
    only: Vec<String>,
    /// Show the query of each failure, and the known failures too
    #[arg(long)]
    verbose: bool,
    /// Instead, ask a sample through a server of this xweir program, and compare its answers with the engine's
    #[arg(long, value_name = "PROGRAM")]
    served_by: Option<PathBuf>,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let suite = arguments.suite.canonicalize().with_context(|| format!("cannot open {}", arguments.suite.display()))?;
    let mut cases = catalog::cases(&suite)?;
    cases.retain(|case| arguments.only.is_empty() || arguments.only.iter().any(|part| case.name.contains(part)));
    ensure!(!cases.is_empty(), "there is no case to run");
    if let Some(program) = arguments.served_by {
        // Choosing the sample plans queries.
        let thread = std::thread::Builder::new().stack_size(xweir_query::STACK_BYTES);
        let comparing = thread.spawn(move || served::compare(&program, &suite, &cases))?;
        return comparing.join().map_err(|_| anyhow!("the runner panicked"))?;
    }
    let known: BTreeSet<&str> = KNOWN_FAILURES.lines().filter(|line| !line.starts_with('#')).collect();
    let (mut passed, mut surprises) = (0, 0);
    for (case, verdict) in cases.iter().zip(on_all_cores(&cases, &judge::judge)?) {
        let is_known = known.contains(case.name.as_str());
        passed += usize::from(verdict.is_ok());
        surprises += usize::from(verdict.is_ok() == is_known);
        match verdict {
            Ok(()) if is_known => println!("{} passes; take it off known-failures.txt", case.name),
            Err(why) if arguments.verbose => {
                println!(
                    "{} fails: {why}\n    query {:.600}",
                    case.name,
                    xweir_xml::chars::collapse(&case.test.text()?)
                );
            }
            Err(why) if !is_known => println!("{} fails: {why}", case.name),
            _ => {}
        }
    }
    println!("{passed} of {} cases pass ({:.2}%)", cases.len(), 100.0 * passed as f64 / cases.len() as f64);
    ensure!(surprises == 0, "{surprises} cases differ from known-failures.txt");
    Ok(())
}

/// A verdict for each case, in order. A panic fails only its own.
fn on_all_cores<C: Sync, T: Send>(cases: &[C], judge: &(dyn Fn(&C) -> Result<T> + Sync)) -> Result<Vec<Result<T>>> {
    let next = AtomicUsize::new(0);
    let work = || {
        let taken = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|&at| at < cases.len());
        let verdict = |at: usize| {
            let metered = || metered(Some(Meter::new(MEMORY, "the runner's limit")), || judge(&cases[at]));
            (at, catch_unwind(AssertUnwindSafe(metered)).unwrap_or_else(|_| Err(anyhow!("it panics"))))
        };
        taken.map(verdict).collect::<Vec<_>>()
    };
    std::thread::scope(|scope| {
        let spawn = |_| std::thread::Builder::new().stack_size(xweir_query::STACK_BYTES).spawn_scoped(scope, work);
        let threads = (0..std::thread::available_parallelism()?.get()).map(spawn).collect::<Result<Vec<_>, _>>()?;
        let mut verdicts = Vec::new();
        for thread in threads {
            verdicts.extend(thread.join().map_err(|_| anyhow!("a thread of the runner panicked"))?);
        }
        verdicts.sort_by_key(|verdict| verdict.0);
        Ok(verdicts.into_iter().map(|verdict| verdict.1).collect())
    })
}
