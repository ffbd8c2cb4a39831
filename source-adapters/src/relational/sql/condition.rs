//! Conditions and tests as SQL. A step into a loop is an `EXISTS`.

use xweir_query::atomic::Comparison;
use xweir_query::pattern::{Condition, Step, TextForm, TextOperator, ValueTest};
use xweir_query::relational::{Range, Start, Test};

use super::{Bindings, Joined, Place, Sql, Truth, bound_to};
use crate::relational::layout::{Content, Id, Text};

/// A path with `//` can take very many ways through a layout. Past this many tables, nothing more is translated.
const MAX_ALIASES: usize = 200;

fn value_test(condition: &Condition) -> Option<&ValueTest> {
    if let Condition::Value(test) = condition { Some(test) } else { None }
}

impl Sql<'_> {
    /// Whether an instance has this node.
    pub fn is_there(&self, place: &Place) -> Truth {
        match &place.layout.nodes[place.node].content {
            Content::Element { unless_null: Some(cell), .. } | Content::Markup(cell) => {
                self.named(place, *cell).is_present()
            }
            Content::Text(Text::Constant(text)) => Truth::constant(!text.is_empty()),
            Content::Text(Text::Cell(cell)) => {
                let not_empty = ValueTest::Text {
                    form: TextForm::EXACT,
                    operator: TextOperator::Compare(Comparison::Ne),
                    value: "".into(),
                };
                self.column_passes(&self.named(place, *cell), &[&not_empty])
            }
            _ => Truth::constant(true),
        }
    }

    pub fn condition(&self, condition: &Condition, place: &Place) -> Truth {
        let each = |operand| self.condition(operand, place);
        match condition {
            Condition::All(operands) => Truth::all(operands.iter().map(each)),
            Condition::Any(operands) => {
                let values: Vec<&ValueTest> = operands.iter().filter_map(value_test).collect();
                let others = operands.iter().filter(|operand| value_test(operand).is_none());
                Truth::any(others.map(each).chain((!values.is_empty()).then(|| self.passes(place, &values))))
            }
            Condition::Not(inner) => each(inner).negated(),
            Condition::Perhaps(inner) => each(inner).perhaps(),
            Condition::Has(step) => self.along(place, std::slice::from_ref(step), &mut |_| Truth::constant(true)),
            Condition::Value(test) => self.passes(place, &[test]),
            Condition::Single(path) if self.is_single(place, path) => Truth::constant(true),
            Condition::Single(_) => Truth::UNKNOWN,
        }
    }

    fn is_single(&self, place: &Place, path: &[Step]) -> bool {
        let layout = &place.layout;
        match layout.follow(place.node, path).last().map(Vec::as_slice) {
            None | Some([]) => true,
            Some([only]) => !layout.is_opaque(*only) && layout.nodes[*only].owner <= place.node,
            Some(_) => false,
        }
    }

    /// Whether `inner` holds of some node at the end of the steps.
    fn along(&self, place: &Place, steps: &[Step], inner: &mut dyn FnMut(&Place) -> Truth) -> Truth {
        let Some((step, rest)) = steps.split_first() else { return inner(place) };
        let through = |to: Id| {
            if place.layout.is_opaque(to) || self.aliases.get() > MAX_ALIASES {
                return Truth::UNKNOWN;
            }
            let mut joined = Joined::new(false);
            let there = self.go(place, to, &mut joined);
            let truth = self.condition(&step.condition, &there).and(self.along(&there, rest, inner));
            truth.and_there(joined.truth).for_some(&joined.tables)
        };
        Truth::any(place.layout.follow(place.node, steps).swap_remove(0).into_iter().map(through))
    }

    fn start(&self, range: &Range, bindings: &Bindings) -> Option<Place> {
        match &range.start {
            Start::Document(scope) => self.catalog.named(scope).ok().map(Place::document),
            Start::Node(var) => bound_to(*var, bindings).cloned(),
        }
    }

    pub fn test(&self, test: &Test, bindings: &mut Bindings) -> Truth {
        match test {
            Test::All(operands) => Truth::all(operands.iter().map(|operand| self.test(operand, bindings))),
            Test::Any(operands) => Truth::any(operands.iter().map(|operand| self.test(operand, bindings))),
            Test::Not(inner) => self.test(inner, bindings).negated(),
            Test::Meets(var, condition) => {
                bound_to(*var, bindings).map_or(Truth::UNKNOWN, |place| self.condition(condition, place))
            }
            Test::Compare(left, comparison, right) => {
                self.compare(left, *comparison, right, bindings).unwrap_or(Truth::UNKNOWN)
            }
            Test::Some(ranges, inner) => self.some(ranges, inner, bindings),
            Test::Unknown => Truth::UNKNOWN,
        }
    }

    /// Ranges with one way through their layouts share one subquery, which leaves the order of joins to the database.
    fn some(&self, ranges: &[Range], inner: &Test, bindings: &mut Bindings) -> Truth {
        let (mut joined, depth) = (Joined::new(false), bindings.len());
        let simple = ranges.iter().take_while(|range| self.join_range(range, bindings, &mut joined).is_some()).count();
        let truth = match ranges[simple..].split_first() {
            None => self.test(inner, bindings),
            Some((range, rest)) => self.start(range, bindings).map_or(Truth::UNKNOWN, |start| {
                self.along(&start, &range.steps, &mut |place| {
                    self.some(rest, inner, &mut [bindings.as_slice(), &[(range.var, place.clone())]].concat())
                })
            }),
        };
        bindings.truncate(depth);
        truth.and_there(joined.truth).for_some(&joined.tables)
    }

    /// Joins the range's tables and binds its variable, if its nodes are those of one node of a layout.
    pub fn join_range(&self, range: &Range, bindings: &mut Bindings, joined: &mut Joined) -> Option<()> {
        let mut place = self.start(range, bindings)?;
        for (step, node) in range.steps.iter().zip(place.layout.clone().one_way(place.node, &range.steps)?) {
            place = self.go(&place, node, joined);
            joined.require(self.condition(&step.condition, &place));
        }
        bindings.push((range.var, place));
        Some(())
    }
}
