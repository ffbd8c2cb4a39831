//! As much of `pg_catalog` and `information_schema` as `psql`, drivers and table browsers ask for.

mod functions;
mod inventory;
mod layouts;
mod rows;

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, StringArray};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::catalog::MemTable;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::TableSource;
use xweir_query::{Error, ErrorKind, Result};

pub use functions::{KEYWORDS, function};
pub use inventory::Inventory;
pub use layouts::is_always_empty;

use crate::plan::Planner;
use crate::types::SqlType;

pub const CATALOG: &str = "pg_catalog";
pub const INFORMATION: &str = "information_schema";

pub fn table(schema: &str, name: &str, planner: &Planner) -> Result<Option<Arc<dyn TableSource>>> {
    let Some(layout) = layouts::of(schema, name) else { return Ok(None) };
    let (rows, damaged) =
        (rows::of(name, planner), || Error::new(ErrorKind::Internal, format!("{name} cannot be made")));
    let (mut fields, mut arrays) = (Vec::new(), Vec::new());
    for layouts::Column { name, of, default } in layout {
        let value = |row: &rows::Row| {
            row.iter().find(|cell| cell.0 == name).map_or(default.map(String::from), |cell| cell.1.clone())
        };
        let (of, texts): (SqlType, StringArray) = (of.ok_or_else(damaged)?, rows.iter().map(value).collect());
        arrays.push(match of.is_array {
            true => datafusion::arrow::array::new_null_array(&of.to_arrow(), rows.len()),
            false => of.scalar.read(&texts).map_err(|_| damaged())?,
        });
        fields.push(Field::new(name, of.to_arrow(), true));
    }
    let batch = RecordBatch::try_new(Arc::new(Schema::new(fields)), arrays).map_err(|_| damaged())?;
    Ok(Some(provider_as_source(Arc::new(MemTable::try_new(batch.schema(), vec![vec![batch]]).map_err(|_| damaged())?))))
}
