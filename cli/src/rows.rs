//! An answer as it is printed, in each format.

use std::borrow::Cow;
use std::io::{self, Write};

use serde_json::json;
use serde_json::value::RawValue;
use unicode_width::UnicodeWidthStr;
use xweir_proto::v1;

use crate::args::Format;
use crate::terminal::{self, Screen, printable};

/// A table takes its widths from so many rows. Later ones leave as they come.
const MEASURED_ROWS: usize = 1000;

pub struct Printer {
    out: Screen,
    format: Format,
    /// Of SQL, whose items are rows.
    columns: Option<Vec<v1::SqlColumn>>,
    count: u64,
    held: Vec<Vec<Cell>>,
    /// Once the table's head is printed.
    widths: Option<Vec<usize>>,
}

enum Cell {
    Null,
    Number(String),
    Text(String),
}

impl Cell {
    fn of_json(value: &RawValue) -> Cell {
        match value.get() {
            "null" => Cell::Null,
            number if number.starts_with(|c: char| c == '-' || c.is_ascii_digit()) => Cell::Number(number.into()),
            other => Cell::Text(serde_json::from_str(other).unwrap_or_else(|_| other.into())),
        }
    }

    fn shown(&self) -> Cow<'_, str> {
        match self {
            Cell::Null => "".into(),
            Cell::Number(text) | Cell::Text(text) => printable(text),
        }
    }

    /// By RFC 4180. Only NULL is an empty field with no quotes.
    fn as_csv(&self) -> Cow<'_, str> {
        let Cell::Text(text) = self else { return self.shown() };
        let is_formula = (text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']))
            && !(text.starts_with('-') && text[1..].bytes().all(|byte| byte.is_ascii_digit() || byte == b'.'));
        match is_formula || text.is_empty() || text.contains([',', ';', '"', '\r', '\n']) {
            true => format!("\"{}{}\"", if is_formula { "'" } else { "" }, text.replace('"', "\"\"")).into(),
            false => text.into(),
        }
    }
}

impl Printer {
    pub fn new(out: Screen, format: Format) -> Printer {
        Printer { out, format, columns: None, count: 0, held: Vec::new(), widths: None }
    }

    pub fn print(&mut self, columns: &[v1::SqlColumn], items: &[String]) -> io::Result<()> {
        if self.columns.is_none() && !columns.is_empty() {
            self.columns = Some(columns.into());
        }
        for item in items {
            if self.count == 0 {
                self.begin()?;
            }
            self.item(item)?;
            self.count += 1;
        }
        self.out.flush()
    }

    fn names(&self) -> Vec<&str> {
        self.columns.as_ref().map_or(vec!["item"], |columns| columns.iter().map(|column| &*column.name).collect())
    }

    fn head(&self) -> Vec<Cell> {
        self.names().into_iter().map(|name| Cell::Text(name.into())).collect()
    }

    fn begin(&mut self) -> io::Result<()> {
        match self.format {
            Format::Json if self.columns.is_some() => {
                write!(self.out, "{{\"columns\": {}, \"rows\": [", json!(self.names()))
            }
            Format::Json => write!(self.out, "{{\"items\": ["),
            Format::Csv => self.csv_row(&self.head()),
            Format::Xml | Format::Table => Ok(()),
        }
    }

    fn cells(&self, item: &str) -> io::Result<Vec<Cell>> {
        Ok(match self.columns {
            Some(_) => serde_json::from_str::<Vec<&RawValue>>(item)?.into_iter().map(Cell::of_json).collect(),
            None => vec![Cell::Text(item.into())],
        })
    }

    fn item(&mut self, item: &str) -> io::Result<()> {
        let separator = if self.count > 0 { ", " } else { "" };
        match (self.format, self.columns.is_some()) {
            (Format::Json, true) => write!(self.out, "{separator}{item}"),
            (Format::Json, false) => {
                self.out.write_all(separator.as_bytes())?;
                Ok(serde_json::to_writer(&mut self.out, item)?)
            }
            (Format::Xml, true) => self.xml_row(&self.cells(item)?),
            (Format::Xml, false) => self.xml(item),
            (Format::Csv, _) => self.csv_row(&self.cells(item)?),
            (Format::Table, _) => {
                self.held.push(self.cells(item)?);
                if self.widths.is_some() || self.held.len() == MEASURED_ROWS { self.release_rows() } else { Ok(()) }
            }
        }
    }

    fn xml(&mut self, item: &str) -> io::Result<()> {
        if self.out.is_terminal { terminal::xml::write(item, &mut self.out) } else { writeln!(self.out, "{item}") }
    }

    fn csv_row(&mut self, cells: &[Cell]) -> io::Result<()> {
        write!(self.out, "{}\r\n", cells.iter().map(Cell::as_csv).collect::<Vec<_>>().join(","))
    }

    /// As a source's table has it.
    fn xml_row(&mut self, cells: &[Cell]) -> io::Result<()> {
        let mut xml = String::new();
        for (name, cell) in self.names().into_iter().zip(cells) {
            if let Cell::Number(text) | Cell::Text(text) = cell {
                let name = xweir_adapters::element_name(name);
                xml += &format!("<{name}>");
                xweir_xml::escape::text(&text.replace(|c| !xweir_xml::chars::is_char(c), "\u{FFFD}"), &mut xml);
                xml += &format!("</{name}>");
            }
        }
        self.xml(&format!("<row>{xml}</row>"))
    }

    fn release_rows(&mut self) -> io::Result<()> {
        if self.widths.is_none() {
            let head = self.head();
            let width = |at: usize| {
                self.held.iter().chain([&head]).filter_map(|row| row.get(at)).map(|cell| cell.shown().width()).max()
            };
            let widths: Vec<usize> = (0..head.len()).map(|at| width(at).unwrap_or(0).min(200)).collect();
            let rule = widths.iter().map(|&width| Cell::Text("-".repeat(width))).collect();
            self.held.splice(0..0, [head, rule]);
            self.widths = Some(widths);
        }
        for row in self.held.drain(..) {
            let padded = |(cell, width): (&Cell, &usize)| {
                let (text, padding) = (cell.shown(), " ".repeat(width.saturating_sub(cell.shown().width())));
                if let Cell::Number(_) = cell { format!("{padding}{text}") } else { format!("{text}{padding}") }
            };
            let cells: Vec<String> = row.iter().zip(self.widths.iter().flatten()).map(padded).collect();
            writeln!(self.out, "{}", cells.join("  ").trim_end())?;
        }
        Ok(())
    }

    /// Gives the number of items.
    pub fn finish(mut self, summary: serde_json::Value) -> io::Result<u64> {
        if self.count == 0 {
            self.begin()?;
        }
        match self.format {
            Format::Json => writeln!(self.out, "], \"summary\": {summary}}}")?,
            Format::Table => self.release_rows()?,
            Format::Xml | Format::Csv => {}
        }
        self.out.flush().map(|()| self.count)
    }
}
