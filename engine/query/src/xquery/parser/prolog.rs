//! Modules and their prologs.

use super::{Parser, syntax_error};
use crate::Result;
use crate::xquery::ast::{Annotation, Declaration, DeclarationKind, Expr, Module, ModuleKind, QName, Text};

const DECIMAL_FORMAT_PROPERTIES: [&str; 11] = [
    "decimal-separator",
    "grouping-separator",
    "infinity",
    "minus-sign",
    "NaN",
    "percent",
    "per-mille",
    "zero-digit",
    "digit",
    "pattern-separator",
    "exponent-separator",
];

impl Parser<'_> {
    /// The version and the encoding.
    fn version_declaration(&mut self) -> Result<(Option<Text>, Option<Text>)> {
        if self.peek() != "xquery" || !matches!(self.peek_second(), "version" | "encoding") {
            return Ok((None, None));
        }
        self.bump();
        let declared = (self.after("version", Self::string)?, self.after("encoding", Self::string)?);
        self.expect(";").map(|_| declared)
    }

    pub(in crate::xquery) fn declared_namespace(&mut self) -> Result<Option<String>> {
        self.version_declaration()?;
        if !self.eat_pair("module", "namespace") {
            return Ok(None);
        }
        self.bound_prefix()?;
        Ok(Some(xweir_xml::chars::collapse(&self.string()?.value)))
    }

    pub(in crate::xquery) fn module(&mut self) -> Result<Module> {
        let (version, encoding) = self.version_declaration()?;
        if self.eat_pair("module", "namespace") {
            let (prefix, uri) = (self.bound_prefix()?, self.string()?);
            self.expect(";")?;
            let prolog = self.prolog()?;
            if !self.peek().is_empty() {
                return Err(self.expected("a declaration, since a library module has no body"));
            }
            return Ok(Module { version, encoding, prolog, kind: ModuleKind::Library { prefix, uri } });
        }
        Ok(Module { version, encoding, prolog: self.prolog()?, kind: ModuleKind::Main(self.expr()?) })
    }

    fn prolog(&mut self) -> Result<Vec<Declaration>> {
        let mut prolog: Vec<Declaration> = Vec::new();
        while let Some(rule) = self.declaration_rule() {
            let start = self.token_start();
            self.bump();
            let declaration = Declaration { kind: rule(self)?, span: self.span_from(start) };
            if is_setup(&declaration) && prolog.last().is_some_and(|last| !is_setup(last)) {
                let message = "move this above the declarations of variables, functions, options and the context item";
                return Err(syntax_error(message, declaration.span));
            }
            self.expect(";")?;
            prolog.push(declaration);
        }
        Ok(prolog)
    }

    /// The rule for what follows the `declare` or `import` at the cursor, if a declaration begins there.
    fn declaration_rule(&mut self) -> Option<fn(&mut Self) -> Result<DeclarationKind>> {
        Some(match (self.peek(), self.peek_second()) {
            ("import", "schema") => Self::schema_import,
            ("import", "module") => Self::module_import,
            ("declare", "boundary-space") => |parser| {
                parser.bump();
                Ok(DeclarationKind::BoundarySpace { preserve: parser.either("preserve", "strip")? })
            },
            ("declare", "construction") => |parser| {
                parser.bump();
                Ok(DeclarationKind::Construction { preserve: parser.either("preserve", "strip")? })
            },
            ("declare", "ordering") => |parser| {
                parser.bump();
                Ok(DeclarationKind::Ordering { ordered: parser.either("ordered", "unordered")? })
            },
            ("declare", "base-uri") => |parser| {
                parser.bump();
                parser.string().map(DeclarationKind::BaseUri)
            },
            ("declare", "namespace") => |parser| {
                parser.bump();
                Ok(DeclarationKind::Namespace { prefix: parser.bound_prefix()?, uri: parser.string()? })
            },
            ("declare", "option") => |parser| {
                parser.bump();
                Ok(DeclarationKind::Option { name: parser.eqname()?, value: parser.string()? })
            },
            ("declare", "decimal-format") => |parser| {
                parser.bump();
                let name = parser.eqname()?;
                parser.decimal_format(Some(name))
            },
            ("declare", "copy-namespaces") => Self::copy_namespaces,
            ("declare", "default") => Self::default_declaration,
            ("declare", "context") => Self::context_item,
            ("declare", "variable" | "function" | "%") => Self::annotated_declaration,
            ("declare", "updating" | "revalidation") => |parser| Err(parser.refuse_update()),
            _ => return None,
        })
    }

    /// `prefix =`
    fn bound_prefix(&mut self) -> Result<Text> {
        let prefix = self.ncname()?;
        self.expect("=")?;
        Ok(prefix)
    }

    fn schema_import(&mut self) -> Result<DeclarationKind> {
        self.expect("schema")?;
        let prefix = self.after("namespace", Self::bound_prefix)?;
        let is_default_element_namespace = prefix.is_none() && self.eat("default");
        if is_default_element_namespace {
            self.expect("element")?;
            self.expect("namespace")?;
        }
        let (uri, locations) = (self.string()?, self.locations()?);
        Ok(DeclarationKind::SchemaImport { prefix, is_default_element_namespace, uri, locations })
    }

    fn module_import(&mut self) -> Result<DeclarationKind> {
        self.expect("module")?;
        let prefix = self.after("namespace", Self::bound_prefix)?;
        Ok(DeclarationKind::ModuleImport { prefix, uri: self.string()?, locations: self.locations()? })
    }

    fn locations(&mut self) -> Result<Vec<Text>> {
        if self.eat("at") { self.separated(",", Self::string) } else { Ok(Vec::new()) }
    }

    fn copy_namespaces(&mut self) -> Result<DeclarationKind> {
        self.expect("copy-namespaces")?;
        let preserve = self.either("preserve", "no-preserve")?;
        self.expect(",")?;
        Ok(DeclarationKind::CopyNamespaces { preserve, inherit: self.either("inherit", "no-inherit")? })
    }

    fn default_declaration(&mut self) -> Result<DeclarationKind> {
        self.expect("default")?;
        if self.eat("collation") {
            self.string().map(DeclarationKind::DefaultCollation)
        } else if self.eat("order") {
            self.expect("empty")?;
            self.empty_order().map(DeclarationKind::EmptyOrder)
        } else if self.eat("decimal-format") {
            self.decimal_format(None)
        } else if self.eat("element") {
            self.expect("namespace")?;
            self.string().map(DeclarationKind::DefaultElementNamespace)
        } else if self.eat("function") {
            self.expect("namespace")?;
            self.string().map(DeclarationKind::DefaultFunctionNamespace)
        } else {
            Err(self.expected("`element`, `function`, `collation`, `order` or `decimal-format`"))
        }
    }

    fn decimal_format(&mut self, name: Option<QName>) -> Result<DeclarationKind> {
        let mut properties = Vec::new();
        while self.peek() != ";" {
            if !DECIMAL_FORMAT_PROPERTIES.contains(&self.peek()) {
                return Err(self.expected("`;` or a property such as `decimal-separator`"));
            }
            let property = self.ncname()?;
            self.expect("=")?;
            properties.push((property, self.string()?));
        }
        Ok(DeclarationKind::DecimalFormat { name, properties })
    }

    fn context_item(&mut self) -> Result<DeclarationKind> {
        self.expect("context")?;
        self.expect("item")?;
        let item_type = self.after("as", Self::item_type)?;
        let (external, value) = self.initializer()?;
        Ok(DeclarationKind::ContextItem { item_type, external, value })
    }

    fn annotated_declaration(&mut self) -> Result<DeclarationKind> {
        let annotations = self.annotations()?;
        if self.either("variable", "function")? {
            let variable = self.variable()?;
            let (external, value) = self.initializer()?;
            return Ok(DeclarationKind::Variable { annotations, variable, external, value });
        }
        let (name, signature) = (self.function_name()?, self.signature()?);
        let body = if self.eat("external") { None } else { Some(self.enclosed()?) };
        Ok(DeclarationKind::Function { annotations, name, signature, body })
    }

    /// Whether the value is external, and the value or its default.
    fn initializer(&mut self) -> Result<(bool, Option<Expr>)> {
        let external = self.either("external", ":=")?;
        let has_value = !external || self.eat(":=");
        Ok((external, has_value.then(|| self.expr_single()).transpose()?))
    }

    pub(super) fn annotations(&mut self) -> Result<Vec<Annotation>> {
        let mut annotations = Vec::new();
        while self.eat("%") {
            let name = self.eqname()?;
            let mut values = Vec::new();
            if self.eat("(") {
                values = self.separated(",", Self::literal)?;
                self.expect(")")?;
            }
            annotations.push(Annotation { name, values });
        }
        Ok(annotations)
    }
}

/// Whether the declaration belongs to the first part of the prolog.
fn is_setup(declaration: &Declaration) -> bool {
    !matches!(
        declaration.kind,
        DeclarationKind::ContextItem { .. }
            | DeclarationKind::Variable { .. }
            | DeclarationKind::Function { .. }
            | DeclarationKind::Option { .. }
    )
}
