//! The namespace declarations that hold for the rest of a shell's session.

use xweir_query::xquery::ast::{DeclarationKind, ModuleKind};
use xweir_query::xquery::parse;

/// The namespaces that a statement declares, by prefix. The empty prefix stands for the default of elements.
pub struct Declared {
    pub namespaces: Vec<(String, String)>,
    /// Whether the statement is nothing but these declarations.
    pub is_all: bool,
}

/// It parses, and so needs the stack for that.
pub fn declared_by(statement: &str) -> Declared {
    let (module, has_body) = match parse(statement) {
        Ok(module) => (Some(module), true),
        Err(_) => (parse(&format!("{statement}; ()")).ok(), false),
    };
    let prolog = module.filter(|it| matches!(it.kind, ModuleKind::Main(_))).map(|it| it.prolog).unwrap_or_default();
    let namespace = |kind: &DeclarationKind| match kind {
        DeclarationKind::Namespace { prefix, uri } => Some((prefix.value.to_string(), uri.value.to_string())),
        DeclarationKind::DefaultElementNamespace(uri) => Some((String::new(), uri.value.to_string())),
        _ => None,
    };
    let namespaces: Vec<_> = prolog.iter().filter_map(|declaration| namespace(&declaration.kind)).collect();
    Declared { is_all: !has_body && !prolog.is_empty() && namespaces.len() == prolog.len(), namespaces }
}
