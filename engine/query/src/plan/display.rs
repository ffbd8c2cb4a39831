//! The plan as an indented tree. Expressions with no loop and no source stand on one line, in XQuery's notation.

use std::fmt;

use smol_str::SmolStr;

use super::{Clause, ClauseKind, Expr, Join, Op, Plan, Scan, Scope, SetOperator, Var};
use crate::atomic::{Atomic, Comparison};
use crate::exec::Profile;
use crate::pattern::step_text;
use crate::relational::{Select, Test};

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}({:?})", if self.is_collection { "collection" } else { "doc" }, self.uri)
    }
}

impl fmt::Display for Scan {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}", self.scope, self.pattern)?;
        match self.rise {
            0 => Ok(()),
            Scan::WHOLE_DOCUMENT => f.write_str(" (: with their documents :)"),
            levels => write!(f, " (: with the subtree {levels} up :)"),
        }
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.lines(&Profile::default())
            .iter()
            .try_for_each(|line| writeln!(f, "{}{}", "  ".repeat(line.depth), line.text))
    }
}

/// One operator of a plan. It comes before its inputs, which are one level deeper.
pub struct Line<'a> {
    pub depth: usize,
    pub text: String,
    pub figures: Option<String>,
    /// Set if the line stands for one expression.
    pub op: Option<&'a Op>,
}

impl Plan {
    /// The tree, with the figures that `profile` has for each operator.
    pub fn lines<'a>(&'a self, profile: &'a Profile) -> Vec<Line<'a>> {
        let mut tree = Tree { plan: self, profile, out: Vec::new() };
        // A library's definitions show only what they read.
        for global in self.globals.iter().filter(|global| is_shown(&global.body)) {
            tree.line(0, &format!("variable ${}", global.name), None);
            tree.expr(1, &global.body);
        }
        for function in self.functions.iter().filter(|function| is_shown(&function.body)) {
            tree.line(0, &format!("function {}({})", function.name, tree.names(&function.parameters)), None);
            tree.expr(1, &function.body);
        }
        tree.expr(0, &self.body);
        tree.out
    }

    /// The text with the query's prefixes in the places of their namespaces.
    pub fn with_prefixes(&self, text: &str) -> String {
        // An attribute with no prefix is in no namespace.
        let (mut shortened, mut rest) = (String::new(), text);
        while let Some((before, name)) = rest.split_once("Q{")
            && let Some((uri, after)) = name.split_once('}')
        {
            let fits =
                |(prefix, bound): &&(SmolStr, SmolStr)| bound == uri && !(prefix.is_empty() && before.ends_with('@'));
            shortened += before;
            let is_in_a_string = shortened.replace("\\\"", "").matches('"').count() % 2 == 1;
            match self.prefixes.iter().rfind(fits).filter(|_| !is_in_a_string) {
                Some((prefix, _)) if prefix.is_empty() => {}
                Some((prefix, _)) => shortened.extend([prefix, ":"]),
                None => shortened.extend(["Q{", uri, "}"]),
            }
            rest = after;
        }
        shortened + rest
    }
}

struct Tree<'a> {
    plan: &'a Plan,
    profile: &'a Profile,
    out: Vec<Line<'a>>,
}

fn is_shown(definition: &Expr) -> bool {
    !definition.is_empty_literal() && (!definition.span.is_in_library() || !definition.scans().is_empty())
}

/// Whether the operator is a library's own, and reads no data.
fn is_inside_a_library(expr: &Expr) -> bool {
    let stands_for_itself = matches!(expr.op, Op::Scan(_) | Op::Stored { .. } | Op::Literal(_) | Op::Variable(_));
    expr.span.is_in_library() && !stands_for_itself
}

/// The parts of a library's expression that are the query's own, and its scans.
fn shown_parts(expr: &Expr) -> Vec<&Expr> {
    let parts_of = |child| match child {
        &Expr { op: Op::Scan(_) | Op::Stored { .. }, .. } => vec![child],
        _ if child.span.is_in_library() => shown_parts(child),
        _ => vec![child],
    };
    expr.children().flat_map(parts_of).collect()
}

fn is_simple(expr: &Expr) -> bool {
    !expr.contains(&|inner| matches!(inner.op, Op::Flwor(_) | Op::Scan(_) | Op::Stored { .. }))
}

/// Whether it looks its tuples up in a table, and stops at the first match.
fn looks_for_a_match(expr: &Expr) -> bool {
    let is_kept_list =
        |side: &Expr| matches!(side.op, Op::Once(_)) && matches!(side.args[0].op, Op::Scan(_) | Op::Flwor(_));
    match expr.op {
        Op::Exists => expr.args[0].clauses().iter().any(|clause| clause.as_join().is_some()),
        Op::GeneralCompare(comparison) => comparison != Comparison::Ne && expr.args.iter().any(is_kept_list),
        _ => false,
    }
}

fn literal(atomic: &Atomic) -> String {
    match atomic {
        Atomic::String(text) => format!("{text:?}"),
        Atomic::Boolean(truth) => format!("{truth}()"),
        Atomic::Integer(_) | Atomic::Decimal(_) | Atomic::QName(_) => atomic.to_string(),
        _ => format!("{}({:?})", atomic.type_of(), atomic.text()),
    }
}

fn offered(select: &Select) -> String {
    let parts = [
        Some(select.tests.iter().filter(|test| **test != Test::Unknown).count())
            .filter(|&tests| tests > 0)
            .map(|tests| format!(", tests {tests}")),
        select.grouping.as_ref().map(|_| ", grouped".into()),
        select.order.first().map(|_| ", sorted".into()),
        select.limit.map(|limit| format!(", first {}", limit.count)),
    ];
    parts.into_iter().flatten().collect()
}

impl<'a> Tree<'a> {
    fn line(&mut self, depth: usize, text: &str, figures: Option<String>) {
        self.out.push(Line { depth, text: text.into(), figures, op: None });
    }

    fn name(&self, var: Var) -> String {
        match self.plan.variables.name(var) {
            made_up if made_up.starts_with('.') => format!("${made_up}{}", var.0),
            written => format!("${written}"),
        }
    }

    fn names(&self, vars: &[Var]) -> String {
        vars.iter().map(|&var| self.name(var)).collect::<Vec<_>>().join(", ")
    }

    fn expr(&mut self, depth: usize, expr: &'a Expr) {
        let text = if is_simple(expr) { self.inline(expr) } else { self.label(expr) };
        self.out.push(Line { depth, text, figures: self.profile.of_expr(expr), op: Some(&expr.op) });
        match &expr.op {
            _ if is_simple(expr) => {}
            _ if is_inside_a_library(expr) => shown_parts(expr).into_iter().for_each(|part| self.expr(depth + 1, part)),
            Op::Flwor(clauses) => {
                clauses.iter().for_each(|clause| self.clause(depth + 1, clause));
                self.headed(depth + 1, "return".into(), &expr.args, None);
            }
            Op::Once(_) | Op::PerValue(_) => self.expr(depth + 1, &expr.args[0]),
            _ => expr.args.iter().for_each(|arg| self.expr(depth + 1, arg)),
        }
    }

    /// `head` with its arguments: on its line if they are simple, and below it otherwise.
    fn headed(&mut self, depth: usize, head: String, args: &'a [Expr], figures: Option<String>) {
        if args.iter().all(is_simple) {
            self.line(depth, format!("{head} {}", self.list(args, ", ")).trim_end(), figures);
        } else {
            self.line(depth, &head, figures);
            args.iter().for_each(|arg| self.expr(depth + 1, arg));
        }
    }

    fn clause(&mut self, depth: usize, clause: &'a Clause) {
        let optional =
            |word: &str, var: &Option<Var>| var.map(|var| format!(" {word} {}", self.name(var))).unwrap_or_default();
        let head = match &clause.kind {
            ClauseKind::For(binding) => format!(
                "for {}{}{}{}{} in",
                self.name(binding.item),
                if binding.allowing_empty { " allowing empty" } else { "" },
                optional("at", &binding.position),
                optional("of", &binding.size),
                if binding.among_siblings { " among siblings" } else { "" },
            ),
            ClauseKind::Join(Join { item, position, tests, .. }) => {
                let by = if tests.iter().all(|test| test.comparison == Comparison::Eq) { "hash" } else { "sort" };
                format!("{by} join {}{} in", self.name(*item), optional("at", position))
            }
            ClauseKind::Top(count) => format!("keep the top {count}"),
            ClauseKind::Pushed(pushed) => {
                format!("offer {} to the database{}", self.names(&pushed.binds), offered(&pushed.select))
            }
            ClauseKind::Let(var) => format!("let {} :=", self.name(*var)),
            ClauseKind::Where => "where".into(),
            ClauseKind::OrderBy(keys) => {
                let ways: Vec<&str> =
                    keys.iter().map(|key| if key.descending { "descending" } else { "ascending" }).collect();
                format!("order {} by", ways.join(", "))
            }
            ClauseKind::GroupBy { keys, gathered } => {
                format!("group by {} gathering ({}) :=", self.names(keys), self.names(gathered))
            }
            ClauseKind::Count(var) => format!("count {}", self.name(*var)),
        };
        let figures = self.profile.of_clause(clause);
        if let Some(join) = clause.as_join() {
            self.headed(depth, head, &clause.args[..1], figures);
            for (pair, test) in clause.args[1..].chunks(2).zip(&join.tests) {
                self.headed(depth + 1, format!("key {} probe:", test.comparison.symbol()), pair, None);
            }
        } else {
            self.headed(depth, head, &clause.args, figures);
        }
    }

    fn list(&self, args: &[Expr], separator: &str) -> String {
        args.iter().map(|arg| self.inline(arg)).collect::<Vec<_>>().join(separator)
    }

    fn inline(&self, expr: &Expr) -> String {
        let label = self.label(expr);
        match &expr.op {
            _ if is_inside_a_library(expr) => {
                format!(
                    "{label}({})",
                    Vec::from_iter(shown_parts(expr).into_iter().map(|part| self.inline(part))).join(", ")
                )
            }
            Op::Literal(_) | Op::Variable(_) | Op::Global(_) | Op::Fail(_) => label,
            Op::Step(axis, test) => format!("{}/{}", self.inline(&expr.args[0]), step_text(*axis, test)),
            Op::Sequence => format!("({})", self.list(&expr.args, ", ")),
            Op::Supplied(_) => format!("({label} {})", self.inline(&expr.args[0])),
            Op::Once(_) => format!("once({})", self.inline(&expr.args[0])),
            Op::And | Op::Or | Op::Range | Op::Combine(_) | Op::Arithmetic(_) => {
                format!("({})", self.list(&expr.args, &format!(" {label} ")))
            }
            Op::GeneralCompare(_) | Op::ValueCompare(_) | Op::NodeCompare(_) => {
                self.list(&expr.args, &format!(" {label} "))
            }
            Op::Castable { .. } | Op::InstanceOf(_) | Op::Check { .. } => {
                format!("({} {label})", self.inline(&expr.args[0]))
            }
            _ => format!("{label}({})", self.list(&expr.args, ", ")),
        }
    }

    fn label(&self, expr: &Expr) -> String {
        match &expr.op {
            _ if is_inside_a_library(expr) => {
                let call = self.plan.calls_around(expr.span).last();
                call.map_or("in a library".into(), |call| call.function.to_string())
            }
            Op::Totals(view) => format!("totals-of-{view}"),
            Op::Stored { view, .. } if expr.args.len() == 2 => {
                format!("the first, or from the totals of view {view} the second")
            }
            Op::Literal(values) | Op::Parameter(values) => {
                match values.atomics().map(literal).collect::<Vec<_>>().as_slice() {
                    [one] => one.clone(),
                    several => format!("({})", several.join(", ")),
                }
            }
            Op::Variable(var) => self.name(*var),
            Op::Global(index) => format!("${}", self.plan.globals[*index].name),
            Op::Fail(error) => format!("error({})", error.code()),
            Op::Sequence => "sequence".into(),
            Op::Range => "to".into(),
            Op::Limit(count) => format!("first-{count}"),
            Op::ItemAt => "item-at".into(),
            Op::TextOf => "text-of".into(),
            Op::Last => "last-item".into(),
            Op::PerValue(values) => {
                format!("group join, once for each value of {}", self.list(&expr.args[1..=*values], ", "))
            }
            Op::Total(_) => "group join, from totals".into(),
            Op::Hint => "hint".into(),
            Op::Decided(_) => "unless-decided".into(),
            Op::Scan(scan) => format!("scan {scan}"),
            Op::Step(axis, test) => format!("step {}", step_text(*axis, test)),
            Op::Stored { view, .. } => format!("view {view}, or else"),
            Op::Narrowed(key) => {
                let steps: Vec<String> = key.steps.iter().map(ToString::to_string).collect();
                format!("narrowed by ./{}", steps.join("/"))
            }
            Op::Supplied(var) => format!("{} or else", self.name(*var)),
            Op::Root => "root".into(),
            Op::PathResult => "document-order".into(),
            Op::Combine(SetOperator::Union) => "union".into(),
            Op::Combine(SetOperator::Intersect) => "intersect".into(),
            Op::Combine(SetOperator::Except) => "except".into(),
            Op::Flwor(_) => "flwor".into(),
            Op::Once(_) if expr.args.len() == 1 => "once".into(),
            Op::Once(_) => format!("once for each {}", self.list(&expr.args[1..], ", ")),
            Op::If => "if".into(),
            Op::And => "and".into(),
            Op::Or => "or".into(),
            Op::Not if looks_for_a_match(&expr.args[0]) => "not, as an anti join".into(),
            Op::Exists if looks_for_a_match(expr) => "exists, as a semi join".into(),
            Op::GeneralCompare(comparison) if looks_for_a_match(expr) => {
                format!("{}, as a semi join", comparison.symbol())
            }
            Op::Not => "not".into(),
            Op::Exists => "exists".into(),
            Op::Count => "count".into(),
            Op::Selects => "selects".into(),
            Op::GeneralCompare(comparison) => comparison.symbol().into(),
            Op::ValueCompare(comparison) => comparison.keyword().into(),
            Op::NodeCompare(Comparison::Eq) => "is".into(),
            Op::NodeCompare(comparison) => comparison.symbol().repeat(2),
            Op::Arithmetic(operator) => operator.symbol().into(),
            Op::Negate => "-".into(),
            Op::Cast(to) => to.to_string(),
            Op::Castable { to, .. } => format!("castable as {to}"),
            Op::ResolveName { .. } => "xs:QName".into(),
            Op::InstanceOf(expected) => format!("instance of {expected}"),
            Op::Check { expected, .. } => format!("as {expected}"),
            Op::Call(function) => function.name.trim_start_matches("fn:").into(),
            Op::CallDeclared(index) => self.plan.functions[*index].name.clone(),
            Op::Closure(index, _) => format!("function {}", self.plan.functions[*index].name),
            Op::Apply => "call".into(),
            Op::Partial(_) => "partial-call".into(),
            Op::Try(_) => "try".into(),
            Op::Construct(kind, _) => kind.keyword().into(),
        }
    }
}
