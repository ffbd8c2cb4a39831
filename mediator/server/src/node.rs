//! The `Node` service.

use std::sync::Arc;

use futures_util::stream::{BoxStream, StreamExt};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};
use xweir_core::{Interrupt, Ticket, contained};
use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result};

use crate::Server;
use crate::call::{self, Guard};

pub struct Node(pub Arc<Server>);

type Parts<T> = BoxStream<'static, Result<T, Status>>;

/// The parts that `work` makes on a thread of its own. It stops when they are no longer wanted.
fn stream<T: Send + 'static>(
    guard: Guard,
    ticket: Option<Ticket>,
    work: impl FnOnce(&Interrupt, &mut dyn FnMut(T) -> Result<()>) -> Result<()> + Send + 'static,
) -> Response<Parts<T>> {
    let (interrupt, (sender, parts)) = (guard.interrupt.clone(), mpsc::channel(2));
    tokio::task::spawn_blocking(move || {
        let (gone, _query) = (|_| Error::new(ErrorKind::Cancelled, "the node has gone"), interrupt.span().entered());
        let mut send = |part| interrupt.wait(&Handle::current(), sender.send(Ok(part)))?.map_err(gone);
        if let Err(error) = contained(|| work(&interrupt, &mut send)) {
            // The other node shows the error beside a text of its own.
            let status = call::status(&Error::new(error.code(), error.message()), "");
            let status = if error.is_out_of_memory() { call::status(&error, "") } else { status };
            tokio::spawn(async move { sender.send(Err(status)).await.ok() });
        }
    });
    let held = (guard, ticket);
    Response::new(ReceiverStream::new(parts).inspect(move |_| _ = &held).boxed())
}

#[tonic::async_trait]
impl v1::node_server::Node for Node {
    type CopyViewStream = Parts<v1::ViewPart>;
    type RunSqlStream = Parts<v1::SqlPart>;

    async fn sync(&self, _: Request<v1::SyncRequest>) -> Result<Response<v1::Synced>, Status> {
        if let Some(cluster) = &self.0.cluster {
            cluster.read_etcd().await.map_err(|error| call::status(&error, ""))?;
        }
        Ok(Response::new(v1::Synced {}))
    }

    async fn copy_view(&self, call: Request<v1::CopyViewRequest>) -> Result<Response<Self::CopyViewStream>, Status> {
        let (mediator, asked) = (self.0.mediator.clone(), call.into_inner());
        Ok(stream(Guard::default(), None, move |_, send| mediator.send_view(&asked.name, asked.id, send)))
    }

    async fn run_sql(&self, call: Request<v1::SqlStatement>) -> Result<Response<Self::RunSqlStream>, Status> {
        let (begun, sql) = (self.0.begin(&call, v1::Language::Sql, "")?, self.0.sql.clone());
        let (guard, caller, asked) = (begun.guard(), begun.admitted.caller, call.into_inner());
        Ok(stream(guard, Some(begun.ticket), move |interrupt, send| sql.answer_node(asked, caller, interrupt, send)))
    }
}
