//! The prolog: settings, namespaces, variables and functions.

use std::mem::discriminant;

use xweir_xml::{Name, XML_NAMESPACE, XMLNS_NAMESPACE, chars};

use super::names::reserved_prefix;
use super::{Declared, Focus, Normalizer, error, unsupported};
use crate::plan::{CheckMode, Definition, Expr, Op, Shape};
use crate::value::{Occurrence, SequenceType};
use crate::xquery::ast::{self, DeclarationKind as Is};
use crate::{Error, Result, Span};

const SERIALIZATION: &str = "http://www.w3.org/2010/xslt-xquery-serialization";
const XQUERY: &str = "http://www.w3.org/2012/xquery";

impl Normalizer<'_> {
    /// Returns the global variables and the functions.
    pub(super) fn prolog(&mut self, module: &ast::Module) -> Result<(Vec<Definition>, Vec<Definition>)> {
        if let Some(version) = module.version.as_ref().filter(|v| !["1.0", "3.0", "3.1"].contains(&v.value.as_str())) {
            return error("XQST0031", format!("xweir runs XQuery 3.1, not {:?}", version.value), version.span);
        }
        if let Some(encoding) = module.encoding.as_ref().filter(|encoding| !is_encoding_name(&encoding.value)) {
            return error("XQST0087", format!("{:?} is not the name of an encoding", encoding.value), encoding.span);
        }
        for (index, declaration) in module.prolog.iter().enumerate() {
            check_not_repeated(declaration, &module.prolog[..index])?;
            self.announce(declaration)?;
        }
        let (mut globals, mut functions) = (Vec::new(), Vec::new());
        for ast::Declaration { kind, span } in &module.prolog {
            match kind {
                Is::Variable { variable, external, value, .. } => {
                    globals.push(self.global(globals.len(), variable, *external, value.as_ref(), *span)?);
                }
                Is::ContextItem { item_type, value: Some(value), .. } if matches!(self.focus, Focus::Global(_)) => {
                    let item =
                        item_type.as_ref().map_or(Ok(crate::value::ItemType::Any), |of| self.item_type(of, *span))?;
                    let expected = SequenceType::new(item, Occurrence::One);
                    let check =
                        Op::Check { expected, mode: CheckMode::Match("XPTY0004"), role: "the context item".into() };
                    globals.push(Definition {
                        name: ".".into(),
                        parameters: Vec::new(),
                        body: self.expr(value)?.under(check),
                    });
                }
                Is::Function { signature, body: Some(body), .. } => {
                    functions.push(self.scoped(|this| this.function(functions.len(), signature, body))?);
                }
                _ => {}
            }
        }
        Ok((globals, functions))
    }

    /// Takes in settings and names, since a body may use what is declared after it.
    fn announce(&mut self, declaration: &ast::Declaration) -> Result<()> {
        let span = declaration.span;
        match &declaration.kind {
            Is::BoundarySpace { preserve } => self.preserves_boundary_space = *preserve,
            Is::EmptyOrder(order) => self.empty_greatest = *order == ast::EmptyOrder::Greatest,
            Is::DefaultCollation(uri) => self.check_collation(Some(uri), "XQST0038")?,
            Is::Construction { .. } | Is::Ordering { .. } | Is::CopyNamespaces { preserve: true, inherit: true } => {}
            Is::CopyNamespaces { .. } => return unsupported("copy-namespaces other than `preserve, inherit`", span),
            Is::BaseUri(_) => return unsupported("declare base-uri", span),
            Is::DecimalFormat { .. } => return unsupported("declare decimal-format", span),
            Is::SchemaImport { .. } => return error("XQST0009", "xweir does not import schemas", span),
            Is::ModuleImport { .. } => return error("XQST0016", "import module is not supported yet", span),
            Is::Namespace { prefix, uri } => self.declare_namespace(&prefix.value, uri)?,
            Is::DefaultElementNamespace(uri) => self.declare_namespace("", uri)?,
            Is::DefaultFunctionNamespace(uri) => self.function_namespace = unreserved("", uri)?,
            Is::Option { name, .. } if self.name(name, "")?.uri == SERIALIZATION => {
                return unsupported("declare option output:..", span);
            }
            Is::Option { .. } => {}
            Is::ContextItem { external, value, .. } => {
                if value.is_some() && !(*external && self.query.context.is_some()) {
                    self.focus = Focus::Global(self.global_names.len());
                    self.global_names.push(Name::default());
                }
            }
            Is::Variable { annotations, variable, .. } => {
                self.check_annotations(annotations, "XQST0116")?;
                let name = self.name(&variable.name, "")?;
                if self.global_names.contains(&name) {
                    return error("XQST0049", format!("${name} is declared twice"), variable.name.span);
                }
                self.global_names.push(name);
            }
            Is::Function { name, body: None, .. } => {
                return error("XPST0017", "xweir has no external functions", name.span);
            }
            Is::Function { annotations, name, signature, .. } => {
                self.check_annotations(annotations, "XQST0106")?;
                self.announce_function(name, signature)?;
            }
        }
        Ok(())
    }

    fn declare_namespace(&mut self, prefix: &str, written: &ast::Text) -> Result<()> {
        self.namespaces.push((prefix.into(), unreserved(prefix, written)?.into()));
        Ok(())
    }

    /// No annotation changes what a main module does, so they are only checked.
    fn check_annotations(&self, annotations: &[ast::Annotation], conflict_code: &str) -> Result<()> {
        let mut has_visibility = false;
        for annotation in annotations {
            let (name, span) = (self.name(&annotation.name, XQUERY)?, annotation.name.span);
            if name.uri == XQUERY && ["public", "private"].contains(&name.local.as_str()) {
                if std::mem::replace(&mut has_visibility, true) {
                    return error(conflict_code, "only one of %public and %private may stand here", span);
                }
            } else if name.uri == XQUERY || reserved_prefix(&name.uri).is_some() {
                return error("XQST0045", format!("the annotation %{name} needs a namespace of its own"), span);
            }
        }
        Ok(())
    }

    fn announce_function(&mut self, written: &ast::QName, signature: &ast::Signature) -> Result<()> {
        let (name, span) = (self.name(written, &self.function_namespace)?, written.span);
        if name.uri.is_empty() || reserved_prefix(&name.uri).is_some() {
            let code = if name.uri.is_empty() { "XQST0060" } else { "XQST0045" };
            return error(code, format!("a function needs a namespace of its own, as in local:{}", name.local), span);
        }
        if self.declared.iter().any(|known| known.name == name && known.parameters.len() == signature.parameters.len())
        {
            return error("XQST0034", format!("the function {name} is declared twice"), span);
        }
        let parameters = signature.parameters.iter().map(|parameter| self.optional_type(&parameter.declared_type));
        let declared = Declared { name, parameters: parameters.collect::<Result<_>>()? };
        self.declared.push(declared);
        Ok(())
    }

    fn global(
        &mut self,
        index: usize,
        variable: &ast::Variable,
        external: bool,
        value: Option<&ast::Expr>,
        span: Span,
    ) -> Result<Definition> {
        // A variable is not in scope in its own definition.
        let name = std::mem::take(&mut self.global_names[index]);
        let written = value.map(|value| self.expr(value)).transpose()?;
        let unbound = || Error::new("XPDY0002", format!("the external variable ${name} has no value; bind one"));
        let (body, mode) = match self.bound_value(&name, span).filter(|_| external) {
            Some(bound) => (bound, CheckMode::Coerce),
            None => (written.unwrap_or_else(|| Expr::new(Op::Fail(unbound()), [], span)), CheckMode::Match("XPTY0004")),
        };
        let body = super::types::checked(body, self.optional_type(&variable.declared_type)?, mode, &format!("${name}"));
        let definition = Definition { name: name.to_string(), parameters: Vec::new(), body };
        self.global_names[index] = name;
        Ok(definition)
    }

    fn function(&mut self, index: usize, signature: &ast::Signature, body: &ast::Expr) -> Result<Definition> {
        self.focus = Focus::Absent;
        let mut parameters = Vec::new();
        for (parameter, declared) in signature.parameters.iter().zip(self.declared[index].parameters.clone()) {
            let name = self.name(&parameter.name, "")?;
            if self.locals.iter().any(|(earlier, _)| *earlier == name) {
                return error("XQST0039", format!("the parameter ${name} stands twice"), parameter.name.span);
            }
            let var = self.variables.add(&name.to_string(), declared.as_ref().map_or(Shape::UNKNOWN, Shape::of_type));
            self.locals.push((name, var));
            parameters.push(var);
        }
        let name = self.declared[index].name.to_string();
        let result = self.optional_type(&signature.result)?;
        let body = super::types::checked(self.expr(body)?, result, CheckMode::Coerce, &format!("the result of {name}"));
        Ok(Definition { name, parameters, body })
    }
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
        Is::Namespace { .. } => "XQST0033",
        _ => return Ok(()),
    };
    let repeats = |other: &ast::Declaration| match (&other.kind, &declaration.kind) {
        (Is::Namespace { prefix: a, .. }, Is::Namespace { prefix: b, .. }) => a.value == b.value,
        (a, b) => discriminant(a) == discriminant(b),
    };
    if earlier.iter().any(repeats) { error(code, "the prolog declares this twice", declaration.span) } else { Ok(()) }
}
