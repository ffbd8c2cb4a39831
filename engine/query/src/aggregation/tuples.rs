//! The tuples that a grouping or an aggregate takes, in a form that two queries can be compared in.

use xweir_xml::Axis;

use crate::Span;
use crate::pattern::Condition;
use crate::plan::{Clause, ClauseKind, Expr, Op, Plan, Shape, Var};
use crate::rules::{aggregated, below_steps};

/// Each `let` is copied to its uses, which could double the size of a term again and again.
const MOST_TERM_SIZE: usize = 1000;

/// Each tuple comes from one node of a scan, and depends on nothing but that node's document.
pub(super) struct Tuples {
    /// Loops and tests, of which the first is a loop over the scan.
    pub clauses: Vec<Clause>,
    lets: Vec<(Var, Expr)>,
}

fn depends_only_on_its_variables(term: &Expr) -> bool {
    !term.contains(&|inner| match inner.op {
        Op::Scan(_) | Op::Stored { .. } | Op::Totals(_) | Op::Global(_) | Op::Parameter(_) => true,
        Op::CallDeclared(_) | Op::Closure(..) | Op::Apply | Op::Construct(..) => true,
        Op::Call(function) => function.volatile || function.makes_nodes,
        _ => false,
    })
}

impl Tuples {
    fn of(clauses: &[Clause]) -> Option<Tuples> {
        let (first, rest) = clauses.split_first()?;
        first.as_plain_for().filter(|(_, input)| matches!(input.op, Op::Scan(_)))?;
        let mut tuples = Tuples { clauses: vec![first.clone()], lets: Vec::new() };
        for clause in rest {
            let term = tuples.term(clause.args.first()?)?;
            match (&clause.kind, clause.as_plain_for()) {
                (ClauseKind::Let(var), _) => tuples.lets.push((*var, term)),
                (ClauseKind::Where, _) => tuples.clauses.push(Clause::filter(term)),
                (_, item) => tuples.clauses.push(Clause::each(item?.0, term)),
            }
        }
        Some(tuples)
    }

    /// Those of a FLWOR whose first blocking clause is a `group by`.
    pub fn before_grouping(flwor: &Expr) -> Option<Tuples> {
        let blocking = flwor.clauses().iter().position(Clause::is_blocking)?;
        matches!(flwor.clauses()[blocking].kind, ClauseKind::GroupBy { .. }).then_some(())?;
        Tuples::of(&flwor.clauses()[..blocking])
    }

    /// The ways to read an aggregate's argument as tuples, each with the term that a tuple adds.
    pub fn under_aggregate(aggregate: &Expr, plan: &mut Plan) -> Vec<(Tuples, Expr)> {
        let Some((_, input)) = aggregated(aggregate) else { return Vec::new() };
        let as_written = Tuples::of(input.clauses()).and_then(|tuples| Some((tuples.term(&input.args[0])?, tuples)));
        let mut readings = Vec::from_iter(as_written.map(|(term, tuples)| (tuples, term)));
        let leading = input.clauses().first().and_then(|first| first.args.first()).unwrap_or(input);
        let Op::Scan(scan) = &leading.op else { return readings };
        // `sum(/book/price)` is also the sum of `price` over the tuples of `/book`.
        for kept in (1..=scan.pattern.steps.len()).rev() {
            let mut upper = scan.clone();
            let lower = upper.pattern.steps.split_off(kept);
            if lower.iter().any(|step| step.condition != Condition::TRUE) {
                break;
            }
            let item = plan.variables.add(".", Shape::UNKNOWN);
            let each = Clause::each(item, Expr::new(Op::Scan(upper), [], leading.span));
            plan.variables.learn(&each);
            let steps = lower.into_iter().map(|step| Op::Step(step.axis, step.test));
            let path = steps.fold(Expr::variable(item, leading.span), Expr::under);
            let mut term = input.clone();
            if let Op::Flwor(clauses) = &mut term.op {
                clauses[0].args[0] = path;
            } else {
                term = path;
            }
            let tuples = Tuples { clauses: vec![each], lets: Vec::new() };
            if tuples.adds_up(&term, item, &tuples.first_item()) {
                readings.extend(tuples.term(&term).map(|term| (tuples, term)));
            }
        }
        readings
    }

    /// The expression with no `let` variable. `None` unless a tuple alone decides its value.
    pub fn term(&self, expr: &Expr) -> Option<Expr> {
        let mut term = expr.clone();
        self.lets.iter().for_each(|(var, value)| term.substitute(*var, value));
        let is_closed = term.free_variables().into_iter().all(|var| self.is_item(var));
        (is_closed && term.size() <= MOST_TERM_SIZE && depends_only_on_its_variables(&term)).then_some(term)
    }

    fn loops(&self) -> impl Iterator<Item = (Var, &Expr)> {
        self.clauses.iter().filter_map(Clause::as_plain_for)
    }

    pub fn is_item(&self, var: Var) -> bool {
        self.loops().any(|(item, _)| item == var)
    }

    pub fn first_item(&self) -> Expr {
        Expr::variable(self.clauses[0].bound()[0], Span::default())
    }

    pub fn key(&self, plan: &Plan) -> String {
        self.key_of_term(&Expr::empty(Span::default()), plan)
    }

    pub fn key_of_term(&self, term: &Expr, plan: &Plan) -> String {
        plan.key_of(&Expr::flwor(self.clauses.clone(), term.clone(), term.span))
    }

    /// Whether `items`, where `var` gathers `value` from many tuples, gives what it gives for each of them in turn.
    pub fn adds_up(&self, items: &Expr, var: Var, value: &Expr) -> bool {
        let (start, axes) = below_steps(items);
        if !axes.is_empty() {
            // A step drops the nodes that it reaches twice, and sorts.
            let picks = start.as_variable().is_some() || start.as_filter().is_some();
            return picks && self.reach_other_nodes(value, &axes) && self.adds_up(start, var, value);
        }
        match (items.clauses(), items.as_call()) {
            (_, Some(("fn:data", [inner]))) => self.adds_up(inner, var, value),
            ([first, rest @ ..], _) => {
                let is_loop = first.as_plain_for().is_some_and(|(_, input)| self.adds_up(input, var, value));
                is_loop && items.uses(var) == 1 && !rest.iter().any(Clause::is_blocking)
            }
            _ => items.as_variable() == Some(var),
        }
    }

    /// Whether these steps from `value` never reach one node for two tuples.
    fn reach_other_nodes(&self, value: &Expr, axes: &[Axis]) -> bool {
        let goes_down_from = |path: &Expr, var: Var| {
            let (start, axes) = below_steps(path);
            start.as_variable() == Some(var) && axes.iter().all(|axis| matches!(axis, Axis::Child | Axis::Attribute))
        };
        let loops = Vec::from_iter(self.loops());
        let is_one_chain = loops.windows(2).all(|pair| goes_down_from(pair[1].1, pair[0].0));
        let is_disjoint = matches!(&loops[0].1.op, Op::Scan(scan) if scan.pattern.is_disjoint());
        let fits = |axis: &Axis| matches!(axis, Axis::Child | Axis::Attribute) || (is_disjoint && axis.is_downward());
        is_one_chain && goes_down_from(value, loops[loops.len() - 1].0) && axes.iter().all(fits)
    }
}
