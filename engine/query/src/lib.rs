//! The query engine. It knows no network, no store and no runtime.
//!
//! Take `for $b in collection("shop")/store/book where $b/price > 20 return $b/title`.
//!
//! 1. [`xquery`] parses the text into a syntax tree. [`xql`] gives the same kind of tree for an XQL query.
//! 2. [`normalize`] resolves names and gives a [`Plan`], in which predicates and `where` clauses look alike.
//! 3. [`rules`] rewrites it. Steps and conditions move into the leaves, until this query is one
//!    [`Scan`](plan::Scan) with the [`Pattern`](pattern::Pattern) `/store/book[price > 20]/title`.
//! 4. [`execute`] runs the plan in batches, and asks its [`Host`] for each scan. The host decides whether the nodes
//!    come from a view or from a source.

pub mod aggregation;
pub mod atomic;
mod error;
mod error_kind;
mod exec;
pub mod functions;
pub mod memory;
mod modules;
mod normalize;
pub mod parallel;
pub mod pattern;
pub mod plan;
pub mod relational;
pub mod rules;
mod serialize;
mod suggest;
mod syntax;
mod template;
pub mod value;
mod written;
pub mod xql;
pub mod xquery;

use std::collections::BTreeMap;

pub use error::{Error, Result, Span};
pub use error_kind::ErrorKind;
pub use exec::{
    Caller, Fragments, Host, Profile, Selected, append_content, count_nodes, document_of, execute, execute_tuples,
    print, scan_names,
};
pub use modules::{Library, ModuleSource, is_module_file};
use normalize::BoundValues;
pub use plan::Plan;
pub use suggest::nearest;
pub use template::Template;
pub use written::string_literal;

/// The stack that a thread needs to compile and run any query within the limits.
pub const STACK_BYTES: usize = 256 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Language {
    #[default]
    XQuery,
    Xql,
}

/// All that a plan depends on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Query {
    pub text: String,
    pub language: Language,
    /// The source, folder, file or view whose documents `/` stands for.
    pub context: Option<String>,
    /// Values of external variables. They are untyped.
    pub bindings: BTreeMap<String, String>,
    /// The library modules that it imports, and theirs. See [`Query::load_modules`].
    pub libraries: Vec<Library>,
    /// A prolog of the caller's. The query can override its settings, and its variables and context item are the values of
    /// the query's external ones.
    pub prelude: String,
}

impl Query {
    pub fn new(text: &str) -> Query {
        Query { text: text.into(), ..Query::default() }
    }

    /// The plan with no rule applied: the reference that every optimization must agree with.
    pub fn plain_plan(&self) -> Result<Plan> {
        self.normalized(BoundValues::Literals)
    }

    fn normalized(&self, bound_values: BoundValues) -> Result<Plan> {
        match self.language {
            Language::XQuery => normalize::module(&xquery::parse(&self.text)?, self, bound_values),
            Language::Xql => {
                let module = xql::parse(&self.text)?;
                self.context.as_ref().ok_or_else(xql::missing_context)?;
                normalize::module(&module, self, bound_values)
            }
        }
    }

    /// With `views`, each expression that defines a computed view is marked as such.
    pub fn compile(&self, views: Option<rules::FindView>) -> Result<Plan> {
        let mut plan = self.plain_plan()?;
        plan.optimize(views);
        Ok(plan)
    }
}

impl Plan {
    fn optimize(&mut self, views: Option<rules::FindView>) {
        rules::bring_to_normal_form(self, views);
        rules::choose_operators(self);
    }
}
