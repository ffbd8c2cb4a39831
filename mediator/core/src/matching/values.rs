//! Whether one value could pass several tests at once.
//!
//! Constants cut numbers and strings into ranges within which no test changes its outcome. So it is enough to try
//! each constant and its neighbours.

use xweir_query::atomic::Comparison;
use xweir_query::pattern::{TextForm, TextOperator, ValueTest};

/// A test and the outcome that it must have.
#[derive(Clone, Copy)]
pub struct Literal<'a> {
    pub test: &'a ValueTest,
    pub truth: bool,
    pub on_error: bool,
}

impl<'a> Literal<'a> {
    fn agrees(self, outcome: Option<bool>) -> bool {
        outcome.unwrap_or(self.on_error) == self.truth
    }

    fn text(self) -> Option<(TextForm, TextOperator, &'a str)> {
        if let ValueTest::Text { form, operator, value } = self.test { Some((*form, *operator, value)) } else { None }
    }

    /// The text that the value must be, in some form.
    fn pinned(self) -> Option<(TextForm, &'a str)> {
        let wanted = TextOperator::Compare(if self.truth { Comparison::Eq } else { Comparison::Ne });
        self.text().filter(|text| text.1 == wanted).map(|(form, _, value)| (form, value))
    }
}

/// Spends from `budget`, and says yes once that is used up.
pub fn can_hold_together(literals: &[Literal], budget: &mut usize) -> bool {
    let mut tries = |passes: &dyn Fn(Literal) -> bool| {
        let failed = literals.iter().position(|&literal| !passes(literal));
        *budget = budget.saturating_sub(failed.unwrap_or(literals.len()) + 1);
        failed.is_none() || *budget == 0
    };
    if let Some((form, text)) =
        literals.iter().filter_map(|literal| literal.pinned()).min_by_key(|(form, _)| *form != TextForm::EXACT)
    {
        // A test in a coarser form sees the same text, and a number ignores the white space around it.
        let decides = |literal: Literal| match literal.text() {
            Some((other, ..)) => other.normalize_space >= form.normalize_space && other.lower_case >= form.lower_case,
            None => !form.lower_case,
        };
        return tries(&|literal| !decides(literal) || literal.agrees(literal.test.holds(text)));
    }

    let constants = literals.iter().filter_map(|literal| match literal.test {
        ValueTest::Number { operator, value, .. } => Some((*value, *operator == Comparison::Eq && literal.truth)),
        ValueTest::Text { .. } => None,
    });
    let numbers: Vec<f64> = match constants.clone().find(|(_, is_required)| *is_required) {
        Some((value, _)) => vec![value],
        None => {
            constants.flat_map(|(value, _)| [value, value.next_down(), value.next_up()]).chain([f64::NAN]).collect()
        }
    };
    let mut numbers = numbers.into_iter().map(Some).chain([None]);
    if !numbers.any(|number| {
        tries(&|literal| literal.text().is_some() || literal.agrees(literal.test.holds_for_number(number)))
    }) {
        return false;
    }

    let mut forms: Vec<TextForm> = literals.iter().filter_map(|literal| Some(literal.text()?.0)).collect();
    forms.dedup();
    forms.into_iter().all(|form| {
        let ranged = |literal: Literal<'_>| {
            literal.text().is_some_and(|text| {
                text.0 == form && matches!(text.1, TextOperator::Compare(_) | TextOperator::StartsWith)
            })
        };
        let bounds =
            literals.iter().filter(|&&literal| ranged(literal)).filter_map(|literal| literal.text()).map(|text| text.2);
        let mut samples = bounds
            .flat_map(|bound| [bound.to_string(), format!("{bound}\0"), past_prefix(bound)])
            .chain([String::new()]);
        samples.any(|sample| {
            tries(&|literal| {
                !ranged(literal)
                    || literal
                        .text()
                        .is_some_and(|(_, operator, value)| operator.holds(&sample, value) == literal.truth)
            })
        })
    }) && !substrings_contradict(literals)
}

/// The least string that follows all strings with this prefix.
pub fn past_prefix(prefix: &str) -> String {
    let mut past = prefix.trim_end_matches(char::MAX).to_string();
    let next = past.pop().and_then(|last| (last..=char::MAX).nth(1));
    past.extend(next);
    past
}

/// A value that has "abc" in it has "b" in it.
fn substrings_contradict(literals: &[Literal]) -> bool {
    let substrings = |truth: bool| {
        literals
            .iter()
            .filter(move |literal| literal.truth == truth)
            .filter_map(|literal| literal.text())
            .filter(|text| !matches!(text.1, TextOperator::Compare(_)))
    };
    substrings(true).any(|(form, has, present)| {
        substrings(false).any(|(other, lacks, absent)| {
            form == other && (lacks == has || lacks == TextOperator::Contains) && lacks.holds(present, absent)
        })
    })
}
