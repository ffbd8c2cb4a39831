//! The plan: one algebra for every query language.
//!
//! An [`Expr`] gives a sequence for each tuple of a batch, and the [`Clause`]s of a FLWOR make the tuples. Predicates,
//! quantifiers, `/` and `!` all become FLWORs, so a rule that knows FLWORs knows every spelling. The context item and
//! position are ordinary variables. Each variable is bound in one place only, so rules need not fear capture.

mod demand;
mod display;
mod foresee;
mod key;
mod reach;
mod shape;
mod visit;

use std::sync::Arc;

use smol_str::SmolStr;
use xweir_xml::{Axis, Kind, NodeTest};

pub use demand::mark_parts;
pub use foresee::Foreseen;
pub use reach::mark_reach;
pub use shape::{ItemKind, Order, Shape};

use crate::atomic::{Arithmetic, Atomic, AtomicType, Comparison};
use crate::functions::{self, Function};
use crate::pattern::{Parts, Pattern, Step};
use crate::relational::{self, Select};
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
    Stored {
        view: SmolStr,
        rise: u32,
    },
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

/// The leaf of every plan: a pattern over stored documents.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Scan {
    pub scope: Scope,
    pub pattern: Pattern,
    /// How many levels above a selected node the query may look. The whole subtree there must be at hand.
    pub rise: u32,
    /// What the query reads of a selected node. The rest of its subtree may be missing.
    pub parts: Parts,
}

impl Scan {
    pub const WHOLE_DOCUMENT: u32 = u32::MAX;

    /// The document nodes of `scope`.
    pub fn documents(scope: Scope) -> Scan {
        Scan { scope, pattern: Pattern::document(), rise: 0, parts: Parts::Whole }
    }
}

/// The argument of `doc` or `collection`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Scope {
    /// A source or view, then perhaps `/` and a path inside it.
    pub uri: SmolStr,
    pub is_collection: bool,
}

impl Scope {
    /// Drops empty and `.` steps, so that one place has one URI.
    pub fn new(uri: &str, is_collection: bool) -> Scope {
        let steps: Vec<&str> = uri.split('/').filter(|step| !matches!(*step, "" | ".")).collect();
        Scope {
            uri: format!("{}{}", if uri.starts_with('/') { "/" } else { "" }, steps.join("/")).into(),
            is_collection,
        }
    }

    /// Whether the name could be that of a table or a virtual view. Only the host knows.
    pub fn may_be_relational(&self) -> bool {
        let extension = self.uri.rsplit_once('.').map_or("", |(_, extension)| extension);
        !self.is_collection && !["xml", "gz"].iter().any(|file| extension.eq_ignore_ascii_case(file))
    }

    pub fn may_share_a_database(&self, other: &Scope) -> bool {
        let ((source, table), (other_source, other_table)) = (self.split(), other.split());
        self.may_be_relational()
            && other.may_be_relational()
            && (source == other_source || table.is_empty() || other_table.is_empty())
    }

    /// The name of the source or view, and the path inside it.
    pub fn split(&self) -> (&str, &str) {
        self.uri.split_once('/').filter(|(name, _)| !name.is_empty()).unwrap_or((&self.uri, ""))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Clause {
    pub kind: ClauseKind,
    pub args: Vec<Expr>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum ClauseKind {
    /// Stands first. If a database takes the offer, its tuples replace those of the clauses that it stands for.
    Pushed(Pushed),
    For(For),
    /// `[input, key, probe, key, probe..]`
    Join(Join),
    Let(Var),
    Where,
    /// An argument for each key.
    OrderBy(Vec<SortKey>),
    /// Tells the `order by` before it that only so many tuples are needed. It drops none itself.
    Top(u32),
    /// An argument for each variable: first the keys, then those that gather their argument over the group.
    GroupBy {
        keys: Vec<Var>,
        gathered: Vec<Var>,
    },
    Count(Var),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Pushed {
    pub select: Arc<Select>,
    /// A variable for each column of its tuples, and then those that a grouping gathers.
    pub binds: Vec<Var>,
    /// How many of its tests, from the first, are the FLWOR's `where` clauses.
    pub filters: usize,
}

/// A `for` that skips the items whose keys cannot pass the tuple's probes. It may keep others too, so the comparisons
/// stay in the plan.
#[derive(Clone, Debug, PartialEq)]
pub struct Join {
    pub item: Var,
    pub position: Option<Var>,
    /// One for each key and probe. At most two are tests of order.
    pub tests: Vec<JoinTest>,
    /// Bound to whether the join has kept no others.
    pub is_exact: Option<Var>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JoinTest {
    /// Of the key with the probe. Never `Ne`.
    pub comparison: Comparison,
    /// It is a value comparison.
    pub takes_one: bool,
    /// It stands for the opposite comparison's being false, which an empty side or NaN also bring about.
    pub is_negated: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct For {
    pub item: Var,
    pub position: Option<Var>,
    /// What `last()` gives.
    pub size: Option<Var>,
    /// Position and size count among the nodes of one parent, as in `a/b[1]`.
    pub among_siblings: bool,
    pub allowing_empty: bool,
}

impl For {
    pub fn new(item: Var) -> For {
        For { item, position: None, size: None, among_siblings: false, allowing_empty: false }
    }

    /// Whether it binds each item and does nothing more.
    pub fn is_plain(&self) -> bool {
        self.position.is_none() && self.size.is_none() && !self.allowing_empty
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SortKey {
    pub descending: bool,
    pub empty_greatest: bool,
}

impl Clause {
    pub fn each(item: Var, input: Expr) -> Clause {
        Clause { kind: ClauseKind::For(For::new(item)), args: vec![input] }
    }

    pub fn bind(var: Var, value: Expr) -> Clause {
        Clause { kind: ClauseKind::Let(var), args: vec![value] }
    }

    pub fn filter(test: Expr) -> Clause {
        Clause { kind: ClauseKind::Where, args: vec![test] }
    }

    /// The variable and input of a `for` that binds nothing else.
    pub fn as_plain_for(&self) -> Option<(Var, &Expr)> {
        match &self.kind {
            ClauseKind::For(binding) if binding.is_plain() => Some((binding.item, &self.args[0])),
            _ => None,
        }
    }

    pub fn as_join(&self) -> Option<&Join> {
        if let ClauseKind::Join(join) = &self.kind { Some(join) } else { None }
    }

    pub fn is_loop(&self) -> bool {
        matches!(self.kind, ClauseKind::For(_) | ClauseKind::Join(_))
    }

    /// Whether it looks at the tuples together rather than one by one.
    pub fn is_blocking(&self) -> bool {
        matches!(self.kind, ClauseKind::OrderBy(_) | ClauseKind::GroupBy { .. } | ClauseKind::Count(_))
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
