//! `xweir source describe`.

use std::cmp::Reverse;
use std::io::Write;

use bytesize::ByteSize;
use xweir_proto::v1;

use super::suggestion::Paths;
use crate::Outcome;
use crate::terminal::listing::{counted, print_headed, print_table, warn};
use crate::terminal::{out, printable};

/// Unless all are asked for, so that the whole fits on a screen or two.
const SHOWN_FILES: usize = 10;
const SHOWN_PATHS: usize = 40;
const SHOWN_NAMESPACES: usize = 10;
const SAMPLE_CHARACTERS: usize = 48;

pub fn print(name: &str, described: &v1::SourceDescription, shows_all: bool) -> Outcome {
    let documents = &described.documents;
    let count = counted(documents.len() as u64, if described.has_tables() { "table" } else { "file" });
    let bad_files = documents.iter().filter(|document| !document.error.is_empty()).count();
    let of_them =
        if bad_files > 0 && !described.has_tables() { format!(", {bad_files} of them bad") } else { String::new() };
    writeln!(out(), "{name}: {}, {count}{of_them}", described.kind)?;

    let mut bad_files_to_show = 0..SHOWN_FILES;
    let is_shown = |(at, document): &(usize, &v1::DocumentInfo)| {
        let is_among_first_bad = !document.error.is_empty() && bad_files_to_show.next().is_some();
        shows_all || described.has_tables() || *at < SHOWN_FILES || is_among_first_bad
    };
    let shown: Vec<_> =
        documents.iter().enumerate().filter(is_shown).map(|(_, document)| document_row(document)).collect();
    let hidden = documents.len() - shown.len();
    print_table(shown)?;
    print_hidden(hidden)?;
    if !described.paths.is_empty() {
        print_paths(name, described, shows_all)?;
    }
    warn(&described.warnings)
}

fn print_hidden(count: usize) -> Outcome {
    if count > 0 {
        writeln!(out(), "and {count} more, which --all lists")?;
    }
    Ok(())
}

/// The places of the paths nearest to the root, and among those of one depth the most frequent.
fn main_paths(paths: &[v1::PathInfo], most: usize) -> Vec<usize> {
    let mut places: Vec<usize> = (0..paths.len()).collect();
    places.sort_by_key(|&at| (paths[at].depth, Reverse(paths[at].count)));
    places.truncate(most);
    places.sort();
    places
}

/// Whole samples, and at least one.
fn samples_within(path: &v1::PathInfo, characters: usize) -> String {
    let mut text = String::new();
    for sample in path.samples.iter().map(|sample| format!("{sample:?}")) {
        if text.is_empty() {
            text = sample;
        } else if text.chars().count() + sample.chars().count() <= characters {
            text = format!("{text}, {sample}");
        }
    }
    text
}

fn print_paths(name: &str, described: &v1::SourceDescription, shows_all: bool) -> Outcome {
    let (paths, mut out) = (Paths::new(&described.paths), out());
    let limit = |usual: usize| if shows_all { usize::MAX } else { usual };
    if !paths.prefixes.is_empty() {
        writeln!(out)?;
        let rows = paths.prefixes.iter().map(|(uri, prefix)| [prefix.clone(), printable(uri).into()]);
        print_headed(["PREFIX", "NAMESPACE"], rows.take(limit(SHOWN_NAMESPACES)))?;
        print_hidden(paths.prefixes.len().saturating_sub(limit(SHOWN_NAMESPACES)))?;
    }
    let row = |&at: &usize| {
        let path = &paths.all[at];
        let of = if path.samples.is_empty() { String::new() } else { path.sql_type.clone() };
        [paths.spelled(at), path.count.to_string(), of, samples_within(path, limit(SAMPLE_CHARACTERS))]
    };
    let shown = main_paths(paths.all, limit(SHOWN_PATHS));
    writeln!(out)?;
    print_headed(["PATH", "COUNT", "TYPE", "SAMPLES"], shown.iter().map(row))?;
    print_hidden(paths.all.len() - shown.len())?;
    if described.has_more_paths && shows_all {
        writeln!(out, "and more paths than can be listed")?;
    }
    if let Some(sql) = paths.xmltable(name) {
        writeln!(
            out,
            "\nAs a table, for `xweir query --lang sql` or psql:\n\n{}",
            sql.lines().map(printable).collect::<Vec<_>>().join("\n")
        )?;
    }
    Ok(())
}

fn document_row(document: &v1::DocumentInfo) -> [String; 2] {
    let column = |column: &v1::ColumnInfo| {
        let renamed = if column.element == column.name { String::new() } else { format!(" as <{}>", column.element) };
        format!("{} {}", column.name, column.r#type).trim_end().to_string() + &renamed
    };
    let columns: Vec<String> = document.columns.iter().map(column).collect();
    let detail = match (columns.is_empty(), document.key.is_empty()) {
        _ if !document.error.is_empty() => printable(&document.error).into(),
        (true, _) => ByteSize(document.bytes).to_string(),
        (false, true) => format!("{}; no key", columns.join(", ")),
        (false, false) => format!("{}; key {}", columns.join(", "), document.key.join(", ")),
    };
    [document.name.clone(), detail]
}
