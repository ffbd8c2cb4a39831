//! From the syntax tree to the plain plan: names are resolved, static errors raised, and sugar taken away.

mod annotations;
mod call;
mod construct;
mod decimal_format;
mod expr;
mod flwor;
mod function_items;
mod names;
mod needed;
mod path;
mod prolog;
mod settings;
mod types;
mod windows;

use xweir_xml::Name;

use foldhash::HashSet;
pub use names::reserved_prefix;
use prolog::Definitions;
use settings::Settings;

use crate::modules::Library;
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

/// The name of a variable or a function of some prolog.
struct Announced {
    name: Name,
    /// The number of its module.
    module: usize,
    is_private: bool,
}

struct Declared {
    announced: Announced,
    parameters: Vec<Option<SequenceType>>,
    result: Option<SequenceType>,
}

/// What the values of external variables become.
#[derive(Clone, Copy, PartialEq)]
pub enum BoundValues {
    Literals,
    /// The values are the stand-ins of a template's parameters.
    Parameters,
}

struct Normalizer<'a> {
    query: &'a Query,
    bound_values: BoundValues,
    variables: Variables,
    /// Innermost last. The empty prefix holds the default namespace of elements.
    namespaces: Namespaces,
    /// Of the module at hand.
    settings: Settings,
    /// The local variables in scope, innermost last.
    locals: Vec<(Name, Var)>,
    globals: Vec<Announced>,
    declared: Vec<Declared>,
    /// Those of function items. In the plan they follow the declared ones.
    closures: Vec<Definition>,
    /// How many calls of `fn:function-lookup` are having their functions listed.
    lookups: usize,
    /// If it is set, the functions of libraries that have other local names are passed over.
    needed: Option<HashSet<&'a str>>,
    focus: Focus,
    depth: usize,
}

/// The first query that imports some libraries has all their functions checked.
pub fn module(module: &ast::Module, query: &Query, bound_values: BoundValues) -> Result<Plan> {
    let with = |needed| plan_of(module, Normalizer { bound_values, needed, ..Normalizer::new(query) });
    let needed = Library::have_been_checked(&query.libraries).then(|| needed::words(query)).flatten();
    match needed.map(|needed| with(Some(needed))) {
        Some(Ok(plan)) => Ok(plan),
        _ => with(None).inspect(|_| Library::note_check(&query.libraries)),
    }
}

fn plan_of(module: &ast::Module, mut normalizer: Normalizer) -> Result<Plan> {
    let ast::ModuleKind::Main(body) = &module.kind else {
        return Err(Error::new("XPST0003", "a library module has no query to run").at(Span::default()));
    };
    let Definitions { globals, mut functions } = normalizer.prologs(module)?;
    let body = normalizer.expr(body).map(|body| normalizer.with_output(body))?;
    functions.append(&mut normalizer.closures);
    let modules = normalizer.query.libraries.iter().map(|library| library.name.clone()).collect();
    Ok(Plan {
        body,
        globals,
        functions,
        variables: normalizer.variables,
        rewrites: Vec::new(),
        modules,
        inlined_calls: Vec::new(),
        prefixes: normalizer.namespaces.split_off(names::PREDECLARED.len().min(normalizer.namespaces.len())),
        parameters: Default::default(),
    })
}

/// Reads a type in a built-in function's signature.
pub fn built_in_type(text: &str) -> Result<SequenceType> {
    Normalizer::new(&Query::default()).sequence_type(&xquery::parse_sequence_type(text)?)
}

fn error<T>(code: &str, message: impl Into<String>, span: Span) -> Result<T> {
    Err(Error::new(code, message).at(span))
}

impl<'a> Normalizer<'a> {
    fn new(query: &'a Query) -> Normalizer<'a> {
        Normalizer {
            query,
            bound_values: BoundValues::Literals,
            variables: Variables::default(),
            namespaces: names::PREDECLARED.iter().map(|&(prefix, uri)| (prefix.into(), uri.into())).collect(),
            settings: Settings::default(),
            locals: Vec::new(),
            globals: Vec::new(),
            declared: Vec::new(),
            closures: Vec::new(),
            lookups: 0,
            needed: None,
            focus: query.context.as_ref().map_or(Focus::Absent, |uri| Focus::Documents(Scope::new(uri, true))),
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
