//! Version checks that queries share.
//!
//! A query that comes while a check is under way waits for the next one, which begins after it did and serves all who
//! have gathered by then. Queries with little patience have checks of their own, so that a long one does not hold them up.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Status, Streaming};
use xweir_net::transport::Link;
use xweir_proto::v1;
use xweir_query::pattern::Pattern;
use xweir_query::{Error, ErrorKind, Result};

use super::session::next_response;
use super::{Client, Inventory, Source, SourceScope, Warning};
use crate::interrupt::Interrupt;

const IDLE_CALLS: usize = 8;
const LITTLE_PATIENCE: Duration = Duration::from_millis(300);
/// An adapter that defers no checks is waited for this much longer than the patience allows. Less would take a busy
/// machine for a slow check.
const GRACE: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub enum Checked {
    Listed(Arc<Inventory>),
    /// The check would take longer than the caller's patience. `activity` stays the same while the source is not written.
    Deferred {
        expected: Duration,
        activity: Bytes,
    },
}

/// What a query needs of a check.
#[derive(Clone, Copy, Default)]
pub struct Terms<'a> {
    /// `None` for however long it takes.
    pub patience: Option<Duration>,
    /// Set if nothing matters to the query but the subtrees that this selects.
    pub concern: Option<&'a Pattern>,
}

impl Terms<'_> {
    pub fn within(patience: Option<Duration>) -> Terms<'static> {
        Terms { patience, concern: None }
    }
}

struct Waiter {
    patience: Option<Duration>,
    concern: Option<v1::Pattern>,
    since: Instant,
    reply: oneshot::Sender<Result<Checked>>,
}

/// Those with the same key share their checks.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Queue {
    scope: SourceScope,
    has_little_patience: bool,
}

type Call = (mpsc::UnboundedSender<v1::ListRequest>, Streaming<v1::SessionResponse>, Arc<Link>);

#[derive(Default)]
pub struct Checks {
    /// For each queue with a check under way, those who wait for the next.
    waiting: Mutex<HashMap<Queue, Vec<Waiter>>>,
    /// To open a call takes longer than most checks do.
    idle: Mutex<Vec<Call>>,
}

async fn ask(mut call: Call, request: &v1::ListRequest) -> Result<(Call, v1::SessionResponse), Status> {
    // If the call has broken, receiving says so.
    call.0.send(request.clone()).ok();
    next_response(&mut call.1).await.map(|response| (call, response))
}

impl Source {
    /// Asks at once for the documents of `scope` as of some moment after `since`. It holds no snapshot for later reads.
    pub fn begin_check(
        self: &Arc<Source>,
        scope: SourceScope,
        Terms { patience, concern }: Terms,
        since: Instant,
    ) -> impl Future<Output = Result<Checked>> + use<> {
        let (reply, answer) = oneshot::channel();
        let waiter = Waiter { patience, concern: concern.map(Into::into), since, reply };
        let queue = Queue { scope, has_little_patience: patience.is_some_and(|patience| patience <= LITTLE_PATIENCE) };
        let mut waiting = self.checks.waiting.lock();
        match waiting.get_mut(&queue) {
            Some(waiters) => waiters.push(waiter),
            None => {
                waiting.insert(queue.clone(), vec![waiter]);
                self.runtime.spawn(self.clone().keep_checking(queue));
            }
        }
        async move {
            let answered = match patience {
                Some(patience) => match tokio::time::timeout(patience + GRACE, answer).await {
                    Ok(answered) => answered,
                    Err(_) => return Ok(Checked::Deferred { expected: patience + GRACE, activity: Bytes::new() }),
                },
                None => answer.await,
            };
            answered.unwrap_or_else(|_| Err(Error::new(ErrorKind::Cancelled, "the server is stopping")))
        }
    }

    /// As [`Source::begin_check`], and waits.
    pub fn check(
        self: &Arc<Source>,
        scope: SourceScope,
        terms: Terms,
        since: Instant,
        interrupt: &Interrupt,
    ) -> Result<Checked> {
        interrupt.wait(&self.runtime, self.begin_check(scope, terms, since))?
    }

    async fn keep_checking(self: Arc<Source>, queue: Queue) {
        while let Some(mut waiters) = self.next_waiters(&queue) {
            // One who waits for any time makes the check do so.
            let patience = waiters.iter().try_fold(Duration::ZERO, |most, waiter| Some(most.max(waiter.patience?)));
            // One whom all changes concern makes the check see them all.
            let concerns: Option<Vec<_>> = waiters.iter_mut().map(|waiter| waiter.concern.take()).collect();
            let moment =
                self.moments.since(waiters.iter().map(|waiter| waiter.since).max().unwrap_or_else(Instant::now));
            let all_gone = async {
                for waiter in &mut waiters {
                    waiter.reply.closed().await;
                }
            };
            let checked = tokio::select! {
                checked = self.ask_adapter(&queue.scope, patience, concerns.unwrap_or_default(), moment) => checked,
                () = all_gone => continue,
            };
            waiters.into_iter().for_each(|waiter| drop(waiter.reply.send(checked.clone())));
            // The queries that have reached the server meanwhile then share the next check.
            tokio::task::yield_now().await;
        }
    }

    fn next_waiters(&self, queue: &Queue) -> Option<Vec<Waiter>> {
        let mut waiting = self.checks.waiting.lock();
        let waiters = std::mem::take(waiting.get_mut(queue)?);
        if waiters.is_empty() {
            waiting.remove(queue);
            return None;
        }
        Some(waiters)
    }

    async fn ask_adapter(
        self: &Arc<Source>,
        scope: &SourceScope,
        patience: Option<Duration>,
        concerns: Vec<v1::Pattern>,
        moment: u64,
    ) -> Result<Checked> {
        let (request, known) = self.listings.request(scope, patience);
        let request = v1::ListRequest { concerns, moment, ..request };
        let idle = self.checks.idle.lock().pop();
        let open = |mut client: Client, link: &Link| {
            let ((requests, outgoing), request, link) = (mpsc::unbounded_channel(), &request, Arc::new(link.clone()));
            async move {
                let responses = client.check(UnboundedReceiverStream::new(outgoing)).await?.into_inner();
                ask((requests, responses, link), request).await
            }
        };
        // A call that was idle may be one to an adapter that has since died, or hangs while another could answer.
        let answered = match idle {
            Some(call) if self.adapters.all().len() > 1 => call.2.clone().unless_hung(ask(call, &request)).await.ok(),
            Some(call) => ask(call, &request).await.ok(),
            None => None,
        };
        if answered.is_none() {
            self.checks.idle.lock().clear();
        }
        let (call, mut response) = match answered {
            Some(answered) => answered,
            None => self.persist(open).await.map_err(|status| self.lost(&status))?,
        };
        let mut idle = self.checks.idle.lock();
        idle.push(call);
        idle.truncate(IDLE_CALLS);
        drop(idle);
        self.outcome_of(&mut response)?;
        self.listings
            .receive(&self.name, scope, known, response.listing, Warning::all_of(&self.name, response.warnings))
            .map_err(|breach| self.error(ErrorKind::Contract, breach))
    }
}
