//! `XMLTABLE(..)`. It leaves the statement, and a subquery takes its place:
//!
//! ```sql
//! LATERAL (SELECT a, coalesce(b, DEFAULT) AS b FROM "xmltable#0" WHERE "xmltable#passing"(m.body))
//! ```

use datafusion::sql::sqlparser::ast::{Expr, UnaryOperator, Value};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use xweir_query::{Error, Result, Span};
use xweir_xml::chars;

use super::sql_type;
use super::tokens::{Tokens, made};
use crate::error::state;
use crate::types::{Scalar, SqlType};

const TABLE: &str = "xmltable#";
/// Stands for the values that are passed, until the plan is made.
pub const PASSING: &str = "xmltable#passing";
const MOST_NESTING: usize = 32;

#[derive(Default)]
pub struct XmlTable {
    /// Prefix and URI. The default namespace has the empty prefix.
    pub namespaces: Vec<(String, String)>,
    pub rows: String,
    pub place: Span,
    /// Variables whose values are literals: the name, the text, and the type if it is a number.
    pub constants: Vec<(String, String, Option<Scalar>)>,
    /// The other values that are passed. The one with no name is the context item.
    pub passed: Vec<Option<String>>,
    pub columns: Vec<XmlColumn>,
}

pub struct XmlColumn {
    pub name: String,
    pub of: SqlType,
    /// `None` for the ordinality.
    pub path: Option<String>,
    pub place: Span,
    pub is_required: bool,
    default: Vec<TokenWithSpan>,
}

pub fn table_number(name: &str) -> Option<usize> {
    name.strip_prefix(TABLE)?.parse().ok()
}

pub fn take_out(tokens: Tokens) -> Result<(Tokens, Vec<XmlTable>)> {
    let mut tables = Vec::new();
    Ok((tokens.with(replaced(tokens.clone(), &mut tables, 0)?), tables))
}

fn replaced(mut tokens: Tokens, tables: &mut Vec<XmlTable>, depth: usize) -> Result<Vec<TokenWithSpan>> {
    if depth > MOST_NESTING {
        return Err(Error::new(state::TOO_COMPLEX, format!("XMLTABLE nests more than {MOST_NESTING} deep")));
    }
    let mut out = Vec::new();
    while let Some(first) = tokens.rest().first().cloned() {
        if tokens.is_at("xmlparse (") && tokens.eat("xmlparse") {
            let mut inside = tokens.parenthesized()?;
            let _ = inside.eat("document") || inside.eat("content");
            let text = replaced(inside.until(&["preserve whitespace"]), tables, depth + 1)?;
            out.extend([made("(", &first), text, made(")", &first)].concat());
        } else if tokens.is_at("xmltable (") || tokens.is_at("lateral xmltable (") {
            let _ = (tokens.eat("lateral"), tokens.eat("xmltable"));
            let (table, passed) = read(tokens.parenthesized()?)?;
            let passed: Vec<_> =
                passed.into_iter().map(|value| replaced(value, tables, depth + 1)).collect::<Result<_>>()?;
            out.extend(subquery(&table, tables.len(), &passed, &first));
            tables.push(table);
        } else {
            out.extend(tokens.take());
        }
    }
    Ok(out)
}

fn subquery(
    table: &XmlTable,
    number: usize,
    passed: &[Vec<TokenWithSpan>],
    place: &TokenWithSpan,
) -> Vec<TokenWithSpan> {
    let sql = |text: &str| made(text, place);
    let item = |column: &XmlColumn| {
        let name = vec![TokenWithSpan::new(Token::make_word(&column.name, Some('"')), place.span)];
        let default = [sql("CAST("), column.default.clone(), sql(&format!("AS {})", column.of))].concat();
        match column.default.is_empty() {
            true => name,
            false => [sql("coalesce("), name.clone(), sql(","), default, sql(") AS"), name].concat(),
        }
    };
    let (items, comma) = (table.columns.iter().map(item).collect::<Vec<_>>(), sql(","));
    let select = [sql("(SELECT"), items.join(&comma[..]), sql(&format!("FROM \"{TABLE}{number}\""))].concat();
    match passed {
        [] => [select, sql(")")].concat(),
        _ => {
            [sql("LATERAL"), select, sql(&format!("WHERE \"{PASSING}\"(")), passed.join(&comma[..]), sql("))")].concat()
        }
    }
}

/// Also gives the expression for each of [`XmlTable::passed`].
fn read(mut tokens: Tokens) -> Result<(XmlTable, Vec<Tokens>)> {
    let (mut table, mut values) = (XmlTable::default(), Vec::new());
    if tokens.eat("xmlnamespaces") {
        table.namespaces = tokens.parenthesized()?.whole_list(namespace)?;
        tokens.expect(",")?;
    }
    (table.place, table.rows) = (tokens.place(), tokens.string()?);
    for (name, value) in if tokens.eat("passing") { tokens.list(argument)? } else { Vec::new() } {
        if name.is_none() && table.passed.contains(&None) {
            let message = "only one value can be the context item; name the others with AS";
            return Err(Error::new(state::SYNTAX, message).at(value.place()));
        }
        match (name, only_expression(value.clone()).as_ref().and_then(constant)) {
            (Some(name), Some((text, number))) => table.constants.push((name, text, number)),
            (name, _) => {
                table.passed.push(name);
                values.push(value);
            }
        }
    }
    table.columns = match tokens.eat("columns") {
        true => tokens.list(|all| column(all.until(&[","])).map_err(|error| error.at(all.place())))?,
        false => vec![XmlColumn::new("column_value", Scalar::Xml.into(), Some(".".into()), table.place)],
    };
    tokens.expect_end().map(|()| (table, values))
}

fn namespace(tokens: &mut Tokens) -> Result<(String, String)> {
    if tokens.eat("no default") {
        return Ok(Default::default());
    }
    let (is_default, uri) = (tokens.eat("default"), tokens.string()?);
    Ok((if is_default { String::new() } else { tokens.expect("as").and_then(|()| tokens.spelled_name())?.1 }, uri))
}

fn argument(tokens: &mut Tokens) -> Result<(Option<String>, Tokens)> {
    let skip_manner = |tokens: &mut Tokens| tokens.eat("by ref") || tokens.eat("by value");
    skip_manner(tokens);
    let value = tokens.until(&[",", "as", "by", "columns"]);
    if value.rest().is_empty() {
        return Err(tokens.expected("a value to pass"));
    }
    let name = tokens.eat("as").then(|| tokens.spelled_name()).transpose()?;
    skip_manner(tokens);
    Ok((name.map(|name| name.1), value))
}

fn only_expression(mut tokens: Tokens) -> Option<Expr> {
    tokens.parse(|parser| parser.parse_expr()).ok().filter(|_| tokens.rest().is_empty())
}

/// The text of a literal, and its type if it is a number.
fn constant(expr: &Expr) -> Option<(String, Option<Scalar>)> {
    match expr {
        Expr::Value(literal) => match &literal.value {
            Value::Number(digits, _) if digits.contains(['e', 'E']) => Some((digits.clone(), Some(Scalar::Double))),
            Value::Number(digits, _) => Some((digits.clone(), Some(Scalar::ANY_NUMERIC))),
            Value::SingleQuotedString(text) => Some((text.clone(), None)),
            _ => None,
        },
        Expr::UnaryOp { op: UnaryOperator::Minus, expr } if matches!(**expr, Expr::Value(_)) => {
            constant(expr).filter(|found| found.1.is_some()).map(|(digits, of)| (format!("-{digits}"), of))
        }
        Expr::Cast { expr, data_type, .. } => {
            let to = SqlType::named(&data_type.to_string()).filter(|to| to.scalar.is_number() && !to.is_array)?;
            let (text, None) = constant(expr)? else { return None };
            let array = to.scalar.read(&vec![text.trim()].into()).ok()?;
            Some((crate::values::Value::at(&array, 0, to).to_xml_text(), Some(to.scalar)))
        }
        _ => None,
    }
}

impl XmlColumn {
    fn new(name: &str, of: SqlType, path: Option<String>, place: Span) -> XmlColumn {
        XmlColumn { name: name.into(), of, path, place, is_required: false, default: Vec::new() }
    }
}

fn column(mut tokens: Tokens) -> Result<XmlColumn> {
    if tokens.rest().is_empty() {
        return Err(Error::new(state::SYNTAX, "a column is missing"));
    }
    let (place, (name, spelled)) = (tokens.place(), tokens.spelled_name()?);
    if tokens.eat("for ordinality") {
        return tokens.expect_end().map(|()| XmlColumn::new(&name, Scalar::Integer.into(), None, place));
    }
    // SQL folds the name, and the writer of `firstName TEXT` hardly meant that for the element.
    let is_name = spelled.strip_prefix('@').unwrap_or(&spelled).splitn(2, ':').all(chars::is_ncname);
    let own_name = is_name.then(|| if name == spelled { spelled } else { format!("{name} | {spelled}") });
    let mut column = XmlColumn::new(&name, sql_type(&mut tokens)?, own_name, place);
    while !tokens.rest().is_empty() {
        if tokens.eat("path") {
            (column.place, column.path) = (tokens.place(), Some(tokens.string()?));
        } else if tokens.eat("default") {
            column.default = tokens.until(&["path", "not null"]).rest().to_vec();
            column.default.first().ok_or_else(|| tokens.expected("a default value"))?;
        } else if tokens.eat("not null") {
            column.is_required = true;
        } else if !["null", "by ref", "by value"].iter().any(|phrase| tokens.eat(phrase)) {
            return Err(tokens.expected("PATH, DEFAULT or NOT NULL"));
        }
    }
    if column.path.is_none() {
        return Err(Error::new(state::SYNTAX, format!("the column `{name}` needs a PATH: no element has such a name"))
            .at(place));
    }
    column.is_required &= column.default.is_empty() || tokens.with(column.default.clone()).is_at("null");
    Ok(column)
}
