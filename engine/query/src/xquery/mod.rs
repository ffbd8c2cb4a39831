//! The syntax of XQuery 3.1.
//!
//! [`parse`] turns `//book[@lent]/title` into a rooted path of two axis steps, the first marked as following `//`
//! and holding one predicate. It resolves no name and expands nothing: that is the compiler's work.
//!
//! No tree is more than 1,000 levels deep, so later passes may recurse over it. The parser recurses too, and the
//! deepest queries need more stack than a thread has by default.

pub mod ast;
mod parser;

use crate::Result;
use crate::syntax::blame_invisible;
use parser::Parser;

/// Parses a main module or a library module.
pub fn parse(text: &str) -> Result<ast::Module> {
    Parser::read_all(text, Parser::module).map_err(|error| blame_invisible(text, error))
}

/// The namespace of a library module, from its first declarations alone. `None` for a main module.
pub fn declared_namespace(text: &str) -> Result<Option<String>> {
    Parser::new(text).declared_namespace()
}

/// Parses a type such as `xs:integer*`.
pub fn parse_sequence_type(text: &str) -> Result<ast::SequenceType> {
    Parser::read_all(text, Parser::sequence_type)
}
