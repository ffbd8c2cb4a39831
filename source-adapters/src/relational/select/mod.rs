//! A select as one statement. What SQL cannot do of it is either left to the mediator, or the whole is declined.

mod groups;
mod nodes;
mod output;

use xweir_query::relational::Select;
use xweir_query::{Error, ErrorKind, Result};

use super::Catalog;
use super::sql::{Bindings, Filter, Joined, Sql, Truth};
use crate::source::Reply;

/// Past this many tuples, or bytes of rows, a batch is sent.
const BATCH_TUPLES: usize = 1024;
const BATCH_BYTES: usize = 512 << 10;
const TOO_LONG_TO_SORT: &str = "the values are too long for the database to sort";

/// The `FROM` and `WHERE` of a select.
struct Tuples<'a> {
    sql: Sql<'a>,
    bindings: Bindings,
    tables: Vec<String>,
    /// Of the exact tests.
    truth: Truth,
    /// Of the others, with their places.
    narrowing: Vec<(u32, Filter)>,
}

fn declined(reason: &str) -> Error {
    Error::new(ErrorKind::Declined, reason)
}

pub fn answer(catalog: &Catalog, select: &Select, reply: &mut dyn Reply) -> Result<()> {
    let mut tuples = Tuples::new(catalog, select, false)?;
    match &select.grouping {
        Some(grouping) => groups::answer(&tuples, select, grouping, reply),
        None => {
            if tuples.tables.len() > 1 {
                tuples = Tuples::new(catalog, select, true)?;
            }
            nodes::answer(&tuples, select, reply)
        }
    }
}

impl<'a> Tuples<'a> {
    fn new(catalog: &'a Catalog<'a>, select: &Select, numbers_twins: bool) -> Result<Tuples<'a>> {
        let (sql, mut bindings, mut joined) = (Sql::new(catalog), Bindings::new(), Joined::new(numbers_twins));
        for range in &select.ranges {
            sql.join_range(range, &mut bindings, &mut joined)
                .ok_or_else(|| declined("a path does not lead to one kind of node"))?;
        }
        let truths: Vec<Truth> = select.tests.iter().map(|test| sql.test(test, &mut bindings)).collect();
        // A test that only the mediator can decide may be there to keep another from failing.
        let is_all_exact = truths.iter().all(|truth| truth.is_exact);
        let is_decided = |truth: &Truth| truth.is_certain() || (truth.is_exact && is_all_exact);
        let narrows =
            select.tests.iter().zip(&truths).filter(|(_, truth)| truth.possible != Filter::TRUE).map(|(test, _)| test);
        if joined.tables.is_empty() || !is_decided(&joined.truth) {
            return Err(declined("SQL cannot decide the conditions of a path"));
        } else if sql.has_slow_join.get() || !(select.grouping.is_some() || select.is_tied_by(narrows)) {
            return Err(declined("the database has no fast way to join these"));
        } else if !Sql::has_room_for(&Truth::all(truths.iter().chain([&joined.truth]).cloned())) {
            return Err(declined("the tests are too many for a statement"));
        }
        let mut narrowing = Vec::new();
        for (at, truth) in truths.into_iter().enumerate() {
            if is_decided(&truth) { joined.require(truth) } else { narrowing.push((at as u32, truth.possible)) }
        }
        Ok(Tuples { sql, bindings, tables: joined.tables, truth: joined.truth, narrowing })
    }

    fn clauses(&self) -> String {
        let filters = [&self.truth.possible].into_iter().chain(self.narrowing.iter().map(|narrowing| &narrowing.1));
        format!(" FROM {}{}", self.tables.join(", "), Filter::all(filters.cloned()).clause())
    }
}
