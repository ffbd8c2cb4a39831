//! `xweir source describe`.

use std::io::Write;

use bytesize::ByteSize;
use xweir_proto::v1;

use super::suggestion::Paths;
use crate::Outcome;
use crate::terminal::listing::{counted, print_headed, print_table};
use crate::terminal::{out, printable};

/// Unless all are asked for.
const SHOWN_FILES: usize = 10;

pub fn print(name: &str, described: &v1::SourceDescription, all_files: bool) -> Outcome {
    let (documents, is_files, mut out) = (&described.documents, described.kind == "files", out());
    writeln!(
        out,
        "{name}: {}, {}",
        described.kind,
        counted(documents.len() as u64, if is_files { "file" } else { "table" })
    )?;
    let is_shown = |(at, document): &(usize, &v1::DocumentInfo)| {
        all_files || !is_files || *at < SHOWN_FILES || !document.error.is_empty()
    };
    let shown: Vec<_> =
        documents.iter().enumerate().filter(is_shown).map(|(_, document)| document_row(document)).collect();
    let hidden = documents.len() - shown.len();
    print_table(shown)?;
    if hidden > 0 {
        writeln!(out, "and {hidden} more, which --all lists")?;
    }
    if described.paths.is_empty() { Ok(()) } else { print_paths(name, described) }
}

fn print_paths(name: &str, described: &v1::SourceDescription) -> Outcome {
    let (paths, mut out) = (Paths::new(&described.paths), out());
    if !paths.prefixes.is_empty() {
        writeln!(out)?;
        let rows = paths.prefixes.iter().map(|(uri, prefix)| [prefix.clone(), printable(uri).into()]);
        print_headed(["PREFIX", "NAMESPACE"], rows)?;
    }
    let row = |(at, path): (usize, &v1::PathInfo)| {
        let samples: Vec<String> = path.samples.iter().map(|sample| format!("{sample:?}")).collect();
        let of = if samples.is_empty() { String::new() } else { path.sql_type.clone() };
        [paths.spelled(at), path.count.to_string(), of, samples.join(", ")]
    };
    writeln!(out)?;
    print_headed(["PATH", "COUNT", "TYPE", "SAMPLES"], paths.all.iter().enumerate().map(row))?;
    if described.has_more_paths {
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
