//! The way from queries to the maintainer. Queries put tasks here, and do none of that work themselves.

mod aggregates;
mod demand;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use xweir_query::plan::{Scan, Scope};
use xweir_query::{Plan, Query, Result};

use aggregates::RecurringAggregates;
pub use demand::{Demand, Demands};

use crate::catalog::View;

pub enum Task {
    /// Do what the view's [`Upkeep`](crate::upkeep::Upkeep) asks for, until it asks for nothing.
    Attend(Arc<View>),
    /// Copy the view from another node, and reply.
    Copy(Arc<View>, oneshot::Sender<Result<()>>),
    /// Make an automatic view for the reads of this shape, if it pays.
    Consider(Scan),
    /// Make an automatic aggregate view of a query over this scope, which takes so many seconds without one.
    ConsiderAggregate { query: Box<Query>, scope: Scope, seconds: f64 },
}

pub struct Agenda {
    tasks: mpsc::UnboundedSender<Task>,
    /// `None` if automatic views are off.
    pub demands: Option<Demands>,
    aggregates: RecurringAggregates,
}

impl Agenda {
    pub fn new(makes_views: bool) -> (Agenda, mpsc::UnboundedReceiver<Task>) {
        let (tasks, receiver) = mpsc::unbounded_channel();
        (
            Agenda { tasks, demands: makes_views.then(Demands::default), aggregates: RecurringAggregates::default() },
            receiver,
        )
    }

    /// Has the maintainer look at what the view's upkeep now asks for.
    pub fn attend(&self, view: &Arc<View>) {
        if view.upkeep.call_attendant() {
            self.add(Task::Attend(view.clone()));
        }
    }

    pub fn copy(&self, view: &Arc<View>) -> oneshot::Receiver<Result<()>> {
        let (reply, outcome) = oneshot::channel();
        self.add(Task::Copy(view.clone(), reply));
        outcome
    }

    /// Counts a read of `scan` that no view could spare, from a source that sends at the given rate.
    pub fn note_read(&self, scan: &Scan, bytes: u64, seconds: f64, bytes_per_second: f64) {
        if let Some(shape) =
            self.demands.as_ref().and_then(|demands| demands.add(scan, bytes, seconds, bytes_per_second))
        {
            self.add(Task::Consider(shape));
        }
    }

    /// Counts a query that has been answered towards an automatic aggregate view.
    pub fn note_answer(&self, query: &Query, plan: &Plan, time: Duration) {
        if self.demands.is_some()
            && let Some((scope, seconds)) = self.aggregates.add(query, plan, time.as_secs_f64())
        {
            self.add(Task::ConsiderAggregate { query: Box::new(query.clone()), scope, seconds });
        }
    }

    fn add(&self, task: Task) {
        // It fails only once the server is stopping.
        self.tasks.send(task).ok();
    }
}
