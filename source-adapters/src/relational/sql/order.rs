//! The order of a statement's rows, and the keys that record it.

use std::ops::Range;

use xweir_query::atomic::AtomicType;
use xweir_query::pattern::TextForm;
use xweir_query::plan::SortKey;
use xweir_query::relational::Term;

use super::{Alias, Bindings, Filter, List, Named, Place, Sql, TWIN, Truth, Valued, bind_row};
use crate::database::row::{Row, Value};
use crate::database::table::Class;
use crate::relational::index::{Chosen, KeyRange};
use crate::relational::key::{self, Encoding};
use crate::relational::layout::{Cell, DOCUMENT, Layout};

/// One term of an order.
pub struct Sorted {
    pub term: String,
    /// What to fetch for the key.
    key: String,
    encoding: Encoding,
    way: SortKey,
}

const ASCENDING: SortKey = SortKey { descending: false, empty_greatest: false };

/// Makes the key of the innermost instance that a row belongs to.
#[derive(Default)]
pub struct Keys {
    parts: Vec<Part>,
    pub key: Vec<u8>,
    previous: Vec<u8>,
    /// Where the key of each loop's instance ends, outermost first.
    pub ends: Vec<usize>,
    /// Where the key of each range's row lies.
    pub ranges: Vec<(usize, Range<usize>)>,
    /// How many rows in a run have had this key.
    twins: i64,
    before_twins: usize,
}

enum Part {
    Bytes(Vec<u8>),
    Value(usize, Encoding, SortKey),
    BeginRange(usize),
    /// Counts equal rows as they come, which spares the database numbering them.
    CountTwins,
    EndRange,
    EndInstance,
}

impl Keys {
    pub fn read(&mut self, row: &Row) {
        std::mem::swap(&mut self.key, &mut self.previous);
        self.key.clear();
        self.ends.clear();
        self.ranges.clear();
        for part in &self.parts {
            match part {
                Part::Bytes(bytes) => self.key.extend_from_slice(bytes),
                Part::Value(column, encoding, way) => key::append(row.get(*column), *encoding, *way, &mut self.key),
                Part::BeginRange(range) => self.ranges.push((*range, self.key.len()..0)),
                Part::CountTwins => {
                    let is_twin = self.previous.get(..self.before_twins) == Some(&self.key);
                    (self.twins, self.before_twins) = (if is_twin { self.twins + 1 } else { 0 }, self.key.len());
                    key::append(Value::Integer(self.twins), Encoding::Integer, ASCENDING, &mut self.key);
                }
                Part::EndRange => self.ranges.last_mut().into_iter().for_each(|last| last.1.end = self.key.len()),
                Part::EndInstance => self.ends.push(self.key.len()),
            }
        }
    }

    /// Bytes that sort as the row does. Unlike its key, they do not depend on the rows before it.
    pub fn sort_key(&self, row: &Row) -> Vec<u8> {
        let mut key = Vec::new();
        for part in &self.parts {
            if let Part::Value(column, encoding, way) = part {
                key::append(row.get(*column), *encoding, *way, &mut key);
            }
        }
        key
    }

    pub fn has_fallen(&self) -> bool {
        self.key < self.previous
    }
}

impl Sql<'_> {
    /// Takes note that the statement sorts or groups by the column.
    pub fn note_sorted(&self, named: &Named) {
        let mut sorted = self.sorted.borrow_mut();
        if sorted.iter().all(|known| known.sql != named.sql) {
            sorted.push(named.clone());
        }
    }

    /// Whether the database can do all the sorting and grouping that has been noted.
    pub fn database_can_sort(&self) -> bool {
        let sorted = self.sorted.borrow();
        self.dialect.can_sort(&sorted.iter().map(|named| named.field().column).collect::<Vec<_>>())
    }

    fn sorted(&self, sql: &str, key: String, encoding: Encoding, way: SortKey, may_be_null: bool) -> Sorted {
        let term = match may_be_null {
            true => self.dialect.sort(sql, way.descending, way.descending == way.empty_greatest),
            false => format!("{sql}{}", if way.descending { " DESC" } else { "" }),
        };
        Sorted { term, key, encoding, way }
    }

    /// Sorts as `order by` would sort by the value.
    pub fn by_value(&self, valued: &Valued, way: SortKey) -> Vec<Sorted> {
        self.note_sorted(&valued.named);
        // NaN lies between the empty sequence and all numbers.
        let item =
            (valued.of == AtomicType::Double && valued.has_gaps && valued.has_item.sure != Filter::TRUE).then(|| {
                let sql = valued.has_item.sure.flag();
                self.sorted(&sql, sql.clone(), Encoding::Any, way, true)
            });
        let (key, encoding) = match self.dialect.ordering(valued.named.field()).into_iter().next() {
            Some(native) if native.sql == valued.sql => {
                (native.key, if native.is_decimal { Encoding::Decimal } else { Encoding::Any })
            }
            _ if valued.of == AtomicType::Decimal => (self.dialect.result(&valued.sql), Encoding::Decimal),
            _ => (valued.sql.clone(), Encoding::Any),
        };
        item.into_iter().chain([self.sorted(&valued.sql, key, encoding, way, valued.may_be_null)]).collect()
    }

    /// Whether a loop of a definition can be sorted by `term`, with these ranges in scope.
    pub fn can_sort(&self, layout: &Layout, scope: &[usize], term: &Term) -> bool {
        let bind = |&range: &usize| bind_row(layout, &Alias { range, name: "t".into(), numbers_twins: false });
        let bindings: Bindings = scope.iter().filter_map(bind).collect();
        self.valued(term, AtomicType::String, &bindings).is_some()
    }

    fn by_row(&self, place: &Place, range: usize) -> Vec<Sorted> {
        let (table, mut terms) = (&place.layout.ranges[range].table, Vec::new());
        for named in table.order().into_iter().map(|column| self.named(place, Cell { range, column })) {
            self.note_sorted(&named);
            let column = named.field().column;
            for sorter in self.dialect.ordering(named.field()) {
                let encoding = if sorter.is_decimal {
                    Encoding::Decimal
                } else if column.class == Class::Integer {
                    Encoding::Integer
                } else {
                    Encoding::Any
                };
                terms.push(self.sorted(&sorter.sql, sorter.key, encoding, ASCENDING, column.is_nullable));
            }
        }
        let twin = place
            .alias(range)
            .filter(|alias| alias.numbers_twins)
            .map(|alias| format!("{}.{}", alias.name, self.dialect.quote(TWIN)));
        terms.extend(twin.map(|twin| self.sorted(&twin, twin.clone(), Encoding::Integer, ASCENDING, false)));
        terms
    }

    /// Keeps at least the instances of the loop at `place` that lie in the chosen ranges.
    pub fn within(&self, place: &Place, chosen: &Chosen) -> Truth {
        let (layout, mut slot) = (&place.layout, Vec::new());
        if layout.nodes[place.node].owner != DOCUMENT {
            return Truth::constant(true);
        }
        layout.extend_key(place.node, &mut slot);
        let named = layout.leading_cell(place.node).map(|cell| self.named(place, cell));
        let compared = |range: &KeyRange, operator: &str| {
            let named = named.as_ref()?;
            let bound = self.bind(range.bound.clone().filter(|_| range.first_key.starts_with(&slot))?);
            let (field, sorter) = (named.field(), self.dialect.ordering(named.field()).into_iter().next()?);
            let bound = match field.column.class {
                class @ (Class::Uuid | Class::Decimal | Class::Binary) => self.dialect.cast(&bound, class),
                // Where text has no exact form, what it sorts by is no text either.
                _ => self.dialect.text(field, TextForm::EXACT).map(|_| bound)?,
            };
            let is_null = named.is_present().negated().and(Truth::constant(operator == "<="));
            Some(Truth::exact(format!("{} {operator} {bound}", sorter.sql)).or(is_null))
        };
        let run = |(first, after): (&KeyRange, Option<&KeyRange>)| {
            let is_apart = (first.first_key > slot && !first.first_key.starts_with(&slot))
                || after.is_some_and(|after| after.first_key <= slot);
            let bounds = compared(first, ">=").into_iter().chain(after.and_then(|after| compared(after, "<=")));
            Truth::all(bounds.chain([Truth::constant(!is_apart)]))
        };
        Truth::any(chosen.runs().map(run))
    }

    /// Adds to `order` what puts the instances at `place` in document order, and to `columns` what their keys need.
    /// Also returns where a sort key is in error.
    pub fn keys(&self, place: &Place, columns: &mut List, order: &mut List) -> (Keys, Filter) {
        let (layout, bindings, mut parts, mut errors) = (&place.layout, place.bindings(), Vec::new(), Vec::new());
        let mut add = |parts: &mut Vec<Part>, terms: Vec<Sorted>| {
            for Sorted { term, key, encoding, way } in terms {
                order.add(term);
                parts.push(Part::Value(columns.add(key), encoding, way));
            }
        };
        for (id, each) in layout.loops_to(place.node) {
            let mut slot = Vec::new();
            layout.extend_key(id, &mut slot);
            parts.push(Part::Bytes(slot));
            for (valued, way) in each
                .order
                .iter()
                .filter_map(|(term, way)| Some((self.valued(term, AtomicType::String, &bindings)?, *way)))
            {
                add(&mut parts, self.by_value(&valued, way));
                errors.push(valued.fails);
            }
            for &range in &each.ranges {
                parts.push(Part::BeginRange(range));
                add(&mut parts, self.by_row(place, range));
                let is_told_apart = layout.ranges[range].table.key_is_unique
                    || place.alias(range).is_some_and(|alias| alias.numbers_twins);
                parts.extend((!is_told_apart).then_some(Part::CountTwins).into_iter().chain([Part::EndRange]));
            }
            parts.push(Part::EndInstance);
        }
        (Keys { parts, ..Keys::default() }, Filter::any(errors))
    }
}
