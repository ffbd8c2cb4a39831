//! Tests of a node's string value against a constant.

use std::borrow::Cow;
use std::hash::{Hash, Hasher};

use xweir_xml::chars;

use crate::atomic::{Comparison, Text};

#[derive(Clone, Debug, PartialEq)]
pub enum ValueTest {
    Text {
        form: TextForm,
        operator: TextOperator,
        value: Text,
    },
    /// A value that is not a number is an error if `strict`, and otherwise fails the test. `value` is never NaN.
    Number {
        operator: Comparison,
        value: f64,
        strict: bool,
    },
}

/// What is done to the node's text before the test.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct TextForm {
    pub normalize_space: bool,
    pub lower_case: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TextOperator {
    /// By code point.
    Compare(Comparison),
    Contains,
    StartsWith,
    EndsWith,
}

impl TextOperator {
    pub const FUNCTIONS: [TextOperator; 3] = [TextOperator::Contains, TextOperator::StartsWith, TextOperator::EndsWith];

    #[inline]
    pub fn holds(self, text: &str, value: &str) -> bool {
        match self {
            TextOperator::Compare(comparison) => comparison.holds(Some(text.cmp(value))),
            TextOperator::Contains => text.contains(value),
            TextOperator::StartsWith => text.starts_with(value),
            TextOperator::EndsWith => text.ends_with(value),
        }
    }

    /// The symbol or the function's name in XQuery.
    pub fn spelling(self) -> &'static str {
        match self {
            TextOperator::Compare(comparison) => comparison.symbol(),
            TextOperator::Contains => "contains",
            TextOperator::StartsWith => "starts-with",
            TextOperator::EndsWith => "ends-with",
        }
    }
}

impl TextForm {
    pub const EXACT: TextForm = TextForm { normalize_space: false, lower_case: false };

    pub fn apply(self, text: &str) -> Cow<'_, str> {
        let text = if self.normalize_space { Cow::Owned(chars::collapse(text)) } else { Cow::Borrowed(text) };
        if self.lower_case { Cow::Owned(chars::lower_case(&text)) } else { text }
    }
}

impl ValueTest {
    pub fn equals(text: &str) -> ValueTest {
        ValueTest::Text { form: TextForm::EXACT, operator: TextOperator::Compare(Comparison::Eq), value: text.into() }
    }

    /// `None` is an error.
    pub fn holds(&self, text: &str) -> Option<bool> {
        let ValueTest::Text { form, operator, value } = self else {
            return self.holds_for_number(chars::parse_double(text));
        };
        Some(operator.holds(&form.apply(text), value))
    }

    #[inline]
    pub fn holds_for_number(&self, number: Option<f64>) -> Option<bool> {
        match (self, number) {
            (ValueTest::Number { operator, value, .. }, Some(found)) => Some(operator.holds(found.partial_cmp(value))),
            (ValueTest::Number { strict: true, .. }, None) => None,
            _ => Some(false),
        }
    }

    /// The one text that passes, if there is only one.
    pub fn only_text(&self) -> Option<&str> {
        match self {
            ValueTest::Text { form: TextForm::EXACT, operator: TextOperator::Compare(Comparison::Eq), value } => {
                Some(value)
            }
            _ => None,
        }
    }
}

impl Eq for ValueTest {}

impl Hash for ValueTest {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            ValueTest::Text { form, operator, value } => (form, operator, value).hash(state),
            // Adding zero turns -0 into 0, which it equals.
            ValueTest::Number { operator, value, strict } => (operator, (value + 0.0).to_bits(), strict).hash(state),
        }
    }
}
