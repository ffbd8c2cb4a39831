//! Runs a plan. DataFusion works on the caller's thread, and only while a batch is being asked for.

mod explain;
mod feeder;
mod limits;
mod scan;

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::DataFusionError;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::runtime::Runtime;
use xweir_core::{Interrupt, Mediator, Reading, Reporting, Turn};
use xweir_proto::v1;
use xweir_query::memory::Meter;
use xweir_query::{Error, ErrorKind, Result};

pub use explain::explain;
pub use feeder::Feeder;
use feeder::Feeding;
pub use limits::checked;
pub use scan::XmlScan;

use crate::error::{from_arrow, from_datafusion};
use crate::plan::{Barriers, Planned, Veil};
use crate::relay::Relayed;
use crate::settings::Options;
use crate::types::{Column, SqlType};
use crate::values::conform;
use crate::xml::Scan;

type Operator = Arc<dyn ExecutionPlan>;
type Visit<'a> = &'a mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> datafusion::error::Result<TreeNodeRecursion>;

/// An answer under way.
pub struct Rows {
    pub columns: Vec<Column>,
    /// A batch that was made before it was asked for.
    ahead: Option<Vec<ArrayRef>>,
    running: Option<Started>,
    summary: v1::Summary,
}

enum Started {
    Here(Box<Running>),
    Elsewhere(Box<Relayed>),
}

struct Running {
    batches: SendableRecordBatchStream,
    feeding: Feeding,
    plan: Operator,
    scans: Vec<Arc<Scan>>,
    meter: Meter,
    interrupt: Interrupt,
    /// For the few tasks that DataFusion spawns.
    runtime: Runtime,
    veil: Veil,
    reporting: Option<Reporting>,
    _turn: Turn,
}

fn failure(error: DataFusionError, meter: &Meter) -> Error {
    match error.find_root() {
        // DataFusion would have gone on to a file, and says that it has none.
        DataFusionError::ResourcesExhausted(_) => meter.refusal(),
        _ => from_datafusion(&error, None),
    }
}

impl Running {
    fn start(
        planned: Planned,
        mediator: &Arc<Mediator>,
        reporting: Option<Reporting>,
        interrupt: &Interrupt,
    ) -> Result<Started> {
        let Planned { plan, state, feeder, options, veil, portable, .. } = planned;
        let (meter, runtime) = (feeder.meter.clone(), tokio::runtime::Builder::new_current_thread().build());
        let runtime = runtime.map_err(|error| Error::new(ErrorKind::Internal, error.to_string()))?;
        let begin = async {
            let planner = DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(Barriers(interrupt.clone()))]);
            let physical = planner.create_physical_plan(&plan, &state).await?;
            let physical = limits::with_checks(physical, interrupt)?;
            let environment = RuntimeEnvBuilder::new()
                .with_memory_pool(Arc::new(limits::Pool(meter.clone())))
                .with_disk_manager_builder(DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled));
            let context = TaskContext::from(&state).with_runtime(environment.build_arc()?);
            // Only once a batch is asked for, since some operators start their inputs at once.
            let (schema, root) = (physical.schema(), physical.clone());
            let batches = stream::once(async { execute_stream(root, Arc::new(context)) }).try_flatten();
            Ok((physical, Box::pin(RecordBatchStreamAdapter::new(schema, batches))))
        };
        let (plan, batches) = runtime.block_on(begin).map_err(|error| veil.over(failure(error, &meter)))?;
        let (mut scans, mut repeats) = (Vec::new(), !feeder.passing().is_empty());
        limits::without_checks(&plan, 0, &mut |operator, _| {
            scans.extend(operator.downcast_ref::<XmlScan>().map(|leaf| leaf.scan.clone()));
            repeats |= operator.name() == "RecursiveQueryExec";
        });
        let only = Some(&scans).filter(|scans| scans.len() == 1 && !repeats).map(|scans| scans[0].query.clone());
        let Options { cache, max_staleness, caller, .. } = options;
        let reading = Reading { cache, max_staleness, reporting, only, meter: meter.clone(), caller };
        if let Some((cluster, statement)) = mediator.cluster().zip(portable) {
            let wanted = scans.iter().flat_map(|scan| mediator.wanted_views(&reading.request(&scan.query)).to_vec());
            let views = Vec::from_iter(wanted.collect::<BTreeSet<_>>());
            let analyze = match reporting {
                Some(Reporting::Preview) => Some(false),
                Some(Reporting::Analysis) => Some(true),
                Some(Reporting::Plan) | None => None,
            };
            let statement = v1::SqlStatement { analyze, ..statement };
            if let Some(parts) = cluster.run_sql(&views, &statement, &reading.caller, interrupt)? {
                return Ok(Started::Elsewhere(Box::new(Relayed::new(parts))));
            }
        }
        scans.extend(feeder.passing());
        let (_turn, feeding) = (mediator.turn(interrupt)?, feeder.start(mediator.clone(), reading, interrupt)?);
        let interrupt = interrupt.clone();
        Ok(Started::Here(Box::new(Running {
            batches,
            feeding,
            plan,
            scans,
            meter,
            interrupt,
            runtime,
            veil,
            reporting,
            _turn,
        })))
    }

    fn next(&mut self) -> Result<Option<RecordBatch>> {
        let batch = self.runtime.block_on(self.interrupt.unless_raised(self.batches.next()))?;
        batch.transpose().map_err(|error| self.veil.over(failure(error, &self.meter)))
    }
}

impl Rows {
    /// Waits for the first batch, so that an early error comes before any part of the answer.
    pub(crate) fn start(planned: Planned, mediator: &Arc<Mediator>, interrupt: &Interrupt) -> Result<Rows> {
        let columns = planned.columns.clone();
        // A plan would show what the caller may not see behind a view.
        let reporting = (planned.options.with_plan && planned.veil.view.is_none()).then_some(Reporting::Plan);
        let running = Some(Running::start(planned, mediator, reporting, interrupt)?);
        let mut rows = Rows { columns, ahead: None, running, summary: v1::Summary::default() };
        rows.ahead = rows.next_batch()?;
        Ok(rows)
    }

    pub(crate) fn of_texts(names: &[&str], texts: Vec<Vec<String>>, summary: v1::Summary) -> Rows {
        let columns = names.iter().map(|name| Column { name: name.to_string(), of: SqlType::TEXT }).collect();
        let arrays = texts.into_iter().map(|column| Arc::new(StringArray::from(column)) as ArrayRef).collect();
        Rows { columns, ahead: Some(arrays), running: None, summary }
    }

    /// An array for each column.
    pub fn next_batch(&mut self) -> Result<Option<Vec<ArrayRef>>> {
        let Some(running) = self.running.as_mut().filter(|_| self.ahead.is_none()) else {
            return Ok(self.ahead.take());
        };
        let next = match running {
            Started::Here(running) => running.next()?,
            Started::Elsewhere(relayed) => relayed.next(&self.columns)?,
        };
        let Some(batch) = next else {
            self.summary = match self.running.take() {
                Some(Started::Here(running)) => {
                    let (summary, plan) = running.finish()?;
                    v1::Summary { plan: plan.into_nodes(), ..summary }
                }
                Some(Started::Elsewhere(relayed)) => relayed.summary.unwrap_or_default(),
                None => v1::Summary::default(),
            };
            return Ok(None);
        };
        let arrays = batch.columns().iter().zip(&self.columns).map(|(array, column)| conform(array, column.of));
        arrays.collect::<Result<_, _>>().map(Some).map_err(|error| from_arrow(&error))
    }

    /// It is whole once the last batch has been taken.
    pub fn summary(&self) -> &v1::Summary {
        &self.summary
    }
}
