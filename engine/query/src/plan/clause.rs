//! The clauses of a FLWOR. Each takes tuples and gives tuples.

use std::sync::Arc;

use super::{Expr, Var};
use crate::atomic::Comparison;
use crate::relational::Select;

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

    /// The test of a `where`.
    pub(crate) fn as_where(&self) -> Option<&Expr> {
        if let ClauseKind::Where = self.kind { self.args.first() } else { None }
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
