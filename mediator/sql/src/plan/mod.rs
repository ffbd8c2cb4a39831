//! From a query's tokens to DataFusion's logical plan.

mod barrier;
mod bounded;
mod context;
mod descriptions;
mod expansion;
mod passing;
mod provider;
mod semantics;
mod tables;

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use datafusion::common::SchemaError;
use datafusion::error::DataFusionError;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{LogicalPlan, TableSource};
use datafusion::optimizer::Analyzer;
use datafusion::prelude::SessionConfig;
use datafusion::sql::planner::SqlToRel;
use xweir_core::{Caller, Interrupt};
use xweir_proto::v1;
use xweir_query::{Result, Span};

pub use barrier::Barriers;
pub use descriptions::Descriptions;

use crate::Engine;
use crate::error::{self, from_datafusion};
use crate::run::Feeder;
use crate::settings::{Options, Settings};
use crate::syntax::{self, Arguments, Parsed, Tokens, shown_name};
use crate::system::Inventory;
use crate::types::{Column, SqlType};
use crate::xml::Table;

/// They make an array of any length from a few bytes, and no budget can stop that.
const UNBOUNDED_FUNCTIONS: [&str; 4] = ["range", "generate_series", "array_repeat", "array_resize"];

pub fn state() -> SessionState {
    // One partition keeps the order of documents, and leaves the other cores to the scans.
    let mut config = SessionConfig::new().with_target_partitions(1);
    let options = config.options_mut();
    options.execution.time_zone = "+00:00".parse().ok();
    options.execution.sort_spill_reservation_bytes = 0;
    options.sql_parser.collect_spans = true;
    options.sql_parser.map_string_types_to_utf8view = false;
    options.sql_parser.parse_float_as_decimal = true;
    options.sql_parser.enable_subquery_sort_elimination = false;
    let mut rules = Analyzer::new().rules;
    rules.insert(0, Arc::new(semantics::Semantics));
    let mut builder = SessionStateBuilder::new().with_config(config).with_default_features().with_analyzer_rules(rules);
    builder.scalar_functions().iter_mut().for_each(|all| all.retain(|it| !UNBOUNDED_FUNCTIONS.contains(&it.name())));
    builder.expr_planners().iter_mut().for_each(|all| all.push(Arc::new(semantics::IntervalArithmetic)));
    builder.build()
}

/// Plans one statement.
pub struct Planner<'a> {
    pub engine: &'a Engine,
    pub settings: &'a Settings,
    pub options: Options,
    interrupt: &'a Interrupt,
    pub feeder: Arc<Feeder>,
    resolved: RefCell<HashMap<tables::Key, Arc<dyn TableSource>>>,
    /// A view that the statement names and that the caller may not look behind, and whether one is being expanded.
    veil: RefCell<Option<String>>,
    is_behind_veil: Cell<bool>,
    /// How many views are being expanded, one inside the other.
    depth: Cell<usize>,
    /// The views and databases that the statement itself names, and the tables that it scans itself.
    named: RefCell<BTreeSet<String>>,
    own_tables: RefCell<Vec<Arc<Table>>>,
    inventory: OnceCell<Inventory>,
    is_taking_inventory: bool,
}

pub struct Planned {
    pub columns: Vec<Column>,
    pub plan: LogicalPlan,
    pub state: SessionState,
    pub feeder: Arc<Feeder>,
    pub options: Options,
    pub veil: Veil,
    /// The statement for another node, if one may run it.
    pub portable: Option<v1::SqlStatement>,
}

/// Keeps errors from telling what lies behind a view, if the caller may see only its result.
#[derive(Clone)]
pub struct Veil {
    caller: Caller,
    pub view: Option<String>,
}

impl Veil {
    pub fn over(&self, error: xweir_query::Error) -> xweir_query::Error {
        self.view.iter().fold(error, |error, view| self.caller.veiled(error, view))
    }
}

impl<'a> Planner<'a> {
    pub fn new(engine: &'a Engine, settings: &'a Settings, interrupt: &'a Interrupt) -> Planner<'a> {
        Planner {
            engine,
            settings,
            options: settings.options(),
            interrupt,
            feeder: Feeder::new(engine.mediator.meter()),
            resolved: RefCell::default(),
            veil: RefCell::default(),
            is_behind_veil: Cell::new(false),
            depth: Cell::new(0),
            named: RefCell::default(),
            own_tables: RefCell::default(),
            inventory: OnceCell::new(),
            is_taking_inventory: false,
        }
    }

    /// The rights with which a name is looked up.
    fn rights(&self) -> Caller {
        if self.is_behind_veil.get() { Caller::default() } else { self.options.caller.clone() }
    }

    /// Those that the caller may see.
    pub fn databases(&self) -> Vec<String> {
        self.engine.mediator.databases(&self.options.caller)
    }

    pub fn inventory(&self) -> &Inventory {
        static NOTHING: Inventory = Inventory { relations: Vec::new() };
        // Taking it plans each view, and a view may be over a system table. Its columns need no rows.
        if self.is_taking_inventory {
            return &NOTHING;
        }
        self.inventory.get_or_init(|| {
            Inventory::take(&Planner {
                is_taking_inventory: true,
                ..Planner::new(self.engine, self.settings, self.interrupt)
            })
        })
    }

    pub fn plan(self, query: &Tokens, arguments: &Arguments) -> Result<Planned> {
        let (plan, mut state) = (self.query(query, arguments, "XMLTABLE")?, self.engine.state.clone());
        state.mark_start_execution();
        let names: Vec<String> = plan.schema().fields().iter().map(|field| shown_name(field.name()).into()).collect();
        let veil = Veil { caller: self.options.caller.clone(), view: self.veil.take() };
        let plan = state.optimize(&plan).map_err(|error| veil.over(from_datafusion(&error, None)))?;
        let types = plan.schema().fields().iter().map(|field| SqlType::of_arrow(field.data_type()));
        let columns = names.into_iter().zip(types).map(|(name, of)| Column { name, of }).collect();
        Ok(Planned { columns, plan, state, feeder: self.feeder, options: self.options, veil, portable: None })
    }

    /// The types of those open parameters for which the query gives one.
    pub fn parameter_types(&self, query: &Tokens, arguments: &Arguments) -> BTreeMap<String, SqlType> {
        let Ok(mut parsed) = syntax::query(query, arguments) else { return BTreeMap::new() };
        let (hints, plan) = (std::mem::take(&mut parsed.hints), self.logical(parsed, query, "XMLTABLE"));
        let found = plan.ok().and_then(|plan| plan.get_parameter_types().ok()).unwrap_or_default();
        let found =
            found.into_iter().filter_map(|(name, of)| Some((name.strip_prefix('$')?.into(), SqlType::of_arrow(&of?))));
        let mut types: BTreeMap<String, SqlType> = found.collect();
        hints.arrays.into_iter().for_each(|name| types.entry(name).or_insert(SqlType::TEXT).is_array = true);
        types.into_iter().chain(hints.casts).collect()
    }

    /// `label` names the query's `XMLTABLE`s in errors.
    pub fn query(&self, query: &Tokens, arguments: &Arguments, label: &str) -> Result<LogicalPlan> {
        self.logical(syntax::query(query, arguments)?, query, label)
    }

    fn logical(&self, mut parsed: Parsed, tokens: &Tokens, label: &str) -> Result<LogicalPlan> {
        let context = context::Context::new(self, &parsed.xml_tables, label)?;
        let offset = |place: datafusion::common::Location| tokens.text.offset(place.line, place.column);
        loop {
            self.interrupt.check()?;
            let statement = datafusion::sql::sqlparser::ast::Statement::Query(parsed.query.clone());
            let planned = SqlToRel::new(&context).sql_statement_to_plan(statement);
            let error = match planned.and_then(|plan| passing::join_all(plan, &context)) {
                Ok(plan) => return Ok(plan),
                Err(error) => error,
            };
            let place = error::place(&error);
            let end = place.map(|place| (place.end.line, place.end.column));
            if !other_spelling(&error).is_some_and(|name| syntax::respell(&mut parsed.query, name, end)) {
                return Err(from_datafusion(
                    &error,
                    place.map(|place| Span::new(offset(place.start), offset(place.end))),
                ));
            }
        }
    }

    /// The sources and views that the planned queries name, and whether they also work out names.
    pub fn needs(&self) -> Result<(BTreeSet<String>, bool)> {
        let (mut needs, mut computes_names) = (self.named.take(), false);
        for table in self.own_tables.take() {
            let plan = table.scan(table.all_columns(), &[], None).with_no_values().query.compile(None)?;
            needs.extend(plan.scans().iter().map(|scan| scan.scope.split().0.to_string()));
            computes_names |= plan.has_computed_names();
        }
        Ok((needs, computes_names))
    }
}

/// A column that is missing only because SQL folds names. The users of SQLite and MySQL are not used to quoting them.
fn other_spelling(error: &DataFusionError) -> Option<&str> {
    let DataFusionError::SchemaError(inner, _) = error.iter().next()?.find_root() else { return None };
    let SchemaError::FieldNotFound { field, valid_fields } = &**inner else { return None };
    let is_alike = |name: &&str| *name != field.name && name.eq_ignore_ascii_case(&field.name);
    valid_fields.iter().map(|known| known.name.as_str()).find(is_alike)
}
