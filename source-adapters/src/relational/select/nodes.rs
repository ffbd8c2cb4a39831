//! Tuples of nodes.

use xweir_proto::v1;
use xweir_query::atomic::AtomicType;
use xweir_query::relational::{Select, SortBy};
use xweir_query::{Error, Result};

use super::output::Output;
use super::{BATCH_BYTES, BATCH_TUPLES, TOO_LONG_TO_SORT, Tuples, declined};
use crate::database::Statement;
use crate::database::row::{Row, Value};
use crate::relational::layout::DOCUMENT;
use crate::relational::sql::{CAST_FAILED, Filter, List, Valued, shown};
use crate::source::Reply;

struct Planned<'a> {
    statement: Statement,
    /// One for each range.
    outputs: Vec<Output<'a>>,
    /// The column that marks a tuple for which a test or a sort key is in error.
    doubt: Option<usize>,
    is_sorted: bool,
}

fn plan<'a>(tuples: &'a Tuples, select: &'a Select) -> Result<Planned<'a>> {
    let (sql, is_exact) = (&tuples.sql, tuples.narrowing.is_empty());
    let (mut list, mut order, mut doubts) = (List::default(), List::default(), vec![tuples.truth.doubt()]);
    let value = |by: &SortBy| {
        if let SortBy::Term(term) = by { sql.valued(term, AtomicType::String, &tuples.bindings) } else { None }
    };
    let can_sort = |valued: &Valued| is_exact || valued.fails == Filter::FALSE;
    let sort_keys: Option<Vec<_>> =
        select.order.iter().map(|(by, way)| Some((value(by).filter(can_sort)?, *way))).collect();
    for (valued, way) in sort_keys.iter().flatten() {
        for sorted in sql.by_value(valued, *way) {
            order.add(sorted.term);
        }
        doubts.push(valued.fails.clone());
    }
    let mut outputs = Vec::new();
    for (range, (_, place)) in select.ranges.iter().zip(&tuples.bindings) {
        let (keys, sort_fails) = sql.keys(place, &mut list, &mut order);
        outputs.push(Output::new(sql, place, &range.parts, keys, &mut list));
        doubts.push(sort_fails);
    }
    if !sql.database_can_sort() {
        return Err(declined(TOO_LONG_TO_SORT));
    }
    let doubt = Filter::any(doubts).unless_false().map(|doubt| list.add(doubt.flag()));
    let has_one_parent = |output: &Output| {
        let layout = &output.place.layout;
        layout.above(output.place.node).take(1).all(|parent| layout.nodes[parent].owner == DOCUMENT)
    };
    let limit = select.limit.filter(|limit| {
        is_exact && sort_keys.is_some() && (!limit.among_siblings || outputs.iter().all(has_one_parent))
    });
    // Further statements can follow only once this one has ended.
    if !outputs.iter().all(Output::is_flat) && limit.is_none_or(|limit| limit.count as usize > BATCH_TUPLES) {
        return Err(declined("the nodes have loops or computed parts in them"));
    }
    let limit = limit.map(|limit| format!(" LIMIT {}", limit.count)).unwrap_or_default();
    let statement = sql.finish(&format!("{}{}{}{limit}", list.select(), tuples.clauses(), order.clause("ORDER BY")));
    Ok(Planned { statement, outputs, doubt, is_sorted: sort_keys.is_some() })
}

pub(super) fn answer(tuples: &Tuples, select: &Select, reply: &mut dyn Reply) -> Result<()> {
    let Planned { statement, mut outputs, doubt, is_sorted } = plan(tuples, select)?;
    let (catalog, is_flat) = (tuples.sql.catalog, outputs.iter().all(Output::is_flat));
    reply.statement(shown(&statement));
    let head = v1::Tuples {
        inexact_tests: tuples.narrowing.iter().map(|narrowing| narrowing.0).collect(),
        is_sorted,
        ..Default::default()
    };
    let (mut rows, mut bytes, mut row, mut has_sent) = (Vec::new(), 0, Row::default(), false);
    let send = |outputs: &mut [Output], rows: &[Row], reply: &mut dyn Reply| {
        let columns = outputs.iter_mut().map(|output| output.column(catalog, rows, reply)).collect::<Result<_>>()?;
        reply.tuples(v1::Tuples { count: rows.len() as u32, columns, ..head.clone() })
    };
    if reply.only_explains() {
        return send(&mut outputs, &[], reply);
    }
    catalog.snapshot.query(&[statement], &mut |mut cursors| {
        while cursors[0].next(&mut row)? {
            if doubt.is_some_and(|doubt| row.get(doubt) != Value::Null) {
                return Err(if has_sent { Error::new("FORG0001", CAST_FAILED) } else { declined(CAST_FAILED) });
            }
            outputs.iter_mut().for_each(|output| output.note(&row));
            bytes += row.size();
            rows.push(std::mem::take(&mut row));
            if is_flat && (rows.len() == BATCH_TUPLES || bytes >= BATCH_BYTES) {
                send(&mut outputs, &std::mem::take(&mut rows), reply)?;
                (bytes, has_sent) = (0, true);
            }
        }
        Ok(())
    })?;
    send(&mut outputs, &rows, reply)
}
