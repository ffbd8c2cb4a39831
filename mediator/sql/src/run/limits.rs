//! Holds DataFusion to the query's time and memory.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{FieldRef, Schema};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryPool, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures_util::StreamExt;
use xweir_core::Interrupt;
use xweir_query::memory::Meter;

use super::{Operator, Visit};
use crate::error::external;

/// Fails once the query should stop. An operator may take thousands of batches before it gives one, or yields.
///
/// It also serves as a view's barrier, so it must let no optimizer move anything through it.
struct Checked {
    input: Operator,
    interrupt: Interrupt,
}

/// The same for the test of a nested-loop join, which may try millions of pairs between two batches.
struct CheckedTest {
    test: Arc<dyn PhysicalExpr>,
    interrupt: Interrupt,
}

pub fn checked(input: Operator, interrupt: &Interrupt) -> Operator {
    Arc::new(Checked { input, interrupt: interrupt.clone() })
}

pub fn with_checks(plan: Operator, interrupt: &Interrupt) -> Result<Operator> {
    let check = |mut input: Operator| {
        if let Some((join, filter)) =
            input.downcast_ref::<NestedLoopJoinExec>().and_then(|join| Some((join, join.filter()?)))
        {
            let test = Arc::new(CheckedTest { test: filter.expression().clone(), interrupt: interrupt.clone() });
            let filter = JoinFilter::new(test, filter.column_indices().to_vec(), filter.schema().clone());
            let (left, right, columns) =
                (join.left().clone(), join.right().clone(), join.projection().as_deref().map(Vec::from));
            input = Arc::new(NestedLoopJoinExec::try_new(left, right, Some(filter), join.join_type(), columns)?);
        }
        Ok(Transformed::yes(checked(input, interrupt)))
    };
    plan.transform_up(check).data()
}

pub fn without_checks(plan: &Operator, depth: usize, visit: &mut dyn FnMut(&Operator, usize)) {
    let is_own = plan.downcast_ref::<Checked>().is_none();
    if is_own {
        visit(plan, depth);
    }
    plan.children().into_iter().for_each(|child| without_checks(child, depth + usize::from(is_own), visit));
}

impl fmt::Debug for Checked {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.input.fmt(f)
    }
}

impl DisplayAs for Checked {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Checked {
    fn name(&self) -> &str {
        "Checked"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Operator> {
        vec![&self.input]
    }

    fn apply_expressions(&self, _: Visit) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Operator>) -> Result<Operator> {
        Ok(Arc::new(Checked { input: children.swap_remove(0), interrupt: self.interrupt.clone() }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let interrupt = self.interrupt.clone();
        let batches =
            self.input.execute(partition, context)?.map(move |batch| interrupt.check().map_err(external).and(batch));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

impl fmt::Debug for CheckedTest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Debug::fmt(&self.test, f)
    }
}

impl fmt::Display for CheckedTest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(&self.test, f)
    }
}

impl PartialEq for CheckedTest {
    fn eq(&self, other: &CheckedTest) -> bool {
        self.test.eq(&other.test)
    }
}

impl Eq for CheckedTest {}

impl Hash for CheckedTest {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.test.hash(state);
    }
}

impl PhysicalExpr for CheckedTest {
    fn return_field(&self, input: &Schema) -> Result<FieldRef> {
        self.test.return_field(input)
    }

    fn evaluate(&self, pairs: &RecordBatch) -> Result<ColumnarValue> {
        self.interrupt.check().map_err(external).and_then(|()| self.test.evaluate(pairs))
    }

    fn children(&self) -> Vec<&Arc<dyn PhysicalExpr>> {
        vec![&self.test]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Arc<dyn PhysicalExpr>>) -> Result<Arc<dyn PhysicalExpr>> {
        Ok(Arc::new(CheckedTest { test: children.swap_remove(0), interrupt: self.interrupt.clone() }))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.test.fmt_sql(f)
    }
}

/// Both halves of a query draw on one meter.
#[derive(Debug)]
pub struct Pool(pub Meter);

impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        "query memory"
    }

    fn grow(&self, _: &MemoryReservation, bytes: usize) {
        self.0.overdraw(bytes);
    }

    fn shrink(&self, _: &MemoryReservation, bytes: usize) {
        self.0.give_back(bytes);
    }

    fn try_grow(&self, _: &MemoryReservation, bytes: usize) -> Result<()> {
        self.0.take(bytes).map_err(external)
    }

    fn reserved(&self) -> usize {
        self.0.used()
    }
}
