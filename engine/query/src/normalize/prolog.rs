//! The variables and functions of all prologs: the prelude's, the libraries' and the main module's.

use xweir_xml::Name;

use super::annotations::Annotated;
use super::names::belongs_to_the_language;
use super::types::checked;
use super::{Announced, Declared, Focus, Normalizer, error};
use crate::modules::{Library, namespace_of};
use crate::plan::{CheckMode, Definition, Expr, Op, Shape, Var};
use crate::value::{ItemType, Occurrence, SequenceType};
use crate::xquery::{self, ast, ast::DeclarationKind as Is};
use crate::{Error, Result, Span};

/// Those of a [`Plan`](crate::Plan).
#[derive(Default)]
pub(super) struct Definitions {
    pub globals: Vec<Definition>,
    pub functions: Vec<Definition>,
}

/// For each `declare context item`, in order: the focus before it, if it gets a global variable.
type EarlierFocus = Option<Focus>;

impl Normalizer<'_> {
    /// Leaves the main module's settings in force.
    pub(super) fn prologs(&mut self, main: &ast::Module) -> Result<Definitions> {
        let query = self.query;
        let is_import = |declaration: &&ast::Declaration| matches!(declaration.kind, Is::ModuleImport { .. });
        // Errors of a library are shown at the first import.
        let at_import = main.prolog.iter().find(is_import).map(|import| import.span).unwrap_or_default();
        let prelude = xquery::parse(&format!("{}()", query.prelude))?;
        let libraries = query.libraries.iter().map(Library::parse).collect::<Result<Vec<_>>>();
        let libraries = libraries.map_err(|error| error.at(at_import))?;
        let modules: Vec<&ast::Module> = [&prelude].into_iter().chain(libraries).chain([main]).collect();
        let namespaces: Vec<_> = modules.iter().map(|module| namespace_of(module)).collect();
        let library = |number: usize| query.libraries.get(number.checked_sub(1)?);
        let placed = |number, error: Error| library(number).map(|it| it.placed(&error).at(at_import)).unwrap_or(error);

        // A body may use what is declared after it, so all names come first.
        let blank = (self.namespaces.clone(), self.settings.clone());
        let (mut scopes, mut earlier) = (Vec::new(), Vec::new());
        for (number, module) in modules.iter().enumerate() {
            // Only the main module starts from the prelude's settings.
            let inherited = scopes.first().filter(|_| library(number).is_none());
            (self.namespaces, self.settings) = inherited.unwrap_or(&blank).clone();
            self.settings.module = number;
            self.announce_all(module, &namespaces, &mut earlier).map_err(|error| placed(number, error))?;
            scopes.push((self.namespaces.clone(), self.settings.clone()));
        }

        let (mut defined, mut earlier) = (Definitions::default(), earlier.into_iter());
        for (number, (module, scope)) in modules.iter().zip(scopes).enumerate() {
            (self.namespaces, self.settings) = scope;
            let (globals, functions, closures) = (defined.globals.len(), defined.functions.len(), self.closures.len());
            let outcome = module.prolog.iter().try_for_each(|it| self.define(it, &mut defined, &mut earlier));
            outcome.and_then(|()| self.check_imports(at_import)).map_err(|error| placed(number, error))?;
            if let Some(in_query) = library(number).map(|it| it.spans(number - 1, at_import)) {
                let added = [
                    &mut defined.globals[globals..],
                    &mut defined.functions[functions..],
                    &mut self.closures[closures..],
                ];
                for definition in added.into_iter().flatten() {
                    definition.body.walk_mut(&mut |expr| expr.span = in_query(expr.span));
                }
            }
        }
        Ok(defined)
    }

    pub(super) fn is_in_scope(&self, announced: &Announced) -> bool {
        announced.module == self.settings.module
            || (!announced.is_private && self.settings.imports.contains(&announced.module))
    }

    /// For a function that the module at hand declares. The query's own text has the names of all of its functions.
    fn passes_over(&self, function: &ast::QName) -> bool {
        self.needed.as_ref().is_some_and(|needed| !needed.contains(&*function.local))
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

    /// Takes the module's settings and the names that it declares. `namespaces` are those of all modules.
    fn announce_all(
        &mut self,
        module: &ast::Module,
        namespaces: &[Option<String>],
        earlier: &mut Vec<EarlierFocus>,
    ) -> Result<()> {
        self.take_settings(module, namespaces)?;
        let own = namespaces[self.settings.module].as_deref();
        for ast::Declaration { kind, span } in &module.prolog {
            match kind {
                Is::ContextItem { value: Some(_), .. } if own.is_some() => {
                    return error("XQST0113", "a library module cannot give the context item a value", *span);
                }
                Is::ContextItem { .. } if own.is_some() => earlier.push(None),
                Is::ContextItem { external, value, .. } => {
                    earlier.push(self.announce_context_item(*external, value.is_some()));
                }
                Is::Variable { annotations, variable, .. } => {
                    self.announce_variable(annotations, &variable.name, own)?
                }
                Is::Function { name, .. } if self.passes_over(name) => {}
                Is::Function { annotations, name, signature, body } => {
                    self.announce_function(annotations, name, signature, body.is_some(), own)?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// The context item is a global variable with no name, unless it is the query's documents or has no value.
    fn announce_context_item(&mut self, external: bool, has_value: bool) -> EarlierFocus {
        let is_given = external && !matches!(self.focus, Focus::Absent);
        let gets_variable = if is_given { matches!(self.focus, Focus::Global(_)) } else { has_value };
        gets_variable.then(|| {
            self.globals.push(Announced { name: Name::default(), module: self.settings.module, is_private: true });
            std::mem::replace(&mut self.focus, Focus::Global(self.globals.len() - 1))
        })
    }

    fn announce_variable(
        &mut self,
        annotations: &[ast::Annotation],
        written: &ast::QName,
        own: Option<&str>,
    ) -> Result<()> {
        let (name, span) = (self.name(written, "")?, written.span);
        if self.globals.iter().any(|known| known.module == self.settings.module && known.name == name) {
            return error("XQST0049", format!("${name} is declared twice"), span);
        }
        self.globals.push(self.announced(name, self.is_private(annotations, Annotated::Variable)?, own, span)?);
        Ok(())
    }

    fn announce_function(
        &mut self,
        annotations: &[ast::Annotation],
        written: &ast::QName,
        signature: &ast::Signature,
        has_body: bool,
        own: Option<&str>,
    ) -> Result<()> {
        let (name, span) = (self.name(written, &self.settings.function_namespace)?, written.span);
        let is_same = |it: &Declared| {
            it.announced.module == self.settings.module
                && it.announced.name == name
                && it.parameters.len() == signature.parameters.len()
        };
        if name.uri.is_empty() || belongs_to_the_language(&name.uri) {
            let code = if name.uri.is_empty() { "XQST0060" } else { "XQST0045" };
            return error(code, format!("a function needs a namespace of its own, as in local:{}", name.local), span);
        } else if self.declared.iter().any(is_same) {
            return error("XQST0034", format!("the function {name} is declared twice"), span);
        } else if !has_body {
            return error("XPST0017", "xweir has no external functions", span);
        }
        let parameters =
            signature.parameters.iter().map(|it| self.optional_type(&it.declared_type)).collect::<Result<_>>()?;
        let announced = self.announced(name, self.is_private(annotations, Annotated::Function)?, own, span)?;
        self.declared.push(Declared { announced, parameters, result: self.optional_type(&signature.result)? });
        Ok(())
    }

    /// A library module may declare names only in its `own` namespace.
    fn announced(&self, name: Name, is_private: bool, own: Option<&str>, span: Span) -> Result<Announced> {
        match own.filter(|own| *own != name.uri) {
            Some(own) => error("XQST0048", format!("{name} is not in the module's namespace, {own}"), span),
            None => Ok(Announced { name, module: self.settings.module, is_private }),
        }
    }

    fn define(
        &mut self,
        ast::Declaration { kind, span }: &ast::Declaration,
        Definitions { globals, functions }: &mut Definitions,
        earlier: &mut impl Iterator<Item = EarlierFocus>,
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
            Is::Function { name, signature, body: Some(body), .. } if !self.passes_over(name) => {
                let name = self.declared[functions.len()].announced.name.to_string();
                let (parameters, body) = self.function_body(&name, signature, body)?;
                functions.push(Definition { name, parameters, body });
            }
            _ => {}
        }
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
