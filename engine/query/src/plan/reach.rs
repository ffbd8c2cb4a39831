//! How far above its selected nodes each scan's user may look.
//!
//! A scan yields subtrees. If the query then steps to a parent, a sibling or the root, the subtree must begin higher
//! up. This follows every scan's nodes through the plan, variables and functions included, and sets [`Scan::rise`].

use std::collections::BTreeMap;

use foldhash::HashMap;
use xweir_xml::Axis;

use super::{ClauseKind, Expr, Op, Plan, Scan, Shape};

/// Rising further than this counts as reaching the root, which also ends the analysis of a recursion that climbs.
const MAX_RISE: i32 = 32;

/// For each scan whose nodes a value may hold, the highest level at which they lie: 0 is the selected node, 1 a child.
type Levels = BTreeMap<*const Expr, i32>;

struct Analysis<'a> {
    plan: &'a Plan,
    variables: Vec<Levels>,
    globals: Vec<Levels>,
    functions: Vec<Levels>,
    /// Which function item a call reaches is not known. So all that is given to any, or comes from any, is taken as one.
    passed_on: Levels,
    /// The highest level reached from each scan.
    reached: HashMap<*const Expr, i32>,
    changed: bool,
}

pub fn mark_reach(plan: &mut Plan) {
    let blank = |count: usize| vec![Levels::new(); count];
    let mut analysis = Analysis {
        plan,
        variables: blank(plan.variables.count()),
        globals: blank(plan.globals.len()),
        functions: blank(plan.functions.len()),
        passed_on: Levels::new(),
        reached: HashMap::default(),
        changed: true,
    };
    while std::mem::take(&mut analysis.changed) {
        for (index, global) in plan.globals.iter().enumerate() {
            let levels = analysis.flow(&global.body);
            analysis.changed |= widen(&mut analysis.globals[index], &levels);
        }
        for (index, function) in plan.functions.iter().enumerate() {
            let levels = analysis.flow(&function.body);
            analysis.changed |= widen(&mut analysis.functions[index], &levels);
        }
        analysis.flow(&plan.body);
    }
    let reached = analysis.reached;
    for root in plan.roots_mut() {
        root.walk_mut(&mut |expr| {
            let level = reached.get(&std::ptr::from_ref(expr)).copied().unwrap_or(0);
            let levels = if level <= -MAX_RISE { Scan::WHOLE_DOCUMENT } else { level.unsigned_abs() };
            match &mut expr.op {
                Op::Scan(scan) if scan.pattern.steps.len() > 1 => scan.rise = levels,
                Op::Stored { rise, .. } => *rise = levels,
                _ => {}
            }
        });
    }
}

fn widen(known: &mut Levels, more: &Levels) -> bool {
    let mut changed = false;
    for (&scan, &level) in more {
        if known.get(&scan).is_none_or(|&earlier| level < earlier) {
            known.insert(scan, level);
            changed = true;
        }
    }
    changed
}

impl Analysis<'_> {
    fn moved(&mut self, mut levels: Levels, by: i32) -> Levels {
        for (&scan, level) in &mut levels {
            *level = (*level + by).clamp(-MAX_RISE, MAX_RISE);
            let reached = self.reached.entry(scan).or_default();
            *reached = (*reached).min(*level);
        }
        levels
    }

    fn pass_on(&mut self, levels: &Levels) -> Levels {
        self.changed |= widen(&mut self.passed_on, levels);
        self.passed_on.clone()
    }

    fn flow(&mut self, expr: &Expr) -> Levels {
        const TO_ROOT: i32 = -2 * MAX_RISE;
        for clause in expr.clauses() {
            let carriers = match &clause.kind {
                ClauseKind::GroupBy { .. } => clause.bound(),
                _ => clause.bound().into_iter().take(1).collect(),
            };
            for (index, arg) in clause.args.iter().enumerate() {
                let levels = self.flow(arg);
                if let Some(var) = carriers.get(index) {
                    self.changed |= widen(&mut self.variables[var.0 as usize], &levels);
                }
            }
        }
        let args: Vec<Levels> = expr.args.iter().map(|arg| self.flow(arg)).collect();
        let union = |args: &[Levels]| {
            args.iter().fold(Levels::new(), |mut all, levels| {
                widen(&mut all, levels);
                all
            })
        };
        match &expr.op {
            Op::Scan(_) => Levels::from([(std::ptr::from_ref(expr), 0)]),
            Op::Stored { .. } => union(&args).into_iter().chain([(std::ptr::from_ref(expr), 0)]).collect(),
            Op::Variable(var) => self.variables[var.0 as usize].clone(),
            Op::Global(index) => self.globals[*index].clone(),
            Op::CallDeclared(index) => {
                for (parameter, levels) in self.plan.functions[*index].parameters.iter().zip(&args) {
                    self.changed |= widen(&mut self.variables[parameter.0 as usize], levels);
                }
                self.functions[*index].clone()
            }
            Op::Closure(index, _) => {
                for (at, parameter) in self.plan.functions[*index].parameters.iter().enumerate() {
                    self.changed |=
                        widen(&mut self.variables[parameter.0 as usize], args.get(at).unwrap_or(&self.passed_on));
                }
                self.changed |= widen(&mut self.passed_on, &self.functions[*index]);
                Levels::new()
            }
            Op::Apply | Op::Partial(_) | Op::Try(_) => self.pass_on(&union(&args)),
            Op::Call(function) if function.passes_on => self.pass_on(&union(&args)),
            Op::Step(Axis::Child | Axis::Attribute | Axis::Descendant, _) => self.moved(union(&args), 1),
            Op::Step(Axis::Itself | Axis::DescendantOrSelf, _) => union(&args),
            Op::Step(Axis::Parent, _) => self.moved(union(&args), -1),
            Op::Step(Axis::FollowingSibling | Axis::PrecedingSibling, _) => {
                let parents = self.moved(union(&args), -1);
                self.moved(parents, 1)
            }
            Op::Step(..) | Op::Root => self.moved(union(&args), TO_ROOT),
            Op::Call(function) => {
                let levels = self.moved(union(&args), if function.reads_whole_tree { TO_ROOT } else { 0 });
                let atomic = Shape::of_type(&function.result).is_atomic(crate::atomic::AtomicType::AnyAtomic);
                if atomic { Levels::new() } else { levels }
            }
            Op::If => union(&args[1..]),
            Op::Once(_) | Op::PerValue(_) | Op::ItemAt | Op::Last | Op::Narrowed(_) | Op::Supplied(_) => {
                union(&args[..1])
            }
            Op::Sequence
            | Op::TextOf
            | Op::Limit(_)
            | Op::PathResult
            | Op::Combine(_)
            | Op::Flwor(_)
            | Op::Check { .. } => union(&args),
            Op::Literal(_)
            | Op::Parameter(_)
            | Op::Fail(_)
            | Op::Range
            | Op::Construct(..)
            | Op::Count
            | Op::Selects => Levels::new(),
            Op::And | Op::Or | Op::Not | Op::Hint | Op::Exists | Op::Arithmetic(_) | Op::Negate => Levels::new(),
            Op::GeneralCompare(_) | Op::ValueCompare(_) | Op::NodeCompare(_) | Op::InstanceOf(_) => Levels::new(),
            Op::Cast(_) | Op::Castable { .. } | Op::ResolveName { .. } | Op::Total(_) | Op::Decided(_) => Levels::new(),
        }
    }
}
