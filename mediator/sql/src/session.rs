//! One client's statements, with its settings and the state of its transaction.
//!
//! A transaction holds nothing: each statement sees what was committed before it began, and a definition holds at once.

use std::collections::BTreeMap;
use std::sync::Arc;

use xweir_core::{Interrupt, RETRIES};
use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result};

use crate::error::state;
use crate::plan::{Planned, Planner};
use crate::run::{self, Rows};
use crate::settings::{Options, Settings};
use crate::syntax::{self, Argument, Arguments, Given, Statement, Tokens};
use crate::types::{Column, SqlType};
use crate::{Engine, relay};

const PLAN_COLUMN: &str = "QUERY PLAN";
const SUMMARY: &str = "xweir.summary";
const SUMMARY_COLUMNS: [&str; 7] =
    ["mode", "views", "indexes", "stale", "source_requests", "source_items", "source_bytes"];

pub struct Session {
    pub(crate) engine: Arc<Engine>,
    /// Whether another node has passed its statement on, which then goes no further.
    pub(crate) is_passed_on: bool,
    pub(crate) settings: Settings,
    pub(crate) transaction: Transaction,
    /// Of the last query whose rows were all taken.
    pub(crate) last_summary: v1::Summary,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Transaction {
    None,
    Open,
    Failed,
}

pub enum Outcome {
    Rows(Box<Rows>),
    /// With the command's tag.
    Done(&'static str),
}

/// A statement with its values, ready to run.
pub(crate) struct Bound {
    pub statement: Statement,
    arguments: Arguments,
    /// `None` if it gives no rows.
    pub columns: Option<Vec<Column>>,
    planned: Option<Planned>,
}

impl Session {
    pub fn new(engine: Arc<Engine>, options: Options) -> Session {
        let settings = Settings::of_request(options);
        Session {
            engine,
            is_passed_on: false,
            settings,
            transaction: Transaction::None,
            last_summary: v1::Summary::default(),
        }
    }

    /// Runs each statement of `text`. Only the last may give rows.
    pub fn run(&mut self, text: &str, bindings: &BTreeMap<String, String>, interrupt: &Interrupt) -> Result<Outcome> {
        let last = self.run_all_but_last(text, interrupt)?;
        let mut bound = self.bind_untyped(last, bindings, interrupt)?;
        self.execute(&mut bound, interrupt)
    }

    pub fn explain(
        &self,
        text: &str,
        bindings: &BTreeMap<String, String>,
        analyze: bool,
        interrupt: &Interrupt,
    ) -> Result<v1::ExplainResponse> {
        let only = <[Statement; 1]>::try_from(syntax::statements(text)?).ok().filter(|[only]| only.query().is_some());
        let [only] = only.ok_or_else(|| Error::new(state::SYNTAX, "only a single query can be explained"))?;
        let mut bound = self.bind_untyped(only, bindings, interrupt)?;
        self.explain_bound(&mut bound, analyze, interrupt)
    }

    pub(crate) fn explain_bound(
        &self,
        bound: &mut Bound,
        analyze: bool,
        interrupt: &Interrupt,
    ) -> Result<v1::ExplainResponse> {
        self.persist(bound, interrupt, |planned| run::explain(planned, &self.engine.mediator, analyze, interrupt))
    }

    /// As `CREATE VIEW name AS query`. To replace a view by the same one needs no source.
    pub fn create_view(&mut self, name: &str, query: &str, or_replace: bool, interrupt: &Interrupt) -> Result<()> {
        let only = <[Statement; 1]>::try_from(syntax::statements(query)?);
        let Ok([Statement::Query(query)]) = only else {
            return Err(Error::new(state::SYNTAX, "a view is a single query"));
        };
        let written = format!("CREATE VIEW \"{}\" AS {}", name.replace('"', "\"\""), query.written());
        if or_replace && self.engine.mediator.sql_view(name).is_some_and(|own| own.statement == written) {
            return Ok(());
        }
        let body = syntax::Body::Query { columns: Vec::new(), query };
        let definition = syntax::Definition { name: name.into(), written, or_replace, if_not_exists: false, body };
        self.engine.create_view(&definition, interrupt)
    }

    fn run_all_but_last(&mut self, text: &str, interrupt: &Interrupt) -> Result<Statement> {
        let mut statements = syntax::statements(text)?;
        let last = statements.pop().ok_or_else(|| Error::new(state::SYNTAX, "there is no statement"))?;
        if let Some(query) = statements.iter().find_map(Statement::query) {
            return Err(Error::new(state::UNSUPPORTED, "only the last statement may be a query").at(query.place()));
        }
        for statement in statements {
            let mut bound = self.bind(statement, Arguments::new(), interrupt)?;
            self.execute(&mut bound, interrupt)?;
        }
        Ok(last)
    }

    fn bind_untyped(
        &self,
        statement: Statement,
        bindings: &BTreeMap<String, String>,
        interrupt: &Interrupt,
    ) -> Result<Bound> {
        let types = self.parameter_types(&statement, &BTreeMap::new(), interrupt);
        let argument = |(name, text): (&String, &String)| {
            (name.clone(), Argument { of: types.get(name).copied(), given: Given::Text(text.clone()) })
        };
        self.bind(statement, bindings.iter().map(argument).collect(), interrupt)
    }

    /// The declared types, and those that the query gives the other parameters.
    pub(crate) fn parameter_types(
        &self,
        statement: &Statement,
        declared: &BTreeMap<String, SqlType>,
        interrupt: &Interrupt,
    ) -> BTreeMap<String, SqlType> {
        let names = statement.query().map(Tokens::parameters).unwrap_or_default();
        let Some(query) = statement.query().filter(|_| names.iter().any(|name| !declared.contains_key(name))) else {
            return declared.clone();
        };
        let stand_in = |name: String| {
            let of = declared.get(&name).copied();
            (name, Argument { of, given: if of.is_some() { Given::Null } else { Given::Open } })
        };
        let planner = Planner::new(&self.engine, &self.settings, interrupt);
        planner
            .parameter_types(query, &names.into_iter().map(stand_in).collect())
            .into_iter()
            .chain(declared.clone())
            .collect()
    }

    pub(crate) fn bind(&self, statement: Statement, arguments: Arguments, interrupt: &Interrupt) -> Result<Bound> {
        if self.transaction == Transaction::Failed
            && !matches!(statement, Statement::Commit | Statement::Rollback { .. })
        {
            return Err(Error::new(state::FAILED_TRANSACTION, "the transaction has failed; end it with ROLLBACK"));
        }
        let mut bound = Bound { statement, arguments, columns: None, planned: None };
        bound.planned = bound.statement.query().map(|_| self.plan(&bound, interrupt)).transpose()?;
        bound.columns = match &bound.statement {
            Statement::Explain { .. } => Some(vec![Column { name: PLAN_COLUMN.into(), of: SqlType::TEXT }]),
            Statement::Show(name) => Some(self.show(name)?.columns),
            _ => bound.planned.as_ref().map(|planned| planned.columns.clone()),
        };
        Ok(bound)
    }

    fn plan(&self, bound: &Bound, interrupt: &Interrupt) -> Result<Planned> {
        let query =
            bound.statement.query().ok_or_else(|| Error::new(ErrorKind::Internal, "only a query has a plan"))?;
        let planned = Planner::new(&self.engine, &self.settings, interrupt).plan(query, &bound.arguments)?;
        let may_move = self.engine.mediator.cluster().is_some() && !self.is_passed_on;
        Ok(Planned { portable: may_move.then(|| relay::portable(query, &bound.arguments, &self.settings)), ..planned })
    }

    /// Starts again if a file changes under the query before any of its answer has left.
    fn persist<T>(&self, bound: &mut Bound, interrupt: &Interrupt, start: impl Fn(Planned) -> Result<T>) -> Result<T> {
        let mut retries = 0..RETRIES;
        // A plan has the grants of the time when it was bound.
        bound.planned.take_if(|planned| planned.options.caller != self.settings.options().caller);
        loop {
            match bound.planned.take().map_or_else(|| self.plan(bound, interrupt), Ok).and_then(&start) {
                Err(error) if error.kind().is_transient() && retries.next().is_some() => {}
                outcome => return outcome,
            }
        }
    }

    pub(crate) fn execute(&mut self, bound: &mut Bound, interrupt: &Interrupt) -> Result<Outcome> {
        let (mediator, has_failed) = (&self.engine.mediator, self.transaction == Transaction::Failed);
        let rows = |rows| Outcome::Rows(Box::new(rows));
        Ok(Outcome::Done(match bound.statement.clone() {
            Statement::Query(_) => {
                return self.persist(bound, interrupt, |it| Rows::start(it, mediator, interrupt)).map(rows);
            }
            Statement::Explain { analyze, .. } => {
                let explained = self.explain_bound(bound, analyze, interrupt)?;
                let lines = explained.text.lines().map(Into::into).collect();
                return Ok(rows(Rows::of_texts(&[PLAN_COLUMN], vec![lines], explained.summary.unwrap_or_default())));
            }
            Statement::Show(name) => return self.show(&name).map(rows),
            Statement::CreateView(definition) => {
                self.settings.options().caller.check_administrator()?;
                self.engine.create_view(&definition, interrupt).map(|()| definition.command())?
            }
            Statement::DropViews { command, names, if_exists, cascade } => {
                self.settings.options().caller.check_administrator()?;
                self.engine.drop_views(&names, if_exists, cascade).map(|()| command)?
            }
            Statement::Set { command, is_local: true, .. } if self.transaction == Transaction::None => command,
            Statement::Set { command, name, value, is_local } => {
                self.settings.set(&name, value.as_deref(), is_local).map(|()| command)?
            }
            Statement::DiscardAll => self.settings.set("all", None, false).map(|()| "DISCARD ALL")?,
            Statement::Begin { .. } => self.enter(Transaction::Open, "BEGIN"),
            Statement::Rollback { to_savepoint: true } if self.transaction != Transaction::None => {
                self.enter(Transaction::Open, "ROLLBACK")
            }
            Statement::Commit if !has_failed => self.enter(Transaction::None, "COMMIT"),
            Statement::Commit | Statement::Rollback { .. } => self.enter(Transaction::None, "ROLLBACK"),
            Statement::Deallocate(name) => {
                if name.is_some() {
                    "DEALLOCATE"
                } else {
                    "DEALLOCATE ALL"
                }
            }
            Statement::Idle(command) => command,
        }))
    }

    fn enter(&mut self, transaction: Transaction, command: &'static str) -> &'static str {
        self.transaction = transaction;
        if transaction == Transaction::None {
            self.settings.end_transaction();
        }
        command
    }

    fn show(&self, name: &str) -> Result<Rows> {
        let (databases, summary) =
            (self.engine.mediator.databases(&self.settings.options().caller), self.last_summary.clone());
        Ok(match name {
            "all" => {
                let (names, values) = self.settings.all(&databases).into_iter().unzip();
                Rows::of_texts(&["name", "setting"], vec![names, values], summary)
            }
            SUMMARY => {
                let words = [
                    summary.mode().label().into(),
                    summary.views.join(", "),
                    summary.indexes.join(", "),
                    summary.stale.to_string(),
                ];
                let counts = [summary.source_requests, summary.source_items, summary.source_bytes]
                    .map(|count| count.to_string());
                Rows::of_texts(
                    &SUMMARY_COLUMNS,
                    words.into_iter().chain(counts).map(|value| vec![value]).collect(),
                    summary,
                )
            }
            _ => Rows::of_texts(&[name], vec![vec![self.settings.get(name, &databases)?]], summary),
        })
    }
}
