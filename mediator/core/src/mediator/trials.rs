//! Queries that a view answered alone last time, and that run while its check is under way.

use std::time::{Duration, Instant};

use xweir_proto::code;
use xweir_proto::v1::{self, Cache};
use xweir_query::Result;

use super::{Mediator, Output, Request};
use crate::Interrupt;
use crate::run::{Run, Trial};

const LONGEST_AT_ONCE: Duration = Duration::from_millis(1);

impl Mediator {
    /// A way to start on the request before its sources have been checked. This does not block.
    pub fn trial(&self, request: &Request) -> Option<Trial> {
        let catalog = Some(self.catalog()).filter(|_| request.cache != Cache::Off)?;
        let prepared = self.plans.get(request, &catalog)?;
        let cover = prepared.cover.get(&catalog)??;
        // A query that will be refused must not cause a check.
        (request.caller.is_administrator()
            || prepared.plan.scans().iter().all(|it| request.caller.may_read(it.scope.split().0)))
        .then_some(())?;
        Trial::new(self, catalog, prepared.plan.clone(), cover, request)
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
            Err(error) if code::may_pass(error.code()) && output.restart() => self.query(request, interrupt, output),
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
        let (started, run) =
            (Instant::now(), Run::for_request(self, &trial.catalog, request, interrupt).on_trial(trial));
        let outcome = self.metered(|| run.answer(&trial.plan, output));
        trial.note_time(if outcome.is_ok() { started.elapsed() } else { Duration::MAX });
        outcome.map(|()| run.summary())
    }
}
