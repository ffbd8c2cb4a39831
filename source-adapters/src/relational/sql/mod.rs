//! The one SQL builder. It translates conditions on the nodes of layouts, and asks the dialect for what differs.

mod compare;
mod condition;
mod indexable;
mod list;
mod order;
mod term;
mod truth;
mod value;

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use xweir_query::plan::Var;

pub use indexable::is_short_decimal;
pub use list::List;
pub use order::Keys;
pub use term::{Valued, is_text};
pub use truth::{CAST_FAILED, Filter, Truth};

use super::Catalog;
use super::layout::{self, DOCUMENT, Id, Layout, ROW};
use crate::database::dialect::{Dialect, Field};
use crate::database::table::Table;
use crate::database::{Parameter, Statement};

/// Stands around a parameter's number until the statement is finished. No name can hold it.
const MARK: char = '\0';
/// The databases take 32,766 parameters or more, and SQLite expressions up to a depth of 1,000.
const MAX_PARAMETERS: usize = 30_000;
const MAX_OPERATORS: usize = 800;
/// The column that tells equal rows of a table with no key apart.
const TWIN: &str = "xweir twin";

pub struct Sql<'a> {
    pub catalog: &'a Catalog<'a>,
    pub dialect: &'a dyn Dialect,
    parameters: RefCell<Vec<Parameter>>,
    aliases: Cell<usize>,
    /// Whether a join was made that this database would run as nested loops.
    pub has_slow_join: Cell<bool>,
    /// The columns by which the statement sorts or groups.
    sorted: RefCell<Vec<Named>>,
}

/// A node of a layout, and the rows of a statement that make it one node of the document.
#[derive(Clone)]
pub struct Place {
    pub layout: Arc<Layout>,
    pub node: Id,
    /// The latest for a range counts.
    aliases: Vec<Alias>,
}

#[derive(Clone)]
struct Alias {
    range: usize,
    name: String,
    numbers_twins: bool,
}

/// The nodes that variables hold.
pub type Bindings = Vec<(Var, Place)>;

/// The innermost binding counts.
fn bound_to(var: Var, bindings: &Bindings) -> Option<&Place> {
    bindings.iter().rev().find(|(bound, _)| *bound == var).map(|(_, place)| place)
}

/// Tables to join, and what their rows must meet.
pub struct Joined {
    pub tables: Vec<String>,
    pub truth: Truth,
    /// Whether the rows will get positions, so that equal ones must be told apart.
    pub numbers_twins: bool,
}

impl Joined {
    pub fn new(numbers_twins: bool) -> Joined {
        Joined { tables: Vec::new(), truth: Truth::constant(true), numbers_twins }
    }

    pub fn require(&mut self, truth: Truth) {
        self.truth = std::mem::replace(&mut self.truth, Truth::UNKNOWN).and(truth);
    }
}

impl Place {
    pub fn document(layout: Arc<Layout>) -> Place {
        Place { layout, node: DOCUMENT, aliases: Vec::new() }
    }

    pub fn at(&self, node: Id) -> Place {
        Place { node, ..self.clone() }
    }

    fn alias(&self, range: usize) -> Option<&Alias> {
        self.aliases.iter().rev().find(|alias| alias.range == range)
    }

    pub fn tables_joined(&self) -> usize {
        self.aliases.len()
    }

    /// The variables of a definition that are in scope here.
    fn bindings(&self) -> Bindings {
        self.aliases.iter().filter_map(|alias| bind_row(&self.layout, alias)).collect()
    }
}

fn bind_row(layout: &Layout, alias: &Alias) -> Option<(Var, Place)> {
    let ranged = &layout.ranges[alias.range];
    Some((
        ranged.var,
        Place { layout: ranged.rows.clone()?, node: ROW, aliases: vec![Alias { range: 0, ..alias.clone() }] },
    ))
}

/// A column in a statement.
#[derive(Clone)]
pub struct Named {
    pub sql: String,
    table: Arc<Table>,
    column: usize,
}

impl Named {
    pub fn field(&self) -> Field<'_> {
        Field { sql: &self.sql, column: &self.table.columns[self.column] }
    }

    pub fn is_present(&self) -> Truth {
        let column = self.field().column;
        // `IS NOT NULL` would look at the fields.
        let test = if column.may_have_fields { "IS DISTINCT FROM NULL" } else { "IS NOT NULL" };
        if column.is_nullable { Truth::exact(format!("{} {test}", self.sql)) } else { Truth::constant(true) }
    }
}

impl<'a> Sql<'a> {
    pub fn new(catalog: &'a Catalog<'a>) -> Sql<'a> {
        Sql {
            catalog,
            dialect: catalog.snapshot.dialect(),
            parameters: RefCell::default(),
            aliases: Cell::new(0),
            has_slow_join: Cell::new(false),
            sorted: RefCell::default(),
        }
    }

    fn bind(&self, parameter: Parameter) -> String {
        self.parameters.borrow_mut().push(parameter);
        format!("{MARK}{}{MARK}", self.parameters.borrow().len() - 1)
    }

    fn bind_text(&self, text: &str) -> String {
        self.bind(Parameter::Text(text.into()))
    }

    /// Puts placeholders for the marks. A value that was bound and is not in the text is left out.
    pub fn finish(&self, text: &str) -> Statement {
        let (mut statement, parameters) = (Statement::default(), self.parameters.borrow());
        for (at, part) in text.split(MARK).enumerate() {
            match part.parse::<usize>().ok().filter(|_| at % 2 == 1).and_then(|number| parameters.get(number)) {
                Some(parameter) => {
                    statement.parameters.push(parameter.clone());
                    statement.text += &self.dialect.placeholder(statement.parameters.len());
                }
                None => statement.text += part,
            }
        }
        statement
    }

    /// Whether a statement has room for the condition, and for a few more.
    pub fn has_room_for(truth: &Truth) -> bool {
        let text = format!("{} {}", truth.possible, truth.doubt());
        text.matches(MARK).count() / 2 <= MAX_PARAMETERS
            && text.matches(" AND ").count() + text.matches(" OR ").count() <= MAX_OPERATORS
    }

    pub fn named(&self, place: &Place, cell: layout::Cell) -> Named {
        let table = place.layout.ranges[cell.range].table.clone();
        let alias = place.alias(cell.range).map_or("", |alias| &alias.name);
        Named { sql: self.dialect.column(alias, &table.columns[cell.column]), table, column: cell.column }
    }

    /// Joins the tables of the loop `id`, and gives the truth of each of its tests.
    pub fn enter(&self, place: &mut Place, id: Id, joined: &mut Joined) -> Vec<Truth> {
        let layout = place.layout.clone();
        let Some(each) = layout.as_loop(id) else { return Vec::new() };
        for &range in each.ranges.iter().chain(&each.witnesses) {
            let table = &layout.ranges[range].table;
            let numbers_twins = joined.numbers_twins && !table.key_is_unique && each.ranges.contains(&range);
            self.aliases.update(|count| count + 1);
            place.aliases.push(Alias { range, name: format!("t{}", self.aliases.get()), numbers_twins });
            let rows = if numbers_twins { self.with_twin_numbers(place, range) } else { table.sql.clone() };
            joined.tables.push(format!("{rows} t{}", self.aliases.get()));
        }
        place.node = id;
        each.tests.iter().map(|(test, _)| self.test(test, &mut place.bindings())).collect()
    }

    fn with_twin_numbers(&self, place: &Place, range: usize) -> String {
        let table = &place.layout.ranges[range].table;
        let columns: Vec<Named> =
            (0..table.columns.len()).map(|column| self.named(place, layout::Cell { range, column })).collect();
        let identity: Vec<String> = columns.iter().flat_map(|named| self.dialect.identity(named.field())).collect();
        let under_own_name =
            |named: &Named| format!("{} AS {}", named.sql, self.dialect.quote(&named.field().column.name));
        let columns: Vec<String> = columns.iter().map(under_own_name).collect();
        let number =
            format!("ROW_NUMBER() OVER (PARTITION BY {}) - 1 AS {}", identity.join(", "), self.dialect.quote(TWIN));
        format!("(SELECT {}, {number} FROM {} t{})", columns.join(", "), table.sql, self.aliases.get())
    }

    /// Goes to the node `to`. On the way down it joins each loop, and requires the node to be there.
    pub fn go(&self, from: &Place, to: Id, joined: &mut Joined) -> Place {
        let mut place = from.clone();
        if !from.layout.is_within(from.node, to) {
            for (id, _) in from.layout.loops_to(to).into_iter().filter(|&(id, _)| id > from.node) {
                self.enter(&mut place, id, joined).into_iter().for_each(|truth| joined.require(truth));
            }
            joined.require(self.is_there(&place.at(to)));
        }
        place.at(to)
    }
}

/// A statement for people to read.
pub fn shown(statement: &Statement) -> String {
    const SHOWN: usize = 12;
    let show = |parameter: &Parameter| match parameter {
        Parameter::Integer(number) => number.to_string(),
        Parameter::Real(number) => format!("{number:?}"),
        Parameter::Text(text) => format!("{text:?}"),
    };
    let values: Vec<String> = statement.parameters.iter().take(SHOWN).map(show).collect();
    let more = if statement.parameters.len() > SHOWN { ", .." } else { "" };
    if values.is_empty() {
        statement.text.clone()
    } else {
        format!("{} -- with {}{more}", statement.text, values.join(", "))
    }
}
