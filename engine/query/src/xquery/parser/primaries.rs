//! Primary expressions, and the predicates, arguments and lookups that follow them.

use super::{Parser, syntax_error};
use crate::Result;
use crate::xquery::ast::{Argument, Expr, ExprKind, Key, NumberKind, QName, Qualifier, Signature};

/// Followed by `(`, each of these begins some other syntax.
const RESERVED_FUNCTION_NAMES: [&str; 18] = [
    "array",
    "attribute",
    "comment",
    "document-node",
    "element",
    "empty-sequence",
    "function",
    "if",
    "item",
    "map",
    "namespace-node",
    "node",
    "processing-instruction",
    "schema-attribute",
    "schema-element",
    "switch",
    "text",
    "typeswitch",
];

impl Parser<'_> {
    /// A single expression after `token`.
    pub(super) fn introduced(&mut self, token: &str) -> Result<Expr> {
        self.expect(token)?;
        self.expr_single()
    }

    pub(super) fn between(&mut self, open: &str, close: &str) -> Result<Expr> {
        self.expect(open)?;
        let expr = self.expr()?;
        self.expect(close)?;
        Ok(expr)
    }

    /// An expression in braces, which may be left out.
    pub(super) fn enclosed(&mut self) -> Result<Expr> {
        let start = self.token_start();
        if self.eat_pair("{", "}") { self.omitted(start) } else { self.between("{", "}") }
    }

    /// The empty sequence that stands for the empty braces just read.
    pub(super) fn omitted(&mut self, start: usize) -> Result<Expr> {
        self.nested(|parser| Ok(parser.finish(start, ExprKind::Sequence(Vec::new()))))
    }

    pub(super) fn postfix(&mut self) -> Result<Expr> {
        let start = self.token_start();
        let mut base = self.primary()?;
        while let token @ ("[" | "(" | "?") = self.peek() {
            self.deepen()?;
            let kind = match token {
                "[" => ExprKind::Filter { base: base.into(), predicate: self.between("[", "]")?.into() },
                "(" => ExprKind::DynamicCall { function: base.into(), arguments: self.arguments()? },
                _ => ExprKind::Lookup { base: Some(base.into()), key: self.key()? },
            };
            base = self.finish(start, kind);
        }
        Ok(base)
    }

    pub(super) fn primary(&mut self) -> Result<Expr> {
        if self.at_string() || self.at_number() {
            return self.literal();
        }
        let start = self.token_start();
        let kind = match self.peek() {
            "$" => ExprKind::Variable(self.variable_name()?),
            "(" if self.eat_pair("(", ")") => ExprKind::Sequence(Vec::new()),
            "(" => ExprKind::Parenthesized(self.between("(", ")")?.into()),
            "." => {
                self.bump();
                ExprKind::ContextItem
            }
            "[" => ExprKind::SquareArray(self.list("[", "]", Self::expr_single)?),
            "?" => ExprKind::Lookup { base: None, key: self.key()? },
            "<" => return self.direct_constructor(),
            "``[" => self.string_constructor()?,
            "%" => self.inline_function()?,
            "function" if self.peek_second() == "(" => self.inline_function()?,
            _ if self.at_name() => self.braced_rule().unwrap_or(Self::call_or_reference)(self)?,
            _ => return Err(self.expected("an expression")),
        };
        Ok(self.finish(start, kind))
    }

    /// `?` and what it looks up.
    fn key(&mut self) -> Result<Key> {
        self.expect("?")?;
        if self.eat("*") {
            Ok(Key::Wildcard)
        } else if self.at_name() {
            Ok(Key::Name(self.raw_ncname()?.into()))
        } else if self.at_number() {
            Ok(Key::Value(self.nested(Self::integer_key)?.into()))
        } else if self.peek() == "(" {
            Ok(Key::Value(self.nested(Self::primary)?.into()))
        } else {
            Err(self.expected("a name, an integer, `*` or `(` after `?`"))
        }
    }

    fn integer_key(&mut self) -> Result<Expr> {
        let start = self.token_start();
        let digits = self.integer()?;
        Ok(self.finish(start, ExprKind::Number(NumberKind::Integer, digits.into())))
    }

    fn call_or_reference(&mut self) -> Result<ExprKind> {
        let name = self.function_name()?;
        Ok(if self.eat("#") {
            ExprKind::FunctionReference { name, arity: self.integer()?.into() }
        } else {
            ExprKind::Call { name, arguments: self.arguments()? }
        })
    }

    pub(super) fn function_name(&mut self) -> Result<QName> {
        let name = self.eqname()?;
        if matches!(name.qualifier, Qualifier::None) && RESERVED_FUNCTION_NAMES.contains(&name.local.as_str()) {
            let message = format!("`{}` is reserved: a function of that name needs a prefix", name.local);
            return Err(syntax_error(message, name.span));
        }
        Ok(name)
    }

    pub(super) fn arguments(&mut self) -> Result<Vec<Argument>> {
        self.list("(", ")", |parser| {
            if parser.peek() == "?" && matches!(parser.peek_second(), "," | ")") {
                Ok(Argument::Placeholder(parser.bump()))
            } else {
                parser.expr_single().map(Argument::Value)
            }
        })
    }

    fn inline_function(&mut self) -> Result<ExprKind> {
        let annotations = self.annotations()?;
        self.expect("function")?;
        Ok(ExprKind::InlineFunction { annotations, signature: self.signature()?.into(), body: self.enclosed()?.into() })
    }

    pub(super) fn signature(&mut self) -> Result<Signature> {
        Ok(Signature {
            parameters: self.list("(", ")", Self::variable)?,
            result: self.after("as", Self::sequence_type)?,
        })
    }
}
