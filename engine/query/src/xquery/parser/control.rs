//! The expressions that begin with a keyword, other than FLWOR and constructors.

use super::Parser;
use super::lexical::normalize_line_ends;
use crate::xquery::ast::{Catch, ExprKind, Pragma, Quantifier, SwitchCase, TypeswitchCase, ValidationMode};
use crate::{Error, Result};

impl Parser<'_> {
    /// The rule for the expression at the cursor, if it is one that cannot be an operand.
    pub(super) fn keyword_rule(&mut self) -> Option<fn(&mut Self) -> Result<ExprKind>> {
        if !self.at_name() {
            return None;
        }
        Some(match (self.peek(), self.peek_second()) {
            ("for", "$" | "tumbling" | "sliding") | ("let", "$") => Self::flwor,
            ("some" | "every", "$") => Self::quantified,
            ("if", "(") => Self::conditional,
            ("switch", "(") => Self::switch,
            ("typeswitch", "(") => Self::typeswitch,
            ("try", "{") => Self::try_catch,
            ("insert" | "delete", "node" | "nodes")
            | ("replace", "node" | "value")
            | ("rename", "node")
            | ("copy", "$") => |parser| Err(parser.refuse_update()),
            _ => return None,
        })
    }

    pub(super) fn refuse_update(&mut self) -> Error {
        Error::new(Error::UNSUPPORTED, "XQuery Update is out of scope: xweir only reads").at(self.bump())
    }

    fn quantified(&mut self) -> Result<ExprKind> {
        let quantifier = if self.either("some", "every")? { Quantifier::Some } else { Quantifier::Every };
        let bindings = self.separated(",", |parser| Ok((parser.variable()?, parser.introduced("in")?)))?;
        Ok(ExprKind::Quantified { quantifier, bindings, test: self.introduced("satisfies")?.into() })
    }

    fn conditional(&mut self) -> Result<ExprKind> {
        self.expect("if")?;
        Ok(ExprKind::If {
            test: self.between("(", ")")?.into(),
            then: self.introduced("then")?.into(),
            otherwise: self.introduced("else")?.into(),
        })
    }

    fn switch(&mut self) -> Result<ExprKind> {
        self.expect("switch")?;
        let operand = self.between("(", ")")?.into();
        self.expect("case")?;
        let cases = self.separated("case", |parser| {
            Ok(SwitchCase {
                values: parser.separated("case", Self::expr_single)?,
                result: parser.introduced("return")?,
            })
        })?;
        self.expect("default")?;
        Ok(ExprKind::Switch { operand, cases, default: self.introduced("return")?.into() })
    }

    fn typeswitch(&mut self) -> Result<ExprKind> {
        self.expect("typeswitch")?;
        let operand = self.between("(", ")")?.into();
        self.expect("case")?;
        let cases = self.separated("case", |parser| {
            let variable = parser.after("$", Self::eqname)?;
            if variable.is_some() {
                parser.expect("as")?;
            }
            let types = parser.separated("|", Self::sequence_type)?;
            Ok(TypeswitchCase { variable, types, result: parser.introduced("return")? })
        })?;
        self.expect("default")?;
        let variable = self.after("$", Self::eqname)?;
        let default = TypeswitchCase { variable, types: Vec::new(), result: self.introduced("return")? };
        Ok(ExprKind::Typeswitch { operand, cases, default: default.into() })
    }

    fn try_catch(&mut self) -> Result<ExprKind> {
        self.expect("try")?;
        let body = self.enclosed()?.into();
        self.expect("catch")?;
        let catches = self.separated("catch", |parser| {
            Ok(Catch { errors: parser.separated("|", Self::name_test)?, body: parser.enclosed()? })
        })?;
        Ok(ExprKind::Try { body, catches })
    }

    pub(super) fn validate(&mut self) -> Result<ExprKind> {
        self.expect("validate")?;
        let mode = if self.eat("type") {
            ValidationMode::Type(self.eqname()?)
        } else if self.eat("lax") {
            ValidationMode::Lax
        } else {
            self.eat("strict");
            ValidationMode::Strict
        };
        Ok(ExprKind::Validate { mode, operand: self.between("{", "}")?.into() })
    }

    pub(super) fn extension(&mut self) -> Result<ExprKind> {
        let mut pragmas = Vec::new();
        while self.peek() == "(#" {
            pragmas.push(self.pragma()?);
        }
        let body = if self.eat_pair("{", "}") { None } else { Some(self.between("{", "}")?.into()) };
        Ok(ExprKind::Extension { pragmas, body })
    }

    fn pragma(&mut self) -> Result<Pragma> {
        let opening = self.bump();
        self.eat_raw_space();
        let name = self.raw_eqname()?;
        if !self.eat_raw_space() && !self.rest().starts_with("#)") {
            return Err(self.expected("a space or `#)`"));
        }
        Ok(Pragma { name, content: normalize_line_ends(self.take_until("#)", "pragma", opening)?) })
    }
}
