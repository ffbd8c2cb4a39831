//! Queries that a view answered alone last time, and that run while its check is under way.

use std::time::{Duration, Instant};

use xweir_proto::v1;
use xweir_query::Result;

use super::Mediator;
use crate::interrupt::Interrupt;
use crate::query::{CacheMode, Output, Request, Trial};

const LONGEST_AT_ONCE: Duration = Duration::from_millis(1);

impl Mediator {
    /// A way to start on the request before its sources have been checked. This does not block.
    pub fn trial(&self, request: &Request) -> Option<Trial> {
        let catalog = Some(self.catalog()).filter(|_| request.cache != CacheMode::Off && !request.with_plan)?;
        let compiled = self.plans.get(request, &catalog)?;
        let cover = compiled.cover.get(&catalog)??;
        // A query that will be refused must not cause a check.
        (request.caller.is_administrator()
            || compiled.plan.scans().iter().all(|it| request.caller.may_read(it.scope.split().0)))
        .then_some(())?;
        Trial::new(&self.services, catalog, compiled.plan.clone(), cover, request)
    }

    /// The output and the outcome count only if [`Trial::check`] agrees.
    pub fn query_on_trial(
        &self,
        trial: &Trial,
        request: &Request,
        interrupt: &Interrupt,
        output: &mut dyn Output,
    ) -> Result<v1::Summary> {
        match self.run_trial(trial, request, interrupt, output) {
            Err(error) if error.kind().is_transient() && output.restart() => self.query(request, interrupt, output),
            outcome => outcome,
        }
    }

    /// As [`Mediator::query_on_trial`], for a thread that must not be held up. `None` if it fails or is not quick after all.
    pub fn query_at_once(&self, trial: &Trial, request: &Request, output: &mut dyn Output) -> Option<v1::Summary> {
        self.run_trial(trial, request, &Interrupt::at(Instant::now() + LONGEST_AT_ONCE), output).ok()
    }

    fn run_trial(
        &self,
        trial: &Trial,
        request: &Request,
        interrupt: &Interrupt,
        output: &mut dyn Output,
    ) -> Result<v1::Summary> {
        let started = Instant::now();
        let context = trial.context(&self.services, request, interrupt);
        let outcome = self.run(&context, request, &trial.plan, output);
        trial.note_time(if outcome.is_ok() { started.elapsed() } else { Duration::MAX });
        outcome?;
        context.record.count_hits();
        Ok(context.summary().into())
    }
}
