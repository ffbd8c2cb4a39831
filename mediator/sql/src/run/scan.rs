//! The leaf of every plan: a query to the mediator.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties};
use futures_util::{StreamExt, TryStreamExt};

use super::{Feeder, Operator, Visit};
use crate::error::external;
use crate::xml::Scan;

#[derive(Debug)]
pub struct XmlScan {
    pub scan: Arc<Scan>,
    feeder: Arc<Feeder>,
    properties: Arc<PlanProperties>,
}

impl XmlScan {
    pub fn new(scan: Scan, feeder: Arc<Feeder>) -> XmlScan {
        let (order, parts) = (EquivalenceProperties::new(scan.schema.clone()), Partitioning::UnknownPartitioning(1));
        let properties = PlanProperties::new(order, parts, EmissionType::Incremental, Boundedness::Bounded);
        XmlScan {
            scan: Arc::new(scan),
            feeder,
            properties: Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative)),
        }
    }
}

impl DisplayAs for XmlScan {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let names: Vec<&str> = self.scan.schema.fields().iter().map(|field| field.name().as_str()).collect();
        write!(f, "XmlScan: {}, columns=[{}]", self.scan.table.label, names.join(", "))
    }
}

impl ExecutionPlan for XmlScan {
    fn name(&self) -> &str {
        "XmlScan"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Operator> {
        Vec::new()
    }

    fn apply_expressions(&self, _: Visit) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Operator>) -> Result<Operator> {
        Ok(self)
    }

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let batches = self.feeder.clone().stream(self.scan.clone()).map_err(external).fuse();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
