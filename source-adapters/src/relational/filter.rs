//! From a pattern to a `SELECT` that keeps every row the pattern could need.
//!
//! Databases compare text, numbers and NULL differently from XQuery. So each condition gets two translations: one
//! that keeps at least its rows, and one that keeps at most its rows. A negation swaps the two.

use xweir_query::pattern::{Condition, Pattern, Step, ValueTest};
use xweir_xml::{Axis, Kind, Name, NodeTest};

use super::table::{Column, Table};

/// More tests than this are left to the adapter, since databases limit parameters and the depth of expressions.
const MAX_TESTS: usize = 400;

/// SQL with `?` for each parameter. Values never become text.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sql {
    pub text: String,
    pub parameters: Vec<Parameter>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Parameter {
    Integer(i64),
    Real(f64),
    Text(String),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bound {
    /// Every row for which the condition is true or in error.
    AtLeast,
    /// Only rows for which it is true.
    AtMost,
}

pub trait Dialect {
    fn quote(&self, name: &str) -> String {
        format!("\"{}\"", name.replace('"', "\"\""))
    }

    /// An `ORDER BY` term that sorts as `key` does.
    fn ordering(&self, column: &Column) -> String;

    /// A test that is never true for NULL, or `None` if the database has none within the bound.
    fn value_test(&self, column: &Column, test: &ValueTest, bound: Bound) -> Option<Sql>;
}

impl Sql {
    pub fn new(text: impl Into<String>, parameters: impl Into<Vec<Parameter>>) -> Sql {
        Sql { text: text.into(), parameters: parameters.into() }
    }
}

pub fn select_all(table: &Table, dialect: &dyn Dialect) -> Sql {
    let columns: Vec<String> = table.columns.iter().map(|column| dialect.quote(&column.name)).collect();
    Sql::new(format!("SELECT {} FROM {}", columns.join(", "), dialect.quote(&table.name)), [])
}

pub fn select(table: &Table, condition: Option<&Condition>, dialect: &dyn Dialect) -> Sql {
    let mut sql = select_all(table, dialect);
    match condition.map(|condition| Translator { table, dialect }.on_row(condition, Bound::AtLeast)) {
        Some(Filter::Where(filter))
            if filter.text.matches(" AND ").count() + filter.text.matches(" OR ").count() <= MAX_TESTS =>
        {
            sql = Sql::new(format!("{} WHERE {}", sql.text, filter.text), filter.parameters);
        }
        Some(Filter::Constant(false)) => sql.text.push_str(" WHERE 1 = 0"),
        _ => {}
    }
    let order: Vec<String> = table.order().into_iter().map(|column| dialect.ordering(&table.columns[column])).collect();
    sql.text.push_str(&format!(" ORDER BY {}", order.join(", ")));
    sql
}

fn takes(test: &NodeTest, name: &Name) -> bool {
    test.includes(&NodeTest::named(Kind::Element, name))
}

fn goes_up(condition: &Condition) -> bool {
    match condition {
        Condition::All(operands) | Condition::Any(operands) => operands.iter().any(goes_up),
        Condition::Not(inner) | Condition::Perhaps(inner) => goes_up(inner),
        Condition::Has(step) => !step.axis.is_downward() || goes_up(&step.condition),
        Condition::Value(_) | Condition::Single(_) => false,
    }
}

/// What a row must meet to hold a selected node. `None` if the pattern needs the table as a whole, as when it selects
/// the root, tests it, or rises to it.
pub fn row_condition(table: &Table, pattern: &Pattern, rise: u32) -> Option<Condition> {
    let steps = &pattern.steps;
    let is_simple = |step: &Step| {
        matches!(step.axis, Axis::Child | Axis::Descendant | Axis::Attribute) && !goes_up(&step.condition)
    };
    if steps[0].condition != Condition::TRUE || steps.len() < 2 || !steps[1..].iter().all(is_simple) {
        return None;
    }
    // The steps that can be next below the root element.
    let mut next = Vec::new();
    if steps[1].axis == Axis::Descendant {
        next.push(1);
    }
    if steps[1].axis != Axis::Attribute && takes(&steps[1].test, &table.element) {
        next.push(steps.get(2).filter(|_| steps[1].condition == Condition::TRUE).map(|_| 2)?);
    }
    let mut options = Vec::new();
    for (step, rest) in next.into_iter().filter_map(|at| steps[at..].split_first()) {
        let is_row = step.axis != Axis::Attribute && takes(&step.test, &Name::local("row"));
        if rise as usize > rest.len() + usize::from(!is_row) {
            return None;
        }
        let here = step.clone().with(Condition::along(rest, Condition::TRUE));
        options.extend(is_row.then(|| here.condition.clone()));
        options.extend((step.axis == Axis::Descendant).then(|| Condition::has(here)));
    }
    Some(Condition::any(options))
}

enum Filter {
    Constant(bool),
    Where(Sql),
}

impl Filter {
    fn unknown(bound: Bound) -> Filter {
        Filter::Constant(bound == Bound::AtLeast)
    }

    fn join(operands: impl IntoIterator<Item = Filter>, is_and: bool) -> Filter {
        let (mut texts, mut parameters) = (Vec::new(), Vec::new());
        for operand in operands {
            match operand {
                Filter::Constant(truth) if truth == is_and => {}
                Filter::Constant(_) => return operand,
                Filter::Where(sql) => {
                    texts.push(sql.text);
                    parameters.extend(sql.parameters);
                }
            }
        }
        match texts.as_slice() {
            [] => Filter::Constant(is_and),
            [only] => Filter::Where(Sql::new(only, parameters)),
            _ => {
                Filter::Where(Sql::new(format!("({})", texts.join(if is_and { " AND " } else { " OR " })), parameters))
            }
        }
    }
}

struct Translator<'a> {
    table: &'a Table,
    dialect: &'a dyn Dialect,
}

impl Translator<'_> {
    /// Translates the logic of `condition`, and leaves its tests to `leaf`.
    fn logic(condition: &Condition, bound: Bound, leaf: &dyn Fn(&Condition, Bound) -> Filter) -> Filter {
        match condition {
            Condition::All(operands) | Condition::Any(operands) => Filter::join(
                operands.iter().map(|operand| Self::logic(operand, bound, leaf)),
                matches!(condition, Condition::All(_)),
            ),
            Condition::Perhaps(inner) => Self::logic(inner, bound, leaf),
            Condition::Not(inner) => {
                match Self::logic(inner, if bound == Bound::AtLeast { Bound::AtMost } else { Bound::AtLeast }, leaf) {
                    Filter::Constant(truth) => Filter::Constant(!truth),
                    // `NOT` would lose the rows for which the test is NULL.
                    Filter::Where(sql) => {
                        Filter::Where(Sql::new(format!("({}) IS NOT TRUE", sql.text), sql.parameters))
                    }
                }
            }
            _ => leaf(condition, bound),
        }
    }

    fn on_row(&self, condition: &Condition, bound: Bound) -> Filter {
        Self::logic(condition, bound, &|test, bound| match test {
            Condition::Has(step) if step.axis == Axis::Attribute => Filter::Constant(false),
            Condition::Has(step)
                if matches!(step.axis, Axis::Child | Axis::Descendant) && step.test.kind() == Some(Kind::Element) =>
            {
                let columns = self.table.columns.iter().filter(|column| takes(&step.test, &column.element));
                Filter::join(columns.map(|column| self.on_column(column, &step.condition, bound)), false)
            }
            Condition::Single(path)
                if path.len() == 1 && path[0].axis == Axis::Child && path[0].test.local().is_some() =>
            {
                Filter::Constant(true)
            }
            _ => Filter::unknown(bound),
        })
    }

    fn on_column(&self, column: &Column, condition: &Condition, bound: Bound) -> Filter {
        let leaf = |test: &Condition, bound| match test {
            Condition::Value(test) => {
                self.dialect.value_test(column, test, bound).map_or(Filter::unknown(bound), Filter::Where)
            }
            // The one text node has the column's value, but an empty string has none.
            Condition::Has(step)
                if bound == Bound::AtLeast && step.axis == Axis::Child && step.test.kind() == Some(Kind::Text) =>
            {
                match &step.condition {
                    value @ Condition::Value(_) => self.on_column(column, value, bound),
                    _ => Filter::unknown(bound),
                }
            }
            _ => Filter::unknown(bound),
        };
        let present = Filter::Where(Sql::new(format!("{} IS NOT NULL", self.dialect.quote(&column.name)), []));
        let is_value_test = |operand: &Condition| matches!(operand, Condition::Value(_));
        match Self::logic(condition, bound, &leaf) {
            tested @ Filter::Where(_) if condition.disjuncts().iter().all(is_value_test) => tested,
            tested => Filter::join([present, tested], true),
        }
    }
}
