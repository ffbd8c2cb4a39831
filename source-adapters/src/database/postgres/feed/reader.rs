//! The task that keeps a slot: it reads for queries that wait, reads on when none does, and replaces a lost slot.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc::Receiver;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use xweir_query::Result;

use super::slot::{self, Slot};
use super::{Request, SILENCE, Shared, WAITING_QUERIES, stream};
use crate::database::network::failure;
use crate::database::postgres::connector::Connector;

/// Between readings that nobody waits for. These let the server free its WAL. The longest is well below the time after
/// which the server ends an idle slot.
const SHORTEST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(15);
/// Between attempts to make a slot.
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// Decoding this much again takes some tens of milliseconds.
const MARK_BYTES: i64 = 4 << 20;

pub async fn run(connector: Arc<Connector>, shared: Arc<Shared>, mut inbox: Receiver<Request>) {
    let (mut pause, mut last_warning) = (SHORTEST_PAUSE, String::new());
    loop {
        match connector.connect().await {
            // Queries report this themselves.
            Err(error) => tracing::debug!("the change feed cannot connect: {}", error.message()),
            Ok(connection) => match in_time(Slot::create(connection, &connector.url, &shared)).await {
                Ok((slot, stream)) => {
                    tracing::info!("the change feed is ready");
                    shared.has_tried.send_replace(true);
                    let since = Instant::now();
                    let serving = serve(&slot, &connector, &shared, &mut inbox);
                    let Err(error) = match stream {
                        Some(socket) => tokio::select! {
                            ended = stream::follow(socket, &slot.name, &shared) => ended,
                            ended = serving => ended,
                        },
                        None => serving.await,
                    };
                    drop(slot);
                    *shared.reading_since.lock() = None;
                    tracing::warn!("the change feed is lost until it has a new slot: {}", error.message());
                    last_warning.clear();
                    if since.elapsed() > pause {
                        pause = SHORTEST_PAUSE;
                    }
                }
                Err(error) if error.message() == last_warning => {}
                Err(error) => {
                    last_warning = error.message().into();
                    tracing::warn!("there is no change feed, so tables are read in full after a write: {last_warning}");
                }
            },
        }
        shared.has_tried.send_replace(true);
        // Whoever asked just before the loss must not wait for the next slot.
        timeout(pause, async { while inbox.recv().await.is_some() {} }).await.ok();
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}

async fn serve(
    slot: &Slot<'_>,
    connector: &Arc<Connector>,
    shared: &Shared,
    inbox: &mut Receiver<Request>,
) -> Result<Infallible> {
    let (mut waiting, mut rest) = (Vec::<Request>::new(), Box::pin(sleep(SHORTEST_REST)));
    let mut marking = JoinSet::new();
    loop {
        tokio::select! {
            1.. = inbox.recv_many(&mut waiting, WAITING_QUERIES) => {}
            () = &mut rest => {}
        }
        if waiting.iter().any(|request| request.span.later.generation > slot.generation()) {
            return Err(failure("a connection was lost, so the server may have restarted"));
        }
        // The reading that ran while they came may have served them.
        waiting.retain(|request| shared.lags(&request.span));
        if waiting.is_empty() && !rest.is_elapsed() {
            continue;
        }
        let began = Instant::now();
        *shared.reading_since.lock() = Some(began);
        let on_held = |bytes| {
            marking.try_join_next();
            if !slot.is_streamed && bytes > MARK_BYTES && marking.is_empty() {
                marking.spawn(mark(connector.clone()));
            }
        };
        in_time(slot.drain(on_held)).await?;
        waiting.retain(|request| shared.lags(&request.span));
        if !waiting.is_empty() {
            in_time(slot.pass_barrier()).await?;
            waiting.clear();
        }
        *shared.reading_since.lock() = None;
        // Where readings are slow, they should not keep a core of the server busy.
        rest.as_mut().reset(Instant::now() + (10 * began.elapsed()).clamp(SHORTEST_REST, LONGEST_REST));
    }
}

async fn mark(connector: Arc<Connector>) {
    if let Err(error) = in_time(slot::mark_restart_point(&connector.url)).await {
        tracing::debug!("the change feed cannot mark a restart point: {}", error.message());
    }
    // Behind a long transaction, marks do not help.
    sleep(SHORTEST_REST).await;
}

async fn in_time<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(SILENCE, work).await.unwrap_or_else(|_| Err(failure("PostgreSQL does not answer")))
}
