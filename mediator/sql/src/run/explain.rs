//! `EXPLAIN`.

use std::sync::Arc;

use datafusion::physical_plan::displayable;
use xweir_core::{Interrupt, Mediator};
use xweir_proto::{code, v1};
use xweir_query::{Error, Result};

use super::{Running, Started, limits};
use crate::plan::Planned;

/// DataFusion's operators, and then the XQuery, the plan and the data of each scan.
pub fn explain(
    planned: Planned,
    mediator: &Arc<Mediator>,
    analyze: bool,
    interrupt: &Interrupt,
) -> Result<v1::ExplainResponse> {
    let feeder = planned.feeder.clone();
    if let Some(view) = &planned.veil.view {
        return Err(Error::new(
            code::DENIED,
            format!("to explain a query on `{view}` needs grants on all that it reads"),
        ));
    }
    let mut running = match Running::start(planned, mediator, Some(analyze), interrupt)? {
        Started::Here(running) => running,
        Started::Elsewhere(relayed) => return relayed.explanation(),
    };
    match analyze {
        true => while running.next()?.is_some() {},
        false => running.scans.iter().try_for_each(|scan| feeder.whole(Arc::new(scan.with_no_values())).map(drop))?,
    }
    let (summary, mut reports) = running.feeding.finish()?;
    let mut text = xweir_core::heading(&summary, analyze) + "\nSQL plan:\n";
    limits::without_checks(&running.plan, 1, &mut |operator, depth| {
        let metrics =
            operator.metrics().filter(|_| analyze).and_then(|it| Some((it.output_rows()?, it.elapsed_compute()?)));
        let work = metrics.map(|(rows, nanos)| format!("  [{rows} rows, {:.3} ms]", nanos as f64 / 1e6));
        let line = displayable(&**operator).one_line().to_string();
        text += &format!("{}{}{}\n", "  ".repeat(depth), line.trim_end(), work.unwrap_or_default());
    });
    for scan in &running.scans {
        let found = reports.iter().position(|(query, _)| query.text == scan.query.text).map(|at| reports.remove(at).1);
        let report = format!(
            "XQuery:\n  {}\n{}",
            scan.query.text.replace('\n', "\n  "),
            found.unwrap_or("\nnot needed\n".into())
        );
        text += &format!("\nXmlScan of {}:\n", scan.table.label);
        text.extend(report.lines().filter(|line| !line.is_empty()).map(|line| format!("  {line}\n")));
    }
    Ok(v1::ExplainResponse { text, summary: Some(summary) })
}
