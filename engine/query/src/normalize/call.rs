//! Function calls. A few built-in functions are operators of the plan, since rules and streaming depend on them.

use xweir_xml::Name;

use super::function_items::applied;
use super::names::{FN, XWEIR, reserved_prefix};
use super::types::{Target, checked};
use super::{Focus, Normalizer, error};
use crate::atomic::{Atomic, AtomicType};
use crate::functions::{self, CODEPOINT_COLLATION, FromContext, Function};
use crate::plan::{CheckMode, Expr, Op};
use crate::xquery::ast;
use crate::{Error, Result, Span, nearest};

/// With the types of their parameters and their results.
pub(super) const OPERATORS: [(&str, &[&str], &str); 12] = [
    ("true", &[], "xs:boolean"),
    ("false", &[], "xs:boolean"),
    ("position", &[], "xs:integer"),
    ("last", &[], "xs:integer"),
    ("not", &["item()*"], "xs:boolean"),
    ("boolean", &["item()*"], "xs:boolean"),
    ("exists", &["item()*"], "xs:boolean"),
    ("empty", &["item()*"], "xs:boolean"),
    ("count", &["item()*"], "xs:integer"),
    ("static-base-uri", &[], "xs:anyURI?"),
    ("default-collation", &[], "xs:string"),
    ("function-lookup", &["xs:QName", "xs:integer"], "function(*)?"),
];

impl Normalizer<'_> {
    /// `None` stands for a `?`.
    pub(super) fn arguments(
        &mut self,
        input: Option<&ast::Expr>,
        arguments: &[ast::Argument],
    ) -> Result<Vec<Option<Expr>>> {
        let written = arguments.iter().map(|it| if let ast::Argument::Value(value) = it { Some(value) } else { None });
        input
            .map(Some)
            .into_iter()
            .chain(written)
            .map(|value| value.map(|value| self.expr(value)).transpose())
            .collect()
    }

    pub(super) fn call(
        &mut self,
        written: &ast::QName,
        input: Option<&ast::Expr>,
        arguments: &[ast::Argument],
        span: Span,
    ) -> Result<Expr> {
        let (name, args) = (self.name(written, &self.settings.function_namespace)?, self.arguments(input, arguments)?);
        let arity = args.len();
        let found = match args.iter().all(Option::is_some) {
            true => self.static_call(&name, args.into_iter().flatten().collect(), span)?,
            false => self.reference(&name, arity, span)?.map(|function| applied(function, args, span)),
        };
        found.map_or_else(|| self.no_such_function(&name, arity, written.span), Ok)
    }

    pub(super) fn declared_as(&self, name: &Name, arity: usize) -> Option<usize> {
        self.declared.iter().position(|it| {
            it.announced.name == *name && it.parameters.len() == arity && self.is_in_scope(&it.announced)
        })
    }

    /// `None` if there is no such function.
    pub(super) fn static_call(&mut self, name: &Name, mut args: Vec<Expr>, span: Span) -> Result<Option<Expr>> {
        let arity = args.len();
        if let Some(index) = self.declared_as(name, arity) {
            let convert = |(at, (arg, expected)): (usize, (Expr, &Option<_>))| {
                checked(arg, expected.clone(), CheckMode::Coerce, &format!("argument {} of {name}", at + 1))
            };
            let args = args.into_iter().zip(&self.declared[index].parameters).enumerate().map(convert);
            return Ok(Some(Expr::new(Op::CallDeclared(index), args.collect::<Vec<_>>(), span)));
        }
        let is_operator = name.uri == FN && OPERATORS.iter().any(|it| it.0 == name.local && it.1.len() == arity);
        Ok(match Target::named(name) {
            Some(to) => args.pop().filter(|_| arity == 1).map(|value| self.cast(value, to, span)),
            None if is_operator && name.local == "function-lookup" => Some(self.function_lookup(args, span)?),
            None if is_operator => Some(self.operator(&name.local, args, span)),
            None if name.uri == XWEIR && name.local == "hint" && arity == 1 => Some(Expr::new(Op::Hint, args, span)),
            None => library_function(name, arity).and_then(|function| self.built_in(function, args, span)),
        })
    }

    fn operator(&self, local: &str, args: Vec<Expr>, span: Span) -> Expr {
        match (local, &self.focus) {
            ("true" | "false", _) => Expr::literal(Atomic::Boolean(local == "true"), span),
            ("position", Focus::Item { position, .. }) => Expr::variable(*position, span),
            ("last", Focus::Item { size, .. }) => Expr::variable(*size, span),
            ("position" | "last", Focus::Absent) => self.context_item(span),
            ("position" | "last", _) => Expr::literal(Atomic::Integer(1), span),
            ("static-base-uri", _) => {
                Expr::literals(self.settings.base_uri.iter().map(|uri| Atomic::AnyUri(uri.into())), span)
            }
            ("default-collation", _) => {
                Expr::string(self.settings.collation.as_deref().unwrap_or(CODEPOINT_COLLATION), span)
            }
            ("not", _) => Expr::new(Op::Not, args, span),
            ("boolean", _) => Expr::new(Op::And, args, span),
            ("exists", _) => Expr::new(Op::Exists, args, span),
            ("empty", _) => Expr::new(Op::Exists, args, span).under(Op::Not),
            _ => Expr::new(Op::Count, args, span),
        }
    }

    /// Supplies the arguments that come from the focus and the prolog.
    fn built_in(&mut self, function: &'static Function, mut args: Vec<Expr>, span: Span) -> Option<Expr> {
        if let ("fn:collection" | "fn:uri-collection", [] | [Expr { op: Op::Literal(_), .. }]) =
            (function.name, &args[..])
            && args.iter().all(Expr::is_empty_literal)
        {
            let no_default = || Error::new("FODC0002", "collection() needs the name of a source, or a context");
            return Some(match &self.query.context {
                Some(uri) => Expr::new(Op::Call(function), [Expr::string(uri, span)], span),
                None => Expr::new(Op::Fail(no_default()), [], span),
            });
        }
        match function.from_context.filter(|_| args.len() + 1 == *function.arities.start()) {
            Some(FromContext::Item) => args.push(self.context_item(span)),
            Some(FromContext::String) => args.push(Expr::call("fn:string", [self.context_item(span)], span)),
            None => {}
        }
        function.takes(args.len()).then_some(())?;
        if function.name == "fn:format-number" {
            self.settings.decimal_formats.append_to(&mut args, &self.namespaces, span);
        }
        if let (Some(place), Some(default)) = (collation_place(function), &self.settings.collation) {
            if place == args.len() {
                args.push(Expr::string(default, span));
            } else if args.get(place).is_some_and(Expr::is_empty_literal) {
                args[place] = Expr::string(default, span);
            }
        }
        Some(match &self.settings.base_uri {
            Some(base) => with_base_uri(function, args, Expr::string(base, span), span),
            None => Expr::new(Op::Call(function), args, span),
        })
    }

    pub(super) fn no_such_function(&self, name: &Name, arity: usize, span: Span) -> Result<Expr> {
        let declared = || self.declared.iter().map(|it| &it.announced).filter(|it| self.is_in_scope(it));
        let exists = library_function(name, 0).is_some()
            || Target::named(name).is_some()
            || (name.uri == FN && OPERATORS.iter().any(|operator| operator.0 == name.local))
            || declared().any(|known| known.name == *name);
        if exists {
            return error(
                "XPST0017",
                format!("{name} does not take {arity} argument{}", if arity == 1 { "" } else { "s" }),
                span,
            );
        }
        let prefix = if name.prefix == "fn" { "fn:" } else { "" };
        let known =
            (functions::names().filter(|known| !known.starts_with("xweir:")).map(|known| known.replace("fn:", prefix)))
                .chain(OPERATORS.iter().map(|operator| format!("{prefix}{}", operator.0)))
                .chain(AtomicType::all().map(|of| of.to_string()))
                .chain(declared().map(|known| known.name.to_string()));
        error("XPST0017", format!("there is no function `{name}`{}", nearest(&name.to_string(), known)), span)
    }
}

/// Which of its arguments is a collation.
fn collation_place(function: &Function) -> Option<usize> {
    match function.name {
        "fn:sort" | "xweir:sort" | "array:sort" => Some(1),
        _ => function.takes_collation.then(|| function.parameters.len() - 1),
    }
}

/// The call in a module that declares a base URI.
fn with_base_uri(function: &'static Function, mut args: Vec<Expr>, base: Expr, span: Span) -> Expr {
    let uri_place = if function.opens_by_name { Some(0) } else { collation_place(function) };
    if let Some(uri) = uri_place.and_then(|place| args.get_mut(place)) {
        *uri = Expr::call("xweir:resolve-name", [uri.take(), base.clone()], span);
    }
    match (function.name, args.len()) {
        ("fn:base-uri", _) => Expr::call("xweir:base-uri", [args, vec![base]].concat(), span),
        ("fn:resolve-uri", 1) => Expr::new(Op::Call(function), [args, vec![base]].concat(), span),
        _ => Expr::new(Op::Call(function), args, span),
    }
}

pub(super) fn library_function(name: &Name, arity: usize) -> Option<&'static Function> {
    match (reserved_prefix(&name.uri)?, name.local.as_str()) {
        // Early drafts of XQuery, and papers from then, write `document` for `doc`.
        ("fn", "document") => functions::named("fn:doc"),
        // With no function to call, the rules can see through a sort.
        ("fn", "sort") if arity == 3 => functions::named("xweir:sort"),
        // The normalizer's own helpers trust their arguments.
        ("xweir", local) if !["document-name", "parse-xml"].contains(&local) => None,
        (prefix, local) => functions::named(&format!("{prefix}:{local}")),
    }
}
