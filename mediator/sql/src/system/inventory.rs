//! The schemas and tables that there are, as the system tables list them.

use crate::plan::Planner;
use crate::syntax::{Body, Definition, Statement, statements};
use crate::types::{Column, SqlType};

use super::{CATALOG, INFORMATION};

pub struct Inventory {
    pub relations: Vec<Relation>,
}

#[derive(Clone)]
pub struct Relation {
    pub schema: String,
    pub name: String,
    /// Of a view.
    pub definition: Option<String>,
    pub columns: Vec<Column>,
    pub key: Vec<String>,
}

/// The same for a name on every node and after every restart.
fn oid_of(name: &str) -> u32 {
    const FIRST_OF_USERS: u64 = 16_384;
    (FIRST_OF_USERS + xxhash_rust::xxh3::xxh3_64(name.as_bytes()) % (i32::MAX as u64 - FIRST_OF_USERS)) as u32
}

pub fn oid_of_schema(schema: &str) -> u32 {
    match schema {
        CATALOG => 11,
        "public" => 2200,
        _ => oid_of(schema),
    }
}

pub fn oid_of_table(schema: &str, name: &str) -> u32 {
    oid_of(&format!("{schema}/{name}"))
}

pub fn schemas(planner: &Planner) -> Vec<String> {
    let databases = planner.databases().into_iter().filter(|name| name != "public");
    [CATALOG, INFORMATION, "public"].map(String::from).into_iter().chain(databases).collect()
}

/// What follows the `AS` of a `CREATE VIEW`. An XMLVIEW says little without its columns.
fn query_of(statement: &str) -> String {
    match statements(statement).ok().and_then(|mut all| all.pop()) {
        Some(Statement::CreateView(Definition { body: Body::Query { query, .. }, .. })) => query.written(),
        _ => statement.into(),
    }
}

impl Relation {
    pub fn oid(&self) -> u32 {
        oid_of_table(&self.schema, &self.name)
    }
}

impl Inventory {
    /// A database that is down lists no tables, and a view that fails lists no columns. The others still show.
    pub fn take(planner: &Planner) -> Inventory {
        let mut relations = Vec::new();
        for view in planner.engine.mediator.sql_views(&planner.options.caller) {
            let fields = planner.expand(&view).map(|table| table.schema().fields().clone()).unwrap_or_default();
            let columns = fields
                .iter()
                .map(|field| Column { name: field.name().clone(), of: SqlType::of_arrow(field.data_type()) });
            let is_shown = planner.engine.mediator.may_look_behind(&view.name, &planner.options.caller);
            let (name, definition) =
                (view.name.clone(), Some(if is_shown { query_of(&view.statement) } else { String::new() }));
            relations.push(Relation {
                schema: "public".into(),
                name,
                definition,
                columns: columns.collect(),
                key: Vec::new(),
            });
        }
        for source in planner.databases() {
            for table in planner.ask_for_tables(&source, "").map(|described| described.documents).unwrap_or_default() {
                let of =
                    |name: &str| SqlType::named(name).map_or(SqlType::TEXT, |of| SqlType::of_arrow(&of.to_arrow()));
                let columns = table
                    .columns
                    .into_iter()
                    .map(|column| Column { of: of(&column.sql_type), name: column.name })
                    .collect();
                relations.push(Relation {
                    schema: source.clone(),
                    name: table.name,
                    definition: None,
                    columns,
                    key: table.key,
                });
            }
        }
        Inventory { relations }
    }
}
