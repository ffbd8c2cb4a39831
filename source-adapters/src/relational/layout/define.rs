//! The layout of a virtual view, from its definition.
//!
//! Constructors, loops over tables and copies of columns become nodes that SQL can be made of. Any other expression
//! becomes a computed node, so every definition has a layout, if only one computed node at its top.

use std::collections::BTreeSet;
use std::sync::Arc;

use xweir_proto::v1;
use xweir_query::atomic::{Atomic, AtomicType};
use xweir_query::pattern::{Condition, Pattern, Step};
use xweir_query::plan::{Clause, ClauseKind, Expr, Op, Scan, Shape, Var, Variables};
use xweir_query::relational::{Lifter, Reading, Term, Test};
use xweir_query::{Error, ErrorKind, Language, Plan, Query, Result, rules};
use xweir_xml::{Axis, Kind, Name, NodeTest};

use super::{Call, Cell, Content, DOCUMENT, Id, Layout, Loop, ROW, Ranged, Text};
use crate::relational::Catalog;
use crate::relational::sql::Sql;

/// A `let` is not put in the places that use it if the FLWOR would grow past this.
const MAX_SIZE: usize = 5000;

/// The definition in normal form.
pub fn compile(definition: &v1::Definition) -> Result<Plan> {
    let language = if definition.language() == v1::Language::Xql { Language::Xql } else { Language::XQuery };
    let context = Some(definition.context.clone()).filter(|context| !context.is_empty());
    let mut plan = Query { language, context, ..Query::new(&definition.query) }.plain_plan()?;
    rules::bring_to_normal_form(&mut plan, None);
    let Plan { body, variables, .. } = &mut plan;
    body.walk_mut(&mut |expr| while inline_let(expr, variables) {});
    rules::bring_to_normal_form(&mut plan, None);
    match plan.has_computed_names() || plan.scans().iter().any(|scan| scan.scope.is_collection) {
        true => Err(Error::new(ErrorKind::Contract, "a definition must name each of its tables")),
        false => Ok(plan),
    }
}

/// A loop has no place for a variable that holds anything but a row.
fn inline_let(flwor: &mut Expr, variables: &mut Variables) -> bool {
    let movable = |clause: &Clause| match clause.kind {
        ClauseKind::Let(var) if clause.args[0].is_repeatable() || flwor.uses(var) == 1 => {
            (flwor.size() + flwor.uses(var) * clause.args[0].size() <= MAX_SIZE).then_some(var)
        }
        _ => None,
    };
    let Some((at, var)) = flwor.clauses().iter().enumerate().find_map(|(at, clause)| Some((at, movable(clause)?)))
    else {
        return false;
    };
    let Op::Flwor(clauses) = &mut flwor.op else { return false };
    // New nodes would be made anew in each round of a later loop.
    if !clauses[at].args[0].is_repeatable() && clauses[at..].iter().any(Clause::is_loop) {
        return false;
    }
    let value = clauses.remove(at).args[0].take();
    flwor.walk_mut(&mut |expr| {
        if expr.as_variable() == Some(var) {
            *expr = value.fresh_copy(variables);
        }
    });
    true
}

pub(super) struct Definer<'a> {
    pub layout: Layout,
    pub plan: Plan,
    pub catalog: &'a Catalog<'a>,
    /// The ranges around the expression at hand.
    pub scope: Vec<usize>,
}

impl Layout {
    pub fn of_plan(mut plan: Plan, catalog: &Catalog) -> Result<Layout> {
        let tables: BTreeSet<String> = plan.scans().iter().map(|scan| scan.scope.split().1.into()).collect();
        let tables = tables.iter().map(|name| Ok(catalog.table(name)?.tables[0].clone())).collect::<Result<_>>()?;
        // A row that a computed node gets has no siblings.
        let looks_around = plan.roots().any(Expr::looks_around);
        let (body, declared_functions) = (plan.body.take(), plan.functions.len());
        let mut definer =
            Definer { layout: Layout { declared_functions, ..Layout::new() }, plan, catalog, scope: Vec::new() };
        let gives_attributes = |definer: &Definer| {
            definer.added_to(DOCUMENT).any(|id| matches!(definer.layout.nodes[id].content, Content::Attribute(..)))
        };
        let by_parts = |definer: &mut Definer| definer.content(&body, DOCUMENT).filter(|()| !gives_attributes(definer));
        if looks_around || definer.attempt(by_parts).is_none() {
            definer.whole(body);
        }
        let Definer { layout, mut plan, .. } = definer;
        // Calling them keeps the functions from being cleared away as unused.
        let call = |index| Expr::new(Op::CallDeclared(index), [], plan.body.span);
        plan.body = Expr::new(
            Op::Sequence,
            (declared_functions..plan.functions.len()).map(call).collect::<Vec<_>>(),
            plan.body.span,
        );
        rules::choose_operators(&mut plan);
        Ok(Layout { tables, plan: Some(plan), ..layout }.numbered())
    }
}

pub(super) fn constant_name(constructor: &Expr) -> Option<&Name> {
    if let Some(Atomic::QName(name)) = constructor.args.first()?.as_atomic() { Some(name) } else { None }
}

impl Definer<'_> {
    /// Takes back all that `work` has added if it fails.
    fn attempt(&mut self, work: impl FnOnce(&mut Self) -> Option<()>) -> Option<()> {
        let (nodes, ranges) = (self.layout.nodes.len(), self.layout.ranges.len());
        let (functions, depth) = (self.plan.functions.len(), self.scope.len());
        let outcome = work(self);
        if outcome.is_none() {
            self.layout.nodes.truncate(nodes);
            self.layout.ranges.truncate(ranges);
            self.plan.functions.truncate(functions);
        }
        self.scope.truncate(depth);
        outcome
    }

    /// Adds what an enclosed expression gives.
    fn content(&mut self, expr: &Expr, parent: Id) -> Option<()> {
        self.attempt(|definer| definer.plain_content(expr, parent)).or_else(|| self.computed(expr, parent).map(drop))
    }

    fn plain_content(&mut self, expr: &Expr, parent: Id) -> Option<()> {
        // Values that meet in one sequence get a space between them.
        let is_nodes = expr.shape(&self.plan.variables).is_nodes();
        let content = match &expr.op {
            _ if expr.is_empty_literal() => return Some(()),
            Op::Sequence if is_nodes => return expr.args.iter().try_for_each(|part| self.content(part, parent)),
            Op::Construct(Kind::Element, namespaces) => {
                // Reserved names and prefixes that must be made up are left to the engine.
                let name = constant_name(expr).filter(|name| {
                    !name.prefix.starts_with("xml")
                        && !name.uri.starts_with("http://www.w3.org/XML/")
                        && name.uri != xweir_xml::XMLNS_NAMESPACE
                })?;
                let element = self.layout.add(
                    parent,
                    Content::Element { name: name.clone(), namespaces: namespaces.clone(), unless_null: None },
                );
                expr.args[1..].iter().try_for_each(|part| self.content(part, element))?;
                return self.has_attributes_in_place(element).then_some(());
            }
            Op::Construct(Kind::Attribute, _) => {
                let name = constant_name(expr).filter(|name| name.uri.is_empty() && name.local != "xmlns")?;
                Content::Attribute(name.clone(), self.text(&expr.args[1..])?)
            }
            Op::Construct(Kind::Text, _) => Content::Text(self.text(&expr.args)?),
            _ if !is_nodes => Content::Text(self.text(std::slice::from_ref(expr))?),
            _ => {
                return self
                    .copy(expr, parent)
                    .or_else(|| self.loop_form(expr).and_then(|flwor| self.add_loop(&flwor, parent)));
            }
        };
        self.layout.add(parent, content);
        Some(())
    }

    /// The children so far, seen through any loops.
    fn added_to(&self, parent: Id) -> impl Iterator<Item = Id> {
        let is_shown = |id: Id| self.layout.upwards(id).all(|above| !self.layout.nodes[above].is_hidden);
        (parent + 1..self.layout.nodes.len())
            .filter(move |&id| self.layout.above(id).next() == Some(parent) && is_shown(id))
    }

    /// A plain attribute is written with no check, so it must be sure to be the first of its name, before all content.
    fn has_attributes_in_place(&self, element: Id) -> bool {
        let children: Vec<Id> = self.added_to(element).collect();
        children.iter().enumerate().all(|(at, &child)| {
            let Content::Attribute(name, _) = &self.layout.nodes[child].content else { return true };
            let is_other = |test: &NodeTest| {
                test.kind() == Some(Kind::Attribute) && !test.overlaps(&NodeTest::named(Kind::Attribute, name))
            };
            self.layout.nodes[child].parent == element
                && children[..at].iter().all(|&earlier| self.layout.tests(earlier).iter().all(is_other))
        })
    }

    pub(super) fn lifter<'v>(&self, variables: &'v Variables) -> Lifter<'v> {
        Lifter::with_nodes(variables, self.scope.iter().map(|&range| self.layout.ranges[range].var).collect())
    }

    /// The range that `expr` starts from, and the nodes of its table's layout that it reaches.
    fn reached(&self, expr: &Expr) -> Option<(Reading, usize, Arc<Layout>, Vec<Id>)> {
        let Term { var, path, reading } = self.lifter(&self.plan.variables).term(expr)?;
        let range = *self.scope.iter().find(|&&range| self.layout.ranges[range].var == var)?;
        let rows = self.layout.ranges[range].rows.clone()?;
        let ways = rows.follow(ROW, &path);
        let is_plain = path.iter().all(|step| step.condition == Condition::TRUE)
            && !ways.concat().iter().any(|&id| rows.is_opaque(id));
        is_plain.then(|| (reading, range, rows, ways.last().cloned().unwrap_or(vec![ROW])))
    }

    fn text(&self, parts: &[Expr]) -> Option<Text> {
        let [only] = parts else { return parts.is_empty().then(|| Text::Constant(String::new())) };
        if let Some(value) = only.as_atomic() {
            return Some(Text::Constant(value.to_string()));
        }
        let (reading, range, rows, nodes) = self.reached(only)?;
        let ([node], AtomicType::String | AtomicType::Untyped) = (nodes.as_slice(), reading.type_of()) else {
            return None;
        };
        let is_plain = rows.below(*node).iter().all(|&below| !rows.is_opaque(below));
        rows.cells(*node).first().filter(|_| is_plain).map(|cell| Text::Cell(Cell { range, ..*cell }))
    }

    /// A row, some of its columns, or their text.
    fn copy(&mut self, expr: &Expr, parent: Id) -> Option<()> {
        let (_, range, rows, nodes) = self.reached(expr)?;
        nodes.into_iter().for_each(|node| self.copy_node(&rows, node, range, parent));
        Some(())
    }

    fn copy_node(&mut self, rows: &Layout, node: Id, range: usize, parent: Id) {
        let mut content = rows.nodes[node].content.clone();
        if let Content::Element { unless_null: Some(cell), .. }
        | Content::Text(Text::Cell(cell))
        | Content::Markup(cell) = &mut content
        {
            cell.range = range;
        }
        let copy = self.layout.add(parent, content);
        rows.nodes[node].children.iter().for_each(|&child| self.copy_node(rows, child, range, copy));
    }

    /// A scan, or a path from a filtered one, as a FLWOR with the same items.
    fn loop_form(&mut self, expr: &Expr) -> Option<Expr> {
        match &expr.op {
            Op::Flwor(_) => Some(expr.clone()),
            Op::Scan(_) => {
                let item = self.plan.variables.add(".", Shape::UNKNOWN);
                let each = Clause::each(item, expr.clone());
                self.plan.variables.learn(&each);
                Some(Expr::flwor([each], Expr::variable(item, expr.span), expr.span))
            }
            Op::Step(Axis::Child, _) => {
                let is_path = |input: &&Expr| input.clauses().is_empty() || input.as_filter().is_some();
                let mut inner = self.loop_form(expr.args.first().filter(is_path)?)?;
                inner.args[0] = inner.args[0].take().under(expr.op.clone());
                Some(inner)
            }
            _ => None,
        }
    }

    /// If the scan goes through a table's rows and perhaps on to a column: a new range for `var`, what a row must meet,
    /// and the steps that are left.
    pub(super) fn range<'s>(&mut self, var: Var, scan: &'s Scan) -> Option<(usize, Condition, &'s [Step])> {
        let (rows, steps) = (self.catalog.table(scan.scope.split().1).ok()?, &scan.pattern.steps);
        let at_row = rows.one_way(DOCUMENT, steps)?.iter().position(|&node| node == ROW)?;
        let is_plain = |(at, step): (usize, &Step)| at == at_row || step.condition == Condition::TRUE;
        steps.iter().enumerate().all(is_plain).then(|| {
            self.layout.ranges.push(Ranged {
                var,
                table: rows.ranges[0].table.clone(),
                uri: scan.scope.uri.as_str().into(),
                rows: Some(rows.clone()),
            });
            (self.layout.ranges.len() - 1, steps[at_row].condition.clone(), &steps[at_row + 1..])
        })
    }

    /// Adds a FLWOR as a loop, if it only goes through tables, filters, and sorts as SQL can.
    fn add_loop(&mut self, flwor: &Expr, parent: Id) -> Option<()> {
        let id = self.layout.add(parent, Content::Loop(Loop::default()));
        let (mut found, mut flwor) = (Loop::default(), flwor.clone());
        for at in 0..flwor.clauses().len() {
            let clause = flwor.clauses()[at].clone();
            match (&clause.kind, clause.as_plain_for()) {
                (ClauseKind::Where, _) => found.tests.push(self.checked(&clause.args[0], id)?),
                (ClauseKind::OrderBy(ways), _) if found.order.is_empty() => {
                    let terms = clause.args.iter().map(|key| self.lifter(&self.plan.variables).term(key));
                    found.order = terms.zip(ways).map(|(term, way)| Some((term?, *way))).collect::<Option<_>>()?;
                }
                (_, Some((var, Expr { op: Op::Scan(scan), span, .. }))) if found.order.is_empty() => {
                    let (range, condition, steps) = self.range(var, scan)?;
                    self.scope.push(range);
                    found.ranges.push(range);
                    let condition = Condition::all([condition, Condition::along(steps, Condition::TRUE)]);
                    found.tests.extend((condition != Condition::TRUE).then(|| self.row_check(range, condition, id)));
                    // From here on the variable holds the row, and its uses go on to the column.
                    let step = |from: Expr, step: &Step| from.under(Op::Step(step.axis, step.test.clone()));
                    flwor.substitute(var, &steps.iter().fold(Expr::variable(var, *span), step));
                }
                _ => return None,
            }
        }
        let can_sort = |(term, _): &(Term, _)| Sql::new(self.catalog).can_sort(&self.layout, &self.scope, term);
        if found.ranges.is_empty() || !found.order.iter().all(can_sort) {
            return None;
        }
        self.layout.nodes[id].content = Content::Loop(found);
        self.content(&flwor.args[0], id)
    }

    /// A `where` for SQL, and the hidden node that decides it where SQL cannot.
    fn checked(&mut self, test: &Expr, each: Id) -> Option<(Test, Option<Id>)> {
        let check = self.computed(&test.clone().under(Op::And), each)?;
        self.layout.nodes[check].is_hidden = true;
        Some((self.lifter(&self.plan.variables).test(test), Some(check)))
    }

    /// As [`Definer::checked`], for what a scan asks of each row.
    pub(super) fn row_check(&mut self, range: usize, condition: Condition, each: Id) -> (Test, Option<Id>) {
        let mut pattern = Pattern::document();
        (0..2).for_each(|_| pattern.push(Step::new(Axis::Child, NodeTest::ANY)));
        pattern.target_mut().require(condition.clone());
        let check = self
            .layout
            .add(each, Content::Computed { call: Call::Select(pattern), gives: Vec::new(), inside: Vec::new() });
        self.layout.nodes[check].is_hidden = true;
        self.argument(range, check, |needs| needs.test(ROW, &condition));
        (Test::Meets(self.layout.ranges[range].var, condition), Some(check))
    }
}
