//! Lists and news, as the commands print them.

use std::io::Write;

use serde_json::Value;
use unicode_width::UnicodeWidthStr;
use xweir_proto::json;

use super::{err, out, printable};
use crate::Outcome;
use crate::args::ListFormat;

/// Prints rows with their columns aligned.
pub fn print_table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Outcome {
    let rows: Vec<[String; N]> = rows.into_iter().collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0).min(200));
    for row in &rows {
        let padded =
            |(cell, width): (&String, usize)| format!("{cell}{}", " ".repeat(width.saturating_sub(cell.width())));
        writeln!(out(), "{}", row.iter().zip(widths).map(padded).collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}

pub fn print_headed<const N: usize>(head: [&str; N], rows: impl Iterator<Item = [String; N]>) -> Outcome {
    print_table([head.map(String::from)].into_iter().chain(rows))
}

pub fn print_list<T, const N: usize>(
    all: &[T],
    format: ListFormat,
    head: [&str; N],
    row: fn(&T) -> [String; N],
    object: fn(&T) -> Value,
) -> Outcome {
    match format {
        ListFormat::Json => print_json(json::list(all, object)),
        ListFormat::Table => print_headed(head, all.iter().map(row)),
    }
}

pub fn print_json(value: Value) -> Outcome {
    Ok(writeln!(out(), "{value}")?)
}

pub fn tell(news: impl AsRef<str>) -> Outcome {
    Ok(writeln!(err(), "{}", news.as_ref())?)
}

pub fn warn(warnings: &[String]) -> Outcome {
    warnings.iter().try_for_each(|warning| tell(format!("warning: {}", printable(warning))))
}

pub fn counted(count: u64, noun: &str) -> String {
    let ending = if noun.ends_with('x') { "es" } else { "s" };
    format!("{count} {noun}{}", if count == 1 { "" } else { ending })
}
