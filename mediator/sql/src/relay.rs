//! A query that runs on another node. The statement travels with its values and settings, and the rows come back in Arrow.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::ipc::reader::StreamDecoder;
use datafusion::arrow::ipc::writer::StreamWriter;
use xweir_core::{Caller, Interrupt, Parts};
use xweir_net::transport::MESSAGE_BYTES;
use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result};

use crate::settings::{Options, Settings};
use crate::syntax::{self, Argument, Arguments, Given, Statement, Tokens};
use crate::types::{Column, SqlType};
use crate::{Engine, Outcome, Session};

fn broken(cause: impl ToString) -> Error {
    Error::new(ErrorKind::Cluster, format!("an answer between nodes is broken: {}", cause.to_string()))
}

pub fn portable(query: &Tokens, arguments: &Arguments, settings: &Settings) -> v1::SqlStatement {
    let argument = |(name, Argument { of, given }): (&String, &Argument)| {
        let texts = match given {
            Given::Open | Given::Null => vec![None],
            Given::Text(text) => vec![Some(text.clone())],
            Given::Items(items) => items.clone(),
        };
        let (values, is_list) =
            (texts.into_iter().map(|text| v1::SqlValue { text }).collect(), matches!(given, Given::Items(_)));
        (name.clone(), v1::SqlArgument { r#type: of.map(|of| of.to_string()), is_list, values })
    };
    let options = settings.options();
    v1::SqlStatement {
        text: query.whole_text().into(),
        end: query.end(),
        arguments: arguments.iter().map(argument).collect(),
        settings: settings.changes().into_iter().collect(),
        cache: v1::Cache::from(options.cache).into(),
        max_staleness: options.max_staleness.and_then(|bound| bound.try_into().ok()),
        context: options.context,
        analyze: None,
        with_plan: options.with_plan,
    }
}

fn argument_of(v1::SqlArgument { r#type, is_list, values }: v1::SqlArgument) -> Argument {
    let mut texts = values.into_iter().map(|value| value.text);
    let given =
        if is_list { Given::Items(texts.collect()) } else { texts.next().flatten().map_or(Given::Null, Given::Text) };
    Argument { of: r#type.as_deref().and_then(SqlType::named), given }
}

impl Engine {
    /// Runs a statement that another node has passed on.
    pub fn answer_node(
        self: &Arc<Engine>,
        asked: v1::SqlStatement,
        caller: Caller,
        interrupt: &Interrupt,
        send: &mut dyn FnMut(v1::SqlPart) -> Result<()>,
    ) -> Result<()> {
        let cache = asked.cache().into();
        let max_staleness = asked.max_staleness.and_then(|bound| bound.try_into().ok());
        let mut session = Session::new(
            self.clone(),
            Options { cache, max_staleness, context: asked.context, caller, with_plan: asked.with_plan },
        );
        session.is_passed_on = true;
        asked.settings.iter().try_for_each(|(name, value)| session.settings.set(name, Some(value), false))?;
        session.settings.keep_as_initial();
        let statements = syntax::statements(&asked.text)?;
        let query = statements.iter().filter_map(Statement::query).find(|query| query.end() == asked.end);
        let query = Statement::Query(query.ok_or_else(|| broken("the text has no such query"))?.clone());
        let arguments = asked.arguments.into_iter().map(|(name, sent)| (name, argument_of(sent))).collect();
        let mut bound = session.bind(query, arguments, interrupt)?;
        if let Some(analyze) = asked.analyze {
            let v1::ExplainResponse { text, summary, plan } = session.explain_bound(&mut bound, analyze, interrupt)?;
            return send(v1::SqlPart { rows: Default::default(), summary, explanation: text, plan });
        }
        let Outcome::Rows(mut rows) = session.execute(&mut bound, interrupt)? else { return Err(broken("no rows")) };
        let mut writer = None;
        while let Some(arrays) = rows.next_batch()? {
            let bytes = encode(&mut writer, arrays).map_err(broken)?;
            let part = |bytes: &[u8]| v1::SqlPart { rows: bytes.to_vec().into(), ..Default::default() };
            bytes.chunks(MESSAGE_BYTES).try_for_each(|bytes| send(part(bytes)))?;
        }
        send(v1::SqlPart { summary: Some(rows.summary().clone()), ..Default::default() })
    }
}

fn encode(writer: &mut Option<StreamWriter<Vec<u8>>>, arrays: Vec<ArrayRef>) -> Result<Vec<u8>, ArrowError> {
    if arrays.is_empty() {
        return Ok(Vec::new());
    }
    let batch = RecordBatch::try_from_iter_with_nullable(arrays.into_iter().map(|array| ("", array, true)))?;
    let writer = match writer {
        Some(writer) => writer,
        None => writer.insert(StreamWriter::try_new(Vec::new(), &batch.schema())?),
    };
    writer.write(&batch).map(|()| std::mem::take(writer.get_mut()))
}

/// The answer as it comes from the other node.
pub struct Relayed {
    parts: Parts<v1::SqlPart>,
    decoder: StreamDecoder,
    undecoded: Buffer,
    /// Once the last part has come.
    pub summary: Option<v1::Summary>,
}

impl Relayed {
    pub fn new(parts: Parts<v1::SqlPart>) -> Relayed {
        Relayed { parts, decoder: StreamDecoder::new(), undecoded: Buffer::default(), summary: None }
    }

    fn next_part(&mut self) -> Result<v1::SqlPart> {
        self.parts.next().ok_or_else(|| broken("it was cut short"))?
    }

    pub fn explanation(mut self) -> Result<v1::ExplainResponse> {
        self.next_part().map(|part| v1::ExplainResponse {
            text: part.explanation,
            summary: part.summary,
            plan: part.plan,
        })
    }

    pub fn next(&mut self, columns: &[Column]) -> Result<Option<RecordBatch>> {
        while self.summary.is_none() {
            if let Some(batch) = self.decoder.decode(&mut self.undecoded).map_err(broken)? {
                let changed =
                    || Error::new(ErrorKind::Changed, "a table's columns have changed under the query; ask again");
                return (batch.num_columns() == columns.len()).then_some(Some(batch)).ok_or_else(changed);
            }
            let part = self.next_part()?;
            (self.undecoded, self.summary) = (Buffer::from(&part.rows[..]), part.summary);
        }
        Ok(None)
    }
}
