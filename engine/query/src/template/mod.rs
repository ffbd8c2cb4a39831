//! A plan that serves any values of a query's external variables, so that the query is compiled once.
//!
//! Take `doc("db/t")/t/row[id = xs:integer($n)]`.
//!
//! 1. `$n` becomes a [`Parameter`], of which rules know only the type. So does `xs:integer($n)`, when it is folded.
//! 2. Where a parameter goes into a pattern, it leaves its stand-in there: a random number that no query has.
//! 3. [`Template::bind`] works the parameters out, and puts their values in the places of the stand-ins ([`replace`]).
//!
//! Some rules need a value, as for `doc($name)` or `[position() <= $n]`. Such a query has no template.

mod replace;

use std::hash::{BuildHasher, RandomState};

use crate::atomic::{Atomic, AtomicType};
use crate::exec::evaluate_constant;
use crate::normalize::BoundValues;
use crate::plan::{Expr, Op, Plan};
use crate::rules::FindView;
use crate::{Query, Result, Span};

/// Stand-ins lie between this and twice this, where every integer is a double too.
const LEAST_STAND_IN: i64 = 1 << 51;
const TYPES: [AtomicType; 5] =
    [AtomicType::Untyped, AtomicType::String, AtomicType::Integer, AtomicType::Decimal, AtomicType::Double];

pub struct Template {
    plan: Plan,
}

/// The parameters of a plan: first the bound values in the order of their names, and then those that are worked out.
#[derive(Clone, Debug, Default)]
pub struct Parameters {
    /// The others count on from it.
    first_stand_in: i64,
    bound: usize,
    worked_out: Vec<Parameter>,
}

/// One atomic value that depends on bound values alone.
#[derive(Clone, Debug)]
pub struct Parameter {
    definition: Expr,
    of: AtomicType,
}

fn parameter(stand_in: i64, of: AtomicType, span: Span) -> Result<Expr> {
    let value = Atomic::Untyped(stand_in.to_string().as_str().into()).cast(of)?;
    Ok(Expr::literal(value, span).into_parameter())
}

impl Parameters {
    /// The parameter for an expression whose value, with the stand-ins, has this type. `None` if no pattern could hold that.
    pub(crate) fn add(&mut self, definition: &Expr, of: AtomicType) -> Option<Expr> {
        if !TYPES.contains(&of) {
            return None;
        }
        let known = self.worked_out.iter().position(|known| known.definition == *definition);
        let number = known.unwrap_or_else(|| {
            self.worked_out.push(Parameter { definition: definition.clone(), of });
            self.worked_out.len() - 1
        });
        parameter(self.first_stand_in + (self.bound + number) as i64, of, definition.span).ok()
    }
}

impl Template {
    /// `compiled` is the query's plan with its own values. `None` unless a template gives that same plan for them.
    pub fn new(query: &Query, views: Option<FindView>, compiled: &Plan) -> Option<Template> {
        let first_stand_in = LEAST_STAND_IN + (RandomState::new().hash_one(()) >> 14) as i64;
        let stand_ins =
            query.bindings.keys().zip(first_stand_in..).map(|(name, number)| (name.clone(), number.to_string()));
        let mut plan =
            Query { bindings: stand_ins.collect(), ..query.clone() }.normalized(BoundValues::Parameters).ok()?;
        plan.parameters = Parameters { first_stand_in, bound: query.bindings.len(), worked_out: Vec::new() };
        plan.optimize(views);
        let template = Template { plan };
        template.bind(query).filter(|bound| bound.roots().eq(compiled.roots())).map(|_| template)
    }

    /// The plan for a query that differs from the template's only in its values. `None` if these need a plan of their own.
    pub fn bind(&self, query: &Query) -> Option<Plan> {
        let mut plan = self.plan.clone();
        let Parameters { first_stand_in, worked_out, .. } = std::mem::take(&mut plan.parameters);
        let bound = query.bindings.values().map(|text| Atomic::Untyped(text.into()));
        let mut values = replace::Values { first_stand_in, values: bound.collect() };
        for Parameter { mut definition, of } in worked_out {
            values.replace_in(&mut definition)?;
            let items = evaluate_constant(&plan, &definition).ok()?;
            let mut items = items.row(0);
            let value = items.next()?.atomic().filter(|value| value.type_of() == of)?.clone();
            // Rules have taken an integer to be exact as a double, as its stand-in is.
            let is_inexact = of == AtomicType::Integer && value.as_f64()?.abs() >= (4 * LEAST_STAND_IN) as f64;
            if is_inexact || items.next().is_some() {
                return None;
            }
            values.values.push(value);
        }
        plan.roots_mut().try_for_each(|root| values.replace_in(root))?;
        Some(plan)
    }
}

impl Expr {
    /// Makes a literal the stand-in of a parameter.
    pub(crate) fn into_parameter(self) -> Expr {
        match self.op {
            Op::Literal(stand_in) => Expr { op: Op::Parameter(stand_in), ..self },
            _ => self,
        }
    }

    /// As [`Expr::as_atomic`], or the stand-in of a parameter. That may only go into a pattern or a select as it is.
    pub(crate) fn as_operand(&self) -> Option<&Atomic> {
        if let Op::Parameter(stand_in) = &self.op { stand_in.atomics().next() } else { self.as_atomic() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_values(text: &str, values: [&str; 2]) -> Query {
        Query { bindings: [("a".into(), values[0].into()), ("b".into(), values[1].into())].into(), ..Query::new(text) }
    }

    fn template_of(text: &str) -> Option<Template> {
        let query = with_values(text, ["7", "8"]);
        Template::new(&query, None, &query.compile(None).unwrap())
    }

    #[test]
    fn a_bound_template_is_the_plan_that_compiling_would_give() {
        let values = [["1", "2"], ["-0", "1.5"], ["", "x"], ["NaN", "INF"], [" 3 ", "it's"], ["9007199254740993", "4"]];
        for text in [
            "collection('c')/order[@id = $a]/total",
            "declare variable $a as xs:integer external; doc('db/t')/t/row[id = $a or id > number($b)]/name",
            "doc('db/t')/t/row[contains(name, $a) and lower-case(city) != concat($b, '!')]",
            "doc('db/t')/t/row[xs:integer(id) > xs:integer($a)][number(price) < $b]",
            "for $x in doc('db/t')/t/row, $y in doc('db/u')/u/row where $x/id = $y/t and $y/kind eq $a \
             and xs:decimal($y/price) >= xs:decimal($b) order by $x/id return <r a='{$a}'>{$x/name}</r>",
            "count(doc('db/t')/t/row[kind = $a]) + $b",
        ] {
            let template = template_of(text).unwrap_or_else(|| panic!("no template for {text}"));
            assert!(template.bind(&with_values(text, values[0])).is_some(), "{text}");
            for query in values.map(|values| with_values(text, values)) {
                let scans = |plan: &Plan| plan.scans().into_iter().cloned().collect::<Vec<_>>();
                if let Some(bound) = template.bind(&query) {
                    assert_eq!(scans(&bound), scans(&query.compile(None).unwrap()), "{query:?}");
                }
            }
        }
    }

    #[test]
    fn a_query_whose_plan_depends_on_a_value_has_no_template() {
        for text in [
            "doc(concat('db/', $a))/t/row",
            "(doc('db/t')/t/row)[position() <= xs:integer($a)]",
            "if ($a = '7') then doc('db/t') else doc('db/u')",
            "doc('db/t')/t/row[id = ($a, $b)]",
        ] {
            assert!(template_of(text).is_none(), "{text}");
        }
    }
}
