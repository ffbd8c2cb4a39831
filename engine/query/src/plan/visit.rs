//! Walking a plan, and working with its variables.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::{Clause, ClauseKind, Expr, Op, Plan, Scan, Var, Variables};

impl Clause {
    pub fn bound_mut(&mut self) -> Vec<&mut Var> {
        match &mut self.kind {
            ClauseKind::For(b) => {
                [Some(&mut b.item), b.position.as_mut(), b.size.as_mut()].into_iter().flatten().collect()
            }
            ClauseKind::Join(join) => {
                [Some(&mut join.item), join.position.as_mut(), join.is_exact.as_mut()].into_iter().flatten().collect()
            }
            ClauseKind::Pushed(pushed) => pushed.binds.iter_mut().collect(),
            ClauseKind::Let(var) | ClauseKind::Count(var) => vec![var],
            ClauseKind::GroupBy { keys, gathered } => keys.iter_mut().chain(gathered).collect(),
            ClauseKind::Where | ClauseKind::OrderBy(_) | ClauseKind::Top(_) => Vec::new(),
        }
    }

    pub fn bound(&self) -> Vec<Var> {
        Clause { kind: self.kind.clone(), args: Vec::new() }.bound_mut().into_iter().map(|var| *var).collect()
    }

    pub fn uses(&self, var: Var) -> usize {
        self.args.iter().map(|arg| arg.uses(var)).sum()
    }
}

impl Expr {
    pub fn clauses(&self) -> &[Clause] {
        if let Op::Flwor(clauses) = &self.op { clauses } else { &[] }
    }

    /// The arguments of the clauses, then the expression's own.
    pub fn children(&self) -> impl Iterator<Item = &Expr> {
        self.clauses().iter().flat_map(|clause| &clause.args).chain(&self.args)
    }

    pub fn children_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        let clauses = if let Op::Flwor(clauses) = &mut self.op { clauses.as_mut_slice() } else { &mut [] };
        clauses.iter_mut().flat_map(|clause| &mut clause.args).chain(&mut self.args)
    }

    /// Visits this expression and then all below it.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Expr)) {
        visit(self);
        self.children().for_each(|child| child.walk(visit));
    }

    /// Visits all below this expression and then itself.
    pub fn walk_mut(&mut self, visit: &mut impl FnMut(&mut Expr)) {
        self.children_mut().for_each(|child| child.walk_mut(visit));
        visit(self);
    }

    pub fn contains(&self, found: &impl Fn(&Expr) -> bool) -> bool {
        found(self) || self.children().any(|child| child.contains(found))
    }

    pub fn scans(&self) -> Vec<&Scan> {
        let mut scans = Vec::new();
        self.walk(&mut |expr| {
            if let Op::Scan(scan) = &expr.op {
                scans.push(scan);
            }
        });
        scans
    }

    pub fn size(&self) -> usize {
        1 + self.children().map(Expr::size).sum::<usize>()
    }

    pub fn uses(&self, var: Var) -> usize {
        usize::from(self.as_variable() == Some(var)) + self.children().map(|child| child.uses(var)).sum::<usize>()
    }

    pub fn free_variables(&self) -> BTreeSet<Var> {
        let (mut used, mut bound) = (BTreeSet::new(), BTreeSet::new());
        self.walk(&mut |expr| {
            used.extend(expr.as_variable());
            bound.extend(expr.clauses().iter().flat_map(Clause::bound));
        });
        &used - &bound
    }

    /// Whether working it out twice gives the same items as working it out once.
    pub fn is_repeatable(&self) -> bool {
        !self.contains(&|expr| match expr.op {
            Op::Construct(..) | Op::CallDeclared(_) | Op::Apply => true,
            Op::Call(function) => function.makes_nodes,
            _ => false,
        })
    }

    /// Puts `value` in the place of `var`. The caller sees to it that no binding inside `value` is doubled.
    pub fn substitute(&mut self, var: Var, value: &Expr) {
        self.walk_mut(&mut |expr| {
            if expr.as_variable() == Some(var) {
                *expr = Expr { span: if value.args.is_empty() { expr.span } else { value.span }, ..value.clone() };
            }
        });
    }

    /// Replaces each variable, in bindings and in uses, by what `rename` gives.
    pub fn rename(&mut self, rename: &mut impl FnMut(Var) -> Var) {
        self.walk_mut(&mut |expr| match &mut expr.op {
            Op::Variable(var) | Op::Supplied(var) | Op::Decided(var) => *var = rename(*var),
            Op::Flwor(clauses) => clauses.iter_mut().flat_map(Clause::bound_mut).for_each(|var| *var = rename(*var)),
            _ => {}
        });
    }

    /// Whether the two differ at most in the variables that they bind themselves.
    pub fn is_copy_of(&self, other: &Expr) -> bool {
        let renumbered = |expr: &Expr| {
            let (mut copy, free, mut numbers) = (expr.clone(), expr.free_variables(), HashMap::default());
            copy.rename(&mut |var| {
                let next = Var(u32::MAX - numbers.len() as u32);
                if free.contains(&var) { var } else { *numbers.entry(var).or_insert(next) }
            });
            copy
        };
        renumbered(self) == renumbered(other)
    }

    /// A copy that binds variables of its own, and so can stand in the same plan.
    pub fn fresh_copy(&self, variables: &mut Variables) -> Expr {
        let (mut copy, free, mut renamed) = (self.clone(), self.free_variables(), HashMap::default());
        copy.rename(&mut |var| match free.contains(&var) {
            true => var,
            false => *renamed.entry(var).or_insert_with(|| {
                let (name, shape) = variables.0[var.0 as usize].clone();
                variables.add(&name, shape)
            }),
        });
        copy
    }
}

impl Plan {
    /// The bodies of variables, then those of functions, and last the query's.
    pub fn roots(&self) -> impl Iterator<Item = &Expr> {
        self.globals.iter().chain(&self.functions).map(|definition| &definition.body).chain([&self.body])
    }

    pub fn roots_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        let definitions = self.globals.iter_mut().chain(&mut self.functions);
        definitions.map(|definition| &mut definition.body).chain([&mut self.body])
    }

    /// One of [`Plan::roots`], in constant time: `fn:function-lookup` makes hundreds for each call.
    pub(crate) fn root_mut(&mut self, index: usize) -> &mut Expr {
        let definition = match index.checked_sub(self.globals.len()) {
            None => self.globals.get_mut(index),
            Some(function) => self.functions.get_mut(function),
        };
        definition.map_or(&mut self.body, |definition| &mut definition.body)
    }

    /// Each use of a source whose name is known before the query runs.
    pub fn scans(&self) -> Vec<&Scan> {
        self.roots().flat_map(Expr::scans).collect()
    }
}
