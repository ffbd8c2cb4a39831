//! `EXPLAIN`.

use std::sync::Arc;

use datafusion::physical_plan::displayable;
use xweir_core::{Interrupt, Mediator, PlanTree, Reporting};
use xweir_proto::v1::{self, plan_node::Role};
use xweir_query::{Error, ErrorKind, Result};

use super::{Running, Started, limits};
use crate::plan::Planned;

pub fn explain(
    planned: Planned,
    mediator: &Arc<Mediator>,
    analyze: bool,
    interrupt: &Interrupt,
) -> Result<v1::ExplainResponse> {
    let feeder = planned.feeder.clone();
    if let Some(view) = &planned.veil.view {
        return Err(Error::new(
            ErrorKind::Denied,
            format!("to explain a query on `{view}` needs grants on all that it reads"),
        ));
    }
    let reporting = if analyze { Reporting::Analysis } else { Reporting::Preview };
    let mut running = match Running::start(planned, mediator, Some(reporting), interrupt)? {
        Started::Here(running) => running,
        Started::Elsewhere(relayed) => return relayed.explanation(),
    };
    match analyze {
        true => while running.next()?.is_some() {},
        false => running.scans.iter().try_for_each(|scan| feeder.whole(Arc::new(scan.with_no_values())).map(drop))?,
    }
    let (summary, plan) = running.finish()?;
    Ok(xweir_core::explanation(summary, plan, reporting))
}

impl Running {
    /// Ends the scans. If a plan was asked for, that has DataFusion's operators, and then the XQuery, the plan and the
    /// data of each scan.
    pub(super) fn finish(self) -> Result<(v1::Summary, PlanTree)> {
        let (summary, mut reports) = self.feeding.finish()?;
        let mut tree = PlanTree::default();
        let Some(reporting) = self.reporting else { return Ok((summary, tree)) };
        tree.add(0, Role::Section, "SQL plan");
        limits::without_checks(&self.plan, 1, &mut |operator, depth| {
            let node = tree.add(depth, Role::Operator, displayable(&**operator).one_line().to_string().trim_end());
            let metrics = operator.metrics().filter(|_| reporting == Reporting::Analysis);
            if let Some((rows, nanos)) = metrics.and_then(|it| Some((it.output_rows()?, it.elapsed_compute()?))) {
                node.figures = format!("{rows} rows, {:.3} ms", nanos as f64 / 1e6);
            }
        });
        for scan in &self.scans {
            tree.add(0, Role::Section, format!("XmlScan of {}", scan.table.label));
            tree.add(1, Role::Section, "XQuery");
            tree.add(2, Role::Statement, &scan.query.text);
            match reports.iter().position(|(query, _)| query.text == scan.query.text) {
                Some(at) => tree.add_tree(1, reports.remove(at).1),
                None => _ = tree.add(1, Role::Remark, "not needed"),
            }
        }
        Ok((summary, tree))
    }
}
