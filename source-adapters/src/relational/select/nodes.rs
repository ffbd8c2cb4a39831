//! Tuples of nodes. Each range's nodes in a batch travel once, as a fragment of their own document.

use xweir_proto::v1;
use xweir_query::atomic::AtomicType;
use xweir_query::relational::{Select, SortBy};
use xweir_query::{Error, Result};
use xweir_xml::{Fragment, Origin};

use super::{BATCH_BYTES, BATCH_TUPLES, Tuples, declined};
use crate::database::row::{Row, Value};
use crate::relational::layout::{DOCUMENT, Id};
use crate::relational::needs::Needs;
use crate::relational::sql::order::{Keys, List};
use crate::relational::sql::{Filter, Place, Valued, shown};
use crate::relational::writer::{Columns, Writer};
use crate::source::Reply;

struct Output<'a> {
    place: &'a Place,
    needs: Needs<'a>,
    columns: Columns,
    keys: Keys,
    /// For each row of the batch, its key and where the key of each loop ends in it.
    instances: Vec<(Vec<u8>, Vec<usize>)>,
}

pub(super) fn answer(tuples: &Tuples, select: &Select, reply: &mut dyn Reply) -> Result<()> {
    let (sql, is_exact) = (&tuples.sql, tuples.narrowing.is_empty());
    let (mut list, mut order, mut doubts) = (List::default(), List::default(), vec![tuples.truth.doubt()]);
    let value = |by: &SortBy| {
        if let SortBy::Term(term) = by { sql.valued(term, AtomicType::String, &tuples.bindings) } else { None }
    };
    let can_sort = |valued: &Valued| is_exact || valued.fails == Filter::Constant(false);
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
        let (layout, mut needs) = (&place.layout, Needs::new(&place.layout));
        needs.take(place.node, &range.parts);
        // Text that runs into other text needs more than the node itself.
        if !needs.is_flat(place.node)
            || (0..layout.nodes.len()).any(|id| needs.is_solid[id] && !layout.is_within(id, place.node))
        {
            return Err(declined("the nodes have loops or computed parts in them"));
        }
        let (keys, sort_fails) = sql.keys(place, &mut list, &mut order);
        let cells = (0..layout.nodes.len())
            .filter(|&id| needs.is_solid[id] || (needs.is_needed[id] && id > place.node))
            .flat_map(|id| layout.cells(id));
        outputs.push(Output {
            place,
            columns: Columns::fetch(sql, place, cells, &mut list),
            needs,
            keys,
            instances: Vec::new(),
        });
        doubts.push(sort_fails);
    }
    let doubt = Some(Filter::join(doubts, false)).filter(|doubt| *doubt != Filter::Constant(false));
    let doubt = doubt.map(|doubt| list.add(format!("CASE WHEN {doubt} THEN 1 END")));
    let has_one_parent = |output: &Output| {
        let layout = &output.place.layout;
        layout.above(output.place.node).take(1).all(|parent| layout.nodes[parent].owner == DOCUMENT)
    };
    let limit = select.limit.filter(|limit| {
        is_exact && sort_keys.is_some() && (!limit.among_siblings || outputs.iter().all(has_one_parent))
    });
    let limit = limit.map(|limit| format!(" LIMIT {}", limit.count)).unwrap_or_default();
    let statement = sql.finish(&format!("{}{}{}{limit}", list.select(), tuples.clauses(), order.clause("ORDER BY")));
    reply.statement(shown(&statement));
    let head = v1::Tuples {
        inexact_tests: tuples.narrowing.iter().map(|narrowing| narrowing.0).collect(),
        is_sorted: sort_keys.is_some(),
        ..Default::default()
    };
    if reply.only_explains() {
        return reply.tuples(head);
    }
    sql.catalog.snapshot.query(&[statement], &mut |mut cursors| {
        let (mut rows, mut bytes, mut row, mut has_sent) = (Vec::new(), 0, Row::default(), false);
        loop {
            let has_row = cursors[0].next(&mut row)?;
            if has_row && doubt.is_some_and(|doubt| row.get(doubt) != Value::Null) {
                let cause = "a value cannot be cast to the type that it is compared or sorted as";
                return Err(if has_sent { Error::new("FORG0001", cause) } else { declined(cause) });
            } else if has_row {
                outputs.iter_mut().for_each(|output| output.note(&row));
                bytes += row.size();
                rows.push(std::mem::take(&mut row));
            }
            if !has_row || rows.len() == BATCH_TUPLES || bytes >= BATCH_BYTES {
                let columns = outputs.iter_mut().map(|output| output.column(&rows)).collect::<Result<_>>()?;
                reply.tuples(v1::Tuples { count: rows.len() as u32, columns, ..head.clone() })?;
                (rows, bytes, has_sent) = (Vec::new(), 0, true);
            }
            if !has_row {
                return Ok(());
            }
        }
    })
}

impl Output<'_> {
    fn note(&mut self, row: &Row) {
        self.keys.read(row);
        self.instances.push((self.keys.key.clone(), self.keys.ends.clone()));
    }

    fn column(&mut self, rows: &[Row]) -> Result<v1::Column> {
        let (layout, node, instances) = (&self.place.layout, self.place.node, std::mem::take(&mut self.instances));
        let mut ancestors: Vec<(Id, usize)> =
            layout.above(node).map(|above| (above, layout.loops_to(above).len())).collect();
        ancestors.reverse();
        let mut by_key: Vec<usize> = (0..rows.len()).collect();
        by_key.sort_by_key(|&row| &instances[row].0);
        let (mut writer, mut selected, mut picks) = (Writer::new(layout), Vec::new(), vec![0; rows.len()]);
        for same in by_key.chunk_by(|&a, &b| instances[a].0 == instances[b].0) {
            let (key, ends) = &instances[same[0]];
            let instance = |loops: usize| &key[..loops.checked_sub(1).map_or(0, |last| ends[last])];
            writer.move_into(&ancestors.iter().map(|&(above, loops)| (above, instance(loops))).collect::<Vec<_>>());
            same.iter().for_each(|&row| picks[row] = selected.len() as u32);
            selected.push(writer.builder.next_node());
            writer.flat(node, key, &self.needs.is_needed, self.columns.of(&rows[same[0]]))?;
        }
        let fragment = (!rows.is_empty()).then(|| writer.cut(Origin::Document("".into()))).transpose()?;
        let fragment = fragment.map(|segment| Fragment { segment, selected }.encode()).unwrap_or_default();
        Ok(v1::Column { fragment: fragment.into(), picks, values: Vec::new() })
    }
}
