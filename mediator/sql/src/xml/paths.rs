//! The query language of XMLVIEW (Lee, Min, Park and Kim, 2001).
//!
//! ```text
//! select lib.book.title, lib.book.(date).year, lib.*.author@id
//! from "FILE:hr/library.xml" lib
//! where lib.book.* = 'John Smith' or lib.book.title grep "XML";
//! ```

use xweir_query::{Error, Result, Span};
use xweir_xml::chars;

use crate::error::state;

/// Each optional step doubles the paths that one stands for.
const MOST_OPTIONAL_STEPS: usize = 6;
const MOST_STEPS: usize = 100;
const MOST_NESTING: usize = 50;

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// An element, or as the last step also an attribute.
    Name(String),
    Attribute(String),
    /// Any run of steps, even none.
    Any,
    Optional(Vec<Step>),
}

/// The steps after the alias.
pub type Path = Vec<Step>;

pub enum Condition {
    All(Vec<Condition>),
    Any(Vec<Condition>),
    Test { path: Path, operator: &'static str, value: String, is_quoted: bool },
}

pub struct Select {
    pub paths: Vec<Path>,
    /// What stands in the quotes after `from`.
    pub from: String,
    pub condition: Option<Condition>,
}

struct Parser<'a> {
    text: &'a str,
    at: usize,
    /// The alias that each path began with, and where.
    aliases: Vec<(String, Span)>,
}

/// An error has its place in `text`.
pub fn parse(text: &str) -> Result<Select> {
    let mut parser = Parser { text, at: 0, aliases: Vec::new() };
    parser.expect("select")?;
    let paths = parser.list(",", Parser::path)?;
    parser.expect("from")?;
    let from = parser.quoted().ok_or_else(|| parser.expected("a place in quotes, such as \"FILE:source/file.xml\""))?;
    parser.eat("as");
    let alias = parser.name()?;
    let condition = parser.eat("where").then(|| parser.any(0)).transpose()?;
    parser.eat(";");
    if !parser.rest().is_empty() {
        return Err(parser.expected("the end"));
    }
    match parser.aliases.iter().find(|(used, _)| !used.eq_ignore_ascii_case(&alias)) {
        Some((used, span)) => {
            Err(Error::new(state::SYNTAX, format!("a path begins with the alias `{alias}`, not with `{used}`"))
                .at(*span))
        }
        None => Ok(Select { paths, from, condition }),
    }
}

fn is_in_name(c: char) -> bool {
    chars::is_name_char(c) && c != '.'
}

fn optional_steps(steps: &[Step]) -> usize {
    steps.iter().map(|step| if let Step::Optional(inner) = step { 1 + optional_steps(inner) } else { 0 }).sum()
}

impl<'a> Parser<'a> {
    fn rest(&mut self) -> &'a str {
        let rest = self.text[self.at..].trim_start();
        self.at = self.text.len() - rest.len();
        rest
    }

    fn eat(&mut self, token: &str) -> bool {
        let Some((start, after)) = self.rest().split_at_checked(token.len()) else { return false };
        let is_there = start.eq_ignore_ascii_case(token)
            && !(token.ends_with(char::is_alphabetic) && after.starts_with(is_in_name));
        self.at += if is_there { token.len() } else { 0 };
        is_there
    }

    fn fail(&self, message: String) -> Error {
        Error::new(state::SYNTAX, message).at(Span::new(self.at, self.at))
    }

    fn expected(&mut self, what: &str) -> Error {
        self.rest();
        self.fail(format!("expected {what}"))
    }

    fn expect(&mut self, token: &str) -> Result<()> {
        if self.eat(token) { Ok(()) } else { Err(self.expected(&format!("`{token}`"))) }
    }

    fn list<T>(&mut self, separator: &str, mut one: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut all = vec![one(self)?];
        while self.eat(separator) {
            all.push(one(self)?);
        }
        Ok(all)
    }

    /// A quote inside is doubled.
    fn quoted(&mut self) -> Option<String> {
        let mut rest = self.rest();
        let (quote, mut parts) = (rest.chars().next().filter(|c| matches!(c, '"' | '\''))?, Vec::new());
        while let Some(inside) = rest.strip_prefix(quote) {
            let part;
            (part, rest) = inside.split_once(quote)?;
            parts.push(part);
        }
        self.at = self.text.len() - rest.len();
        Some(parts.join(&quote.to_string()))
    }

    /// In quotes, a name may have dots.
    fn name(&mut self) -> Result<String> {
        let (rest, start) = (self.rest(), self.at);
        let name = self.quoted().unwrap_or_else(|| {
            self.at += rest.find(|c| !is_in_name(c) && c != ':').unwrap_or(rest.len());
            self.text[start..self.at].into()
        });
        if chars::is_ncname(name.strip_prefix("xml:").unwrap_or(&name)) {
            return Ok(name);
        }
        self.at = start;
        Err(self.expected(if name.contains(':') {
            "a name with no prefix; for namespaces, use XMLTABLE"
        } else {
            "a name"
        }))
    }

    fn path(&mut self) -> Result<Path> {
        self.rest();
        let (start, alias) = (self.at, self.name()?);
        self.aliases.push((alias, Span::new(start, self.at)));
        let mut steps = Vec::new();
        while !matches!(steps.last(), Some(Step::Attribute(_))) && (self.eat(".") || self.rest().starts_with('@')) {
            steps.push(self.step(0)?);
        }
        if steps.len() > MOST_STEPS || optional_steps(&steps) > MOST_OPTIONAL_STEPS {
            return Err(
                self.fail(format!("a path may have {MOST_STEPS} steps, and {MOST_OPTIONAL_STEPS} optional ones"))
            );
        }
        Ok(steps)
    }

    fn step(&mut self, depth: usize) -> Result<Step> {
        Ok(if self.eat("*") {
            Step::Any
        } else if depth == 0 && self.eat("@") {
            Step::Attribute(self.name()?)
        } else if depth < MOST_OPTIONAL_STEPS && self.eat("(") {
            let steps = self.list(".", |parser| parser.step(depth + 1))?;
            self.expect(")")?;
            self.eat("?");
            Step::Optional(steps)
        } else {
            Step::Name(self.name()?)
        })
    }

    fn any(&mut self, depth: usize) -> Result<Condition> {
        let all = |parser: &mut Self| parser.list("and", |parser| parser.test(depth)).map(Condition::All);
        self.list("or", all).map(Condition::Any)
    }

    fn test(&mut self, depth: usize) -> Result<Condition> {
        if depth < MOST_NESTING && self.eat("(") {
            return self.any(depth + 1).and_then(|inside| self.expect(")").map(|()| inside));
        }
        let path = self.path()?;
        let operator = ["<>", "!=", "<=", ">=", "=", "<", ">", "grep"].into_iter().find(|operator| self.eat(operator));
        let operator = operator.ok_or_else(|| self.expected("one of = <> < <= > >= grep"))?;
        let operator = if operator == "<>" { "!=" } else { operator };
        if let Some(value) = self.quoted() {
            return Ok(Condition::Test { path, operator, value, is_quoted: true });
        }
        let rest = self.rest();
        let value = &rest[..rest.find(|c: char| !c.is_ascii_digit() && !"+-.eE".contains(c)).unwrap_or(rest.len())];
        chars::parse_double(value).ok_or_else(|| self.expected("a value in quotes, or a number"))?;
        self.at += value.len();
        Ok(Condition::Test { path, operator, value: value.into(), is_quoted: false })
    }
}

impl Condition {
    pub fn paths(&self) -> Vec<&Path> {
        match self {
            Condition::All(parts) | Condition::Any(parts) => parts.iter().flat_map(Condition::paths).collect(),
            Condition::Test { path, .. } => vec![path],
        }
    }
}

/// The plain paths of XQuery that `steps` stand for, from `start`. `is_last` says that no step follows them.
pub fn spell(start: &str, steps: &[Step], is_last: bool) -> Vec<String> {
    let mut plain = plain_paths(steps);
    plain.iter_mut().for_each(|path| path.dedup_by(|a, b| (*a, *b) == (&Step::Any, &Step::Any)));
    let mut spelled = Vec::new();
    for path in plain {
        let step = |step: &&Step| match step {
            Step::Name(name) => format!("/{name}"),
            Step::Attribute(name) => format!("/@{name}"),
            _ => "/".into(),
        };
        let Some((last, before)) = path.split_last() else {
            spelled.push(start.into());
            continue;
        };
        let before = before.iter().map(step).fold(start.to_string(), |path, step| path + &step);
        let endings = match last {
            Step::Any => ["/descendant-or-self::*".into(), "//@*".into()],
            Step::Name(name) => [step(last), format!("/@{name}")],
            _ => [step(last), step(last)],
        };
        spelled.extend(endings.into_iter().take(if is_last { 2 } else { 1 }).map(|ending| format!("{before}{ending}")));
    }
    spelled.sort();
    spelled.dedup();
    spelled
}

fn plain_paths(steps: &[Step]) -> Vec<Vec<&Step>> {
    steps.iter().fold(vec![Vec::new()], |paths, step| {
        let ways = if let Step::Optional(inner) = step {
            [vec![Vec::new()], plain_paths(inner)].concat()
        } else {
            vec![vec![step]]
        };
        paths.iter().flat_map(|path| ways.iter().map(move |way| [&path[..], way].concat())).collect()
    })
}
