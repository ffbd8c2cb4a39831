//! Paths and their steps.

use xweir_xml::Axis;

use super::Parser;
use crate::xquery::ast::{AxisStep, Expr, ExprKind, KindTest, NameTest, NodeTest, PathStep, Qualifier};
use crate::{Error, Result, Span};

impl Parser<'_> {
    pub(super) fn path(&mut self) -> Result<Expr> {
        let start = self.token_start();
        let rooted = self.at_slash();
        let mut steps = Vec::new();
        if !rooted {
            let first = self.step()?;
            if !self.at_slash() {
                return Ok(first);
            }
            self.deepen()?;
            steps.push(PathStep { after_double_slash: false, expr: first });
        }
        while self.at_slash() {
            let after_double_slash = self.peek() == "//";
            self.bump();
            // A leading slash stands alone only if no step could follow: `/ * 2` is the path `/*` and a stray `2`.
            if steps.is_empty() && !after_double_slash && !self.could_begin_step() {
                break;
            }
            steps.push(PathStep { after_double_slash, expr: self.nested(Self::step)? });
        }
        Ok(self.finish(start, ExprKind::Path { rooted, steps }))
    }

    fn at_slash(&mut self) -> bool {
        matches!(self.peek(), "/" | "//")
    }

    fn could_begin_step(&mut self) -> bool {
        self.at_name()
            || self.at_number()
            || self.at_string()
            || matches!(self.peek(), "*" | "@" | "." | ".." | "$" | "(" | "[" | "<" | "?" | "%" | "``[")
    }

    fn step(&mut self) -> Result<Expr> {
        if self.keyword_rule().is_some() {
            let keyword = self.peek();
            return Err(self.error(format!("put this `{keyword}` expression in parentheses to use it as an operand")));
        }
        if self.at_axis_step() { self.axis_step() } else { self.postfix() }
    }

    fn at_axis_step(&mut self) -> bool {
        if !self.at_name() {
            return matches!(self.peek(), "*" | "@" | "..");
        }
        if self.at_kind_test() {
            return true;
        }
        let mut ahead = self.clone();
        let names_function = ahead.eqname().is_ok() && matches!(ahead.peek(), "(" | "#");
        !names_function && self.braced_rule().is_none()
    }

    fn axis_step(&mut self) -> Result<Expr> {
        let start = self.token_start();
        let (axis, test) = if self.eat("..") {
            (Axis::Parent, NodeTest::Kind(KindTest::Node))
        } else if self.eat("@") {
            (Axis::Attribute, self.node_test()?)
        } else if self.at_name() && self.peek_second() == "::" {
            (self.axis()?, self.node_test()?)
        } else {
            let test = self.node_test()?;
            let axis = match test {
                NodeTest::Kind(KindTest::Attribute { .. } | KindTest::SchemaAttribute(_)) => Axis::Attribute,
                NodeTest::Kind(KindTest::NamespaceNode) => return Err(no_namespace_axis(self.span_from(start))),
                _ => Axis::Child,
            };
            (axis, test)
        };
        let mut predicates = Vec::new();
        while self.peek() == "[" {
            predicates.push(self.between("[", "]")?);
        }
        Ok(self.finish(start, ExprKind::AxisStep(AxisStep { axis, test, predicates }.into())))
    }

    fn axis(&mut self) -> Result<Axis> {
        let keyword = self.peek();
        if keyword == "namespace" {
            return Err(no_namespace_axis(self.bump()));
        }
        let axis = Axis::ALL.into_iter().find(|axis| axis.keyword() == keyword);
        let axis = axis.ok_or_else(|| self.expected("an axis such as `child` or `descendant`"))?;
        self.bump();
        self.expect("::")?;
        Ok(axis)
    }

    fn node_test(&mut self) -> Result<NodeTest> {
        if self.at_kind_test() { self.kind_test().map(NodeTest::Kind) } else { self.name_test().map(NodeTest::Name) }
    }

    pub(super) fn name_test(&mut self) -> Result<NameTest> {
        let start = self.token_start();
        if self.eat_before_name("*:") {
            return Ok(NameTest::AnyNamespace(self.raw_ncname()?.into()));
        }
        if self.eat_raw("*") {
            return Ok(NameTest::Any);
        }
        let mut ahead = self.clone();
        let (qualifier, wildcard) = match ahead.braced_uri()? {
            Some(uri) => (uri, "*"),
            None => (Qualifier::Prefix(ahead.raw_ncname()?.into()), ":*"),
        };
        if ahead.eat_raw(wildcard) {
            *self = ahead;
            return Ok(NameTest::AnyLocal(qualifier, self.span_from(start)));
        }
        self.eqname().map(NameTest::Name)
    }
}

fn no_namespace_axis(span: Span) -> Error {
    Error::new("XQST0134", "XQuery has no namespace axis; use `in-scope-prefixes` instead").at(span)
}
