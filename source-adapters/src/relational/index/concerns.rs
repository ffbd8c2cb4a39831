//! Tells from the key of a changed row alone that a pattern selects nothing in it, before the change or after.
//!
//! A look-up of `row[id = 7]` thus need not wait for the row with the id 9 to be fetched.

use xweir_query::pattern::{Condition, Pattern, Step};

use crate::relational::layout::{Content, DOCUMENT, Id, Layout, ROW};

/// Each of the `rows` has the values of the table's feed columns.
pub fn may_concern(pattern: &Pattern, rows: &[Vec<String>], layout: &Layout) -> bool {
    let tests = tests_of_keys(pattern, layout);
    !rows
        .iter()
        .all(|row| tests.iter().any(|(place, test)| row.get(*place).and_then(|text| truth(test, text)) == Some(false)))
}

/// Conditions that a row's key must meet for the pattern to select in it, each with its place among the feed columns.
fn tests_of_keys<'a>(pattern: &'a Pattern, layout: &Layout) -> Vec<(usize, &'a Condition)> {
    let Some(table) = layout.as_table() else { return Vec::new() };
    let ways = layout.follow(DOCUMENT, &pattern.steps);
    let first_tested = pattern.steps.iter().position(|step| step.condition != Condition::TRUE);
    // A test further up could look at other rows.
    let Some(of_row) = first_tested.filter(|&step| ways.get(step).is_some_and(|nodes| nodes[..] == [ROW])) else {
        return Vec::new();
    };
    let place_of = |step: &Step| {
        let reached = layout.follow(ROW, std::slice::from_ref(step)).pop()?;
        let column = column_of(&reached, layout)?;
        table.feed_columns().iter().position(|&told| told == column)
    };
    let of_key = |conjunct: &'a Condition| match conjunct {
        Condition::Has(step) => Some((place_of(step)?, &step.condition)),
        _ => None,
    };
    pattern.steps[of_row].condition.conjuncts().iter().filter_map(of_key).collect()
}

/// `None` unless the nodes are just the element of one column.
fn column_of(nodes: &[Id], layout: &Layout) -> Option<usize> {
    let &[only] = nodes else { return None };
    if let Content::Element { unless_null: Some(cell), .. } = &layout.nodes[only].content {
        Some(cell.column)
    } else {
        None
    }
}

/// For an element with this text. `None` for an error, and for what its text does not tell.
fn truth(condition: &Condition, text: &str) -> Option<bool> {
    // One operand with the deciding value outweighs errors in the others.
    let combined = |operands: &[Condition], deciding: bool| {
        let truths = || operands.iter().map(|operand| truth(operand, text));
        if truths().any(|truth| truth == Some(deciding)) {
            Some(deciding)
        } else {
            truths().all(|truth| truth.is_some()).then_some(!deciding)
        }
    };
    match condition {
        Condition::Value(test) => test.holds(text),
        Condition::All(operands) => combined(operands, false),
        Condition::Any(operands) => combined(operands, true),
        Condition::Not(inner) => truth(inner, text).map(|truth| !truth),
        Condition::Perhaps(inner) => Some(truth(inner, text) != Some(false)),
        Condition::Has(_) | Condition::Single(_) => None,
    }
}

#[cfg(test)]
mod tests {
    use xweir_query::Query;

    use super::*;
    use crate::database::table::{Class, Column, Table, element_name};

    #[test]
    fn only_a_test_that_the_key_fails_rules_a_row_out() {
        let key = Column { is_told_by_feed: true, ..Column::new("id", "text", Class::Text) };
        let columns = vec![Column::new("name", "text", Class::Text), key];
        let layout = Layout::of_table(Table {
            name: "t".into(),
            sql: "t".into(),
            element: element_name("t"),
            columns,
            key: vec![1],
            key_is_unique: true,
            is_stored: true,
        });
        let concerns = |path: &str, ids: &[&str]| {
            let plan = Query::new(&format!("doc('db/t'){path}")).compile(None).unwrap();
            may_concern(&plan.scans()[0].pattern, &Vec::from_iter(ids.iter().map(|id| vec![id.to_string()])), &layout)
        };
        for path in ["/t/row[id = 7]/name", "//row[id = ('7', '8')]", "/*/row[name = 'x' and id < 8]"] {
            assert!(!concerns(path, &["9", "10"]) && concerns(path, &["9", "7"]), "{path}");
        }
        for path in
            ["/t/row", "/t/row[name = 7]", "/t/row[* = 7]", "/t/row[id = 7 or name]", "/t[row/id = 9]/row[id = 7]"]
        {
            assert!(concerns(path, &["9"]), "{path}");
        }
        assert!(concerns("/t/row[id = 7]", &["no number"]));
    }
}
