//! FLWOR expressions.

use super::Parser;
use crate::Result;
use crate::xquery::ast::{
    Clause, ClauseKind, EmptyOrder, ExprKind, GroupingKey, OrderKey, Variable, Window, WindowCondition,
};

impl Parser<'_> {
    pub(super) fn flwor(&mut self) -> Result<ExprKind> {
        let mut clauses = Vec::new();
        loop {
            let rule: fn(&mut Self) -> Result<ClauseKind> = match self.peek() {
                "for" if matches!(self.peek_second(), "tumbling" | "sliding") => Self::window,
                "for" => {
                    self.bindings(&mut clauses, Self::for_binding)?;
                    continue;
                }
                "let" => {
                    self.bindings(&mut clauses, Self::let_binding)?;
                    continue;
                }
                "where" => |parser| parser.introduced("where").map(ClauseKind::Where),
                "group" => Self::group_by,
                "stable" | "order" => Self::order_by,
                "count" => Self::count,
                _ => return Ok(ExprKind::Flwor { clauses, result: self.introduced("return")?.into() }),
            };
            let start = self.token_start();
            clauses.push(Clause { kind: rule(self)?, span: self.span_from(start) });
        }
    }

    /// `$name as type`
    pub(super) fn variable(&mut self) -> Result<Variable> {
        Ok(Variable { name: self.variable_name()?, declared_type: self.after("as", Self::sequence_type)? })
    }

    /// Adds a clause for each binding after the keyword at the cursor.
    fn bindings(&mut self, clauses: &mut Vec<Clause>, binding: fn(&mut Self) -> Result<ClauseKind>) -> Result<()> {
        let mut start = self.token_start();
        self.bump();
        loop {
            clauses.push(Clause { kind: binding(self)?, span: self.span_from(start) });
            if !self.eat(",") {
                return Ok(());
            }
            start = self.token_start();
        }
    }

    fn for_binding(&mut self) -> Result<ClauseKind> {
        Ok(ClauseKind::For {
            variable: self.variable()?,
            allowing_empty: self.after("allowing", |parser| parser.expect("empty"))?.is_some(),
            position: self.after("at", Self::variable_name)?,
            input: self.introduced("in")?,
        })
    }

    fn let_binding(&mut self) -> Result<ClauseKind> {
        Ok(ClauseKind::Let { variable: self.variable()?, value: self.introduced(":=")? })
    }

    fn window(&mut self) -> Result<ClauseKind> {
        self.expect("for")?;
        let sliding = self.either("sliding", "tumbling")?;
        self.expect("window")?;
        let variable = self.variable()?;
        let input = self.introduced("in")?;
        let start = self.window_condition("start")?;
        let only_end = self.eat("only");
        let has_end = sliding || only_end || self.peek() == "end";
        let end = has_end.then(|| self.window_condition("end")).transpose()?;
        Ok(ClauseKind::Window(Window { sliding, variable, input, start, end, only_end }.into()))
    }

    fn window_condition(&mut self, keyword: &str) -> Result<WindowCondition> {
        self.expect(keyword)?;
        Ok(WindowCondition {
            current: self.after("$", Self::eqname)?,
            position: self.after("at", Self::variable_name)?,
            previous: self.after("previous", Self::variable_name)?,
            next: self.after("next", Self::variable_name)?,
            when: self.introduced("when")?,
        })
    }

    fn group_by(&mut self) -> Result<ClauseKind> {
        self.expect("group")?;
        self.expect("by")?;
        self.separated(",", Self::grouping_key).map(ClauseKind::GroupBy)
    }

    fn grouping_key(&mut self) -> Result<GroupingKey> {
        let variable = self.variable()?;
        let has_value = variable.declared_type.is_some() || self.peek() == ":=";
        let value = has_value.then(|| self.introduced(":=")).transpose()?;
        Ok(GroupingKey { variable, value, collation: self.after("collation", Self::string)? })
    }

    fn order_by(&mut self) -> Result<ClauseKind> {
        let stable = self.eat("stable");
        self.expect("order")?;
        self.expect("by")?;
        Ok(ClauseKind::OrderBy { stable, keys: self.separated(",", Self::order_key)? })
    }

    fn order_key(&mut self) -> Result<OrderKey> {
        Ok(OrderKey {
            value: self.expr_single()?,
            descending: !self.eat("ascending") && self.eat("descending"),
            empty: self.after("empty", Self::empty_order)?,
            collation: self.after("collation", Self::string)?,
        })
    }

    pub(super) fn empty_order(&mut self) -> Result<EmptyOrder> {
        Ok(if self.either("greatest", "least")? { EmptyOrder::Greatest } else { EmptyOrder::Least })
    }

    fn count(&mut self) -> Result<ClauseKind> {
        self.expect("count")?;
        self.variable_name().map(ClauseKind::Count)
    }
}
