//! One batch of the answer to a select.

use xweir_proto::v1;
use xweir_query::value::{Column, ColumnBuilder, Items};
use xweir_xml::{Fragment, Origin};

pub struct Tuples(pub(super) v1::Tuples);

impl Tuples {
    /// The places of the select's tests that the mediator must make again. The first batch tells them.
    pub fn inexact_tests(&self) -> Vec<usize> {
        self.0.inexact_tests.iter().map(|&test| test as usize).collect()
    }

    pub fn is_sorted(&self) -> bool {
        self.0.is_sorted
    }

    /// The first columns hold nodes of these origins, and the others values. `None` if the batch is damaged.
    pub fn columns(&self, origins: &[Origin], width: usize) -> Option<Vec<Column>> {
        let column = |(place, sent)| match origins.get(place) {
            Some(origin) => nodes(sent, origin),
            None => values(sent),
        };
        let columns: Vec<Column> = self.0.columns.iter().enumerate().map(column).collect::<Option<_>>()?;
        let is_whole = columns.len() == width && columns.iter().all(|column| column.rows() == self.0.count as usize);
        is_whole.then_some(columns)
    }
}

fn values(sent: &v1::Column) -> Option<Column> {
    ColumnBuilder::build(sent.values.len(), |row, out| {
        sent.values[row].value().map(|value| value.into_iter().for_each(|value| out.push_atomic(value)))
    })
    .ok()
}

fn nodes(sent: &v1::Column, origin: &Origin) -> Option<Column> {
    let mut items = Items::default();
    if !sent.picks.is_empty() {
        let fragment = Fragment::decode(&sent.fragment, origin.clone()).ok()?;
        let picked = sent.picks.iter().map(|&pick| fragment.selected.get(pick as usize).copied());
        items.push_nodes(&fragment.segment, &picked.collect::<Option<Vec<_>>>()?);
    }
    Some(Column::one_each(items))
}
