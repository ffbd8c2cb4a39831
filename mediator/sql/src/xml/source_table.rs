//! A source's table, read through its XML, so that the views of that XML answer for it.

use xweir_proto::v1;

use super::{Column, Table, Trust, documents};
use crate::types::{Scalar, SqlType};

pub fn rows_of(source: &str, table: &v1::DocumentInfo) -> String {
    format!("{}/{}/row", documents("doc", &format!("{source}/{}", table.name)), table.element)
}

impl Table {
    /// `kind` is the source's.
    pub fn of_source(source: &str, kind: &str, table: &v1::DocumentInfo) -> Table {
        let column = |info: &v1::ColumnInfo| {
            let (of, path) =
                (SqlType::named(&info.sql_type).unwrap_or(SqlType::TEXT), format!("$_row/{}", info.element));
            let is_typed = kind != "sqlite" && of.scalar != Scalar::ANY_NUMERIC;
            Column {
                name: info.name.clone(),
                of,
                value: Some(path.clone()),
                probes: vec![path],
                trust: if is_typed { Trust::Typed } else { Trust::Single },
                is_required: false,
                may_hold_nan: kind == "postgres" && matches!(of.scalar, Scalar::Numeric(..)),
            }
        };
        Table {
            label: format!("the table `{source}.{}`", table.name),
            rows: rows_of(source, table),
            place: "\"\"".into(),
            columns: table.columns.iter().map(column).collect(),
            ..Table::default()
        }
    }
}
