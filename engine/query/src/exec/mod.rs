//! Runs a plan.
//!
//! Every operator works on a batch of tuples, a [`Frame`], and gives a [`Column`] with a sequence for each. A nested
//! FLWOR therefore runs once for a whole batch of outer tuples. Scans and FLWORs hand their results on in chunks
//! ([`stream`]).

mod aggregate;
mod apply;
mod attempt;
mod blocking;
mod calls;
mod cast_scan;
mod codes;
mod compare;
mod construct;
mod digest;
mod fetch;
mod flwor;
mod frame;
mod group;
mod host;
mod join;
mod logic;
mod look_up;
mod loops;
mod narrow;
mod once;
mod path;
mod per_value;
mod printed;
mod profile;
mod pushed;
mod scalar;
mod share;
mod sort;
mod stream;
mod tuples;

use std::cell::RefCell;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::SystemTime;

use foldhash::{HashMap, HashSet};

pub(crate) use apply::Callees;
pub use construct::{append_content, document_of};
use frame::Frame;
pub use host::{Fragments, Host, count_nodes, scan_names};
pub use profile::Profile;
pub use pushed::Selected;
use stream::{collect, streams};
pub use tuples::execute_tuples;

use crate::atomic::Atomic;
use crate::functions::Memo;
use crate::memory::check_stack;
use crate::plan::{Expr, Op, Plan, Scan, Scope};
use crate::rules::aggregated;
use crate::value::{Column, ColumnBuilder, ItemRef, Items};
use crate::{Error, Result};

/// How many tuples an operator takes at a time. A few thousand then make enough batches for several cores.
const BATCH: usize = 256;
/// Where each batch costs a request to a source.
const BATCH_OF_KEYS: usize = 1024;

/// Runs `plan` and gives each item of the answer to `emit`. With a `profile`, each operator's work is recorded there.
pub fn execute(
    plan: &Plan,
    host: &dyn Host,
    profile: Option<&Profile>,
    emit: &mut dyn FnMut(ItemRef) -> Result<()>,
) -> Result<()> {
    Evaluator::new(plan, host, profile).run(emit)
}

/// Like [`execute`], where `emit` only [writes](ItemRef::write) the items. New elements then need no nodes inside.
pub fn print(
    plan: &Plan,
    host: &dyn Host,
    profile: Option<&Profile>,
    emit: &mut dyn FnMut(ItemRef) -> Result<()>,
) -> Result<()> {
    let printed = printed::constructors(plan);
    Evaluator { printed: Arc::new(printed), ..Evaluator::new(plan, host, profile) }.run(emit)
}

/// Calls the functions of a plan, and keeps what their loops work out once from call to call.
pub struct Caller<'a>(Evaluator<'a>);

impl<'a> Caller<'a> {
    pub fn new(plan: &'a Plan, host: &'a dyn Host) -> Caller<'a> {
        Caller(Evaluator::new(plan, host, None))
    }

    /// The result is the column's one row.
    pub fn call(&self, function: usize, arguments: Vec<Items>) -> Result<Column> {
        let function = &self.0.plan.functions[function];
        let arguments = arguments.into_iter().map(|items| Column::constant(Arc::new(items), 1));
        self.0.eval(&function.body, &Frame::new(1).binding(function.parameters.iter().copied().zip(arguments)))
    }
}

/// The value of an expression that uses no variable, no source and no clock.
pub(crate) fn evaluate_constant(plan: &Plan, expr: &Expr) -> Result<Column> {
    struct NoSources;
    impl Host for NoSources {
        fn scan<'a>(&'a self, scan: &Scan) -> Result<Fragments<'a>> {
            Err(Error::new("FODC0002", format!("{} is not a constant", scan.scope)))
        }

        fn check_interrupt(&self) -> Result<()> {
            Ok(())
        }
    }
    Evaluator::new(plan, &NoSources, None).eval(expr, &Frame::new(1))
}

type Flow = ControlFlow<()>;
const CONTINUE: Flow = ControlFlow::Continue(());

/// Takes a chunk of results. Row `n` of the chunk belongs to the tuple `owners[n]`, and owners never decrease.
type Sink<'a> = &'a mut dyn FnMut(&Column, &[u32]) -> Result<Flow>;

/// Takes columns that a FLWOR has made of a batch of its tuples, with their owners.
type Emit<'a> = &'a mut dyn FnMut(&[Column], &[u32]) -> Result<Flow>;

/// Returns early with an error or a `Break`.
macro_rules! proceed {
    ($flow:expr) => {
        if $flow?.is_break() {
            return Ok(std::ops::ControlFlow::Break(()));
        }
    };
}
use proceed;
use smol_str::SmolStr;

/// Identifies a part of the plan for as long as that plan lives.
fn address<T>(operator: &T) -> usize {
    std::ptr::from_ref(operator).addr()
}

#[derive(Clone, Default)]
enum Global {
    #[default]
    Unknown,
    Pending,
    Known(Column),
}

pub(crate) struct Evaluator<'a> {
    plan: &'a Plan,
    host: &'a dyn Host,
    profile: Option<&'a Profile>,
    pub(crate) started: SystemTime,
    /// The tuples in a batch.
    batch: usize,
    /// The addresses of the constructors whose elements are only printed.
    printed: Arc<HashSet<usize>>,
    kept: Kept,
}

/// What operators keep from batch to batch, mostly by their [`address`].
#[derive(Clone, Default)]
struct Kept {
    globals: RefCell<Vec<Global>>,
    documents: RefCell<HashMap<Scope, Column>>,
    resources: RefCell<HashMap<String, fetch::Resource>>,
    remembered: RefCell<HashMap<usize, Arc<once::Remembered>>>,
    per_value: RefCell<HashMap<usize, Arc<per_value::Results>>>,
    join_inputs: RefCell<HashMap<usize, join::LastInput>>,
    keys_sent: RefCell<HashMap<usize, usize>>,
    /// The rows of each aggregate view that has been read.
    totals: RefCell<HashMap<SmolStr, Column>>,
    memo: RefCell<Memo>,
    /// The `Pushed` clauses that have had their turn.
    offered: RefCell<HashSet<usize>>,
}

impl<'a> Evaluator<'a> {
    fn new(plan: &'a Plan, host: &'a dyn Host, profile: Option<&'a Profile>) -> Evaluator<'a> {
        let sends_keys = plan.rewrites.contains(&"send_keys");
        Evaluator {
            plan,
            host,
            profile,
            started: SystemTime::now(),
            batch: if sends_keys { BATCH_OF_KEYS } else { BATCH },
            printed: Arc::default(),
            kept: Kept { globals: RefCell::new(vec![Global::Unknown; plan.globals.len()]), ..Kept::default() },
        }
    }

    fn run(&self, emit: &mut dyn FnMut(ItemRef) -> Result<()>) -> Result<()> {
        let mut sink = |chunk: &Column, _: &[u32]| {
            (0..chunk.rows()).flat_map(|row| chunk.row(row)).try_for_each(&mut *emit).map(|()| CONTINUE)
        };
        self.stream(&self.plan.body, &Frame::new(1), &mut sink).map(drop).map_err(|error| self.plan.placed(error))
    }

    pub(crate) fn check_interrupt(&self) -> Result<()> {
        self.host.check_interrupt()
    }

    pub(crate) fn memo(&self) -> &RefCell<Memo> {
        &self.kept.memo
    }

    pub(crate) fn trace(&self, message: String) -> Result<()> {
        self.host.trace(message)
    }

    fn eval(&self, expr: &Expr, frame: &Frame) -> Result<Column> {
        if frame.rows() == 0 {
            return Ok(Column::one_each(Items::default()));
        }
        check_stack().map_err(|error| error.at(expr.span))?;
        let work = || self.eval_op(expr, frame).map_err(|error| error.at(expr.span));
        match self.profile {
            Some(profile) if !streams(expr, frame) && !logic::is_test(expr) => profile.measure_column(expr, work),
            _ => work(),
        }
    }

    fn eval_all(&self, exprs: &[Expr], frame: &Frame) -> Result<Vec<Column>> {
        let mut columns = Vec::with_capacity(exprs.len());
        for expr in exprs {
            columns.push(self.eval(expr, frame)?);
        }
        Ok(columns)
    }

    /// For an operator that reads the values of nodes.
    fn eval_values(&self, expr: &Expr, frame: &Frame) -> Result<Column> {
        self.eval(expr, frame)?.atomizable().map_err(|error| error.at(expr.span))
    }

    fn eval_op(&self, expr: &Expr, frame: &Frame) -> Result<Column> {
        let (args, rows) = (expr.args.as_slice(), frame.rows());
        let arg = |index: usize| self.eval(&args[index], frame);
        let values = |index: usize| arg(index)?.atomizable();
        match &expr.op {
            Op::Literal(literal) | Op::Parameter(literal) => Ok(Column::constant(literal.0.clone(), rows)),
            Op::Variable(var) => frame.get(*var),
            Op::Global(index) => Ok(self.global(*index)?.repeat_first(rows)),
            Op::Fail(error) => Err(error.clone()),
            Op::Scan(_) if rows > 1 => Ok(self.eval(expr, &Frame::new(1))?.repeat_first(rows)),
            Op::Flwor(clauses) if self.profile.is_none() && calls::only_binds_and_tests(clauses) => {
                self.without_loop(clauses, &args[0], frame)
            }
            Op::Limit(count) if let Some(found) = self.nearest_siblings(expr, *count, frame)? => Ok(found),
            Op::Scan(_) | Op::Flwor(_) => collect(rows, |sink| self.stream(expr, frame, sink)),
            Op::Limit(_) | Op::Range | Op::Narrowed(_) if rows == 1 => {
                collect(1, |sink| self.stream(expr, frame, sink))
            }
            // A profile measures these as streams.
            Op::Sequence | Op::If if rows == 1 && self.profile.is_some() => {
                collect(1, |sink| self.stream(expr, frame, sink))
            }
            Op::Sequence => Column::concatenate(&self.eval_all(args, frame)?, rows),
            Op::If => self.choose(self.test(&args[0], frame)?, args, frame),
            Op::Limit(count) => Ok(scalar::limit(&arg(0)?, *count)),
            Op::Range => scalar::range(&arg(0)?, &arg(1)?),
            Op::ItemAt => self.item_at(&arg(0)?, &args[1], frame),
            Op::TextOf => arg(0),
            Op::Last => Ok(scalar::last(&arg(0)?)),
            Op::Total(function) => self.total(*function, &args[0], frame),
            Op::PerValue(values) => self.per_value(expr, *values, frame),
            Op::Count => self.count(&args[0], frame),
            Op::Step(..) => {
                let (start, steps) = path::chain(expr);
                path::step(&self.eval(start, frame)?, &steps, self)
            }
            Op::Root => path::root(&arg(0)?),
            Op::PathResult => path::result(arg(0)?),
            Op::Combine(operator) => path::combine(*operator, &arg(0)?, &arg(1)?),
            Op::Stored { view, .. } if args.len() == 2 => self.rolled_up(view, &args[1], &args[0], frame),
            Op::Stored { view, rise } => self.stored(view, *rise, &args[0], rows),
            Op::Totals(view) => self.totals(view, rows),
            Op::Narrowed(key) => self.narrowed(expr, key, frame)?.map_or_else(|| arg(0), Ok),
            Op::Supplied(var) => frame.get(*var).or_else(|_| arg(0)),
            Op::Once(slot) => self.once(*slot, args, frame),
            Op::And | Op::Or | Op::Not | Op::Exists | Op::Selects | Op::GeneralCompare(_) | Op::Decided(_) => {
                Ok(Column::of_atomics(self.test(expr, frame)?.into_iter().map(Atomic::Boolean)))
            }
            Op::Hint => Ok(Column::constant(Arc::new(Items::of_atomics([Atomic::Boolean(true)])), rows)),
            Op::ValueCompare(comparison) | Op::NodeCompare(comparison) => {
                let outcomes = self.compare_pairs(expr, *comparison, frame)?;
                ColumnBuilder::build(rows, |row, out| {
                    outcomes[row].into_iter().for_each(|holds| out.push_atomic(Atomic::Boolean(holds)));
                    Ok(())
                })
            }
            Op::Arithmetic(operator) => {
                scalar::arithmetic(*operator, &self.eval_values(&args[0], frame)?, &self.eval_values(&args[1], frame)?)
            }
            Op::Negate => scalar::map_atomic(&values(0)?, "the operand of `-`", Atomic::negate),
            Op::Cast(to) => scalar::cast(&values(0)?, *to),
            Op::Castable { to, optional } => Ok(scalar::castable(&values(0)?, *to, *optional)),
            Op::ResolveName { namespaces, code } => scalar::resolve_name(&values(0)?, namespaces, code),
            Op::InstanceOf(expected) => {
                Ok(Column::of_atomics(expected.matching_rows(&arg(0)?).into_iter().map(Atomic::Boolean)))
            }
            Op::Check { expected, mode, role } => scalar::check(arg(0)?, expected, *mode, role),
            Op::Call(_) if let Some((function, input)) = aggregated(expr).filter(|found| streams(found.1, frame)) => {
                self.fold(function, input, frame)
            }
            Op::Call(function) => function.call(self.eval_all(args, frame)?, rows, self),
            Op::CallDeclared(index) => self
                .call_function(*index, self.eval_all(args, frame)?, rows)
                .map_err(|error| error.leaving(&self.plan.functions[*index].name, expr.span)),
            Op::Closure(function, signature) => {
                apply::closures(*function, signature, &self.eval_all(args, frame)?, rows)
            }
            Op::Apply => self.call_each(&Callees::new(arg(0)?)?, self.eval_all(&args[1..], frame)?),
            Op::Partial(open) => apply::partials(&arg(0)?, &self.eval_all(&args[1..], frame)?, open),
            Op::Try(tests) => self.attempt(&args[0], tests, frame),
            Op::Construct(..) => self.construct(expr, frame),
        }
    }

    fn global(&self, index: usize) -> Result<Column> {
        let definition = &self.plan.globals[index];
        let state = std::mem::replace(&mut self.kept.globals.borrow_mut()[index], Global::Pending);
        let value = match state {
            Global::Known(value) => Ok(value),
            Global::Pending => Err(Error::new("XQDY0054", format!("${} depends on itself", definition.name))),
            Global::Unknown => {
                self.host.may_define_variables().and_then(|()| self.eval(&definition.body, &Frame::new(1)))
            }
        };
        self.kept.globals.borrow_mut()[index] = value.clone().map_or(Global::Unknown, Global::Known);
        value.map_err(Error::beyond_catching)
    }
}
