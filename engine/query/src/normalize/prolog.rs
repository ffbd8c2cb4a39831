//! The variables and functions of all prologs: the prelude's, the libraries' and the main module's.

use xweir_xml::Name;

use super::names::reserved_prefix;
use super::types::checked;
use super::{Announced, Declared, Focus, Normalizer, error};
use crate::modules::namespace_of;
use crate::plan::{CheckMode, Definition, Expr, Op, Shape, Var};
use crate::value::{ItemType, Occurrence, SequenceType};
use crate::xquery::{self, ast, ast::DeclarationKind as Is};
use crate::{Error, Result, Span};

const XQUERY: &str = "http://www.w3.org/2012/xquery";

type Definitions = (Vec<Definition>, Vec<Definition>);

impl Normalizer<'_> {
    /// Returns the global variables and the functions, and leaves the main module's settings in force.
    pub(super) fn prologs(&mut self, main: &ast::Module) -> Result<Definitions> {
        let query = self.query;
        let is_import = |declaration: &&ast::Declaration| matches!(declaration.kind, Is::ModuleImport { .. });
        // Errors of a library are shown at the first import.
        let at_import = main.prolog.iter().find(is_import).map(|import| import.span).unwrap_or_default();
        let prelude = xquery::parse(&format!("{}()", query.prelude))?;
        let libraries = query
            .libraries
            .iter()
            .map(|it| it.parse().map_err(|error| error.at(at_import)))
            .collect::<Result<Vec<_>>>()?;
        let modules: Vec<&ast::Module> = [&prelude].into_iter().chain(&libraries).chain([main]).collect();
        let namespaces: Vec<_> = modules.iter().map(|module| namespace_of(module)).collect();
        let library = |number: usize| query.libraries.get(number.checked_sub(1)?);
        let placed = |number, error: Error| library(number).map(|it| it.placed(&error).at(at_import)).unwrap_or(error);

        // A body may use what is declared after it, so all names come first.
        let (blank, mut scopes, mut context_items) =
            ((self.namespaces.clone(), self.settings.clone()), Vec::new(), Vec::new());
        for (number, module) in modules.iter().enumerate() {
            (self.namespaces, self.settings) =
                scopes.first().filter(|_| library(number).is_none()).unwrap_or(&blank).clone();
            self.settings.module = number;
            let announced = self.take_settings(module, &namespaces).and_then(|()| {
                module
                    .prolog
                    .iter()
                    .try_for_each(|it| self.announce(it, namespaces[number].as_deref(), &mut context_items))
            });
            announced.map_err(|error| placed(number, error))?;
            scopes.push((self.namespaces.clone(), self.settings.clone()));
        }
        let (mut definitions, mut context_items) = (Definitions::default(), context_items.into_iter());
        for (number, (module, scope)) in modules.iter().zip(scopes).enumerate() {
            (self.namespaces, self.settings) = scope;
            let counts = (definitions.0.len(), definitions.1.len(), self.closures.len());
            let defined = module.prolog.iter().try_for_each(|it| self.define(it, &mut definitions, &mut context_items));
            defined.and_then(|()| self.check_imports(at_import)).map_err(|error| placed(number, error))?;
            let added = definitions.0[counts.0..]
                .iter_mut()
                .chain(&mut definitions.1[counts.1..])
                .chain(&mut self.closures[counts.2..]);
            if let Some(in_query) = library(number).map(|it| it.spans(number - 1, at_import)) {
                added.for_each(|it| it.body.walk_mut(&mut |expr| expr.span = in_query(expr.span)));
            }
        }
        Ok(definitions)
    }

    pub(super) fn is_in_scope(&self, announced: &Announced) -> bool {
        announced.module == self.settings.module
            || (!announced.is_private && self.settings.imports.contains(&announced.module))
    }

    /// Fails if two modules bring the same name into scope.
    fn check_imports(&self, span: Span) -> Result<()> {
        let variables = self.globals.iter().map(|it| (it, None));
        let all = variables.chain(self.declared.iter().map(|it| (&it.announced, Some(it.parameters.len()))));
        let mut seen = foldhash::HashSet::default();
        match all
            .filter(|it| self.is_in_scope(it.0) && !it.0.name.local.is_empty())
            .find(|it| !seen.insert((&it.0.name, it.1)))
        {
            Some((twice, None)) => error("XQST0049", format!("${} is declared twice", twice.name), span),
            Some((twice, _)) => error("XQST0034", format!("the function {} is declared twice", twice.name), span),
            None => Ok(()),
        }
    }

    /// `namespace` is that of a library module. Each context item that gets a variable adds the focus before it to `earlier`.
    fn announce(
        &mut self,
        declaration: &ast::Declaration,
        namespace: Option<&str>,
        earlier: &mut Vec<Option<Focus>>,
    ) -> Result<()> {
        let module = self.settings.module;
        let announced = |name: Name, is_private, span| match namespace.filter(|own| *own != name.uri) {
            Some(own) => error("XQST0048", format!("{name} is not in the module's namespace, {own}"), span),
            None => Ok(Announced { name, module, is_private }),
        };
        match &declaration.kind {
            Is::ContextItem { value: Some(_), .. } if namespace.is_some() => {
                return error("XQST0113", "a library module cannot give the context item a value", declaration.span);
            }
            Is::ContextItem { external, value, .. } => {
                let is_given = *external && !matches!(self.focus, Focus::Absent);
                let gets_variable = namespace.is_none()
                    && if is_given { matches!(self.focus, Focus::Global(_)) } else { value.is_some() };
                earlier
                    .push(gets_variable.then(|| std::mem::replace(&mut self.focus, Focus::Global(self.globals.len()))));
                self.globals.extend(gets_variable.then(|| Announced {
                    name: Name::default(),
                    module,
                    is_private: true,
                }));
            }
            Is::Variable { annotations, variable, .. } => {
                let (name, span) = (self.name(&variable.name, "")?, variable.name.span);
                if self.globals.iter().any(|known| known.module == module && known.name == name) {
                    return error("XQST0049", format!("${name} is declared twice"), span);
                }
                self.globals.push(announced(name, self.is_private(annotations, "XQST0116")?, span)?);
            }
            Is::Function { annotations, name: written, signature, body } => {
                let (name, span) = (self.name(written, &self.settings.function_namespace)?, written.span);
                let arity = signature.parameters.len();
                let is_same = |it: &Declared| {
                    (it.announced.module, &it.announced.name, it.parameters.len()) == (module, &name, arity)
                };
                if name.uri.is_empty() || name.uri == XQUERY || reserved_prefix(&name.uri).is_some() {
                    let code = if name.uri.is_empty() { "XQST0060" } else { "XQST0045" };
                    return error(
                        code,
                        format!("a function needs a namespace of its own, as in local:{}", name.local),
                        span,
                    );
                } else if self.declared.iter().any(is_same) {
                    return error("XQST0034", format!("the function {name} is declared twice"), span);
                } else if body.is_none() {
                    return error("XPST0017", "xweir has no external functions", span);
                }
                let parameters = signature
                    .parameters
                    .iter()
                    .map(|it| self.optional_type(&it.declared_type))
                    .collect::<Result<_>>()?;
                let announced = announced(name, self.is_private(annotations, "XQST0106")?, span)?;
                self.declared.push(Declared { announced, parameters, result: self.optional_type(&signature.result)? });
            }
            _ => {}
        }
        Ok(())
    }

    fn define(
        &mut self,
        ast::Declaration { kind, span }: &ast::Declaration,
        (globals, functions): &mut Definitions,
        earlier: &mut impl Iterator<Item = Option<Focus>>,
    ) -> Result<()> {
        match kind {
            Is::Variable { variable, external, value, .. } => {
                globals.push(self.global(globals.len(), variable, *external, value.as_ref(), *span)?);
            }
            Is::ContextItem { item_type, external, value } => {
                let item = item_type.as_ref().map_or(Ok(ItemType::Any), |of| self.item_type(of))?;
                let Some(earlier) = earlier.next().flatten() else { return Ok(()) };
                let value = match (value, earlier) {
                    (_, Focus::Global(given)) if *external => Expr::new(Op::Global(given), [], *span),
                    (Some(value), _) => self.expr(value)?,
                    (None, _) => Expr::empty(*span),
                };
                let (expected, mode) = (SequenceType::new(item, Occurrence::One), CheckMode::Match("XPTY0004"));
                let body = checked(value, Some(expected), mode, "the context item");
                globals.push(Definition { name: ".".into(), parameters: Vec::new(), body });
            }
            Is::Function { signature, body: Some(body), .. } => {
                let name = self.declared[functions.len()].announced.name.to_string();
                let (parameters, body) = self.function_body(&name, signature, body)?;
                functions.push(Definition { name, parameters, body });
            }
            _ => {}
        }
        Ok(())
    }

    /// No other annotation changes what a query does, so the rest are only checked.
    pub(super) fn is_private(&self, annotations: &[ast::Annotation], conflict_code: &str) -> Result<bool> {
        let mut is_private = None;
        for annotation in annotations {
            let (name, span) = (self.name(&annotation.name, XQUERY)?, annotation.name.span);
            if name.uri == XQUERY && ["public", "private"].contains(&name.local.as_str()) {
                // Where there is no name, there is nothing to make public or private.
                if is_private.replace(name.local == "private").is_some()
                    || !["XQST0106", "XQST0116"].contains(&conflict_code)
                {
                    return error(conflict_code, format!("%{name} cannot stand here"), span);
                }
            } else if name.uri == XQUERY || reserved_prefix(&name.uri).is_some() {
                return error("XQST0045", format!("the annotation %{name} needs a namespace of its own"), span);
            }
        }
        Ok(is_private == Some(true))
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
        let name = std::mem::take(&mut self.globals[index].name);
        let written = value.map(|value| self.expr(value)).transpose()?;
        let unbound = || Error::new("XPDY0002", format!("the external variable ${name} has no value; bind one"));
        let (body, mode) = match self.bound_value(&name, span).filter(|_| external) {
            Some(bound) => (bound, CheckMode::Coerce),
            None => (written.unwrap_or_else(|| Expr::new(Op::Fail(unbound()), [], span)), CheckMode::Match("XPTY0004")),
        };
        let body = checked(body, self.optional_type(&variable.declared_type)?, mode, &format!("${name}"));
        let definition = Definition { name: name.to_string(), parameters: Vec::new(), body };
        self.globals[index].name = name;
        Ok(definition)
    }

    /// The parameters and the body, which converts its result.
    pub(super) fn function_body(
        &mut self,
        name: &str,
        signature: &ast::Signature,
        body: &ast::Expr,
    ) -> Result<(Vec<Var>, Expr)> {
        self.scoped(|this| {
            let (outer, mut parameters) = (this.locals.len(), Vec::new());
            this.focus = Focus::Absent;
            for parameter in &signature.parameters {
                let (name, declared) = (this.name(&parameter.name, "")?, this.optional_type(&parameter.declared_type)?);
                if this.locals[outer..].iter().any(|(earlier, _)| *earlier == name) {
                    return error("XQST0039", format!("the parameter ${name} stands twice"), parameter.name.span);
                }
                let var =
                    this.variables.add(&name.to_string(), declared.as_ref().map_or(Shape::UNKNOWN, Shape::of_type));
                this.locals.push((name, var));
                parameters.push(var);
            }
            let result = this.optional_type(&signature.result)?;
            Ok((parameters, checked(this.expr(body)?, result, CheckMode::Coerce, &format!("the result of {name}"))))
        })
    }
}
