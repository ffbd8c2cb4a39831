//! SQL in gRPC calls, and its own listener.

use std::sync::Arc;

use tokio::net::TcpListener;
use xweir_core::{Caller, Interrupt, Mediator, Output, Request};
use xweir_net::transport::{Connections, ServerTls};
use xweir_proto::v1;
use xweir_query::Result;
pub(crate) use xweir_sql::check_statement;
use xweir_sql::{Engine, Options, Outcome, Session};

use crate::answer::Answer;

#[derive(Clone)]
pub struct Sql(Arc<Engine>);

impl Sql {
    pub fn new(mediator: Arc<Mediator>) -> Sql {
        Sql(Engine::new(mediator))
    }

    /// What serves the PostgreSQL protocol, until it is dropped.
    pub fn serve(
        &self,
        listener: TcpListener,
        connections: Arc<Connections>,
        tls: Option<ServerTls>,
    ) -> Result<impl Future<Output = ()> + use<>> {
        Ok(xweir_sql::postgres::serve(self.0.clone(), listener, connections, tls))
    }

    fn session(&self, Request { query, cache, max_staleness, caller, with_plan, .. }: &Request) -> Session {
        Session::new(
            self.0.clone(),
            Options {
                cache: *cache,
                max_staleness: *max_staleness,
                context: query.context.clone(),
                caller: caller.clone(),
                with_plan: *with_plan,
            },
        )
    }

    pub(crate) fn query(&self, request: &Request, interrupt: &Interrupt, answer: &mut Answer) -> Result<v1::Summary> {
        let mut rows = match self.session(request).run(&request.query.text, &request.query.bindings, interrupt)? {
            Outcome::Rows(rows) => rows,
            Outcome::Done(command) => {
                answer.next_fields().command = command.into();
                return Ok(v1::Summary { mode: v1::Mode::SourceOnly.into(), ..Default::default() });
            }
        };
        let columns = rows
            .columns
            .iter()
            .map(|column| v1::SqlColumn { name: column.name.clone(), r#type: column.of.to_string() });
        answer.next_fields().columns = columns.collect();
        let mut json = String::new();
        while let Some(arrays) = rows.next_batch()? {
            for row in 0..arrays.first().map_or(0, |first| first.len()) {
                json.clear();
                xweir_sql::write_json_row(&rows.columns, &arrays, row, &mut json);
                answer.part(&json).and_then(|()| answer.end_item())?;
            }
        }
        Ok(rows.summary().clone())
    }

    pub(crate) fn explain(
        &self,
        request: &Request,
        analyze: bool,
        interrupt: &Interrupt,
    ) -> Result<v1::ExplainResponse> {
        self.session(request).explain(&request.query.text, &request.query.bindings, analyze, interrupt)
    }

    pub(crate) fn answer_node(
        &self,
        asked: v1::SqlStatement,
        caller: Caller,
        interrupt: &Interrupt,
        send: &mut dyn FnMut(v1::SqlPart) -> Result<()>,
    ) -> Result<()> {
        self.0.answer_node(asked, caller, interrupt, send)
    }

    pub fn create_view(&self, name: &str, query: &str, or_replace: bool, interrupt: &Interrupt) -> Result<()> {
        Session::new(self.0.clone(), Options::default()).create_view(name, query, or_replace, interrupt)
    }
}
