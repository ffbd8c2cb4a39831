//! A recursive-descent parser with no scanner, since what a character means in XQuery depends on where it stands.
//!
//! XQuery reserves no words, so the parser tells a keyword from a name by looking a few tokens ahead. It never reads
//! an expression twice, which keeps it linear.

mod computed;
mod control;
mod cursor;
mod direct;
mod flwor;
mod lexical;
mod operators;
mod paths;
mod primaries;
mod prolog;
mod types;

use super::ast::{Expr, ExprKind};
use crate::Result;
use crate::syntax::{MAX_DEPTH, check_text, syntax_error, too_deep};

#[derive(Clone)]
pub(super) struct Parser<'a> {
    text: &'a str,
    /// The next byte to read.
    at: usize,
    /// The end of the last token; only white space and comments lie between it and `at`.
    token_end: usize,
    /// The level in the tree of the node being read.
    depth: usize,
    /// The level of the deepest node read so far in that node's subtree.
    deepest: usize,
}

impl<'a> Parser<'a> {
    pub(super) fn new(text: &'a str) -> Parser<'a> {
        Parser { text, at: 0, token_end: 0, depth: 0, deepest: 0 }
    }

    /// Applies `rule`, which must use up `text`.
    pub(super) fn read_all<T>(text: &'a str, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        check_text(text)?;
        let mut parser = Parser::new(text);
        let parsed = rule(&mut parser)?;
        if parser.peek().is_empty() { Ok(parsed) } else { Err(parser.expected("the end of the query")) }
    }

    /// Reads a child of the current node. Every cycle in the grammar passes through here.
    fn nested<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let deepest_outside = self.deepest;
        self.deepest = self.depth;
        self.deepen()?;
        self.depth += 1;
        let child = rule(self);
        self.depth -= 1;
        self.deepest = self.deepest.max(deepest_outside);
        child
    }

    /// Moves what has been read of the current node one level down, as `+` does to its left operand.
    fn deepen(&mut self) -> Result<()> {
        self.deepest += 1;
        if self.deepest <= MAX_DEPTH { Ok(()) } else { Err(too_deep(self.offending_span())) }
    }

    /// The expression from `start` to the last token read.
    fn finish(&self, start: usize, kind: ExprKind) -> Expr {
        Expr { kind, span: self.span_from(start) }
    }

    /// One or more of `rule`.
    fn separated<T>(&mut self, separator: &str, mut rule: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![rule(self)?];
        while self.eat(separator) {
            items.push(rule(self)?);
        }
        Ok(items)
    }

    /// Any number of `rule`, with commas between them, in brackets.
    fn list<T>(&mut self, open: &str, close: &str, rule: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.expect(open)?;
        if self.eat(close) {
            return Ok(Vec::new());
        }
        let items = self.separated(",", rule)?;
        if self.eat(close) { Ok(items) } else { Err(self.expected(&format!("`,` or `{close}`"))) }
    }

    /// Applies `rule` if `token` introduces it.
    fn after<T>(&mut self, token: &str, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        self.eat(token).then(|| rule(self)).transpose()
    }
}
