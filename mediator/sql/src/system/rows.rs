//! The rows of the system tables. A row gives the columns that do not have their defaults.

use super::inventory::{Relation, oid_of_schema, schemas};
use crate::plan::Planner;
use crate::types::{Column, Entry, Scalar, TYPES};

pub type Row = Vec<(&'static str, Option<String>)>;

macro_rules! row {
    ($($name:ident: $value:expr),* $(,)?) => { vec![$((stringify!($name), Some($value.to_string()))),*] };
}

pub fn of(table: &str, planner: &Planner) -> Vec<Row> {
    let (database, user) = (&planner.settings.identity("database"), planner.settings.identity("user"));
    let relations = || planner.inventory().relations.iter();
    let views = || relations().filter_map(|view| Some((view, view.definition.as_ref()?)));
    let columns = || {
        relations().flat_map(|table| table.columns.iter().zip(1..).map(move |(column, number)| (table, column, number)))
    };
    let named = |table: &Relation| row![table_catalog: database, table_schema: table.schema, table_name: table.name];
    let key = |table: &Relation| {
        let own = row![constraint_catalog: database, constraint_schema: table.schema, constraint_name: format!("{}_pkey", table.name)];
        [own, named(table)].concat()
    };
    match table {
        "pg_namespace" => schemas(planner).iter().map(|name| row![oid: oid_of_schema(name), nspname: name]).collect(),
        "pg_class" => relations().map(class).collect(),
        "pg_attribute" => columns().map(|(table, column, number)| attribute(table, column, number)).collect(),
        "pg_type" => TYPES.iter().flat_map(types).collect(),
        "pg_database" => vec![row![datname: database]],
        "pg_roles" => vec![row![rolname: user]],
        "pg_user" => vec![row![usename: user]],
        "pg_settings" => {
            let all = planner.settings.all(&planner.databases());
            all.iter().map(|(name, value)| row![name: name, setting: value]).collect()
        }
        "pg_tables" => relations()
            .filter(|it| it.definition.is_none())
            .map(|it| row![schemaname: it.schema, tablename: it.name])
            .collect(),
        "pg_views" => {
            views().map(|(view, text)| row![schemaname: view.schema, viewname: view.name, definition: text]).collect()
        }
        "schemata" => schemas(planner).iter().map(|name| row![catalog_name: database, schema_name: name]).collect(),
        "tables" => relations()
            .map(|it| {
                [named(it), row![table_type: if it.definition.is_some() { "VIEW" } else { "BASE TABLE" }]].concat()
            })
            .collect(),
        "views" => views().map(|(view, text)| [named(view), row![view_definition: text]].concat()).collect(),
        "columns" => columns()
            .map(|(table, column, number)| {
                [named(table), row![udt_catalog: database], described(column, number)].concat()
            })
            .collect(),
        "table_constraints" => relations()
            .filter(|it| !it.key.is_empty())
            .map(|it| [key(it), row![constraint_type: "PRIMARY KEY"]].concat())
            .collect(),
        "key_column_usage" => relations()
            .flat_map(|it| {
                it.key
                    .iter()
                    .zip(1..)
                    .map(|(name, number)| [key(it), row![column_name: name, ordinal_position: number]].concat())
            })
            .collect(),
        _ => Vec::new(),
    }
}

fn class(table: &Relation) -> Row {
    row![
        oid: table.oid(),
        relname: table.name,
        relnamespace: oid_of_schema(&table.schema),
        relkind: if table.definition.is_some() { "v" } else { "r" },
        relnatts: table.columns.len(),
    ]
}

fn attribute(table: &Relation, Column { name, of }: &Column, number: u32) -> Row {
    row![
        attrelid: table.oid(),
        attname: name,
        attnum: number,
        atttypid: of.oid(),
        attlen: of.size(),
        atttypmod: of.modifier(),
        attndims: u8::from(of.is_array),
    ]
}

fn described(Column { name, of }: &Column, number: u32) -> Row {
    let (entry, has_digits) = (of.scalar.entry(), of.scalar != Scalar::ANY_NUMERIC && !of.is_array);
    let mut row = row![
        column_name: name,
        ordinal_position: number,
        data_type: if of.is_array { "ARRAY" } else { entry.usual_name() },
        udt_name: format!("{}{}", if of.is_array { "_" } else { "" }, entry.catalog_name()),
    ];
    if let (Scalar::Numeric(precision, scale), true) = (of.scalar, has_digits) {
        row.extend(row![numeric_precision: precision, numeric_precision_radix: 10, numeric_scale: scale]);
    }
    row
}

/// The type, and the array of it.
fn types(entry: &Entry) -> [Row; 2] {
    let (&Entry { scalar, oid, array_oid, size, .. }, name) = (entry, entry.catalog_name());
    let category = match scalar {
        _ if scalar.is_number() => "N",
        Scalar::Text => "S",
        Scalar::Boolean => "B",
        Scalar::Date | Scalar::Time | Scalar::Timestamp | Scalar::TimestampTz => "D",
        Scalar::Interval => "T",
        _ => "U",
    };
    let own = row![oid: oid, typname: name, typlen: size, typcategory: category, typarray: array_oid];
    let array = row![oid: array_oid, typname: format!("_{name}"), typlen: -1, typcategory: "A", typelem: oid];
    [(own, name), (array, "array_")].map(|(row, stem)| {
        let [input, output, receive] = ["in", "out", "recv"].map(|ending| format!("{stem}{ending}"));
        [row, row![typdelim: ",", typinput: input, typoutput: output, typreceive: receive]].concat()
    })
}
