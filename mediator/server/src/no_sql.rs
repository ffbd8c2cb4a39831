//! What stands for `sql.rs` in a build without the feature `sql`.

use std::future::Pending;
use std::sync::Arc;

use tokio::net::TcpListener;
use xweir_core::{Caller, Interrupt, Mediator, Request, SqlView};
use xweir_net::transport::{Connections, ServerTls};
use xweir_proto::v1;
use xweir_query::{Error, Result};

use crate::answer::Answer;

#[derive(Clone)]
pub struct Sql;

fn absent<T>() -> Result<T> {
    Err(Error::new(Error::UNSUPPORTED, "this xweir was built without SQL; build it with its default features"))
}

pub(crate) fn check_statement(_: &SqlView) -> Result<()> {
    absent()
}

impl Sql {
    pub fn new(_: Arc<Mediator>) -> Sql {
        Sql
    }

    pub fn serve(&self, _: TcpListener, _: Arc<Connections>, _: Option<ServerTls>) -> Result<Pending<()>> {
        absent()
    }

    pub(crate) fn query(&self, _: &Request, _: &Interrupt, _: &mut Answer) -> Result<v1::Summary> {
        absent()
    }

    pub(crate) fn explain(&self, _: &Request, _: bool, _: &Interrupt) -> Result<v1::ExplainResponse> {
        absent()
    }

    pub(crate) fn answer_node(
        &self,
        _: v1::SqlStatement,
        _: Caller,
        _: &Interrupt,
        _: &mut dyn FnMut(v1::SqlPart) -> Result<()>,
    ) -> Result<()> {
        absent()
    }

    pub fn create_view(&self, _: &str, _: &str, _: bool, _: &Interrupt) -> Result<()> {
        absent()
    }
}
