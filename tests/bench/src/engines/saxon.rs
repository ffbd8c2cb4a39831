//! Saxon-HE inside a Python process, which does the timing. `saxon.py` describes the exchange.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{ChildStdin, ChildStdout, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::json;
use xweir_query::plan::Op;

use super::{Peer, Process, SERIALIZATION};
use crate::measure::Budget;
use crate::workload::Query;

pub struct Saxon {
    requests: ChildStdin,
    replies: BufReader<ChildStdout>,
    _process: Process,
}

impl Saxon {
    pub fn start(python: &Path, files: &[PathBuf]) -> Result<Saxon> {
        let mut command = Command::new(python);
        command.args(["-c", include_str!("../../saxon.py")]).args(files).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = Process::start(&mut command)?;
        let requests = process.0.stdin.take().expect("it is piped");
        let replies = BufReader::new(process.0.stdout.take().expect("it is piped"));
        let mut saxon = Saxon { requests, replies, _process: process };
        // Waits until the documents are parsed.
        saxon.string("", "''")?;
        Ok(saxon)
    }

    fn call(&mut self, request: &str) -> Result<(Duration, String)> {
        writeln!(self.requests, "{request}")?;
        let mut header = String::new();
        self.replies.read_line(&mut header)?;
        let (seconds, bytes) = header.trim_end().split_once(' ').context("Saxon stopped")?;
        let mut answer = vec![0; bytes.parse()?];
        self.replies.read_exact(&mut answer)?;
        Ok((Duration::from_secs_f64(seconds.parse()?), String::from_utf8(answer)?))
    }
}

const DOCUMENTS: &str = "declare variable $documents as document-node()+ external;";

fn as_function(prolog: &str, expression: &str) -> String {
    let function = format!("{prolog} {DOCUMENTS} function($documents as document-node()+) {{ {expression} }}");
    json!(["function", function]).to_string()
}

impl Peer for Saxon {
    /// Saxon's context is one item, so a path from the context begins at `$documents` instead.
    fn spelling_of(&self, query: &Query) -> Result<Query> {
        let plan =
            xweir_query::Query { context: Some("d".into()), ..xweir_query::Query::new(&query.text) }.plain_plan()?;
        let (mut text, mut starts) = (query.text.clone(), BTreeMap::new());
        plan.body.walk(&mut |expr| {
            starts.extend(matches!(expr.op, Op::Scan(_)).then_some((expr.span.start, expr.span.end)))
        });
        for (start, end) in starts.into_iter().rev().map(|(start, end)| (start as usize, end as usize)) {
            match &query.text[start..end] {
                "/" | "." => text.replace_range(start..end, "$documents"),
                path => text.insert_str(start, if path.starts_with('/') { "$documents" } else { "$documents/" }),
            }
        }
        let text = text.replace(r#"collection("d")"#, "$documents").replace("collection('d')", "$documents");
        Ok(Query { name: query.name.clone(), text })
    }

    /// Saxon's Python API has no compiled query. A function item stays compiled, but `fn:serialize` can be slower than
    /// the serializer of a whole query, so Saxon gets the better of the two.
    fn measure(&mut self, query: &Query, budget: Budget) -> Result<f64> {
        let (prolog, body) = query.split();
        let function = as_function(prolog, &format!("serialize(({body}), {SERIALIZATION})"));
        let mut ways = vec![json!(["query", format!("{prolog} {DOCUMENTS} {body}")]).to_string()];
        // A function item would keep the values of the prolog's variables from one run to the next.
        if !prolog.contains("declare variable") {
            ways.push(function);
        }
        let mut best = f64::INFINITY;
        for mut first_request in ways {
            best = best.min(budget.measure(|| Ok(self.call(&std::mem::take(&mut first_request))?.0))?);
        }
        Ok(best)
    }

    fn string(&mut self, prolog: &str, expression: &str) -> Result<String> {
        Ok(self.call(&as_function(prolog, expression))?.1)
    }
}
