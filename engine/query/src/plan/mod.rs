//! The plan: one algebra for every query language.
//!
//! An [`Expr`] gives a sequence for each tuple of a batch, and the [`Clause`]s of a FLWOR make the tuples. Predicates,
//! quantifiers, `/` and `!` all become FLWORs, so a rule that knows FLWORs knows every spelling. The context item and
//! position are ordinary variables. Each variable is bound in one place only, so rules need not fear capture.

mod clause;
mod demand;
mod display;
mod flow;
mod foresee;
mod held;
mod inputs;
mod key;
mod reach;
mod scan;
mod shape;
mod visit;

use std::sync::Arc;

use smol_str::SmolStr;
use xweir_xml::{Axis, Kind, NodeTest};

pub use clause::{Clause, ClauseKind, For, Join, JoinTest, Pushed, SortKey};
pub use demand::mark_parts;
pub use display::Line;
pub use flow::Uses;
pub use foresee::Foreseen;
pub use held::Holdings;
pub use reach::mark_reach;
pub use scan::{Scan, Scope};
pub use shape::{ItemKind, Order, Shape};

use crate::atomic::{Arithmetic, Atomic, AtomicType, Comparison};
use crate::error::Call;
use crate::functions::{self, Function};
use crate::pattern::Step;
use crate::relational;
use crate::template::Parameters;
use crate::value::{Items, SequenceType, Signature};
use crate::{Error, Span};

#[derive(Clone, Debug)]
pub struct Plan {
    pub body: Expr,
    /// The prolog's variables, which are worked out on first use.
    pub globals: Vec<Definition>,
    pub functions: Vec<Definition>,
    pub variables: Variables,
    /// The rules that changed the plan, in the order in which each first did.
    pub rewrites: Vec<&'static str>,
    /// The names of the library modules, for errors.
    pub modules: Vec<String>,
    /// The calls whose functions' bodies stand in their places. Spans refer to them.
    pub(crate) inlined_calls: Vec<Call>,
    /// The prefixes that the main module declares.
    pub prefixes: Namespaces,
    /// Only the plan of a [`Template`](crate::Template) has any.
    pub(crate) parameters: Parameters,
}

#[derive(Clone, Debug)]
pub struct Definition {
    pub name: String,
    pub parameters: Vec<Var>,
    pub body: Expr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Var(pub u32);

/// Each variable's name, and what is known of its value.
#[derive(Clone, Debug, Default)]
pub struct Variables(Vec<(SmolStr, Shape)>);

impl Variables {
    pub fn add(&mut self, name: &str, shape: Shape) -> Var {
        self.0.push((name.into(), shape));
        Var(self.0.len() as u32 - 1)
    }

    pub fn name(&self, var: Var) -> &str {
        &self.0[var.0 as usize].0
    }

    pub fn shape(&self, var: Var) -> Shape {
        self.0[var.0 as usize].1
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }
}

#[derive(Clone, Debug)]
pub struct Expr {
    pub op: Op,
    pub args: Vec<Expr>,
    pub span: Span,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Op {
    Literal(Literal),
    /// One atomic value of the type of this stand-in. Only the plan of a [`Template`](crate::Template) has it.
    Parameter(Literal),
    Variable(Var),
    Global(usize),
    /// Raises the error if it is reached.
    Fail(Error),
    Sequence,
    Range,
    /// The first so many items.
    Limit(u32),
    /// `[items, index]`: `items[index]`, where the index does not depend on the item.
    ItemAt,
    Last,
    /// As a grouping key: nodes that stand for their text, and are bound as they are.
    TextOf,

    Scan(Scan),
    /// The argument, which is also the definition of this computed view. `rise` is as for a scan.
    /// With a second argument, the view is an aggregate view, and that argument gives the same from its [`Op::Totals`].
    Stored {
        view: SmolStr,
        rise: u32,
    },
    /// The rows of this aggregate view, as arrays.
    Totals(SmolStr),
    /// `[scan, values]`: at least the nodes of the scan whose key equals one of the values.
    Narrowed(KeyPath),
    /// What a [`Pushed`] clause has bound the variable to, or else the argument.
    Supplied(Var),
    /// The nodes that the step reaches from any node of the argument, in document order.
    Step(Axis, NodeTest),
    /// The document node above the argument.
    Root,
    /// The end of a path: nodes in document order with no duplicates, or atomic values as they come.
    PathResult,
    Combine(SetOperator),

    /// The argument, for each tuple that the clauses make.
    Flwor(Vec<Clause>),
    /// `[body, inputs..]`: the body, worked out once for tuples that agree on the inputs. Holds its slot.
    Once(usize),
    /// `[body, values.., inputs..]`: the body, worked out once for tuples that agree on the inputs and on the typed values
    /// of so many further arguments. It gives at most one item.
    PerValue(usize),
    /// The argument, which is this aggregate of a FLWOR that only joins. It is taken from the join's table if it can be.
    Total(relational::Function),
    /// True if the join that binds the variable is sure of its matches, and otherwise the argument.
    Decided(Var),
    /// True wherever the argument is true or in error, and either elsewhere. It lets a scan skip nodes that the caller would
    /// drop anyway, and is never worked out.
    Hint,
    If,
    And,
    Or,
    Not,
    Exists,
    Count,
    /// `[value, position]`: the truth of a predicate that may be a number.
    Selects,

    GeneralCompare(Comparison),
    ValueCompare(Comparison),
    /// `is`, `<<` and `>>`, by document order.
    NodeCompare(Comparison),
    Arithmetic(Arithmetic),
    Negate,

    Cast(AtomicType),
    Castable {
        to: AtomicType,
        optional: bool,
    },
    /// Reads a name as a QName with these `(prefix, uri)` pairs; fails with the code for a bad one.
    ResolveName {
        namespaces: Namespaces,
        code: &'static str,
    },
    InstanceOf(SequenceType),
    Check {
        expected: SequenceType,
        mode: CheckMode,
        role: SmolStr,
    },

    Call(&'static Function),
    CallDeclared(usize),
    /// A function item for this function of the plan. The arguments are what it captures.
    Closure(usize, Arc<Signature>),
    /// `[function, arguments..]`
    Apply,
    /// `[function, arguments..]`: the function with these arguments. A `true` marks each place that stays open.
    Partial(Vec<bool>),
    /// `[body]`: an array of its value, or else a map that tells of its error, if the error's name passes one of the tests.
    Try(Vec<NodeTest>),
    /// The name comes first for kinds that have one. Each further argument is one piece of content.
    Construct(Kind, Namespaces),
}

#[derive(Clone, Debug, PartialEq)]
pub struct KeyPath {
    pub steps: Vec<Step>,
    /// Whether the key is read as a number, whatever it is compared with.
    pub is_number: bool,
}

pub type Namespaces = Vec<(SmolStr, SmolStr)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetOperator {
    Union,
    Intersect,
    Except,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CheckMode {
    /// The value must match as it is, or the error has this code.
    Match(&'static str),
    /// The function conversion rules apply.
    Coerce,
}

/// Atomic values, held as the evaluator needs them.
#[derive(Clone, Debug)]
pub struct Literal(pub Arc<Items>);

impl Literal {
    pub fn atomics(&self) -> impl Iterator<Item = &Atomic> {
        (0..self.0.count()).filter_map(|index| self.0.get(index).atomic())
    }
}

impl PartialEq for Literal {
    fn eq(&self, other: &Literal) -> bool {
        // The spelling tells 0 from -0, and lets NaN equal itself.
        let spelled = |atomic: &Atomic| (atomic.type_of(), atomic.to_string(), atomic.key());
        self.atomics().map(spelled).eq(other.atomics().map(spelled))
    }
}

/// Where in the text an expression stood makes no difference.
impl PartialEq for Expr {
    fn eq(&self, other: &Expr) -> bool {
        self.op == other.op && self.args == other.args
    }
}

impl Expr {
    pub fn new(op: Op, args: impl Into<Vec<Expr>>, span: Span) -> Expr {
        Expr { op, args: args.into(), span }
    }

    pub fn literals(atomics: impl IntoIterator<Item = Atomic>, span: Span) -> Expr {
        let items = Items::of_atomics(atomics);
        Expr::new(Op::Literal(Literal(Arc::new(items))), [], span)
    }

    pub fn literal(atomic: Atomic, span: Span) -> Expr {
        Expr::literals([atomic], span)
    }

    pub(crate) fn string(text: &str, span: Span) -> Expr {
        Expr::literal(Atomic::String(text.into()), span)
    }

    pub fn empty(span: Span) -> Expr {
        Expr::literals([], span)
    }

    pub fn variable(var: Var, span: Span) -> Expr {
        Expr::new(Op::Variable(var), [], span)
    }

    pub fn flwor(clauses: impl Into<Vec<Clause>>, result: Expr, span: Span) -> Expr {
        Expr::new(Op::Flwor(clauses.into()), [result], span)
    }

    /// A call of a built-in function by a name such as `fn:string`.
    pub fn call(name: &str, args: impl Into<Vec<Expr>>, span: Span) -> Expr {
        let unknown = || Op::Fail(Error::new("XPST0017", format!("there is no function {name}")));
        Expr::new(functions::named(name).map_or_else(unknown, Op::Call), args, span)
    }

    /// This expression as the one argument of `op`.
    pub fn under(self, op: Op) -> Expr {
        let span = self.span;
        Expr::new(op, [self], span)
    }

    /// Moves the expression out, and leaves an empty one.
    pub fn take(&mut self) -> Expr {
        std::mem::replace(self, Expr::new(Op::Sequence, [], self.span))
    }

    /// Puts one of the arguments in this expression's place.
    pub fn replace_by_arg(&mut self, index: usize) {
        *self = self.args[index].take();
    }

    pub fn as_variable(&self) -> Option<Var> {
        if let Op::Variable(var) = self.op { Some(var) } else { None }
    }

    /// The value of a literal with one item.
    pub fn as_atomic(&self) -> Option<&Atomic> {
        match &self.op {
            Op::Literal(literal) if literal.0.count() == 1 => literal.atomics().next(),
            _ => None,
        }
    }

    /// Whether it is a FLWOR whose first clause is [`Pushed`].
    pub fn is_offered(&self) -> bool {
        self.clauses().first().is_some_and(|first| matches!(first.kind, ClauseKind::Pushed(_)))
    }

    /// Whether it is a scan of what could be a table or a virtual view.
    pub(crate) fn may_scan_a_table(&self) -> bool {
        matches!(&self.op, Op::Scan(scan) if scan.scope.may_be_relational())
    }

    /// Whether it is `=` or `eq`.
    pub(crate) fn is_equality(&self) -> bool {
        matches!(self.op, Op::GeneralCompare(Comparison::Eq) | Op::ValueCompare(Comparison::Eq))
    }

    /// Whether it gives the parent or the root of its argument.
    pub(crate) fn climbs(&self) -> bool {
        matches!(self.op, Op::Root | Op::Step(Axis::Parent, _)) || matches!(self.as_call(), Some(("fn:root", _)))
    }

    pub fn is_empty_literal(&self) -> bool {
        matches!(&self.op, Op::Literal(literal) if literal.0.count() == 0)
    }

    /// The name and arguments of a built-in function's call.
    pub fn as_call(&self) -> Option<(&'static str, &[Expr])> {
        if let Op::Call(function) = self.op { Some((function.name, &self.args)) } else { None }
    }

    /// The binding and the clauses of a FLWOR that only picks among the items of its input.
    pub fn as_filter(&self) -> Option<(&For, &[Clause])> {
        let Op::Flwor(clauses) = &self.op else { return None };
        let ClauseKind::For(binding) = &clauses.first()?.kind else { return None };
        let only_tests =
            clauses[1..].iter().all(|clause| matches!(clause.kind, ClauseKind::Where | ClauseKind::Let(_)));
        let picks = only_tests && !binding.allowing_empty && self.args[0].as_variable() == Some(binding.item);
        picks.then_some((binding, clauses))
    }
}
