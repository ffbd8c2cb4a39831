//! What decoding does not show: DDL, rewrites, and tables that write no WAL. The catalog is asked about these.

use std::collections::HashMap;
use std::sync::Arc;

use tokio_postgres::types::Type;
use xweir_query::Result;
use xxhash_rust::xxh3::Xxh3;

use super::line::{Key, Relation};
use super::moment::{Moment, Span, Xid};
use crate::database::postgres::connection::{Connection, get, statement_failure};
use crate::database::table::Table;

/// The table and all below it: whether it is decoded, the columns of its replica identity (NULL for all), and the
/// transactions that wrote its rows in the catalog. These also reveal a change that was undone. A deferrable key is no
/// identity. The last part also has what the name `$2` leads to, and the user's privileges. `OFFSET 0` keeps the server to
/// its indexes.
const RELATIONS: &str = "WITH RECURSIVE below(oid) AS (
        SELECT (SELECT $1::oid) UNION SELECT inhrelid FROM pg_inherits JOIN below ON inhparent = below.oid)
    SELECT n.nspname, c.relname, c.relkind = 'p' OR c.relkind = 'r' AND c.relpersistence = 'p' AND c.relam = 2,
        CASE WHEN c.relreplident <> 'f' THEN ARRAY(SELECT attname::text FROM pg_attribute
            WHERE attrelid = c.oid AND attnum = ANY (i.indkey[0 : i.indnkeyatts - 1])) END,
        concat_ws('/', c.oid, c.xmin, c.relfilenode, n.xmin, i.xmin,
            to_regclass(quote_ident($2))::oid, has_schema_privilege(c.relnamespace, 'USAGE'),
            ARRAY(SELECT concat(xmin, has_column_privilege(c.oid, attnum, 'SELECT'))
                FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 ORDER BY attnum),
            (SELECT xmin FROM pg_index WHERE indrelid = c.oid AND indisprimary),
            ARRAY(SELECT xmin FROM pg_inherits WHERE inhrelid = c.oid ORDER BY inhseqno)),
        pg_snapshot_xmax(pg_current_snapshot())::text::int8 + age(pg_snapshot_xmax(pg_current_snapshot())::xid)
    FROM below CROSS JOIN LATERAL (SELECT xmin, * FROM pg_class WHERE oid = below.oid OFFSET 0) c
        CROSS JOIN LATERAL (SELECT xmin, nspname FROM pg_namespace WHERE oid = c.relnamespace OFFSET 0) n
        LEFT JOIN LATERAL (SELECT xmin, indkey, indnkeyatts FROM pg_index
            WHERE indrelid = c.oid AND indisvalid AND indimmediate
                AND CASE c.relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END LIMIT 1) i ON true
    ORDER BY c.oid";

/// The types inside the table's columns: whether a value's spelling follows from the type alone, which it does not for
/// the likes of `regclass`, and the versions of its labels and fields.
const TYPES: &str = "WITH RECURSIVE used(oid) AS (
        SELECT atttypid FROM pg_attribute WHERE attrelid = (SELECT $1::oid) AND attnum > 0
        UNION SELECT unnest(ARRAY[t.typbasetype, t.typelem]
                || ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0)
                || ARRAY(SELECT rngsubtype FROM pg_range WHERE t.oid IN (rngtypid, rngmultitypid)))
            FROM used CROSS JOIN LATERAL (SELECT * FROM pg_type WHERE oid = used.oid OFFSET 0) t)
    SELECT t.oid >= 16384 OR t.typname NOT LIKE 'reg%' AND t.typname <> 'aclitem',
        concat_ws('/', t.oid, ARRAY(SELECT xmin FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder),
            ARRAY(SELECT xmin FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0 ORDER BY attnum))
    FROM used CROSS JOIN LATERAL (SELECT * FROM pg_type WHERE oid = used.oid OFFSET 0) t
    ORDER BY t.oid";

/// A table whose every change is either decoded or alters the fingerprint.
pub struct Shape {
    pub oid: u32,
    pub fingerprint: u128,
    /// Where its rows are kept.
    pub relations: HashMap<Relation, Arc<Key>>,
    /// Renaming a schema waits for no writer, so transactions below this may know the relations by another schema.
    pub named_so_from: Xid,
}

impl Shape {
    /// As the snapshot of the connection's transaction has it.
    pub async fn read(connection: &Connection, oid: u32, table: &Table) -> Result<Option<Shape>> {
        if !table.is_stored {
            return Ok(None);
        }
        let columns: Vec<String> = table.feed_columns().iter().map(|&at| table.columns[at].name.clone()).collect();
        let (mut hasher, mut relations, mut named_so_from) = (Xxh3::new(), HashMap::new(), Xid::MAX);
        hasher.update(format!("{columns:?}").as_bytes());
        for row in connection
            .rows(RELATIONS, &[(&oid, Type::OID), (&table.name, Type::TEXT)])
            .await
            .map_err(statement_failure)?
        {
            if !get::<bool>(&row, 2)? {
                return Ok(None);
            }
            let identity: Option<Vec<String>> = get(&row, 3)?;
            let is_in_identity = identity.is_none_or(|identity| columns.iter().all(|name| identity.contains(name)));
            let relation = Relation { schema: get(&row, 0)?, name: get(&row, 1)? };
            relations.insert(relation, Arc::new(Key { columns: columns.clone(), is_in_identity }));
            hasher.update(get::<&str>(&row, 4)?.as_bytes());
            named_so_from = get::<i64>(&row, 5)? as Xid;
        }
        if table.columns.iter().any(|column| has_parts(&column.base)) {
            for row in connection.rows(TYPES, &[(&oid, Type::OID)]).await.map_err(statement_failure)? {
                if !get::<bool>(&row, 0)? {
                    return Ok(None);
                }
                hasher.update(get::<&str>(&row, 1)?.as_bytes());
            }
        }
        Ok(Some(Shape { oid, fingerprint: hasher.digest128(), relations, named_so_from }))
    }
}

/// Most tables have only plain types, and are spared a question.
fn has_parts(base: &str) -> bool {
    ["other", "reg", "aclitem", "pg_"].iter().any(|start| base.starts_with(start))
}

/// The latest shape of each table that was looked up.
#[derive(Default)]
pub struct Shapes {
    generation: u64,
    runs: HashMap<String, Run>,
    keys: HashMap<Relation, Arc<Key>>,
}

/// Each snapshot from position `first` on that looked the table up saw this shape. None was later than `last`.
struct Run {
    shape: Option<Arc<Shape>>,
    first: u64,
    last: u64,
}

impl Shapes {
    /// Snapshots come here in any order.
    pub fn observe(&mut self, table: &str, moment: &Moment, shape: Option<Shape>) {
        if moment.generation < self.generation {
            return;
        } else if moment.generation > self.generation {
            *self = Shapes { generation: moment.generation, ..Shapes::default() };
        }
        let (position, fingerprint) = (moment.position(), shape.as_ref().map(|shape| shape.fingerprint));
        match self.runs.get_mut(table) {
            Some(run) if run.shape.as_ref().map(|shape| shape.fingerprint) == fingerprint => {
                run.last = run.last.max(position)
            }
            Some(run) if position <= run.last => run.first = run.first.max(position + 1),
            _ => {
                self.keys.extend(shape.iter().flat_map(|shape| shape.relations.clone()));
                self.runs.insert(table.into(), Run { shape: shape.map(Arc::new), first: position, last: position });
            }
        }
    }

    /// The table's shape, if it was the same at both ends. It must have been looked up at both.
    pub fn throughout(&self, table: &str, Span { earlier, later }: &Span) -> Option<Arc<Shape>> {
        let run = self.runs.get(table).filter(|_| later.generation == self.generation)?;
        run.shape.clone().filter(|_| run.first <= earlier.position() && later.position() <= run.last)
    }

    /// Of the table that had this name when it was last looked up.
    pub fn oid(&self, table: &str) -> Option<u32> {
        Some(self.runs.get(table)?.shape.as_ref()?.oid)
    }

    pub fn key(&self, relation: &Relation) -> Option<Arc<Key>> {
        self.keys.get(relation).cloned()
    }
}

#[cfg(test)]
pub mod tests {
    use super::super::moment::tests::span;
    use super::*;

    /// Of `public.t`, whose key is `id`.
    pub fn shape(fingerprint: u128) -> Shape {
        let relation = Relation { schema: "public".into(), name: "t".into() };
        let key = Key { columns: vec!["id".into()], is_in_identity: true };
        Shape { oid: 1, fingerprint, relations: [(relation, Arc::new(key))].into(), named_so_from: 12 }
    }

    #[test]
    fn a_late_look_at_another_shape_breaks_the_run() {
        let mut shapes = Shapes::default();
        for (xmax, fingerprint) in [(10, 1), (30, 1), (20, 2), (40, 1)] {
            shapes.observe("t", &Moment::parse(1, &format!("3:{xmax}: noon")).unwrap(), Some(shape(fingerprint)));
        }
        let holds = |one, other| shapes.throughout("t", &span(one, other).unwrap()).is_some();
        assert!(holds("3:30:", "3:40:") && !holds("3:20:", "3:40:") && !holds("3:30:", "3:50:"));
    }
}
