//! Function calls. A few built-in functions are operators of the plan, since rules and streaming depend on them.

use xweir_xml::Name;

use super::names::{FN, XS, XWEIR, reserved_prefix};
use super::types::checked;
use super::{Focus, Normalizer, error, unsupported};
use crate::atomic::{Atomic, AtomicType};
use crate::functions::{self, FromContext};
use crate::plan::{CheckMode, Expr, Op};
use crate::xquery::ast;
use crate::{Error, Result, Span, nearest};

/// With the number of arguments that each takes.
const OPERATORS: [(&str, usize); 9] = [
    ("true", 0),
    ("false", 0),
    ("position", 0),
    ("last", 0),
    ("not", 1),
    ("boolean", 1),
    ("exists", 1),
    ("empty", 1),
    ("count", 1),
];

impl Normalizer<'_> {
    pub(super) fn call(
        &mut self,
        written: &ast::QName,
        input: Option<&ast::Expr>,
        arguments: &[ast::Argument],
        span: Span,
    ) -> Result<Expr> {
        let name = self.name(written, &self.function_namespace)?;
        let mut args: Vec<Expr> = input.map(|input| self.expr(input)).into_iter().collect::<Result<_>>()?;
        for argument in arguments {
            match argument {
                ast::Argument::Value(value) => args.push(self.expr(value)?),
                ast::Argument::Placeholder(span) => return unsupported("partial application", *span),
            }
        }
        let arity = args.len();
        if let Some(index) =
            self.declared.iter().position(|known| known.name == name && known.parameters.len() == arity)
        {
            let convert = |(at, (arg, expected)): (usize, (Expr, &Option<_>))| {
                checked(arg, expected.clone(), CheckMode::Coerce, &format!("argument {} of {name}", at + 1))
            };
            let args = args.into_iter().zip(&self.declared[index].parameters).enumerate().map(convert);
            return Ok(Expr::new(Op::CallDeclared(index), args.collect::<Vec<_>>(), span));
        }
        let found = match constructed_type(&name) {
            Some(to) => args.pop().filter(|_| arity == 1).map(|value| self.cast(value, to, span)),
            None if name.uri == FN && OPERATORS.contains(&(&name.local, arity)) => {
                Some(self.operator(&name.local, args, span))
            }
            None if name.uri == XWEIR && name.local == "hint" && arity == 1 => Some(Expr::new(Op::Hint, args, span)),
            None => self.built_in(&library_name(&name), args, span),
        };
        found.map_or_else(|| self.no_such_function(&name, arity, written.span), Ok)
    }

    fn operator(&self, local: &str, args: Vec<Expr>, span: Span) -> Expr {
        match (local, &self.focus) {
            ("true" | "false", _) => Expr::literal(Atomic::Boolean(local == "true"), span),
            ("position", Focus::Item { position, .. }) => Expr::variable(*position, span),
            ("last", Focus::Item { size, .. }) => Expr::variable(*size, span),
            ("position" | "last", Focus::Absent) => self.context_item(span),
            ("position" | "last", _) => Expr::literal(Atomic::Integer(1), span),
            ("not", _) => Expr::new(Op::Not, args, span),
            ("boolean", _) => Expr::new(Op::And, args, span),
            ("exists", _) => Expr::new(Op::Exists, args, span),
            ("empty", _) => Expr::new(Op::Exists, args, span).under(Op::Not),
            _ => Expr::new(Op::Count, args, span),
        }
    }

    fn built_in(&self, name: &str, mut args: Vec<Expr>, span: Span) -> Option<Expr> {
        if name == "fn:collection" && args.is_empty() {
            let no_default = || Error::new("FODC0002", "collection() needs the name of a source, or a context");
            return Some(match &self.query.context {
                Some(uri) => Expr::call(name, [Expr::literal(Atomic::String(uri.into()), span)], span),
                None => Expr::new(Op::Fail(no_default()), [], span),
            });
        }
        let function = functions::named(name)?;
        match function.from_context.filter(|_| args.len() + 1 == *function.arities.start()) {
            Some(FromContext::Item) => args.push(self.context_item(span)),
            Some(FromContext::String) => args.push(Expr::call("fn:string", [self.context_item(span)], span)),
            None => {}
        }
        function.arities.contains(&args.len()).then(|| Expr::new(Op::Call(function), args, span))
    }

    fn no_such_function(&self, name: &Name, arity: usize, span: Span) -> Result<Expr> {
        let in_library = library_name(name);
        let exists = functions::named(&in_library).is_some()
            || constructed_type(name).is_some()
            || (name.uri == FN && OPERATORS.iter().any(|operator| operator.0 == name.local))
            || self.declared.iter().any(|known| known.name == *name);
        if exists {
            return error(
                "XPST0017",
                format!("{name} does not take {arity} argument{}", if arity == 1 { "" } else { "s" }),
                span,
            );
        } else if functions::is_pending(&in_library) {
            return unsupported(&format!("the function {in_library}"), span);
        }
        let prefix = if name.prefix == "fn" { "fn:" } else { "" };
        let known = (functions::names().map(|known| known.replace("fn:", prefix)))
            .chain(OPERATORS.iter().map(|operator| format!("{prefix}{}", operator.0)))
            .chain(AtomicType::all().map(|of| of.to_string()))
            .chain(self.declared.iter().map(|known| known.name.to_string()));
        error("XPST0017", format!("there is no function `{name}`{}", nearest(&name.to_string(), known)), span)
    }
}

fn constructed_type(name: &Name) -> Option<AtomicType> {
    AtomicType::named(&name.local)
        .filter(|to| name.uri == XS && !matches!(to, AtomicType::AnyAtomic | AtomicType::Notation))
}

fn library_name(name: &Name) -> String {
    // Early drafts of XQuery, and papers from then, write `document` for `doc`.
    let local = if name.local == "document" { "doc" } else { &name.local };
    format!("{}:{local}", reserved_prefix(&name.uri).unwrap_or(""))
}
