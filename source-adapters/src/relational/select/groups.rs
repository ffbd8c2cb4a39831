//! Groups and aggregates.
//!
//! An inner statement gives each tuple's keys and values, and an outer one groups them. Where the database's result
//! could differ from XQuery's, as with a NaN or a failed cast, the statement reports its doubt and the select is declined.

use xweir_proto::v1;
use xweir_query::atomic::{Arithmetic, Atomic, AtomicType};
use xweir_query::plan::SortKey;
use xweir_query::relational::{Aggregate, Function, Grouping, Reading, Select, SortBy, Term};
use xweir_query::{ErrorKind, Result};

use super::{BATCH_TUPLES, TOO_LONG_TO_SORT, Tuples, declined};
use crate::database::row::{Row, Value};
use crate::database::table::Class;
use crate::relational::sql::{Filter, List, Place, Valued, is_text, shown};
use crate::source::Reply;

/// Doubles add up integers with no rounding, in any order, while the sum of their sizes stays below this.
const EXACT_SUM: &str = "9000000000000000";

/// A key or an aggregate.
struct Output {
    /// What the outer statement selects.
    fetched: usize,
    /// What it can sort by.
    sortable: Option<String>,
    of: AtomicType,
    /// What NULL stands for.
    if_null: Option<Atomic>,
    /// Of an average: the column of the count.
    divisor: Option<usize>,
    /// Whether a result of 0 could as well be -0.
    minds_zero: bool,
}

struct Grouper<'a> {
    tuples: &'a Tuples<'a>,
    inner: List,
    outer: List,
    /// In terms of the inner statement.
    tuple_doubts: Vec<Filter>,
    /// In terms of the outer one.
    group_doubts: Vec<Filter>,
}

pub(super) fn answer(tuples: &Tuples, select: &Select, grouping: &Grouping, reply: &mut dyn Reply) -> Result<()> {
    let mut grouper = Grouper {
        tuples,
        inner: List::default(),
        outer: List::default(),
        tuple_doubts: vec![tuples.truth.doubt()],
        group_doubts: Vec::new(),
    };
    let keys: Vec<Option<Output>> = grouping.keys.iter().map(|key| grouper.key(key)).collect();
    let outputs = keys.into_iter().chain(grouping.aggregates.iter().map(|aggregate| grouper.aggregate(aggregate)));
    let outputs = outputs.collect::<Option<Vec<Output>>>().filter(|_| tuples.narrowing.is_empty());
    let outputs = outputs.ok_or_else(|| declined("SQL cannot work these values out as XQuery does"))?;
    let (text, doubt, is_sorted) = grouper.statement(select, &outputs, grouping.keys.len());
    if !tuples.sql.database_can_sort() {
        return Err(declined(TOO_LONG_TO_SORT));
    }
    let statement = tuples.sql.finish(&text);
    reply.statement(shown(&statement));
    let head = v1::Tuples { is_sorted, ..Default::default() };
    if reply.only_explains() {
        return reply.tuples(head);
    }
    // Nothing is sent before the last group has shown no doubt.
    let (mut groups, mut row) = (Vec::<Vec<v1::Atomic>>::new(), Row::default());
    let outcome = tuples.sql.catalog.snapshot.query(&[statement], &mut |mut cursors| {
        while cursors[0].next(&mut row)? {
            let values = outputs.iter().map(|output| output.value(&row)).collect::<Option<Vec<_>>>();
            let values = values.filter(|_| doubt.is_none_or(|doubt| row.get(doubt) == Value::Integer(0)));
            let values = values.ok_or_else(|| declined("a value needs XQuery's own arithmetic"))?;
            groups.push(values.iter().map(|value| value.as_ref().map(Into::into).unwrap_or_default()).collect());
        }
        Ok(())
    });
    // An overflow, say. Any other cause will show again when the rows are read.
    outcome.map_err(|error| if error.kind() == ErrorKind::Source { declined(error.message()) } else { error })?;
    for batch in groups.chunks(BATCH_TUPLES).chain(groups.is_empty().then_some(&[][..])) {
        let column = |at: usize| v1::Column {
            values: batch.iter().map(|group| group[at].clone()).collect(),
            ..Default::default()
        };
        reply.tuples(v1::Tuples {
            count: batch.len() as u32,
            columns: (0..outputs.len()).map(column).collect(),
            ..head.clone()
        })?;
    }
    Ok(())
}

impl Grouper<'_> {
    /// The outer statement's name for an expression of the inner one. It is qualified, since `ORDER BY` would take a bare
    /// name for that of an output column, which may be the same value as text.
    fn column(&mut self, sql: String) -> String {
        format!("g.c{}", self.inner.add(sql) + 1)
    }

    fn valued(&mut self, term: &Term, untyped_as: AtomicType) -> Option<(Valued, String)> {
        let valued = self.tuples.sql.valued(term, untyped_as, &self.tuples.bindings)?;
        self.tuples.sql.note_sorted(&valued.named);
        self.tuple_doubts.push(valued.gap());
        let column = self.column(valued.sql.clone());
        Some((valued, column))
    }

    fn output(&mut self, sql: String, of: AtomicType) -> Option<Output> {
        let fetched = match of {
            AtomicType::Integer | AtomicType::Decimal | AtomicType::Date => self.tuples.sql.dialect.result(&sql),
            AtomicType::Untyped | AtomicType::String | AtomicType::Double => sql.clone(),
            _ => return None,
        };
        Some(Output {
            fetched: self.outer.add(fetched),
            sortable: Some(sql),
            of,
            if_null: None,
            divisor: None,
            minds_zero: false,
        })
    }

    fn key(&mut self, term: &Term) -> Option<Output> {
        let (valued, column) = self.valued(term, AtomicType::Untyped)?;
        Some(Output { minds_zero: has_signed_zero(&valued), ..self.output(column, valued.of)? })
    }

    /// A number for each tuple that rises in the order of these places. Tuples that agree on them share it.
    fn rank<'p>(&mut self, places: impl Iterator<Item = &'p Place>) -> String {
        let (mut keys, mut order) = (List::default(), List::default());
        places.for_each(|place| self.tuple_doubts.push(self.tuples.sql.keys(place, &mut keys, &mut order).1));
        match (order.0.as_slice(), keys.0.as_slice()) {
            ([term], [key]) if term == key && self.tuples.tables.len() == 1 => self.column(key.clone()),
            _ => self.column(format!("DENSE_RANK() OVER ({})", order.clause("ORDER BY").trim_start())),
        }
    }

    fn rank_of_tuples(&mut self) -> String {
        self.rank(self.tuples.bindings.iter().map(|bound| &bound.1))
    }

    fn aggregate(&mut self, Aggregate { function, term, is_of_nodes }: &Aggregate) -> Option<Output> {
        let (sql, place) = (&self.tuples.sql, self.tuples.sql.locate(term, &self.tuples.bindings)?);
        let minds_repeats = *is_of_nodes && matches!(function, Function::Count | Function::Sum | Function::Avg);
        let own_rank = (minds_repeats && place.tables_joined() < self.tuples.tables.len())
            .then(|| self.rank([&place].into_iter()));
        self.group_doubts
            .extend(own_rank.iter().map(|rank| Filter::Where(format!("COUNT(DISTINCT {rank}) < COUNT(*)"))));
        match function {
            Function::Count => {
                let there = Some(sql.is_there(&place)).filter(|there| there.is_certain())?.sure;
                let is_always =
                    there == Filter::TRUE || term.path.is_empty() || !matches!(term.reading, Reading::Cast(_));
                let counted = if is_always { "*".into() } else { self.column(there.flag()) };
                self.output(format!("COUNT({counted})"), AtomicType::Integer)
            }
            Function::CountDistinct => {
                let (_, column) = self.valued(term, AtomicType::String)?;
                self.output(format!("COUNT(DISTINCT {column})"), AtomicType::Integer)
            }
            Function::Min | Function::Max => {
                let (valued, column) = self.valued(term, AtomicType::Double)?;
                let extreme = self.output(format!("{}({column})", function.name().to_uppercase()), valued.of)?;
                Some(Output { minds_zero: has_signed_zero(&valued), ..extreme })
            }
            Function::Sum => {
                let (sum, _) = self.sum(term, own_rank)?;
                Some(Output {
                    sortable: sum.sortable.map(|sql| format!("COALESCE({sql}, 0)")),
                    if_null: Some(Atomic::Integer(0)),
                    ..sum
                })
            }
            Function::Avg => {
                let (sum, column) = self.sum(term, own_rank)?;
                Some(Output { divisor: Some(self.outer.add(format!("COUNT({column})"))), sortable: None, ..sum })
            }
        }
    }

    /// Also gives the column that is added up.
    fn sum(&mut self, term: &Term, own_rank: Option<String>) -> Option<(Output, String)> {
        let (dialect, (valued, column)) = (self.tuples.sql.dialect, self.valued(term, AtomicType::Double)?);
        let (sql, sorts) = match (valued.of, valued.named.field().column.class) {
            (AtomicType::Integer, _) => (format!("SUM({column})"), true),
            (AtomicType::Decimal, _) => dialect.decimal_sum(&column),
            (AtomicType::Double, Class::Integer) => {
                self.group_doubts.push(Filter::Where(format!("SUM(ABS({column})) >= {EXACT_SUM}")));
                (format!("SUM({column})"), true)
            }
            (AtomicType::Double, _) => {
                let rank = own_rank.unwrap_or_else(|| self.rank_of_tuples());
                (dialect.ordered_sum(&column, &rank)?, true)
            }
            _ => return None,
        };
        let sum = self.output(sql, valued.of)?;
        Some((Output { sortable: sum.sortable.filter(|_| sorts), ..sum }, column))
    }

    /// The statement, the column of its doubt, and whether it sorts as asked.
    fn statement(mut self, select: &Select, outputs: &[Output], keys: usize) -> (String, Option<usize>, bool) {
        let place = |by: &SortBy| if let SortBy::Output(at) = by { Some(*at) } else { None };
        let term = |(by, way): &(SortBy, SortKey)| {
            let sql = outputs.get(place(by)?)?.sortable.as_ref()?;
            Some(self.tuples.sql.dialect.sort(sql, way.descending, way.descending == way.empty_greatest))
        };
        let terms: Option<Vec<String>> = select.order.iter().map(term).collect();
        let is_sorted = terms.is_some();
        let has_ties = (0..keys).any(|key| !is_sorted || !select.order.iter().any(|(by, _)| place(by) == Some(key)));
        let first_tuple = has_ties.then(|| format!("MIN({})", self.rank_of_tuples()));
        let doubt = self.doubt();
        // A limit must not hide a group in doubt.
        let order =
            doubt.iter().map(|doubt| format!("{doubt} DESC")).chain(terms.into_iter().flatten()).chain(first_tuple);
        let order = List(order.filter(|_| keys > 0).collect()).clause("ORDER BY");
        let by = List(outputs[..keys].iter().filter_map(|key| key.sortable.clone()).collect()).clause("GROUP BY");
        let doubt = doubt.map(|doubt| self.outer.add(doubt));
        let limit = select.limit.filter(|_| is_sorted).map(|limit| format!(" LIMIT {}", limit.count.max(1)));
        let text = format!("{}{}{by}{order}{}", self.outer.select(), self.outer_from(), limit.unwrap_or_default());
        (text, doubt, is_sorted)
    }

    /// A value that is 1 for a group in doubt and else 0, if there can be one.
    fn doubt(&mut self) -> Option<String> {
        if let Some(of_tuple) = Filter::any(std::mem::take(&mut self.tuple_doubts)).unless_false() {
            let flag = self.column(of_tuple.flag());
            self.group_doubts.push(Filter::Where(format!("COUNT({flag}) > 0")));
        }
        let doubt = Filter::any(std::mem::take(&mut self.group_doubts)).unless_false()?;
        Some(format!("CASE WHEN {doubt} THEN 1 ELSE 0 END"))
    }

    fn outer_from(&self) -> String {
        if self.inner.0.is_empty() {
            return self.tuples.clauses();
        }
        let inner = List(self.inner.0.iter().enumerate().map(|(at, sql)| format!("{sql} AS c{}", at + 1)).collect());
        format!(" FROM ({}{}) g", inner.select(), self.tuples.clauses())
    }
}

fn has_signed_zero(valued: &Valued) -> bool {
    valued.of == AtomicType::Double && matches!(valued.named.field().column.class, Class::Single | Class::Double)
}

impl Output {
    /// `None` if the database's value does not tell XQuery's.
    fn value(&self, row: &Row) -> Option<Option<Atomic>> {
        let value = match row.get(self.fetched) {
            Value::Null => return Some(self.if_null.clone()),
            Value::Integer(number) if !is_text(self.of) => Atomic::Integer(number).cast(self.of).ok()?,
            Value::Real(number) if self.minds_zero && number == 0.0 => return None,
            Value::Real(number) if self.of == AtomicType::Double => Atomic::Double(number),
            Value::Real(number) if self.of == AtomicType::Decimal => {
                Atomic::parse(&number.to_string(), self.of).ok()?
            }
            Value::Text(bytes) | Value::Blob(bytes) => {
                let text =
                    std::str::from_utf8(bytes).ok().filter(|text| xweir_xml::chars::find_illegal(text).is_none())?;
                Atomic::parse(text, self.of).ok()?
            }
            _ => return None,
        };
        match self.divisor.map(|divisor| row.get(divisor)) {
            None => Some(Some(value)),
            Some(Value::Integer(count)) => Arithmetic::Divide.apply(&value, &Atomic::Integer(count)).ok().map(Some),
            Some(_) => None,
        }
    }
}
