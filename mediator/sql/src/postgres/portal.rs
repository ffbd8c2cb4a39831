//! Running a bound statement, all at once or some rows at a time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::array::ArrayRef;
use pgwire::messages::PgWireBackendMessage as Backend;
use pgwire::messages::extendedquery as extended;
use pgwire::messages::response::EmptyQueryResponse;
use tokio_util::task::AbortOnDropHandle;
use xweir_core::{Ended, Interrupt, Ticket};
use xweir_proto::v1;
use xweir_query::{Error, Result};

use super::connection::Connection;
use super::outbox::{Formats, report};
use crate::error::state;
use crate::session::Bound;
use crate::syntax::Statement;
use crate::{Outcome, Rows};

/// A query that is still held this long after its time is up belongs to a client that does not read.
const GRACE: Duration = Duration::from_secs(2);

pub struct Portal {
    text: Arc<str>,
    pub bound: Option<Bound>,
    pub formats: Formats,
    pub interrupt: Interrupt,
    progress: Option<Progress>,
    /// While a query is under way: its ticket, and the timers for the query and then for the connection.
    admitted: Option<(Ticket, [AbortOnDropHandle<()>; 2])>,
}

enum Progress {
    /// With the batch at hand, and the next row of it.
    Rows(Box<Rows>, Vec<ArrayRef>, usize),
    Done(&'static str),
}

impl Portal {
    pub fn new(text: Arc<str>, bound: Option<Bound>, formats: Formats, interrupt: Interrupt) -> Portal {
        Portal { text, bound, formats, interrupt, progress: None, admitted: None }
    }
}

fn next_batch(rows: &mut Rows, interrupt: &Interrupt) -> Result<Option<Vec<ArrayRef>>> {
    interrupt.end_stall();
    let batch = rows.next_batch();
    interrupt.begin_stall();
    batch
}

impl Connection {
    pub(super) fn execute(&mut self, portal: &mut Portal, most: Option<usize>) -> Result<()> {
        if portal.progress.is_none() && portal.bound.as_ref().is_some_and(|bound| bound.statement.query().is_some()) {
            let (admission, caller) = (&self.session.engine.mediator.admission, self.session.settings.options().caller);
            let (ticket, time) =
                (admission.ticket(v1::Language::Sql, &portal.text, &caller, None)?, admission.limits.time);
            portal.interrupt.query_id = ticket.id;
            let timer =
                |(stopped, time): (&Interrupt, _)| stopped.set_timer(time, Instant::now(), self.outbox.runtime());
            portal.admitted = Some((ticket, [(&portal.interrupt, time), (&self.lifeline, time + GRACE)].map(timer)));
        }
        let _query = portal.interrupt.span().entered();
        portal.interrupt.end_stall();
        let outcome = self.advance(portal, most);
        if let Some((mut ticket, _)) = portal.admitted.take_if(|_| outcome != Ok(false)) {
            ticket.end(outcome.as_ref().map(|_| &self.session.last_summary).map_err(Ended::outcome_of));
        }
        outcome.map(drop)
    }

    fn start(&mut self, bound: &mut Bound, interrupt: &Interrupt) -> Result<Progress> {
        match &bound.statement {
            Statement::Deallocate(Some(name)) => drop(self.statements.remove(name)),
            Statement::Deallocate(None) | Statement::DiscardAll => self.statements.retain(|name, _| name.is_empty()),
            Statement::Begin { wants_one_snapshot: true } => {
                let warning =
                    Error::new(state::WARNING, "each statement has a snapshot of its own, as in READ COMMITTED");
                self.outbox.put(Backend::NoticeResponse(report("WARNING", &warning, "").into()))?;
            }
            _ => {}
        }
        Ok(match self.session.execute(bound, interrupt)? {
            Outcome::Rows(rows) => Progress::Rows(rows, Vec::new(), 0),
            Outcome::Done(tag) => Progress::Done(tag),
        })
    }

    /// Says whether the statement is done.
    fn advance(&mut self, portal: &mut Portal, most: Option<usize>) -> Result<bool> {
        self.text = portal.text.clone();
        let Some(bound) = &mut portal.bound else {
            return self.outbox.put(Backend::EmptyQueryResponse(EmptyQueryResponse::new())).map(|()| true);
        };
        let progress = portal.progress.take().map_or_else(|| self.start(bound, &portal.interrupt), Ok)?;
        let (rows, batch, next) = match portal.progress.insert(progress) {
            Progress::Rows(rows, batch, next) => (rows, batch, next),
            Progress::Done(tag) => return self.outbox.complete(tag.to_string()).map(|()| true),
        };
        let mut sent = 0;
        // Only the client holds the query up while its rows are being sent, or until it asks for more.
        portal.interrupt.begin_stall();
        while Some(sent) != most {
            if batch.first().is_some_and(|first| *next < first.len()) {
                self.outbox.row(&rows.columns, batch, *next, &portal.formats)?;
                (*next, sent) = (*next + 1, sent + 1);
            } else if let Some(arrays) = next_batch(rows, &portal.interrupt)? {
                (*batch, *next) = (arrays, 0);
            } else {
                self.session.last_summary = rows.summary().clone();
                if bound.statement.query().is_some() {
                    for warning in &rows.summary().warnings {
                        let notice = report("NOTICE", &Error::new(state::WARNING, warning), "");
                        self.outbox.put(Backend::NoticeResponse(notice.into()))?;
                    }
                }
                let tag = match bound.statement {
                    Statement::Show(_) => "SHOW".into(),
                    Statement::Explain { .. } => "EXPLAIN".into(),
                    _ => format!("SELECT {sent}"),
                };
                return self.outbox.complete(tag).map(|()| true);
            }
        }
        self.outbox.put(Backend::PortalSuspended(extended::PortalSuspended::new())).map(|()| false)
    }
}
