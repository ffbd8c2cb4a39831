//! What SQL can tell of a condition.
//!
//! Databases compare text, numbers and NULL differently from XQuery, and know no errors in a test. So each condition gets
//! two translations: one that keeps at least its rows, and one that keeps at most its rows. A negation swaps the two.

/// What it means that a row is in [`Truth::doubt`].
pub const CAST_FAILED: &str = "a value cannot be cast to the type that it is compared or sorted as";

#[derive(Clone, Debug, PartialEq)]
pub enum Filter {
    Constant(bool),
    /// NULL counts as false.
    Where(String),
    /// The text after `EXISTS`.
    Exists(String),
}

#[derive(Clone, Debug)]
pub struct Truth {
    /// Every row for which the condition is true or in error.
    pub possible: Filter,
    /// Only rows for which it is true.
    pub sure: Filter,
    /// Whether the two differ by nothing but the rows in error.
    pub is_exact: bool,
}

impl Filter {
    pub const TRUE: Filter = Filter::Constant(true);
    pub const FALSE: Filter = Filter::Constant(false);

    pub fn all(operands: impl IntoIterator<Item = Filter>) -> Filter {
        Filter::join(operands, true)
    }

    pub fn any(operands: impl IntoIterator<Item = Filter>) -> Filter {
        Filter::join(operands, false)
    }

    fn join(operands: impl IntoIterator<Item = Filter>, is_and: bool) -> Filter {
        let mut kept = Vec::new();
        for operand in operands {
            match operand {
                Filter::Constant(truth) if truth != is_and => return operand,
                Filter::Constant(_) => {}
                _ if kept.contains(&operand) => {}
                _ => kept.push(operand),
            }
        }
        let texts = || kept.iter().map(Filter::to_string).collect::<Vec<_>>();
        match kept.as_slice() {
            [] => Filter::Constant(is_and),
            [only] => only.clone(),
            _ if is_and => Filter::Where(texts().join(" AND ")),
            _ => Filter::Where(format!("({})", texts().join(" OR "))),
        }
    }

    pub fn negated(self) -> Filter {
        match self {
            Filter::Constant(truth) => Filter::Constant(!truth),
            // `NOT` would lose the rows for which the test is NULL.
            Filter::Where(test) => Filter::Where(format!("({test}) IS NOT TRUE")),
            Filter::Exists(rows) => Filter::Where(format!("NOT EXISTS {rows}")),
        }
    }

    pub fn unless_false(self) -> Option<Filter> {
        (self != Filter::FALSE).then_some(self)
    }

    /// A value that is 1 where the filter holds, and NULL elsewhere.
    pub fn flag(&self) -> String {
        format!("CASE WHEN {self} THEN 1 END")
    }

    /// With a space before it, or nothing.
    pub fn clause(&self) -> String {
        if *self == Filter::TRUE { String::new() } else { format!(" WHERE {self}") }
    }
}

impl std::fmt::Display for Filter {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Filter::Constant(truth) => write!(f, "1 = {}", u8::from(*truth)),
            Filter::Where(test) => f.write_str(test),
            Filter::Exists(rows) => write!(f, "EXISTS {rows}"),
        }
    }
}

impl Truth {
    pub const UNKNOWN: Truth = Truth { possible: Filter::TRUE, sure: Filter::FALSE, is_exact: false };
    pub const ERROR: Truth = Truth { possible: Filter::TRUE, sure: Filter::FALSE, is_exact: true };

    pub fn constant(truth: bool) -> Truth {
        Truth { possible: Filter::Constant(truth), sure: Filter::Constant(truth), is_exact: true }
    }

    pub fn exact(test: String) -> Truth {
        Truth { possible: Filter::Where(test.clone()), sure: Filter::Where(test), is_exact: true }
    }

    /// A test's outcome on a constant; `None` is an error.
    pub fn of(outcome: Option<bool>) -> Truth {
        outcome.map_or(Truth::ERROR, Truth::constant)
    }

    pub fn all(operands: impl IntoIterator<Item = Truth>) -> Truth {
        Truth::join(operands, true)
    }

    pub fn any(operands: impl IntoIterator<Item = Truth>) -> Truth {
        Truth::join(operands, false)
    }

    fn join(operands: impl IntoIterator<Item = Truth>, is_and: bool) -> Truth {
        let operands: Vec<Truth> = operands.into_iter().collect();
        let possible = Filter::join(operands.iter().map(|operand| operand.possible.clone()), is_and);
        let sure = Filter::join(operands.iter().map(|operand| operand.sure.clone()), is_and);
        Truth { is_exact: possible == sure || operands.iter().all(|operand| operand.is_exact), possible, sure }
    }

    pub fn and(self, other: Truth) -> Truth {
        Truth::all([self, other])
    }

    /// [`Truth::and`], but with no `IS NOT NULL` beside a comparison of that very column.
    pub fn and_there(self, there: Truth) -> Truth {
        let present = there.sure.to_string();
        let compares = |filter: &Filter| {
            let text = filter.to_string();
            let rest = present.strip_suffix(" IS NOT NULL").and_then(|column| text.strip_prefix(column));
            rest.is_some_and(|rest| {
                [" = ", " < ", " > ", " <= ", " >= ", " IN "].iter().any(|operator| rest.starts_with(operator))
            })
        };
        if there.is_certain() && compares(&self.possible) && compares(&self.sure) { self } else { there.and(self) }
    }

    pub fn or(self, other: Truth) -> Truth {
        Truth::any([self, other])
    }

    pub fn negated(self) -> Truth {
        Truth { possible: self.sure.negated(), sure: self.possible.negated(), ..self }
    }

    /// Counts an error as true.
    pub fn perhaps(self) -> Truth {
        if self.is_exact { Truth { sure: self.possible.clone(), ..self } } else { self }
    }

    /// Whether some combination of rows from `tables` meets it.
    pub fn for_some(self, tables: &[String]) -> Truth {
        let exists = |filter: Filter| match filter {
            _ if tables.is_empty() || filter == Filter::FALSE => filter,
            _ => Filter::Exists(format!("(SELECT 1 FROM {}{})", tables.join(", "), filter.clause())),
        };
        Truth { possible: exists(self.possible), sure: exists(self.sure), ..self }
    }

    /// Whether SQL alone decides it for every row.
    pub fn is_certain(&self) -> bool {
        self.possible == self.sure
    }

    /// Among the rows that are possible, true for those in error.
    pub fn doubt(&self) -> Filter {
        if self.is_certain() { Filter::FALSE } else { self.sure.clone().negated() }
    }
}
