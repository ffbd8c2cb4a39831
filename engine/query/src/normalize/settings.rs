//! What the setters, imports and options of one module's prolog say.

use std::mem::discriminant;

use xweir_xml::{XML_NAMESPACE, XMLNS_NAMESPACE, chars};

use super::decimal_format::DecimalFormats;
use super::{Normalizer, error, names};
use crate::atomic::Atomic;
use crate::functions::{CODEPOINT_COLLATION, Collation, resolve_uri};
use crate::plan::Expr;
use crate::serialize::{self, Parameters};
use crate::xquery::ast::{self, DeclarationKind as Is};
use crate::{Result, Span};

#[derive(Clone)]
pub(super) struct Settings {
    /// The prelude is 0, and the main module the last.
    pub module: usize,
    /// The modules whose public names are in scope.
    pub imports: Vec<usize>,
    pub function_namespace: String,
    pub preserves_boundary_space: bool,
    pub preserves_namespaces: bool,
    pub empty_greatest: bool,
    pub base_uri: Option<String>,
    /// `None` for code point order.
    pub collation: Option<String>,
    pub decimal_formats: DecimalFormats,
    output: Vec<(String, String)>,
    parameter_document: Option<String>,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            module: 0,
            imports: Vec::new(),
            function_namespace: names::FN.into(),
            preserves_boundary_space: false,
            preserves_namespaces: true,
            empty_greatest: false,
            base_uri: None,
            collation: None,
            decimal_formats: DecimalFormats::default(),
            output: Vec::new(),
            parameter_document: None,
        }
    }
}

impl Normalizer<'_> {
    /// `namespaces` are those of all modules, by their numbers.
    pub(super) fn take_settings(&mut self, module: &ast::Module, namespaces: &[Option<String>]) -> Result<()> {
        if let Some(version) = module.version.as_ref().filter(|v| !["1.0", "3.0", "3.1"].contains(&v.value.as_str())) {
            return error("XQST0031", format!("xweir runs XQuery 3.1, not {:?}", version.value), version.span);
        }
        if let Some(encoding) = module.encoding.as_ref().filter(|encoding| !is_encoding_name(&encoding.value)) {
            return error("XQST0087", format!("{:?} is not the name of an encoding", encoding.value), encoding.span);
        }
        if let ast::ModuleKind::Library { prefix, uri } = &module.kind {
            check_module_namespace(uri).and_then(|_| self.declare_namespace(&prefix.value, uri))?;
        }
        for (index, declaration) in module.prolog.iter().enumerate() {
            check_not_repeated(declaration, &module.prolog[..index])?;
        }
        // A collation's URI is resolved against the base URI, wherever that is declared.
        let is_base = |declaration: &&ast::Declaration| matches!(declaration.kind, Is::BaseUri(_));
        for declaration in module.prolog.iter().filter(is_base).chain(module.prolog.iter().filter(|it| !is_base(it))) {
            self.take_setting(declaration, namespaces)?;
        }
        Ok(())
    }

    fn take_setting(
        &mut self,
        ast::Declaration { kind, span }: &ast::Declaration,
        namespaces: &[Option<String>],
    ) -> Result<()> {
        match kind {
            Is::BoundarySpace { preserve } => self.settings.preserves_boundary_space = *preserve,
            Is::EmptyOrder(order) => self.settings.empty_greatest = *order == ast::EmptyOrder::Greatest,
            Is::DefaultCollation(uri) => self.settings.collation = self.collation(Some(uri), "XQST0038")?,
            Is::CopyNamespaces { preserve, .. } => self.settings.preserves_namespaces = *preserve,
            Is::BaseUri(uri) => self.settings.base_uri = Some(self.resolved(&uri.value)),
            Is::DecimalFormat { name, properties } => {
                let name = name.as_ref().map(|name| self.name(name, "")).transpose()?;
                self.settings.decimal_formats.declare(name, properties, self.settings.module == 0, *span)?;
            }
            Is::SchemaImport { .. } => return error("XQST0009", "xweir does not import schemas", *span),
            Is::ModuleImport { prefix, uri, .. } => {
                prefix.iter().try_for_each(|prefix| self.declare_namespace(&prefix.value, uri))?;
                let wanted = Some(check_module_namespace(uri)?);
                let found: Vec<usize> = (0..namespaces.len()).filter(|&module| namespaces[module] == wanted).collect();
                if found.is_empty() {
                    let message =
                        format!("no library module in the folder of --module-path has the namespace {:?}", uri.value);
                    return error("XQST0059", message, uri.span);
                } else if self.settings.imports.contains(&found[0]) {
                    return error("XQST0047", "this namespace is imported twice", uri.span);
                }
                self.settings.imports.extend(found);
            }
            Is::Namespace { prefix, uri } => self.declare_namespace(&prefix.value, uri)?,
            Is::DefaultElementNamespace(uri) => self.declare_namespace("", uri)?,
            Is::DefaultFunctionNamespace(uri) => self.settings.function_namespace = unreserved("", uri)?,
            Is::Option { name, value } if self.name(name, "")?.uri == serialize::NAMESPACE => {
                let is_library = namespaces.get(self.settings.module).is_some_and(Option::is_some);
                self.take_output_option(&name.local, &value.value, is_library, *span)?;
            }
            _ => {}
        }
        Ok(())
    }

    fn take_output_option(&mut self, name: &str, value: &str, is_library: bool, span: Span) -> Result<()> {
        match name {
            _ if is_library => error("XQST0108", "only a main module can have output options", span),
            "parameter-document" => (self.settings.parameter_document.replace(self.resolved(value)))
                .map_or(Ok(()), |_| error("XQST0110", "the option stands twice", span)),
            _ if !Parameters::is_option(name) => error("XQST0109", format!("there is no output option `{name}`"), span),
            _ if self.settings.output.iter().any(|known| known.0 == name) => {
                error("XQST0110", "the option stands twice", span)
            }
            _ => {
                let value = Parameters::with_namespaces(name, value, |prefix| {
                    Some(self.bound_to(prefix)).filter(|it| !it.is_empty())
                });
                let checked = value.and_then(|value| Parameters::new().with_texts([(name, &*value)]).map(|_| value));
                checked.map(|value| self.settings.output.push((name.into(), value))).map_err(|error| error.at(span))
            }
        }
    }

    /// With output options, the answer is one string.
    pub(super) fn with_output(&self, body: Expr) -> Expr {
        let texts =
            self.settings.output.iter().flat_map(|(name, value)| [name, value]).map(|it| Atomic::String(it.into()));
        let (options, span) = (Expr::literals(texts, body.span), body.span);
        let named = Expr::literals(self.settings.parameter_document.iter().map(|it| Atomic::String(it.into())), span);
        match (options.is_empty_literal(), named.is_empty_literal()) {
            (true, true) => body,
            (false, true) => Expr::call("xweir:output", [body, options, named], span),
            _ => Expr::call("xweir:output", [body, options, Expr::call("fn:doc", [named], span)], span),
        }
    }

    fn declare_namespace(&mut self, prefix: &str, written: &ast::Text) -> Result<()> {
        self.namespaces.push((prefix.into(), unreserved(prefix, written)?.into()));
        Ok(())
    }

    fn resolved(&self, uri: &str) -> String {
        let uri = chars::collapse(uri);
        self.settings.base_uri.as_ref().map(|base| resolve_uri(&uri, base)).unwrap_or(uri)
    }

    /// The one that is written, or else the default. `None` for code point order.
    pub(super) fn collation(&self, written: Option<&ast::Text>, code: &str) -> Result<Option<String>> {
        let Some(written) = written else { return Ok(self.settings.collation.clone()) };
        let uri = self.resolved(&written.value);
        Collation::named(&uri).map_or_else(
            |it| error(code, it.message(), written.span),
            |_| Ok(Some(uri).filter(|it| it != CODEPOINT_COLLATION)),
        )
    }
}

/// With each text in the value replaced by its key.
pub(super) fn collated(value: Expr, collation: Option<&str>) -> Expr {
    let Some(uri) = collation else { return value };
    let span = value.span;
    Expr::call("xweir:collated", [value, Expr::string(uri, span)], span)
}

fn check_module_namespace(uri: &ast::Text) -> Result<String> {
    Some(chars::collapse(&uri.value))
        .filter(|it| !it.is_empty())
        .map_or_else(|| error("XQST0088", "a module needs a namespace", uri.span), Ok)
}

fn is_encoding_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
}

/// The namespace, if a prolog may bind `prefix` to it.
fn unreserved(prefix: &str, written: &ast::Text) -> Result<String> {
    let uri = chars::collapse(&written.value);
    if ["xml", "xmlns"].contains(&prefix) || [XML_NAMESPACE, XMLNS_NAMESPACE].contains(&uri.as_str()) {
        return error("XQST0070", "the prefixes xml and xmlns and their namespaces are reserved", written.span);
    }
    Ok(uri)
}

fn check_not_repeated(declaration: &ast::Declaration, earlier: &[ast::Declaration]) -> Result<()> {
    let code = match declaration.kind {
        Is::BoundarySpace { .. } => "XQST0068",
        Is::DefaultCollation(_) => "XQST0038",
        Is::Construction { .. } => "XQST0067",
        Is::Ordering { .. } => "XQST0065",
        Is::EmptyOrder(_) => "XQST0069",
        Is::CopyNamespaces { .. } => "XQST0055",
        Is::DefaultElementNamespace(_) | Is::DefaultFunctionNamespace(_) => "XQST0066",
        Is::ContextItem { .. } => "XQST0099",
        Is::BaseUri(_) => "XQST0032",
        Is::Namespace { .. } | Is::ModuleImport { prefix: Some(_), .. } => "XQST0033",
        _ => return Ok(()),
    };
    let prefix = |declaration: &ast::Declaration| match &declaration.kind {
        Is::Namespace { prefix, .. } | Is::ModuleImport { prefix: Some(prefix), .. } => Some(prefix.value.clone()),
        _ => None,
    };
    let repeats = |other: &ast::Declaration| match prefix(declaration) {
        None => discriminant(&other.kind) == discriminant(&declaration.kind),
        own => own == prefix(other),
    };
    if earlier.iter().any(repeats) { error(code, "the prolog declares this twice", declaration.span) } else { Ok(()) }
}
