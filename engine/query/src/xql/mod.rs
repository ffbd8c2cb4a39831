//! XQL (Robie, Lapp and Schach, 1998), read as XQuery. `docs/xql.md` says what each construct means.
//!
//! Take `store/book[price $gt$ 20][0]`.
//!
//! 1. `tokens` splits the text, and `parser` gives the `tree` of XQL's own grammar.
//! 2. `translate` gives the syntax tree of `store/book[price[number(.) > 20]][1]`, with spans into the XQL text.
//!
//! From there on nothing tells the two languages apart, so a view defined in one answers queries in the other.

mod build;
mod calls;
mod compare;
mod methods;
mod parser;
mod steps;
mod tokens;
mod translate;
mod tree;

use crate::syntax::blame_invisible;
use crate::xquery::ast::{Module, ModuleKind};
use crate::{Error, Result};

/// Gives the XQuery module that means what the XQL query `text` does.
pub fn parse(text: &str) -> Result<Module> {
    let query = parser::query(text).map_err(|error| blame_invisible(text, error))?;
    let body = translate::value(&query)?.into_items();
    Ok(Module { version: None, encoding: None, prolog: Vec::new(), kind: ModuleKind::Main(body) })
}

/// XQL has no `doc(..)`, so only the context can say where the documents are.
pub(crate) fn missing_context() -> Error {
    Error::new("XPDY0002", "an XQL query names no documents: give a context, which is a source, folder, file or view")
}
