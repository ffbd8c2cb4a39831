//! One range's nodes in a batch of tuples. Each travels once, in a fragment of its own document.

use xweir_proto::v1;
use xweir_query::pattern::{Parts, Pattern, Step, ValueTest};
use xweir_query::{Error, ErrorKind, Result};
use xweir_xml::{Axis, Fragment, Kind, Origin, Position};

use crate::database::row::{Row, Spelling, Value};
use crate::relational::Catalog;
use crate::relational::cells::{Columns, naming_cells};
use crate::relational::layout::{Cell, Id};
use crate::relational::needs::Needs;
use crate::relational::read::{Narrowing, Wanted, read_fragments};
use crate::relational::sql::{Keys, List, Place, Sql};
use crate::relational::writer::Writer;
use crate::source::Reply;

pub struct Output<'a> {
    pub place: &'a Place,
    parts: &'a Parts,
    /// The nodes to write, if a tuple's own row has all that they need.
    flat: Option<Vec<bool>>,
    /// What the statement fetches for them. Where they are not flat, it is the cells by which to find them again.
    cells: Vec<Cell>,
    columns: Columns,
    keys: Keys,
    /// For each row of the batch, its key and where the key of each loop ends in it.
    instances: Vec<(Vec<u8>, Vec<usize>)>,
}

impl<'a> Output<'a> {
    pub fn new(sql: &Sql, place: &'a Place, parts: &'a Parts, keys: Keys, list: &mut List) -> Output<'a> {
        let (layout, mut needs) = (&place.layout, Needs::new(&place.layout));
        needs.take(place.node, parts);
        let flat = needs.is_flat(place.node).then_some(needs.is_needed);
        let cells: Vec<Cell> = match &flat {
            Some(needed) => {
                (place.node..layout.nodes.len()).filter(|&id| needed[id]).flat_map(|id| layout.cells(id)).collect()
            }
            None => {
                let ranges = layout.loops_to(place.node).into_iter().flat_map(|(_, each)| &each.ranges);
                ranges.flat_map(|&range| naming_cells(layout, range)).collect()
            }
        };
        Output {
            place,
            parts,
            flat,
            columns: Columns::fetch(sql, place, cells.iter().copied(), list),
            cells,
            keys,
            instances: Vec::new(),
        }
    }

    pub fn is_flat(&self) -> bool {
        self.flat.is_some()
    }

    pub fn note(&mut self, row: &Row) {
        self.keys.read(row);
        self.instances.push((self.keys.key.clone(), self.keys.ends.clone()));
    }

    /// Takes the rows that were noted.
    pub fn column(&mut self, catalog: &Catalog, rows: &[Row], reply: &mut dyn Reply) -> Result<v1::Column> {
        let fragment = match &self.flat {
            _ if rows.is_empty() && !reply.only_explains() => None,
            Some(needed) => Some(self.written(rows, needed)?),
            None => self.read_again(catalog, rows, reply)?,
        };
        let (layout, node) = (&self.place.layout, self.place.node);
        let pick = |(mut key, _): (Vec<u8>, _)| {
            layout.extend_key(node, &mut key);
            let (found, position) = (fragment.as_ref()?, Position { key: &key, ordinal: layout.nodes[node].ordinal });
            found
                .selected
                .binary_search_by(|&node| found.segment.position(node).cmp(&position))
                .ok()
                .map(|place| place as u32)
        };
        // A database view may give other rows each time.
        let picks = self.instances.drain(..).map(pick).collect::<Option<_>>();
        let picks =
            picks.ok_or_else(|| Error::new(ErrorKind::Changed, "a row changed while the query read it; ask again"))?;
        let fragment = fragment.filter(|_| !rows.is_empty()).map(|fragment| fragment.encode()).unwrap_or_default();
        Ok(v1::Column { fragment: fragment.into(), picks, values: Vec::new() })
    }

    fn written(&self, rows: &[Row], needed: &[bool]) -> Result<Fragment> {
        let (layout, node, instances) = (&self.place.layout, self.place.node, &self.instances);
        let mut ancestors: Vec<(Id, usize)> =
            layout.above(node).map(|above| (above, layout.loops_to(above).len())).collect();
        ancestors.reverse();
        let mut distinct: Vec<usize> = (0..rows.len()).collect();
        distinct.sort_by_key(|&row| &instances[row].0);
        distinct.dedup_by_key(|row| &instances[*row].0);
        let (mut writer, mut selected) = (Writer::new(layout), Vec::new());
        for row in distinct {
            let (key, ends) = &instances[row];
            let instance = |loops: usize| &key[..loops.checked_sub(1).map_or(0, |last| ends[last])];
            writer.move_into(&ancestors.iter().map(|&(above, loops)| (above, instance(loops))).collect::<Vec<_>>());
            selected.push(writer.builder.next_node());
            writer.flat(node, key, needed, self.columns.of(&rows[row]))?;
        }
        Ok(Fragment { segment: writer.cut(Origin::Document("".into()))?, selected })
    }

    /// Reads the path to the node, for about the instances that the rows have.
    fn read_again(&self, catalog: &Catalog, rows: &[Row], reply: &mut dyn Reply) -> Result<Option<Fragment>> {
        let (layout, mut pattern) = (&self.place.layout, Pattern::document());
        let path: Vec<Id> = [self.place.node].into_iter().chain(layout.above(self.place.node)).collect();
        for test in path.into_iter().rev().skip(1).flat_map(|id| layout.tests(id)) {
            pattern.push(Step::new(
                if test.kind() == Some(Kind::Attribute) { Axis::Attribute } else { Axis::Child },
                test,
            ));
        }
        let values = |&cell: &Cell| {
            let spelling = layout.column(cell).spelling;
            let equals = |row| {
                let (value, mut text) = (self.columns.of(row).get(cell), String::new());
                (value != Value::Null && spelling != Spelling::Markup && value.spell(spelling, &mut text).is_ok())
                    .then(|| ValueTest::equals(&text))
            };
            Some((cell, rows.iter().map(equals).collect::<Option<Vec<_>>>().filter(|values| !values.is_empty())?))
        };
        let cells: Vec<_> = self.cells.iter().filter_map(values).collect();
        let narrowing = Narrowing { cells: &cells, ranges: None };
        let wanted = Wanted { narrowing, ..Wanted::new(&pattern, self.parts) };
        let fragments = read_fragments(catalog, layout, &wanted, reply)?;
        Ok(fragments.split_first().map(|(first, others)| Fragment::stitch(first, others)).transpose()?)
    }
}
