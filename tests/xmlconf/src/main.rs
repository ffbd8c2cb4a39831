//! `cargo run -p xweir-xmlconf -- FOLDER` runs the cases in the folder's `cases.tsv`: a file, `accept` or `refuse`,
//! and perhaps the file with its canonical output.
//!
//! It succeeds if 99% pass and the failures are just those in `known-failures.txt`. So a case that comes to pass must
//! be taken off that list.

mod canonical;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::ExitCode;

use xweir_xml::{Origin, Strictness};

const KNOWN_FAILURES: &str = include_str!("../known-failures.txt");
const PERCENT_NEEDED: usize = 99;

fn main() -> ExitCode {
    let outcome = match std::env::args_os().nth(1) {
        Some(suite) => run(Path::new(&suite)),
        None => Err("usage: xweir-xmlconf FOLDER".into()),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run(suite: &Path) -> Result<(), String> {
    let known: BTreeSet<&str> = KNOWN_FAILURES.lines().filter(|line| !line.starts_with('#')).collect();
    let cases = String::from_utf8_lossy(&load(&suite.join("cases.tsv"))?).into_owned();
    let (mut total, mut passed, mut surprises) = (0, 0, 0);
    for line in cases.lines().skip(1) {
        let (file, is_well_formed, output) = match line.split('\t').collect::<Vec<_>>()[..] {
            [file, expect @ ("accept" | "refuse"), output] => (file, expect == "accept", output),
            _ => return Err(format!("cases.tsv has the line {line:?}")),
        };
        let expected = (!output.is_empty()).then(|| load(&suite.join(output))).transpose()?;
        let path = suite.join(file);
        let verdict = judge(&path, &load(&path)?, is_well_formed, expected.as_deref());
        (total, passed) = (total + 1, passed + usize::from(verdict.is_ok()));
        match (verdict, known.contains(file)) {
            (Ok(()), false) | (Err(_), true) => continue,
            (Ok(()), true) => println!("{file} passes; take it off known-failures.txt"),
            (Err(why), false) => println!("{file} fails: {why}"),
        }
        surprises += 1;
    }
    println!("{passed} of {total} cases pass");
    match surprises {
        0 if total > 0 && passed * 100 >= total * PERCENT_NEEDED => Ok(()),
        0 => Err(format!("{PERCENT_NEEDED}% must pass")),
        _ => Err(format!("{surprises} cases differ from known-failures.txt")),
    }
}

fn load(path: &Path) -> Result<Vec<u8>, String> {
    fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))
}

fn judge(path: &Path, bytes: &[u8], is_well_formed: bool, expected: Option<&[u8]>) -> Result<(), String> {
    // As the file adapter does: first gather the files, then read with those alone.
    let mut files = std::collections::BTreeMap::new();
    let mut gather = |name: &str| {
        let open = || fs::read(path.with_file_name(name)).map_err(|error| format!("cannot be read: {error}"));
        files.entry(name.to_string()).or_insert_with(open).clone()
    };
    xweir_xml::resolve_all(bytes, Strictness::Strict, &mut gather).map_err(|error| error.to_string())?;
    let mut gathered = |name: &str| files.get(name).cloned().unwrap_or_else(|| Err("was not gathered".into()));
    match (xweir_xml::read_with(bytes, Origin::Constructed, Strictness::Strict, &mut gathered), is_well_formed) {
        (Err(_), false) => Ok(()),
        (Err(malformed), true) => Err(format!("refused at {malformed}")),
        (Ok(_), false) => Err("accepted".into()),
        (Ok(document), true) => {
            let expected = expected.map(|bytes| canonical::without_notations(&String::from_utf8_lossy(bytes)));
            match (canonical::of(&document), expected) {
                (found, Some(expected)) if found != expected => Err(format!("gives\n  {found}\nand not\n  {expected}")),
                _ => Ok(()),
            }
        }
    }
}
