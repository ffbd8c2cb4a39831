//! The engines under test, each a process or session that ends when its handle is dropped.

mod basex;
mod postgres;
mod saxon;
pub mod xweir;

use std::process::{Child, Command};

use anyhow::{Context, Result};

pub use basex::BaseX;
pub use postgres::Postgres;
pub use saxon::Saxon;
pub use xweir::Xweir;

use crate::measure::Budget;
use crate::workload::Query;

pub trait Peer {
    /// The query as this peer must be asked it.
    fn spelling_of(&self, query: &Query) -> Result<Query> {
        Ok(query.clone())
    }

    /// The milliseconds that it takes to evaluate and serialize the query.
    fn measure(&mut self, query: &Query, budget: Budget) -> Result<f64>;

    /// Evaluates `expression`, which gives one string, with the collection as its context.
    fn string(&mut self, prolog: &str, expression: &str) -> Result<String>;

    /// The answer in the form that xweir sends. This is a run of its own, so that no peer is timed splitting items.
    fn items(&mut self, query: &Query) -> Result<Vec<String>> {
        const TERMINATOR: char = '\u{10FFFD}';
        let (prolog, body) = query.split();
        let expression = format!(
            "string-join(for $item in ({body}) return (
               typeswitch ($item)
                 case element() | document-node() | comment() | processing-instruction()
                   return serialize($item, {SERIALIZATION})
                 default return string($item),
               '&#{};'))",
            u32::from(TERMINATOR)
        );
        Ok(self.string(prolog, &expression)?.split_terminator(TERMINATOR).map(String::from).collect())
    }
}

const SERIALIZATION: &str = "map { 'method': 'xml', 'indent': false(), 'omit-xml-declaration': true() }";

struct Process(Child);

impl Process {
    fn start(command: &mut Command) -> Result<Process> {
        command.spawn().map(Process).with_context(|| format!("cannot start {}", command.get_program().display()))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}
