//! One connection: it answers each message in turn, and reports errors and the state of the transaction.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use pgwire::messages::extendedquery as extended;
use pgwire::messages::response::{EmptyQueryResponse, ReadyForQuery, TransactionStatus};
use pgwire::messages::startup::ParameterStatus;
use pgwire::messages::{PgWireBackendMessage as Backend, PgWireFrontendMessage as Frontend};
use tokio::sync::mpsc::Receiver;
use tokio_util::task::AbortOnDropHandle;
use xweir_core::{Credential, Interrupt, contained};
use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result};

use super::Running;
use super::outbox::{Formats, Outbox, report};
use super::portal::Portal;
use super::prepared::Prepared;
use crate::Session;
use crate::error::state;
use crate::session::Transaction;
use crate::syntax::{self, Arguments, Statement};

pub struct Connection {
    pub(super) session: Session,
    credential: Credential,
    pub(super) outbox: Outbox,
    running: Running,
    /// Raised when the client has gone.
    pub(super) lifeline: Interrupt,
    pub(super) statements: HashMap<String, Arc<Prepared>>,
    /// The statement that was parsed last, until the next `Sync`.
    pub(super) just_parsed: Option<String>,
    pub(super) portals: HashMap<String, Portal>,
    /// The text that the place of an error refers to.
    pub(super) text: Arc<str>,
    /// After an error in an extended query, until its `Sync`.
    is_skipping: bool,
    reported: Vec<(String, String)>,
}

impl Connection {
    pub fn new(
        session: Session,
        credential: Credential,
        outbox: Outbox,
        running: Running,
        lifeline: Interrupt,
    ) -> Connection {
        let (statements, portals, text, reported) = Default::default();
        Connection {
            session,
            credential,
            outbox,
            running,
            lifeline,
            statements,
            just_parsed: None,
            portals,
            text,
            is_skipping: false,
            reported,
        }
    }

    pub fn serve(mut self, mut incoming: Receiver<Result<Frontend>>) -> Result<()> {
        self.ready()?;
        while let Some(message) = self.lifeline.wait(self.outbox.runtime(), incoming.recv())? {
            let (is_simple, is_unread) = (matches!(message, Ok(Frontend::Query(_))), message.is_err());
            let outcome = match message {
                Ok(Frontend::Terminate(_)) => break,
                Ok(Frontend::Sync(_)) => self.ready(),
                Ok(_) if self.is_skipping => continue,
                message => message.and_then(|message| contained(|| self.answer(message))),
            };
            if let Err(error) = outcome {
                let is_fatal =
                    is_unread || error.code() == state::PROTOCOL || error.kind() == ErrorKind::Unauthenticated;
                self.outbox.put(Backend::ErrorResponse(
                    report(if is_fatal { "FATAL" } else { "ERROR" }, &error, &self.text).into(),
                ))?;
                self.outbox.flush()?;
                if is_fatal {
                    break;
                } else if self.session.transaction == Transaction::Open {
                    self.session.transaction = Transaction::Failed;
                }
                self.is_skipping = true;
            }
            if is_simple {
                self.ready()?;
            }
        }
        Ok(())
    }

    fn ready(&mut self) -> Result<()> {
        let settings = self.session.settings.reported();
        for (name, value) in settings.iter().filter(|setting| !self.reported.contains(setting)) {
            self.outbox.put(Backend::ParameterStatus(ParameterStatus::new(name.clone(), value.replace('\0', ""))))?;
        }
        let status = match self.session.transaction {
            Transaction::Open => TransactionStatus::Transaction,
            Transaction::Failed => TransactionStatus::Error,
            Transaction::None => {
                self.portals.clear();
                self.session.settings.end_transaction();
                TransactionStatus::Idle
            }
        };
        (self.reported, self.is_skipping, self.just_parsed) = (settings, false, None);
        self.outbox.put(Backend::ReadyForQuery(ReadyForQuery::new(status)))?;
        self.outbox.flush()
    }

    /// Lets a cancel request or the timeout raise `interrupt`, until the timer is dropped.
    pub(super) fn watch(&self, interrupt: &Interrupt) -> AbortOnDropHandle<()> {
        *self.running.lock() = interrupt.clone();
        let longest = self.session.engine.mediator.admission.limits.time;
        let timeout = self.session.settings.timeout().map_or(longest, |timeout| timeout.min(longest));
        interrupt.set_timer(timeout, Instant::now(), self.outbox.runtime())
    }

    /// Holds the planning of `self.text` to the limits of a query. It counts as one only if it fails.
    fn with_ticket<T>(&self, plan: impl FnOnce() -> Result<T>) -> Result<T> {
        let (admission, caller) = (&self.session.engine.mediator.admission, self.session.settings.options().caller);
        let mut ticket = admission.ticket(v1::Language::Sql, &self.text, &caller, None)?;
        plan().inspect(|_| ticket.leave_uncounted()).inspect_err(|error| ticket.end(Err(error.code())))
    }

    /// Only a query needs a ticket, so that a full server still takes a `ROLLBACK`.
    pub(super) fn planning<T>(&self, statement: &Statement, plan: impl FnOnce() -> Result<T>) -> Result<T> {
        if statement.query().is_some() { self.with_ticket(plan) } else { plan() }
    }

    /// A text that cannot be split counts as a query that failed.
    pub(super) fn split_text(&self) -> Result<Vec<Statement>> {
        syntax::statements(&self.text).or_else(|error| self.with_ticket(|| Err(error)))
    }

    fn answer(&mut self, message: Frontend) -> Result<()> {
        let caller = self.outbox.runtime().block_on(self.session.engine.mediator.admit(&self.credential))?;
        self.session.settings.set_caller(caller);
        match message {
            Frontend::Query(query) => self.simple_query(query.query.into()),
            Frontend::Parse(parse) => self.parse(parse),
            Frontend::Bind(bind) => self.bind(bind),
            Frontend::Describe(asked) if asked.target_type == b'S' => {
                // PostgreSQL would have refused to parse it, so a driver will not close it.
                let name = asked.name.unwrap_or_default();
                let is_new = self.just_parsed.as_ref() == Some(&name);
                self.describe_statement(&name).inspect_err(|_| self.statements.retain(|it, _| !is_new || *it != name))
            }
            Frontend::Describe(asked) if asked.target_type == b'P' => {
                let portal = self.portals.get(&asked.name.unwrap_or_default()).ok_or_else(no_portal)?;
                self.outbox.describe(portal.bound.as_ref().and_then(|bound| bound.columns.as_deref()), &portal.formats)
            }
            Frontend::Execute(asked) => {
                let (name, mut portal) =
                    self.portals.remove_entry(&asked.name.unwrap_or_default()).ok_or_else(no_portal)?;
                let _timer = self.watch(&portal.interrupt);
                self.execute(&mut portal, usize::try_from(asked.max_rows).ok().filter(|most| *most > 0))?;
                // A cancel request that comes late must not end a portal that is only suspended.
                *self.running.lock() = Interrupt::default();
                self.portals.insert(name, portal);
                Ok(())
            }
            Frontend::Close(asked) if matches!(asked.target_type, b'S' | b'P') => {
                let name = asked.name.unwrap_or_default();
                if asked.target_type == b'S' {
                    drop(self.statements.remove(&name))
                } else {
                    drop(self.portals.remove(&name))
                }
                self.outbox.put(Backend::CloseComplete(extended::CloseComplete::new()))
            }
            Frontend::Flush(_) => self.outbox.flush(),
            _ => Err(Error::new(state::PROTOCOL, "a message is out of place")),
        }
    }

    fn simple_query(&mut self, text: Arc<str>) -> Result<()> {
        self.text = text.clone();
        let statements = self.split_text()?;
        if statements.is_empty() {
            return self.outbox.put(Backend::EmptyQueryResponse(EmptyQueryResponse::new()));
        }
        for statement in statements {
            let interrupt = self.lifeline.child();
            let _timer = self.watch(&interrupt);
            let bound =
                self.planning(&statement, || self.session.bind(statement.clone(), Arguments::new(), &interrupt))?;
            if bound.columns.is_some() {
                self.outbox.describe(bound.columns.as_deref(), &Formats::default())?;
            }
            self.execute(&mut Portal::new(text.clone(), Some(bound), Formats::default(), interrupt), None)?;
        }
        Ok(())
    }
}

fn no_portal() -> Error {
    Error::new(state::NO_PORTAL, "there is no such portal")
}
