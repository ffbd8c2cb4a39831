//! An XMLVIEW as a table.
//!
//! The selected paths form a tree, with a loop at each fork and at each end. So a value that repeats repeats the row, and
//! values under one element stay together. The loops below the first allow empty, which gives NULL.
//!
//! ```xquery
//! for $_row in doc("hr/library.xml")/lib/book
//! for $_1 allowing empty in ($_row/@title | $_row/title)
//! for $_2 allowing empty in ($_row/@author | $_row/author)
//! ```

use xweir_proto::v1;
use xweir_query::{Error, Query, Result, nearest, string_literal};
use xweir_xml::chars;

use super::paths::{self, Condition, Path, Select, Step, spell};
use super::source_table::rows_of;
use super::{Column, Table, Trust, documents};
use crate::error::{shown, state, with_caret};
use crate::types::{self, Scalar, SqlType};

/// What the alias stands for. Deciding that for each document would leave no path that a view could match.
#[derive(Clone, Copy, PartialEq)]
pub enum Alias {
    Document,
    Root,
    /// The document where the first step names the root, and otherwise the root.
    Either,
}

impl Alias {
    const NAMES: [&str; 3] = ["document", "root", "either"];

    pub fn name(self) -> &'static str {
        Alias::NAMES[self as usize]
    }

    pub fn named(name: Option<&str>) -> Alias {
        [Alias::Document, Alias::Root].into_iter().find(|alias| Some(alias.name()) == name).unwrap_or(Alias::Either)
    }
}

pub struct XmlView {
    select: Select,
    place: Place,
}

enum Place {
    /// The call that gives the documents.
    Files(String),
    Column {
        rows: String,
        element: String,
        is_markup: bool,
        place: String,
    },
}

fn shared_steps<'p>(paths: impl IntoIterator<Item = &'p [Step]>) -> &'p [Step] {
    let shared = |a: &'p [Step], b: &'p [Step]| &a[..a.iter().zip(b).take_while(|(a, b)| a == b).count()];
    paths.into_iter().reduce(shared).unwrap_or_default()
}

impl XmlView {
    /// `describe` finds a source's table.
    pub fn parse(text: &str, describe: impl Fn(&str, &str) -> Result<v1::DocumentInfo>) -> Result<XmlView> {
        let illegal = |(_, c)| Err(Error::new(state::SYNTAX, format!("XML cannot hold the character {c:?}")));
        let select = chars::find_illegal(text).map_or_else(|| paths::parse(text), illegal);
        let select = select.map_err(|error| with_caret(&error, "select", text))?;
        let (kind, uri) = select.from.split_once(':').unwrap_or_default();
        let in_column = uri.split_once('/').and_then(|(source, rest)| Some((source, rest.rsplit_once('/')?)));
        let place = match (&*kind.to_ascii_uppercase(), in_column) {
            ("FILE", _) if !uri.is_empty() && !uri.starts_with('/') => {
                let is_one =
                    uri.contains('/') && [".xml", ".xml.gz"].iter().any(|end| uri.to_ascii_lowercase().ends_with(end));
                Place::Files(documents(if is_one { "doc" } else { "collection" }, uri))
            }
            ("DB", Some((source, (table, column)))) => Place::in_column(source, &describe(source, table)?, column)?,
            _ => {
                let message =
                    format!("{} is no place; write FILE:source/path or DB:source/table/column", shown(&select.from));
                return Err(Error::new(state::SYNTAX, message));
            }
        };
        Ok(XmlView { select, place })
    }

    fn all_paths(&self) -> impl Iterator<Item = &Path> {
        self.select.paths.iter().chain(self.select.condition.iter().flat_map(Condition::paths))
    }

    /// The paths from a document that find a root which some first step names. `None` if a `*` stands for the root.
    fn named_roots(&self) -> Option<String> {
        fn first_names<'p>(steps: &'p [Step], names: &mut Vec<&'p str>) -> Option<()> {
            for step in steps {
                match step {
                    Step::Optional(inner) => first_names(inner, names)?,
                    Step::Name(name) => {
                        names.push(name);
                        break;
                    }
                    Step::Attribute(_) => break,
                    Step::Any => return None,
                }
            }
            Some(())
        }
        let mut names = Vec::new();
        self.all_paths().try_for_each(|path| first_names(path, &mut names))?;
        names.sort_unstable();
        names.dedup();
        Some(format!("({})", names.join(" | ")))
    }

    /// Looks at the documents that there are now. `count` runs a query that gives a number.
    pub fn find_alias(&self, count: impl Fn(&Query) -> Result<i64>) -> Result<Alias> {
        let Place::Files(documents) = &self.place else { return Ok(Alias::Either) };
        let exists =
            |test: &str| count(&Query::new(&format!("[count(({documents}[{test}])[1])]"))).map(|found| found > 0);
        let roots = self.named_roots().unwrap_or("*".into());
        Ok(match (exists(&roots)?, exists(&format!("not({roots})"))?) {
            (true, false) => Alias::Document,
            (false, true) => Alias::Root,
            _ => Alias::Either,
        })
    }

    pub fn table(&self, label: &str, columns: &[types::Column], alias: Alias) -> Result<Table> {
        let Select { paths, condition, .. } = &self.select;
        if columns.len() != paths.len() {
            let message = format!(
                "each column needs one path, and there are {} column(s) for {} path(s)",
                columns.len(),
                paths.len()
            );
            return Err(Error::new(state::SYNTAX, message));
        }
        if let Some((_, twice)) =
            columns.iter().enumerate().find(|(at, column)| columns[..*at].iter().any(|it| it.name == column.name))
        {
            return Err(Error::new(state::DUPLICATE_COLUMN, format!("the column `{}` stands twice", twice.name)));
        }
        let mut table = Table { label: label.into(), place: "xweir:document-name($_row)".into(), ..Table::default() };
        let documents = match &self.place {
            Place::Files(documents) => documents.clone(),
            Place::Column { rows, element, is_markup, place } => {
                (table.before, table.place) = (format!("for $_holder in {rows}\n"), place.clone());
                match is_markup {
                    true => format!("$_holder/{element} ! document {{ node() }}"),
                    false => format!("xweir:parse-xml($_holder/{element}, {place})"),
                }
            }
        };
        let start = match (alias, self.named_roots()) {
            (Alias::Document, _) | (_, None) => documents,
            (Alias::Root, _) => format!("{documents}/*"),
            (Alias::Either, Some(roots)) => format!("({documents} ! (if ({roots}) then . else *))"),
        };
        let mut loops = Loops { view: self, text: String::new(), bound: Vec::new() };
        let top = shared_steps(self.all_paths().map(Vec::as_slice));
        table.rows = loops.nodes(&start, 0, top);
        loops.bound.push((top, "$_row".into()));
        loops.bind_below(top, "$_row");
        let column = |(path, column): (&Path, &types::Column)| Column {
            name: column.name.clone(),
            of: column.of,
            value: Some(loops.nearest(path).1.into()),
            probes: spell("$_row", &path[top.len()..], true),
            trust: Trust::Reach,
            is_required: false,
            may_hold_nan: false,
        };
        table.columns = paths.iter().zip(columns).map(column).collect();
        table.after =
            loops.text.clone() + &condition.iter().map(|it| format!("where {}\n", loops.test(it))).collect::<String>();
        Ok(table)
    }
}

impl Place {
    fn in_column(source: &str, table: &v1::DocumentInfo, name: &str) -> Result<Place> {
        let find = |name: &str| table.columns.iter().find(|column| column.name == name);
        let column = find(name).or_else(|| table.columns.iter().find(|column| column.name.eq_ignore_ascii_case(name)));
        let column = column.ok_or_else(|| {
            let hint = nearest(name, table.columns.iter().map(|column| &column.name));
            Error::new(state::NO_COLUMN, format!("the table `{source}.{}` has no column `{name}`{hint}", table.name))
        })?;
        let key = |key: &v1::ColumnInfo| {
            format!(", {}, $_holder/{}", string_literal(&format!(", {} = ", key.name)), key.element)
        };
        let keys: String = table.key.iter().filter_map(|name| find(name)).map(key).collect();
        Ok(Place::Column {
            rows: rows_of(source, table),
            element: column.element.clone(),
            is_markup: SqlType::named(&column.sql_type) == Some(Scalar::Xml.into()),
            place: format!(
                "fn:concat({}, \"\"{keys})",
                string_literal(&format!("{source}/{}/{}", table.name, column.name))
            ),
        })
    }
}

struct Loops<'a> {
    view: &'a XmlView,
    text: String,
    /// The steps to each variable.
    bound: Vec<(&'a [Step], String)>,
}

impl<'a> Loops<'a> {
    /// What a loop over `fork` runs through. `start` stands for its first `done` steps.
    fn nodes(&self, start: &str, done: usize, fork: &[Step]) -> String {
        let rests: Vec<&[Step]> = self.view.all_paths().filter_map(|path| path.strip_prefix(fork)).collect();
        let nodes = format!("({})", spell(start, &fork[done..], rests.iter().all(|rest| rest.is_empty())).join(" | "));
        // A fork that names no element would give a row of NULLs for each node on the way.
        match matches!(fork.last(), Some(Step::Any | Step::Optional(_))) && rests.iter().all(|rest| !rest.is_empty()) {
            true => format!(
                "{nodes}[{}]",
                rests.iter().flat_map(|rest| spell(".", rest, true)).collect::<Vec<_>>().join(" or ")
            ),
            false => nodes,
        }
    }

    fn bind_below(&mut self, steps: &[Step], variable: &str) {
        let goes_on = |path: &&Path| path.len() > steps.len() && path.starts_with(steps);
        for path in self.view.select.paths.iter().filter(goes_on) {
            let branch = &path[..=steps.len()];
            if !self.bound.iter().any(|(known, _)| known.starts_with(branch)) {
                // A test that leaves the selected paths makes a fork too, so that it is about the row's own element.
                let shares = |other: &'a Path| Some(other.as_slice()).filter(|other| other.starts_with(branch));
                let (fork, name) =
                    (shared_steps(self.view.all_paths().filter_map(shares)), format!("$_{}", self.bound.len()));
                self.text += &format!("for {name} allowing empty in {}\n", self.nodes(variable, steps.len(), fork));
                self.bound.push((fork, name.clone()));
                self.bind_below(fork, &name);
            }
        }
    }

    /// The variable that lies furthest along `path`, and the steps from there.
    fn nearest<'p>(&self, path: &'p [Step]) -> (&'p [Step], &str) {
        let along = self.bound.iter().filter(|(steps, _)| path.starts_with(steps));
        along.max_by_key(|(steps, _)| steps.len()).map_or((path, "$_row"), |(steps, name)| (&path[steps.len()..], name))
    }

    fn test(&self, condition: &Condition) -> String {
        let joined = |parts: Vec<String>, word| {
            if parts.len() == 1 { parts.concat() } else { format!("({})", parts.join(word)) }
        };
        match condition {
            Condition::All(parts) => joined(parts.iter().map(|part| self.test(part)).collect(), " and "),
            Condition::Any(parts) => joined(parts.iter().map(|part| self.test(part)).collect(), " or "),
            Condition::Test { path, operator, value, is_quoted } => {
                let (steps, variable) = self.nearest(path);
                let predicate = predicate(operator, value, *is_quoted);
                joined(spell(variable, steps, true).iter().map(|path| format!("{path}[{predicate}]")).collect(), " or ")
            }
        }
    }
}

/// The paper quotes every value. So a quoted number orders numbers as numbers, and other values as text.
fn predicate(operator: &str, value: &str, is_quoted: bool) -> String {
    let (text, is_number) = (string_literal(value), chars::parse_double(value).is_some_and(f64::is_finite));
    let as_numbers = || format!("fn:number(.) {operator} xs:double({text})");
    match operator {
        "grep" => format!("fn:contains(., {text})"),
        _ if !is_quoted => as_numbers(),
        "<" | "<=" | ">" | ">=" if is_number => {
            format!("{} or (fn:not(fn:number(.) >= xs:double(\"-INF\")) and . {operator} {text})", as_numbers())
        }
        _ => format!(". {operator} {text}"),
    }
}
