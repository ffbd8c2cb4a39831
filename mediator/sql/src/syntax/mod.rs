//! From text to statements. sqlparser reads queries; what it lacks is done on its tokens, before it sees them.

mod dialect;
mod empty;
mod expressions;
mod names;
mod parameters;
mod templates;
mod tokens;
mod xmltable;

use datafusion::sql::sqlparser::ast::{self, DataType};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use xweir_query::{Error, Result};

pub use names::{respell, shown_name};
pub use parameters::{Argument, Arguments, Given};
pub use tokens::Tokens;
pub use xmltable::{PASSING, XmlColumn, XmlTable, table_number};

use crate::error::{read_only, state};
use crate::types::{Column, SqlType};

#[derive(Clone)]
pub enum Statement {
    Query(Tokens),
    Explain {
        analyze: bool,
        query: Tokens,
    },
    CreateView(Definition),
    DropViews {
        command: &'static str,
        names: Vec<String>,
        if_exists: bool,
        cascade: bool,
    },
    /// With no value, the default.
    Set {
        command: &'static str,
        name: String,
        value: Option<String>,
        is_local: bool,
    },
    Show(String),
    Begin {
        wants_one_snapshot: bool,
    },
    Commit,
    Rollback {
        to_savepoint: bool,
    },
    /// Of all prepared statements, if it names none.
    Deallocate(Option<String>),
    DiscardAll,
    /// It has nothing to act on in a server that only reads. Holds its tag.
    Idle(&'static str),
}

#[derive(Clone)]
pub struct Definition {
    pub name: String,
    /// The whole statement.
    pub written: String,
    pub or_replace: bool,
    pub if_not_exists: bool,
    pub body: Body,
}

#[derive(Clone)]
pub enum Body {
    Query {
        columns: Vec<String>,
        query: Tokens,
    },
    /// `select` is in the path language of XMLVIEW.
    Xml {
        columns: Vec<Column>,
        select: String,
    },
}

/// A query as DataFusion takes it.
pub struct Parsed {
    pub query: Box<ast::Query>,
    /// The query names each by its place here.
    pub xml_tables: Vec<XmlTable>,
    /// What the text alone says of the parameters that are still open.
    pub hints: parameters::Hints,
}

impl Statement {
    pub fn query(&self) -> Option<&Tokens> {
        if let Statement::Query(query) | Statement::Explain { query, .. } = self { Some(query) } else { None }
    }
}

impl Definition {
    pub fn command(&self) -> &'static str {
        if let Body::Xml { .. } = self.body { "CREATE XMLVIEW" } else { "CREATE VIEW" }
    }
}

const WRITES: &[&str] = &[
    "alter", "analyze", "call", "cluster", "comment", "copy", "create", "delete", "do", "drop", "grant", "import",
    "insert", "load", "lock", "merge", "refresh", "reindex", "replace", "revoke", "truncate", "update", "vacuum",
];

pub fn statements(text: &str) -> Result<Vec<Statement>> {
    let all = Tokens::of(text)?;
    let parts = all.rest().split(|token| token.token == Token::SemiColon).filter(|part| !part.is_empty());
    parts.map(|part| statement(all.with(part.to_vec()))).collect()
}

pub fn query(tokens: &Tokens, arguments: &Arguments) -> Result<Parsed> {
    let (mut tokens, xml_tables) = xmltable::take_out(dialect::plain_tokens(parameters::put_in(tokens, arguments)?))?;
    let mut query = tokens.parse(|parser| parser.parse_query())?;
    tokens.expect_end()?;
    let hints = dialect::adapt(&mut query)?;
    Ok(Parsed { query, xml_tables, hints })
}

fn statement(mut tokens: Tokens) -> Result<Statement> {
    let (whole, first) = (tokens.clone(), tokens.word());
    let statement = match first.as_deref().unwrap_or("") {
        "" | "select" | "with" | "values" => return Ok(Statement::Query(whole)),
        "table" => return Ok(Statement::Query(tokens.after("SELECT * FROM"))),
        "explain" => return explain(tokens),
        "create" if let Some(definition) = definition(&mut tokens, whole.written())? => {
            return Ok(Statement::CreateView(definition));
        }
        "drop" if let Some(is_xml) = view_keyword(&mut tokens) => {
            let (if_exists, names) = (tokens.eat("if exists"), tokens.list(view_name)?);
            let cascade = !tokens.eat("restrict") && tokens.eat("cascade");
            Statement::DropViews {
                command: if is_xml { "DROP XMLVIEW" } else { "DROP VIEW" },
                names,
                if_exists,
                cascade,
            }
        }
        "set" => return set(tokens),
        "reset" => Statement::Set { command: "RESET", name: setting_name(&mut tokens)?, value: None, is_local: false },
        "show" if tokens.eat("tables") => {
            let listing = "SELECT table_schema, table_name, table_type FROM information_schema.tables ORDER BY 1, 2";
            return Ok(Statement::Query(tokens.after(listing)));
        }
        "show" => Statement::Show(setting_name(&mut tokens)?),
        "begin" | "start" => {
            return Ok(Statement::Begin { wants_one_snapshot: tokens.has("serializable") || tokens.has("repeatable") });
        }
        "commit" | "end" => return Ok(Statement::Commit),
        "rollback" | "abort" => return Ok(Statement::Rollback { to_savepoint: tokens.has("to") }),
        "savepoint" => return Ok(Statement::Idle("SAVEPOINT")),
        "release" => return Ok(Statement::Idle("RELEASE")),
        "unlisten" => return Ok(Statement::Idle("UNLISTEN")),
        "close" if tokens.eat("all") => Statement::Idle("CLOSE CURSOR ALL"),
        "discard" if tokens.eat("all") => Statement::DiscardAll,
        "deallocate" => {
            tokens.eat("prepare");
            Statement::Deallocate(if tokens.eat("all") { None } else { Some(tokens.name()?) })
        }
        word if WRITES.contains(&word) => return Err(read_only(&word.to_uppercase()).at(whole.place())),
        word @ ("declare" | "fetch" | "prepare" | "execute" | "listen" | "notify") => {
            let message = format!("{} is not supported", word.to_uppercase());
            return Err(Error::new(state::UNSUPPORTED, message).at(whole.place()));
        }
        _ => return Err(whole.expected("a statement, such as SELECT")),
    };
    tokens.expect_end().map(|()| statement)
}

fn explain(mut tokens: Tokens) -> Result<Statement> {
    let mut analyze = tokens.eat("analyze") || tokens.eat("analyse");
    tokens.eat("verbose");
    let mut ahead = tokens.clone();
    if ahead.eat("(") && !["select", "with", "values", "("].iter().any(|start| ahead.eat(start)) {
        let options = tokens.parenthesized()?;
        analyze = options.has("analyze") && !options.has("analyze false") && !options.has("analyze off");
    }
    match statement(tokens.clone())? {
        Statement::Query(query) => Ok(Statement::Explain { analyze, query }),
        _ => Err(tokens.expected("a query to explain")),
    }
}

/// Whether it is `XMLVIEW`, if it names a kind of view.
fn view_keyword(tokens: &mut Tokens) -> Option<bool> {
    (tokens.eat("xmlview") || tokens.eat("xml view")).then_some(true).or_else(|| tokens.eat("view").then_some(false))
}

fn view_name(tokens: &mut Tokens) -> Result<String> {
    tokens.eat("public .");
    let (place, name) = (tokens.place(), tokens.name()?);
    match tokens.eat(".") {
        true => Err(read_only(&format!("a view in the schema `{name}`")).at(place)),
        false => Ok(name),
    }
}

/// `None` if something other than a view is to be created.
fn definition(tokens: &mut Tokens, written: String) -> Result<Option<Definition>> {
    let or_replace = tokens.eat("or replace");
    if tokens.eat("materialized view") {
        let message = "a SQL view stores nothing; store the XML that it reads, with `xweir view create`";
        return Err(Error::new(state::UNSUPPORTED, message));
    }
    let Some(is_xml) = view_keyword(tokens) else { return Ok(None) };
    let (if_not_exists, name) = (tokens.eat("if not exists"), view_name(tokens)?);
    let body = if is_xml {
        let columns =
            tokens.parenthesized()?.whole_list(|column| Ok(Column { name: column.name()?, of: sql_type(column)? }))?;
        tokens.expect("as")?;
        let is_enclosed = tokens.eat("(");
        let select = tokens.string()?;
        tokens.expect(if is_enclosed { ")" } else { "" })?;
        tokens.expect_end()?;
        Body::Xml { columns, select }
    } else {
        let columns = if tokens.is_at("(") { tokens.parenthesized()?.whole_list(Tokens::name)? } else { Vec::new() };
        tokens.expect("as")?;
        Body::Query { columns, query: tokens.clone() }
    };
    Ok(Some(Definition { name, written, or_replace, if_not_exists, body }))
}

fn sql_type(tokens: &mut Tokens) -> Result<SqlType> {
    let (place, written): (_, DataType) = (tokens.place(), tokens.parse(|parser| parser.parse_data_type())?);
    let unknown = || Error::new(state::NO_OBJECT, format!("a column cannot have the type {written}")).at(place);
    SqlType::named(&written.to_string()).ok_or_else(unknown)
}

fn setting_name(tokens: &mut Tokens) -> Result<String> {
    let phrases = [
        ("time zone", "timezone"),
        ("transaction isolation level", "transaction_isolation"),
        ("session authorization", "session_authorization"),
        ("names", "client_encoding"),
        ("schema", "search_path"),
    ];
    let mut name =
        phrases.iter().find(|phrase| tokens.eat(phrase.0)).map_or_else(|| tokens.name(), |it| Ok(it.1.into()))?;
    while tokens.eat(".") {
        name = format!("{name}.{}", tokens.name()?);
    }
    Ok(name.to_lowercase())
}

fn set(mut tokens: Tokens) -> Result<Statement> {
    if tokens.eat("transaction") || tokens.eat("session characteristics") {
        return Ok(Statement::Idle("SET"));
    }
    let is_local = !tokens.eat("session") && tokens.eat("local");
    let name = setting_name(&mut tokens)?;
    let _ = tokens.eat("to") || tokens.eat("=");
    let written = |token: &TokenWithSpan| match &token.token {
        Token::Word(word) => word.value.clone(),
        Token::Comma => ", ".into(),
        other => tokens::string_value(other).map_or_else(|| other.to_string(), Into::into),
    };
    let value = (!tokens.is_at("default")).then(|| tokens.rest().iter().map(written).collect());
    if tokens.rest().is_empty() {
        Err(tokens.expected("a value"))
    } else {
        Ok(Statement::Set { command: "SET", name, value, is_local })
    }
}
