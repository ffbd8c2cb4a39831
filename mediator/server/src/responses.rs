//! The stream of a query's responses: from a thread here, or from another node.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::sync::mpsc;
use tokio_stream::Stream;
use tonic::{Status, Streaming};
use xweir_core::{Ended, Interrupt, Ticket, contained};
use xweir_net::{header, transport};
use xweir_proto::{packed, v1};
use xweir_query::{ErrorKind, Result};

use crate::answer::Answer;
use crate::call::{self, Guard};

pub fn end(ticket: &mut Ticket, outcome: Result<&v1::Summary, &Status>) {
    ticket.end(outcome.map_err(|status| match header::code(status) {
        Some(_) if status.metadata().contains_key(header::BAD_FILE) => Ended::BAD_FILE,
        code => code.unwrap_or(ErrorKind::Cancelled.code()),
    }));
}

/// It has the ticket, so an answer that nobody reads still counts against the limits.
pub struct Responses {
    ready: mpsc::Receiver<Result<packed::Response, Status>>,
    ticket: Option<Ticket>,
    _stop_on_drop: Option<Guard>,
}

impl Stream for Responses {
    type Item = Result<packed::Response, Status>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Self::Item>> {
        let next = self.ready.poll_recv(context);
        let outcome = match &next {
            Poll::Ready(Some(Ok(response))) => response.rest.summary.as_ref().map(Ok),
            Poll::Ready(Some(Err(status))) => Some(Err(status)),
            _ => None,
        };
        if let Some(outcome) = outcome {
            self.ticket.iter_mut().for_each(|ticket| end(ticket, outcome));
            // With nothing to wait for after the summary, the trailers leave in the same write.
            self.ready.close();
        }
        next
    }
}

impl Responses {
    /// Of work that has ended.
    pub fn finished(ready: mpsc::Receiver<Result<packed::Response, Status>>) -> Responses {
        Responses { ready, ticket: None, _stop_on_drop: None }
    }

    /// Starts `work` on a thread of its own.
    pub fn on_thread(
        request: Arc<xweir_core::Request>,
        guard: Guard,
        work: impl FnOnce(&xweir_core::Request, &Interrupt, &mut Answer) -> Result<v1::Summary> + Send + 'static,
    ) -> Responses {
        let (interrupt, (sender, ready)) = (guard.interrupt.clone(), mpsc::channel(2));
        tokio::task::spawn_blocking(move || {
            let (mut answer, _query) = (Answer::new(&sender, Some(&interrupt)), interrupt.span().entered());
            let outcome = contained(|| work(&request, &interrupt, &mut answer));
            if let Err(error) = outcome.and_then(|summary| answer.finish(summary)) {
                tracing::debug!("a query failed: {}", error.to_string().escape_debug());
                // From a task, since a reader that has stalled must not keep this thread.
                tokio::spawn(async move { sender.send(Err(call::status(&error, &request.query.text))).await });
            }
        });
        Responses { ready, ticket: None, _stop_on_drop: Some(guard) }
    }

    /// Hands on another node's answer. One that ends before its summary ends in an error.
    pub fn relayed(first: v1::QueryResponse, mut rest: Streaming<v1::QueryResponse>, guard: Guard) -> Responses {
        let (interrupt, (sender, ready)) = (guard.interrupt.clone(), mpsc::channel(1));
        tokio::spawn(async move {
            let pass_on = async {
                let mut response = first;
                while response.summary.is_none() {
                    sender.send(Ok(response.into())).await.ok();
                    response = rest.message().await?.ok_or_else(transport::cut_short)?;
                }
                Ok(response.into())
            };
            let last = match interrupt.unless_raised(pass_on).await {
                Ok(Err(status)) if header::code(&status).is_none() => Err(call::status(&call::error_of(&status), "")),
                Ok(last) => last,
                Err(stopped) => Err(call::status(&stopped, "")),
            };
            drop(rest);
            sender.send(last).await.ok();
        });
        Responses { ready, ticket: None, _stop_on_drop: Some(guard) }
    }

    pub fn with_ticket(self, ticket: Ticket) -> Responses {
        Responses { ticket: Some(ticket), ..self }
    }
}
