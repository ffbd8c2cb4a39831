//! One connection's simple and extended queries.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use pgwire::messages::data::ParameterDescription;
use pgwire::messages::extendedquery::{self as extended, Bind, Parse};
use pgwire::messages::response::{EmptyQueryResponse, ReadyForQuery, TransactionStatus};
use pgwire::messages::startup::ParameterStatus;
use pgwire::messages::{PgWireBackendMessage as Backend, PgWireFrontendMessage as Frontend};
use tokio::sync::mpsc::Receiver;
use tokio_util::task::AbortOnDropHandle;
use xweir_core::{Credential, Interrupt, contained};
use xweir_proto::{code, v1};
use xweir_query::{Error, Result};

use super::outbox::{Formats, Outbox, report};
use super::portal::Portal;
use super::{Running, binary};
use crate::Session;
use crate::error::state;
use crate::session::{Bound, Transaction};
use crate::syntax::{self, Argument, Arguments, Given, Statement, Tokens};
use crate::types::SqlType;

/// What one connection may keep. Drivers cache up to about 500 statements.
const MOST_STATEMENTS: usize = 1024;
const MOST_PORTALS: usize = 64;

pub struct Connection {
    pub(super) session: Session,
    credential: Credential,
    pub(super) outbox: Outbox,
    running: Running,
    /// Raised when the client has gone.
    pub(super) lifeline: Interrupt,
    pub(super) statements: HashMap<String, Arc<Prepared>>,
    /// The statement that was parsed last, until the next `Sync`.
    just_parsed: Option<String>,
    portals: HashMap<String, Portal>,
    /// The text that the place of an error refers to.
    pub(super) text: Arc<str>,
    /// After an error in an extended query, until its `Sync`.
    is_skipping: bool,
    reported: Vec<(String, String)>,
}

pub(super) struct Prepared {
    text: Arc<str>,
    /// `None` if the text has none.
    statement: Option<Statement>,
    /// For each parameter, its type if one is known, and the id that the client is told.
    parameters: Vec<(Option<SqlType>, u32)>,
    /// The types of the columns, once the client has been told them.
    described: OnceLock<Vec<u32>>,
}

fn protocol(message: impl Into<String>) -> Error {
    Error::new(state::PROTOCOL, message)
}

fn check_room<T>(kept: &HashMap<String, T>, name: &str, most: usize, what: &str) -> Result<()> {
    let full = || Error::new(code::OVER_LIMIT, format!("the connection has {most} {what}; close some"));
    (kept.len() < most || kept.contains_key(name)).then_some(()).ok_or_else(full)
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
                let is_fatal = is_unread || [state::PROTOCOL, code::UNAUTHENTICATED].contains(&error.code());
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
    fn watch(&self, interrupt: &Interrupt) -> AbortOnDropHandle<()> {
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
    fn planning<T>(&self, statement: &Statement, plan: impl FnOnce() -> Result<T>) -> Result<T> {
        if statement.query().is_some() { self.with_ticket(plan) } else { plan() }
    }

    /// A text that cannot be split counts as a query that failed.
    fn split_text(&self) -> Result<Vec<Statement>> {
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
            _ => Err(protocol("a message is out of place")),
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

    fn parse(&mut self, Parse { name, query, type_oids, .. }: Parse) -> Result<()> {
        let (name, interrupt) = (name.unwrap_or_default(), self.lifeline.child());
        self.text = query.into();
        if !name.is_empty() && self.statements.contains_key(&name) {
            return Err(Error::new(
                state::DUPLICATE_STATEMENT,
                format!("a prepared statement is named {name:?} already"),
            ));
        }
        check_room(&self.statements, &name, MOST_STATEMENTS, "prepared statements")?;
        let (mut statements, _timer) = (self.split_text()?, self.watch(&interrupt));
        let statement = statements.pop();
        if !statements.is_empty() {
            return Err(Error::new(state::SYNTAX, "a prepared statement cannot be several"));
        }
        let declared = type_oids
            .iter()
            .zip(1..)
            .filter_map(|(oid, number): (_, u32)| Some((number.to_string(), SqlType::of_oid(*oid)?)));
        let declared: BTreeMap<_, _> = declared.collect();
        let types_of = |it| self.planning(it, || Ok(self.session.parameter_types(it, &declared, &interrupt)));
        let types = statement.as_ref().map(types_of).transpose()?.unwrap_or_default();
        let used = statement
            .iter()
            .filter_map(Statement::query)
            .flat_map(Tokens::parameters)
            .filter_map(|name| name.parse::<u16>().ok());
        let parameter = |at: usize| {
            let of = types.get(&(at + 1).to_string()).copied();
            let own = type_oids.get(at).copied().filter(|oid| SqlType::of_oid(*oid).is_some());
            (of, own.unwrap_or(of.unwrap_or(SqlType::TEXT).oid()))
        };
        let parameters = (0..used.map(usize::from).fold(type_oids.len(), usize::max)).map(parameter).collect();
        self.just_parsed = Some(name.clone());
        self.statements.insert(
            name,
            Arc::new(Prepared { text: self.text.clone(), statement, parameters, described: OnceLock::new() }),
        );
        self.outbox.put(Backend::ParseComplete(extended::ParseComplete::new()))
    }

    fn prepared(&mut self, name: &str) -> Result<Arc<Prepared>> {
        let unknown = || Error::new(state::NO_STATEMENT, format!("there is no prepared statement {name:?}"));
        self.statements.get(name).cloned().ok_or_else(unknown).inspect(|prepared| self.text = prepared.text.clone())
    }

    fn bound(&self, prepared: &Prepared, values: Vec<Given>, interrupt: &Interrupt) -> Result<Option<Bound>> {
        let arguments = prepared.parameters.iter().zip(values).enumerate();
        let arguments =
            arguments.map(|(at, (&(of, _), given))| ((at + 1).to_string(), Argument { of, given })).collect();
        let _timer = self.watch(interrupt);
        let bind = |it: &Statement| self.planning(it, || self.session.bind(it.clone(), arguments, interrupt));
        prepared.statement.as_ref().map(bind).transpose()
    }

    fn describe_statement(&mut self, name: &str) -> Result<()> {
        let prepared = self.prepared(name)?;
        let bound = self.bound(&prepared, vec![Given::Null; prepared.parameters.len()], &self.lifeline.child())?;
        let oids = prepared.parameters.iter().map(|parameter| parameter.1).collect();
        self.outbox.put(Backend::ParameterDescription(ParameterDescription::new(oids)))?;
        let columns = bound.and_then(|bound| bound.columns);
        prepared.described.get_or_init(|| columns.iter().flatten().map(|column| column.of.oid()).collect());
        self.outbox.describe(columns.as_deref(), &Formats::default())
    }

    fn bind(&mut self, bind: Bind) -> Result<()> {
        let name = bind.portal_name.unwrap_or_default();
        check_room(&self.portals, &name, MOST_PORTALS, "portals")?;
        let (prepared, formats) =
            (self.prepared(&bind.statement_name.unwrap_or_default())?, Formats(bind.parameter_format_codes));
        if bind.parameters.len() != prepared.parameters.len() {
            let message =
                format!("{} values are given, for {} parameters", bind.parameters.len(), prepared.parameters.len());
            return Err(Error::new(state::NO_PARAMETER, message));
        }
        let value = |(at, bytes): (usize, &Option<bytes::Bytes>)| {
            let given = match bytes {
                None => Some(Given::Null),
                Some(bytes) if formats.is_binary(at) => binary::read(bytes, prepared.parameters[at].1),
                Some(bytes) => str::from_utf8(bytes).ok().map(|text| Given::Text(text.into())),
            };
            given.ok_or_else(|| {
                Error::new(
                    state::BAD_BINARY,
                    format!("the bytes of the parameter ${} are no value of its type", at + 1),
                )
            })
        };
        let (values, interrupt) =
            (bind.parameters.iter().enumerate().map(value).collect::<Result<_>>()?, self.lifeline.child());
        let bound = self.bound(&prepared, values, &interrupt)?;
        let oids = bound.iter().flat_map(|bound| bound.columns.iter().flatten()).map(|column| column.of.oid());
        if prepared.described.get().is_some_and(|described| !oids.eq(described.iter().copied())) {
            return Err(Error::new(
                state::UNSUPPORTED,
                "the types of the columns have changed; prepare the statement again",
            ));
        }
        let portal = Portal::new(prepared.text.clone(), bound, Formats(bind.result_column_format_codes), interrupt);
        self.portals.insert(name, portal);
        self.outbox.put(Backend::BindComplete(extended::BindComplete::new()))
    }
}

fn no_portal() -> Error {
    Error::new(state::NO_PORTAL, "there is no such portal")
}
