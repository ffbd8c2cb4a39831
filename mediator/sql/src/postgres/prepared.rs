//! Prepared statements: from `Parse`, through `Describe`, to the portal that `Bind` makes.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, OnceLock};

use pgwire::messages::PgWireBackendMessage as Backend;
use pgwire::messages::data::ParameterDescription;
use pgwire::messages::extendedquery::{self as extended, Bind, Parse};
use xweir_core::Interrupt;
use xweir_query::{Error, ErrorKind, Result};

use super::binary;
use super::connection::Connection;
use super::outbox::Formats;
use super::portal::Portal;
use crate::error::state;
use crate::session::Bound;
use crate::syntax::{Argument, Given, Statement, Tokens};
use crate::types::SqlType;

/// What one connection may keep. Drivers cache up to about 500 statements.
const MOST_STATEMENTS: usize = 1024;
const MOST_PORTALS: usize = 64;

pub(super) struct Prepared {
    text: Arc<str>,
    /// `None` if the text has none.
    statement: Option<Statement>,
    parameters: Vec<Parameter>,
    /// The types of the columns, once the client has been told them.
    described: OnceLock<Vec<u32>>,
}

struct Parameter {
    /// If the client or the query gives one.
    of: Option<SqlType>,
    /// What the client is told.
    oid: u32,
}

fn check_room<T>(kept: &HashMap<String, T>, name: &str, most: usize, what: &str) -> Result<()> {
    let full = || Error::new(ErrorKind::OverLimit, format!("the connection has {most} {what}; close some"));
    (kept.len() < most || kept.contains_key(name)).then_some(()).ok_or_else(full)
}

impl Connection {
    pub(super) fn parse(&mut self, Parse { name, query, type_oids, .. }: Parse) -> Result<()> {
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
            Parameter { of, oid: own.unwrap_or(of.unwrap_or(SqlType::TEXT).oid()) }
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
        let arguments = arguments
            .map(|(at, (&Parameter { of, .. }, given))| ((at + 1).to_string(), Argument { of, given }))
            .collect();
        let _timer = self.watch(interrupt);
        let bind = |it: &Statement| self.planning(it, || self.session.bind(it.clone(), arguments, interrupt));
        prepared.statement.as_ref().map(bind).transpose()
    }

    pub(super) fn describe_statement(&mut self, name: &str) -> Result<()> {
        let prepared = self.prepared(name)?;
        let bound = self.bound(&prepared, vec![Given::Null; prepared.parameters.len()], &self.lifeline.child())?;
        let oids = prepared.parameters.iter().map(|parameter| parameter.oid).collect();
        self.outbox.put(Backend::ParameterDescription(ParameterDescription::new(oids)))?;
        let columns = bound.and_then(|bound| bound.columns);
        prepared.described.get_or_init(|| columns.iter().flatten().map(|column| column.of.oid()).collect());
        self.outbox.describe(columns.as_deref(), &Formats::default())
    }

    pub(super) fn bind(&mut self, bind: Bind) -> Result<()> {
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
                Some(bytes) if formats.is_binary(at) => binary::read(bytes, prepared.parameters[at].oid),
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
