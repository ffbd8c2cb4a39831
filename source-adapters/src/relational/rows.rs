//! Rows into segments: `<table><row><column>value</column>..</row>..</table>`. NULL is an absent element.

use xweir_query::{Error, Result};
use xweir_xml::{Builder, Name, NameId, Origin, Position, Segment};

use super::key;
use super::table::{Spelling, Table, Value};

/// The text of one segment, where the table may be sent in several.
const CHUNK_BYTES: usize = 256 << 10;

/// A segment under way.
struct Chunk {
    builder: Builder,
    row: NameId,
    columns: Vec<NameId>,
    rows: u64,
}

impl Chunk {
    fn new(table: &Table) -> Chunk {
        let mut builder = Builder::default();
        let (root, row) = (builder.intern(&table.element), builder.intern(&Name::local("row")));
        let columns = table.columns.iter().map(|column| builder.intern(&column.element)).collect();
        builder.open_document();
        builder.open_element(root);
        Chunk { builder, row, columns, rows: 0 }
    }

    fn finish(self) -> Result<(Segment, u64)> {
        Ok((self.builder.finish(Origin::Document("".into()))?, self.rows))
    }
}

/// Takes rows in the table's order, and gives segments, each with its number of rows.
pub struct Chunks<'a> {
    table: &'a Table,
    order: Vec<usize>,
    may_split: bool,
    chunk: Chunk,
    /// This row's key and the one before it, and how many rows in a run have had it.
    keys: [Vec<u8>; 2],
    twins: u32,
    text: String,
}

impl<'a> Chunks<'a> {
    pub fn new(table: &'a Table, may_split: bool) -> Chunks<'a> {
        Chunks {
            table,
            order: table.order(),
            may_split,
            chunk: Chunk::new(table),
            keys: Default::default(),
            twins: 0,
            text: String::new(),
        }
    }

    pub fn add(&mut self, row: &[Value]) -> Result<Option<(Segment, u64)>> {
        let key = self.key(row);
        let Chunk { builder, row: row_name, columns, rows } = &mut self.chunk;
        builder.place(Position { key: &key, ordinal: 0 });
        builder.open_element(*row_name);
        for (index, value) in row.iter().enumerate().filter(|(_, value)| !matches!(value, Value::Null)) {
            self.text.clear();
            value
                .spell(self.table.columns[index].spelling, &mut self.text)
                .map_err(|cause| unfit(self.table, index, row, &cause))?;
            builder.open_element(columns[index]);
            builder.text(&self.text);
            builder.close();
        }
        builder.close();
        builder.check_size()?;
        *rows += 1;
        let is_full = self.may_split && builder.text_len() >= CHUNK_BYTES;
        is_full.then(|| std::mem::replace(&mut self.chunk, Chunk::new(self.table)).finish()).transpose()
    }

    /// Rows that are equal in every column are told apart by a count. Any filter keeps all of them or none.
    fn key(&mut self, row: &[Value]) -> Vec<u8> {
        self.keys.swap(0, 1);
        let [key, previous] = &mut self.keys;
        let decides =
            !self.table.key.is_empty() && self.table.key.iter().all(|&column| !matches!(row[column], Value::Null));
        key.clear();
        self.order[..if decides { self.table.key.len() } else { self.order.len() }]
            .iter()
            .for_each(|&column| key::append(row[column], key));
        self.twins = if key == previous { self.twins + 1 } else { 0 };
        [key, &self.twins.to_be_bytes()[..if self.twins > 0 { 4 } else { 0 }]].concat()
    }

    pub fn finish(self) -> Result<(Segment, u64)> {
        self.chunk.finish()
    }
}

fn unfit(table: &Table, column: usize, row: &[Value], cause: &str) -> Error {
    let part = |&index: &usize| {
        let mut text = String::new();
        let shown = row[index].spell(Spelling::Plain, &mut text).map_or("?", |()| &text);
        format!("{} = {:.40}", table.columns[index].name, shown.escape_debug().to_string())
    };
    let key: Vec<String> = table.order().iter().take(table.key.len().max(3)).map(part).collect();
    let place = format!("table {}, column {}, row ({})", table.name, table.columns[column].name, key.join(", "));
    Error::new("FODC0002", format!("XML cannot hold the value in {place}: {cause}"))
}
