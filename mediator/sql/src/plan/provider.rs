//! A table as DataFusion scans it.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;

use crate::run::{Feeder, XmlScan};
use crate::xml::Table;

#[derive(Debug)]
pub struct Provider {
    table: Arc<Table>,
    schema: SchemaRef,
    feeder: Arc<Feeder>,
}

impl Provider {
    pub fn new(table: Arc<Table>, feeder: Arc<Feeder>) -> Provider {
        Provider { schema: table.schema(table.all_columns()), table, feeder }
    }
}

#[async_trait::async_trait]
impl TableProvider for Provider {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        let promise = |filter: &&Expr| match self.table.takes_exactly(filter) {
            Some(true) => TableProviderFilterPushDown::Exact,
            Some(false) => TableProviderFilterPushDown::Inexact,
            None => TableProviderFilterPushDown::Unsupported,
        };
        Ok(filters.iter().map(promise).collect())
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&[usize]>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let scan = self.table.scan(projection.map_or_else(|| self.table.all_columns(), Vec::from), filters, limit);
        Ok(Arc::new(XmlScan::new(scan, self.feeder.clone())))
    }
}
