//! From the syntax tree to the plain plan: names are resolved, static errors raised, and sugar taken away.

mod call;
mod construct;
mod expr;
mod flwor;
mod names;
mod path;
mod prolog;
mod types;

use xweir_xml::Name;

use crate::plan::{Definition, Expr, Namespaces, Op, Plan, Scan, Scope, Shape, Var, Variables};
use crate::value::SequenceType;
use crate::xquery::{self, ast};
use crate::{Error, Query, Result, Span};

/// How deep a plan may nest, and how many clauses one FLWOR may have.
const MAX_DEPTH: usize = 2_000;

/// What `.`, `position()` and `last()` stand for.
#[derive(Clone)]
enum Focus {
    Absent,
    /// Every document of the query's context.
    Documents(Scope),
    /// The prolog's context item.
    Global(usize),
    Item {
        item: Var,
        position: Var,
        size: Var,
    },
}

struct Declared {
    name: Name,
    parameters: Vec<Option<SequenceType>>,
}

struct Normalizer<'a> {
    query: &'a Query,
    variables: Variables,
    /// Innermost last. The empty prefix holds the default namespace of elements.
    namespaces: Namespaces,
    function_namespace: String,
    /// The local variables in scope, innermost last.
    locals: Vec<(Name, Var)>,
    global_names: Vec<Name>,
    declared: Vec<Declared>,
    focus: Focus,
    preserves_boundary_space: bool,
    empty_greatest: bool,
    depth: usize,
}

pub fn module(module: &ast::Module, query: &Query) -> Result<Plan> {
    let mut normalizer = Normalizer::new(query);
    let ast::ModuleKind::Main(body) = &module.kind else {
        return Err(Error::new("XPST0003", "a library module has no query to run").at(Span::default()));
    };
    let (globals, functions): (Vec<Definition>, _) = normalizer.prolog(module)?;
    let body = normalizer.expr(body)?;
    Ok(Plan { body, globals, functions, variables: normalizer.variables, rewrites: Vec::new() })
}

/// Reads a type in a built-in function's signature.
pub fn built_in_type(text: &str) -> Result<SequenceType> {
    Normalizer::new(&Query::default()).sequence_type(&xquery::parse_sequence_type(text)?)
}

fn error<T>(code: &str, message: impl Into<String>, span: Span) -> Result<T> {
    Err(Error::new(code, message).at(span))
}

fn unsupported<T>(feature: &str, span: Span) -> Result<T> {
    Err(Error::unsupported(feature).at(span))
}

impl<'a> Normalizer<'a> {
    fn new(query: &'a Query) -> Normalizer<'a> {
        Normalizer {
            query,
            variables: Variables::default(),
            namespaces: names::PREDECLARED.iter().map(|&(prefix, uri)| (prefix.into(), uri.into())).collect(),
            function_namespace: names::FN.into(),
            locals: Vec::new(),
            global_names: Vec::new(),
            declared: Vec::new(),
            focus: query.context.as_ref().map_or(Focus::Absent, |uri| Focus::Documents(Scope::new(uri, true))),
            preserves_boundary_space: false,
            empty_greatest: false,
            depth: 0,
        }
    }

    /// Counts `levels` more of nesting until the enclosing [`Normalizer::scoped`] ends.
    fn descend(&mut self, levels: usize, span: Span) -> Result<()> {
        self.depth += levels;
        match self.depth <= MAX_DEPTH {
            true => Ok(()),
            false => error(Error::LIMIT, format!("the query nests too deep: the limit is {MAX_DEPTH} levels"), span),
        }
    }

    /// Runs `work`, and then forgets the variables, namespaces and focus that it brought into scope.
    fn scoped<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let (locals, namespaces, focus, depth) =
            (self.locals.len(), self.namespaces.len(), self.focus.clone(), self.depth);
        let outcome = work(self);
        self.locals.truncate(locals);
        self.namespaces.truncate(namespaces);
        (self.focus, self.depth) = (focus, depth);
        outcome
    }

    /// A variable that the query does not name. Such names begin with a dot.
    fn temporary(&mut self, name: &str) -> Var {
        self.variables.add(name, Shape::UNKNOWN)
    }

    fn bind(&mut self, name: &ast::QName) -> Result<Var> {
        let name = self.name(name, "")?;
        Ok(self.bind_name(name))
    }

    fn bind_name(&mut self, name: Name) -> Var {
        let var = self.variables.add(&name.to_string(), Shape::UNKNOWN);
        self.locals.push((name, var));
        var
    }

    fn context_item(&self, span: Span) -> Expr {
        let op = match &self.focus {
            Focus::Absent => Op::Fail(Error::new(
                "XPDY0002",
                "there is no context item here; begin the path with doc(..) or collection(..), or give a context",
            )),
            Focus::Documents(scope) => Op::Scan(Scan::documents(scope.clone())),
            Focus::Global(index) => Op::Global(*index),
            Focus::Item { item, .. } => Op::Variable(*item),
        };
        Expr::new(op, [], span)
    }
}
