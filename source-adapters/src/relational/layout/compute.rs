//! Computed nodes: expressions of a definition that the engine works out for each instance.
//!
//! Such an expression becomes a function of the rows around it. If it loops over a further table that its tests tie to
//! those rows, that table's rows become an argument too, and come from one statement for all instances.

use foldhash::HashMap;
use xweir_query::atomic::AtomicType;
use xweir_query::pattern::{Condition, Parts};
use xweir_query::plan::{Clause, ClauseKind, Definition, Expr, ItemKind, Op, Shape, Var};
use xweir_query::relational::Test;
use xweir_xml::{Axis, Kind, NodeTest};

use super::define::{Definer, constant_name};
use super::{Call, Content, DOCUMENT, Id, Layout, Loop, ROW};
use crate::relational::needs::Needs;

/// Loops inside an expression that are tied to the rows around it, and their tests.
#[derive(Clone, Default)]
struct Chain {
    ranges: Vec<usize>,
    tests: Vec<Test>,
    /// What the scan of the last range asks of a row. Nothing in the expression repeats it.
    condition: Option<Condition>,
}

impl Definer<'_> {
    /// The whole definition as one computed node.
    pub(super) fn whole(&mut self, body: Expr) {
        let call = self.function(Vec::new(), body);
        self.layout.add(DOCUMENT, Content::Computed { call, gives: vec![NodeTest::ANY], inside: vec![NodeTest::ANY] });
    }

    fn function(&mut self, parameters: Vec<Var>, body: Expr) -> Call {
        self.plan.functions.push(Definition { name: "computed".into(), parameters, body });
        Call::Function(self.plan.functions.len() - 1)
    }

    pub(super) fn computed(&mut self, expr: &Expr, parent: Id) -> Option<Id> {
        let (mut body, mut chains) = (expr.fresh_copy(&mut self.plan.variables), Vec::new());
        self.take_out_loops(&mut body, &Chain::default(), &mut chains);
        let (read, free): (HashMap<Var, Parts>, _) = (body.parts_read(), body.free_variables());
        let rows: Vec<(Var, usize)> = self
            .scope
            .iter()
            .map(|&range| (self.layout.ranges[range].var, range))
            .filter(|(var, _)| free.contains(var))
            .collect();
        let call =
            self.function(rows.iter().map(|row| row.0).chain(chains.iter().map(|chain| chain.0)).collect(), body);
        let id = self.layout.add(
            parent,
            Content::Computed { call, gives: self.gives(expr), inside: self.inside(expr, &self.plain_rows(expr)) },
        );
        let parts = |var: Var| read.get(&var).cloned().unwrap_or(Parts::NAME);
        rows.into_iter().for_each(|(var, range)| self.argument(range, id, |needs| needs.take(ROW, &parts(var))));
        for (var, Chain { mut ranges, tests, condition }) in chains {
            let (range, each) = (ranges.pop()?, self.layout.add(id, Content::Loop(Loop::default())));
            let checked = condition.map(|condition| self.row_check(range, condition, each));
            let tests = tests.into_iter().map(|test| (test, None)).chain(checked).collect();
            self.layout.nodes[each].content =
                Content::Loop(Loop { ranges: vec![range], witnesses: ranges, tests, order: Vec::new() });
            self.layout.nodes[each].is_hidden = true;
            self.argument(range, each, |needs| needs.take(ROW, &parts(var)));
        }
        Some(id)
    }

    pub(super) fn argument(&mut self, range: usize, parent: Id, mark: impl FnOnce(&mut Needs)) {
        let Some(rows) = self.layout.ranges[range].rows.clone() else { return };
        let mut needs = Needs::new(&rows);
        needs.take(ROW, &Parts::NAME);
        mark(&mut needs);
        let id = self.layout.add(parent, Content::Argument { range, needed: needs.is_needed });
        self.layout.nodes[id].is_hidden = true;
    }

    /// Puts a variable in the place of each scan that is tied to the rows around. Its tests stay in the expression.
    fn take_out_loops(&mut self, expr: &mut Expr, outer: &Chain, chains: &mut Vec<(Var, Chain)>) {
        let (mut chain, depth) = (outer.clone(), self.scope.len());
        for at in 0..expr.clauses().len() {
            let tied = self.tie(expr, at, &mut chain);
            let Op::Flwor(clauses) = &mut expr.op else { continue };
            match tied {
                Some(rows) => {
                    clauses[at].args[0] = Expr::variable(rows, expr.span);
                    chains.push((rows, chain.clone()));
                }
                None => clauses[at].args.iter_mut().for_each(|arg| self.take_out_loops(arg, &chain, chains)),
            }
        }
        expr.args.iter_mut().for_each(|arg| self.take_out_loops(arg, &chain, chains));
        self.scope.truncate(depth);
    }

    /// Adds clause `at` to the chain if it loops over rows that a test ties to those known, and names those rows.
    fn tie(&mut self, flwor: &Expr, at: usize, chain: &mut Chain) -> Option<Var> {
        let (var, Expr { op: Op::Scan(scan), .. }) = flwor.clauses()[at].as_plain_for()? else { return None };
        let known: Vec<Var> = self.scope.iter().map(|&range| self.layout.ranges[range].var).collect();
        let in_reach = flwor.clauses()[at + 1..]
            .iter()
            .take_while(|clause| !matches!(clause.kind, ClauseKind::GroupBy { .. } | ClauseKind::Count(_)));
        let is_tie = |test: &&Expr| {
            let free = test.free_variables();
            free.contains(&var) && free.len() > 1 && free.iter().all(|used| *used == var || known.contains(used))
        };
        let ties: Vec<&Expr> = in_reach
            .filter(|clause| clause.kind == ClauseKind::Where)
            .map(|clause| &clause.args[0])
            .filter(is_tie)
            .collect();
        let (range, condition, _) = self.range(var, scan).filter(|(.., steps)| steps.is_empty())?;
        self.scope.push(range);
        let mut lifter = self.lifter(&self.plan.variables);
        let tests: Vec<Test> =
            ties.into_iter().map(|test| lifter.test(test)).filter(|test| *test != Test::Unknown).collect();
        if tests.is_empty() {
            self.scope.pop();
            return None;
        }
        chain.ranges.push(range);
        chain.tests.extend(tests);
        chain.condition = Some(condition).filter(|condition| *condition != Condition::TRUE);
        chain.tests.extend(chain.condition.clone().map(|condition| Test::Meets(var, condition.perhaps())));
        Some(self.plan.variables.add("rows", Shape::UNKNOWN))
    }

    /// Each node that `expr` gives as content passes one of these.
    fn gives(&self, expr: &Expr) -> Vec<NodeTest> {
        let of_each = |parts: &[Expr]| parts.iter().flat_map(|part| self.gives(part)).collect();
        let shape = expr.shape(&self.plan.variables);
        match (&expr.op, shape.kind) {
            _ if expr.is_empty_literal() => Vec::new(),
            (Op::If, _) => of_each(&expr.args[1..]),
            (Op::Sequence | Op::Flwor(_) | Op::PathResult | Op::Combine(_), _) => of_each(&expr.args),
            _ if shape.is_atomic(AtomicType::AnyAtomic) => vec![NodeTest::of_kind(Kind::Text)],
            (Op::Construct(kind @ (Kind::Element | Kind::Attribute), _), _) => {
                vec![constant_name(expr).map_or(NodeTest::of_kind(*kind), |name| NodeTest::named(*kind, name))]
            }
            (_, ItemKind::Node(None | Some(Kind::Document), _) | ItemKind::Any | ItemKind::Atomic(_)) => {
                vec![NodeTest::ANY]
            }
            (Op::Step(_, test), _) => vec![test.clone()],
            (_, ItemKind::Node(Some(kind), _)) => vec![NodeTest::of_kind(kind)],
        }
    }

    /// Each node below those that `expr` gives passes one of these.
    fn inside(&self, expr: &Expr, plain_rows: &[Var]) -> Vec<NodeTest> {
        let of_each = |parts: &[Expr]| parts.iter().flat_map(|part| self.inside(part, plain_rows)).collect::<Vec<_>>();
        match &expr.op {
            _ if self.gives(expr).iter().all(|test| test.kind().is_some_and(|kind| !kind.has_children())) => Vec::new(),
            Op::If => of_each(&expr.args[1..]),
            Op::Sequence | Op::Flwor(_) | Op::PathResult | Op::Combine(_) => of_each(&expr.args),
            Op::Construct(Kind::Element, _) => {
                expr.args[1..].iter().flat_map(|part| self.gives(part)).chain(of_each(&expr.args[1..])).collect()
            }
            Op::Step(Axis::Child, _) if expr.args[0].as_variable().is_some_and(|var| plain_rows.contains(&var)) => {
                vec![NodeTest::of_kind(Kind::Text)]
            }
            _ => vec![NodeTest::ANY],
        }
    }

    /// The variables in and around `expr` that hold rows with nothing but text in their columns.
    fn plain_rows(&self, expr: &Expr) -> Vec<Var> {
        let is_plain = |rows: &Layout| !(0..rows.nodes.len()).any(|id| rows.is_opaque(id));
        let around = self.scope.iter().map(|&range| &self.layout.ranges[range]);
        let mut vars: Vec<Var> =
            around.filter(|range| range.rows.as_deref().is_some_and(is_plain)).map(|range| range.var).collect();
        let of_rows = |(var, input): (Var, &Expr)| {
            let Op::Scan(scan) = &input.op else { return None };
            let rows = self.catalog.named(&scan.scope).ok()?;
            (rows.one_way(DOCUMENT, &scan.pattern.steps)?.last() == Some(&ROW) && is_plain(&rows)).then_some(var)
        };
        expr.walk(&mut |inner| {
            vars.extend(inner.clauses().iter().filter_map(Clause::as_plain_for).filter_map(of_rows))
        });
        vars
    }
}
