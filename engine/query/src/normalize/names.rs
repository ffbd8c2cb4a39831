//! Resolving prefixes and variable names.

use xweir_xml::{Name, XML_NAMESPACE};

use super::{BoundValues, Normalizer, error};
use crate::atomic::Atomic;
use crate::plan::{Expr, Op};
use crate::xquery::ast::{self, Qualifier};
use crate::{Result, Span, nearest};

pub const FN: &str = crate::functions::NAMESPACE;
pub const XS: &str = "http://www.w3.org/2001/XMLSchema";
pub const XQUERY: &str = "http://www.w3.org/2012/xquery";
pub const XWEIR: &str = "urn:xweir:functions";

/// A query cannot declare functions in the namespaces before `local`.
pub const PREDECLARED: [(&str, &str); 11] = [
    ("xml", XML_NAMESPACE),
    ("xs", XS),
    ("xsi", "http://www.w3.org/2001/XMLSchema-instance"),
    ("fn", FN),
    ("math", "http://www.w3.org/2005/xpath-functions/math"),
    ("map", "http://www.w3.org/2005/xpath-functions/map"),
    ("array", "http://www.w3.org/2005/xpath-functions/array"),
    ("xweir", XWEIR),
    ("local", "http://www.w3.org/2005/xquery-local-functions"),
    ("err", crate::Error::NAMESPACE),
    ("output", crate::serialize::NAMESPACE),
];

/// The usual prefix of a namespace that belongs to the language.
pub fn reserved_prefix(uri: &str) -> Option<&'static str> {
    PREDECLARED.iter().take_while(|(prefix, _)| *prefix != "local").find(|known| known.1 == uri).map(|known| known.0)
}

/// A query can have no function or annotation of its own in such a namespace.
pub fn belongs_to_the_language(uri: &str) -> bool {
    uri == XQUERY || reserved_prefix(uri).is_some()
}

impl Normalizer<'_> {
    pub(super) fn bound_to(&self, prefix: &str) -> &str {
        self.namespaces.iter().rev().find(|(bound, _)| bound == prefix).map_or("", |(_, uri)| uri)
    }

    pub(super) fn namespace<'s>(&'s self, qualifier: &'s Qualifier, default: &'s str, span: Span) -> Result<&'s str> {
        match qualifier {
            Qualifier::None => Ok(default),
            Qualifier::Uri(uri) => Ok(uri),
            Qualifier::Prefix(prefix) => match self.bound_to(prefix) {
                "" => error(
                    "XPST0081",
                    format!("the prefix `{prefix}` is not declared; add: declare namespace {prefix} = \"...\";"),
                    span,
                ),
                uri => Ok(uri),
            },
        }
    }

    pub(super) fn name(&self, name: &ast::QName, default: &str) -> Result<Name> {
        let prefix = if let Qualifier::Prefix(prefix) = &name.qualifier { prefix.as_str() } else { "" };
        Ok(Name::new(prefix, &name.local, self.namespace(&name.qualifier, default, name.span)?))
    }

    /// The name of an element or a type.
    pub(super) fn element_name(&self, name: &ast::QName) -> Result<Name> {
        self.name(name, self.bound_to(""))
    }

    /// The value that the caller bound, in the prelude or under `name`, `prefix:name` or `Q{uri}name`.
    pub(super) fn bound_value(&self, name: &Name, span: Span) -> Option<Expr> {
        if let Some(index) = self.globals.iter().position(|it| it.module == 0 && it.name == *name) {
            return Some(Expr::new(Op::Global(index), [], span));
        }
        let spellings = [name.to_string(), format!("Q{{{}}}{}", name.uri, name.local)];
        let value = spellings.iter().find_map(|spelling| self.query.bindings.get(spelling))?;
        let literal = Expr::literal(Atomic::Untyped(value.into()), span);
        Some(if self.bound_values == BoundValues::Parameters { literal.into_parameter() } else { literal })
    }

    pub(super) fn variable(&self, written: &ast::QName, span: Span) -> Result<Expr> {
        let name = self.name(written, "")?;
        if let Some((_, var)) = self.locals.iter().rev().find(|(local, _)| *local == name) {
            return Ok(Expr::variable(*var, span));
        }
        if let Some(index) = self.globals.iter().position(|global| global.name == name && self.is_in_scope(global)) {
            return Ok(Expr::new(Op::Global(index), [], span));
        }
        let known = self
            .locals
            .iter()
            .map(|(local, _)| local)
            .chain(self.globals.iter().filter(|it| self.is_in_scope(it)).map(|it| &it.name));
        let known = known.filter(|name| !name.local.is_empty()).map(|name| format!("${name}"));
        let unknown = || format!("the variable ${name} is not declared{}", nearest(&format!("${name}"), known));
        self.bound_value(&name, span).map_or_else(|| error("XPST0008", unknown(), span), Ok)
    }
}
