//! An `XMLTABLE` as a table.
//!
//! Values that are passed from other tables go in a batch at a time, as one document in the variable `$_passed`. A join
//! in the XQuery is then one join for the batch.

use std::fmt::Write;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use xweir_query::xquery::{self, ast::DeclarationKind};
use xweir_query::{Error, Query, Result, Span, string_literal};
use xweir_xml::{chars, escape};

use super::{Column, Scan, Table, Trust};
use crate::error::{from_arrow, shown, state, with_caret};
use crate::syntax::{XmlColumn, XmlTable};
use crate::types::{Scalar, SqlType};
use crate::values::{Value, conform};

/// An `XMLTABLE` that is passed values. Its last column is the number of the row that passed them.
#[derive(Debug)]
pub struct PassedValues {
    pub table: Arc<Table>,
    types: Vec<SqlType>,
}

/// The declarations of a query, and its body. Each declaration says whether it would change the meaning of other queries.
fn split(text: &str) -> Result<(Vec<(&str, bool)>, &str)> {
    use DeclarationKind::{Function, Namespace, Variable};
    let module = xquery::parse(text).map_err(|error| rendered(&error, text, 0))?;
    let after = |span: Span| past_semicolon(text, span.end as usize);
    let mut end = module.encoding.or(module.version).map_or(0, |last| after(last.span));
    let declarations = module.prolog.iter().map(|declaration| {
        let start = std::mem::replace(&mut end, after(declaration.span));
        (text[start..end].trim(), !matches!(declaration.kind, Function { .. } | Namespace { .. } | Variable { .. }))
    });
    Ok((declarations.collect(), &text[end..]))
}

/// Past the `;` of the declaration that ends at `at`. Comments may stand before it, and they nest.
fn past_semicolon(text: &str, mut at: usize) -> usize {
    let mut depth = 0;
    loop {
        match text.as_bytes()[at..] {
            [] => return at,
            [b';', ..] if depth == 0 => return at + 1,
            [b'(', b':', ..] => (depth, at) = (depth + 1, at + 2),
            [b':', b')', ..] => (depth, at) = (depth - 1, at + 2),
            _ => at += 1,
        }
    }
}

/// With a caret in the XQuery, which began `shift` bytes into what was compiled.
fn rendered(error: &Error, text: &str, shift: u32) -> Error {
    let span = error.span().filter(|span| span.start >= shift).map(|span| Span {
        start: span.start - shift,
        end: span.end - shift,
        ..span
    });
    with_caret(&span.into_iter().fold(Error::new(error.code(), error.message()), Error::at), "XQuery", text)
}

fn legal(text: &str) -> Result<&str> {
    match chars::find_illegal(text) {
        None => Ok(text),
        Some((_, c)) => {
            Err(Error::new(state::BAD_DATA, format!("XML cannot hold the character {c:?} of {}", shown(text))))
        }
    }
}

fn variable(name: &str) -> Result<String> {
    let unfit = || Error::new(state::SYNTAX, format!("{} cannot name a variable of XQuery", shown(name)));
    Some(format!("${name}")).filter(|_| chars::is_ncname(name)).ok_or_else(unfit)
}

fn type_in_xquery(of: Option<Scalar>) -> &'static str {
    match of {
        Some(scalar) if scalar.is_integer() => "xs:integer",
        Some(Scalar::Numeric(..)) => "xs:decimal",
        Some(Scalar::Real | Scalar::Double) => "xs:double",
        Some(Scalar::Boolean) => "xs:boolean",
        Some(Scalar::Date) => "xs:date",
        Some(Scalar::Timestamp | Scalar::TimestampTz) => "xs:dateTime",
        _ => "xs:untypedAtomic",
    }
}

impl Table {
    /// `passed` has the type of each value that is passed. Without them, the table serves only to give its columns.
    pub fn of_xmltable(written: &XmlTable, label: &str, context: Option<String>, passed: &[SqlType]) -> Result<Table> {
        let mut table =
            Table { label: label.into(), context, place: "xweir:document-name($_row)".into(), ..Table::default() };
        for (prefix, uri) in &written.namespaces {
            let what = match prefix.as_str() {
                "" => "default element namespace".into(),
                _ => format!("namespace {} =", &variable(prefix)?[1..]),
            };
            table.prolog += &format!("declare {what} {};\n", string_literal(uri));
        }
        for (name, text, of) in &written.constants {
            let is_whole = matches!(of, Some(Scalar::Numeric(..))) && text.parse::<i64>().is_ok();
            let of = type_in_xquery(if is_whole { Some(Scalar::BigInt) } else { *of });
            table.before += &format!("let {} := {of}({})\n", variable(name)?, string_literal(legal(text)?));
        }
        let mut start = String::new();
        if !written.passed.is_empty() {
            table.before += "for $_values at $_owner in fn:parse-xml($_passed)/*/*\n";
        }
        for (at, name) in written.passed.iter().enumerate() {
            let (value, of) =
                (format!("$_values/@v{at}"), passed.get(at).filter(|of| !of.is_array).map(|of| of.scalar));
            match name {
                Some(name) => table.before += &format!("let {} := {}({value})\n", variable(name)?, type_in_xquery(of)),
                None => {
                    table.place = format!("fn:concat(\"the passed value \", fn:substring({value}, 1, 60))");
                    start = format!("xweir:parse-xml({value}, {}) ! ", table.place);
                }
            }
        }
        table.rows = format!("{start}({})", table.take_in(&written.rows).map_err(|error| error.at(written.place))?);
        for column in &written.columns {
            let made = table.column(column).map_err(|error| error.at(column.place))?;
            table.columns.push(made);
        }
        Ok(table)
    }

    /// Checks a piece of XQuery, moves its prolog to the table's, and gives its body.
    fn take_in<'t>(&mut self, text: &'t str) -> Result<&'t str> {
        let (declarations, body) = split(text)?;
        for (declaration, is_setting) in declarations {
            if self.prolog.contains(declaration) {
                continue;
            } else if is_setting && !self.rows.is_empty() {
                let message = format!("{} would hold for all columns; put it before the rows", shown(declaration));
                return Err(Error::new(state::UNSUPPORTED, message));
            }
            self.prolog += &format!("{declaration}\n");
        }
        let before = format!("{}{}let $_row := () return (", self.prolog, self.before);
        let whole =
            Query { bindings: [("_passed".into(), String::new())].into(), ..Query::new(&format!("{before}{body})")) };
        whole.plain_plan().map(|_| body.trim()).map_err(|error| rendered(&error, body, before.len() as u32))
    }

    fn column(&mut self, written: &XmlColumn) -> Result<Column> {
        if self.columns.iter().any(|earlier| earlier.name == written.name) {
            return Err(Error::new(state::DUPLICATE_COLUMN, format!("the column `{}` stands twice", written.name)));
        }
        let value =
            written.path.as_ref().map(|path| self.take_in(path)).transpose()?.map(|path| format!("$_row ! ({path})"));
        let (name, probes) = (written.name.clone(), value.iter().cloned().collect());
        Ok(Column {
            name,
            of: written.of,
            value,
            probes,
            trust: Trust::Same,
            is_required: written.is_required,
            may_hold_nan: false,
        })
    }
}

impl PassedValues {
    pub fn new(written: &XmlTable, label: &str, types: Vec<SqlType>, has_all_rights: bool) -> Result<PassedValues> {
        let mut table = Table::of_xmltable(written, label, None, &types)?;
        table.has_all_rights = has_all_rights;
        table.columns.push(Column {
            name: String::new(),
            of: Scalar::BigInt.into(),
            value: Some("$_owner".into()),
            probes: Vec::new(),
            trust: Trust::Reach,
            is_required: false,
            may_hold_nan: false,
        });
        Ok(PassedValues { table: Arc::new(table), types })
    }

    /// The scan that makes the rows for these values.
    pub fn scan(&self, arrays: &[ArrayRef]) -> Result<Scan> {
        let arrays = arrays.iter().zip(&self.types).map(|(array, of)| conform(array, *of));
        let arrays = arrays.collect::<Result<Vec<_>, _>>().map_err(|error| from_arrow(&error))?;
        let mut xml = String::from("<passed>");
        for row in 0..arrays.first().map_or(0, |array| array.len()) {
            xml.push_str("<values");
            for (at, (array, of)) in arrays.iter().zip(&self.types).enumerate() {
                let text = match Value::at(array, row, *of) {
                    Value::Null => continue,
                    value => value.to_xml_text(),
                };
                _ = write!(xml, " v{at}=\"");
                escape::attribute(legal(&text)?, &mut xml);
                xml.push('"');
            }
            xml.push_str("/>");
        }
        let mut scan = self.table.scan(self.table.all_columns(), &[], None);
        scan.query.bindings.insert("_passed".into(), xml + "</passed>");
        Ok(scan)
    }
}

impl Scan {
    /// The scan with nothing passed to it, for a look at its plan.
    pub fn with_no_values(&self) -> Scan {
        let mut scan = self.clone();
        scan.query.bindings.insert("_passed".into(), "<passed/>".into());
        scan
    }
}
