//! Version checks that queries share.
//!
//! A query that comes while a check is under way waits for the next one, which begins after it did and serves all who
//! have gathered by then.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Status, Streaming};
use xweir_proto::transport::Link;
use xweir_proto::{code, v1};
use xweir_query::Result;

use super::session::next_response;
use super::{Client, Listing, Source};
use crate::Interrupt;

const IDLE_CALLS: usize = 8;

type Waiter = oneshot::Sender<Result<Arc<Listing>>>;
type Call = (mpsc::UnboundedSender<v1::ListRequest>, Streaming<v1::SessionResponse>, Arc<Link>);

#[derive(Default)]
pub struct Checks {
    /// For each scope with a check under way, those who wait for the next.
    waiting: Mutex<HashMap<v1::Scope, Vec<Waiter>>>,
    /// To open a call takes longer than most checks do.
    idle: Mutex<Vec<Call>>,
}

async fn ask(mut call: Call, request: &v1::ListRequest) -> Result<(Call, v1::SessionResponse), Status> {
    // If the call has broken, receiving says so.
    call.0.send(request.clone()).ok();
    next_response(&mut call.1).await.map(|response| (call, response))
}

impl Source {
    /// The documents of `scope` as of some moment after this call began. It holds no snapshot for later reads.
    pub fn shared_listing(self: &Arc<Source>, scope: v1::Scope, interrupt: &Interrupt) -> Result<Arc<Listing>> {
        interrupt
            .wait(&self.runtime, self.ask_for_listing(scope))?
            .unwrap_or_else(|_| Err(self.error(code::CANCELLED, "the server is stopping")))
    }

    /// As [`Source::shared_listing`], but it does not wait.
    pub fn ask_for_listing(self: &Arc<Source>, scope: v1::Scope) -> oneshot::Receiver<Result<Arc<Listing>>> {
        let ((waiter, listing), mut checks) = (oneshot::channel(), self.checks.waiting.lock());
        match checks.get_mut(&scope) {
            Some(waiters) => waiters.push(waiter),
            None => {
                checks.insert(scope.clone(), vec![waiter]);
                self.runtime.spawn(self.clone().keep_checking(scope));
            }
        }
        listing
    }

    async fn keep_checking(self: Arc<Source>, scope: v1::Scope) {
        while let Some(mut waiters) = self.next_waiters(&scope) {
            let all_gone = async {
                for waiter in &mut waiters {
                    waiter.closed().await;
                }
            };
            let listing = tokio::select! { listing = self.check(&scope) => listing, () = all_gone => continue };
            waiters.into_iter().for_each(|waiter| drop(waiter.send(listing.clone())));
            // The queries that have reached the server meanwhile then share the next check.
            tokio::task::yield_now().await;
        }
    }

    fn next_waiters(&self, scope: &v1::Scope) -> Option<Vec<Waiter>> {
        let mut checks = self.checks.waiting.lock();
        let waiters = checks.get_mut(scope).map(std::mem::take).filter(|waiters| !waiters.is_empty());
        waiters.or_else(|| checks.remove(scope).and(None))
    }

    async fn check(self: &Arc<Source>, scope: &v1::Scope) -> Result<Arc<Listing>> {
        let (request, known) = self.list_request(scope);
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
        let (call, response) = match answered {
            Some(answered) => answered,
            None => self.persist(open).await.map_err(|status| self.lost(&status))?,
        };
        let mut idle = self.checks.idle.lock();
        idle.push(call);
        idle.truncate(IDLE_CALLS);
        response.failure.map_or(Ok(()), |failure| Err(self.error(&failure.code, &failure.message)))?;
        self.listed(scope, known, response.listing)
    }

    /// Also gives the last listing, which the adapter need not send again.
    pub(super) fn list_request(&self, scope: &v1::Scope) -> (v1::ListRequest, Option<Arc<Listing>>) {
        let known = self.listings.get(scope);
        let known_digest = known.as_ref().map(|known| known.digest.clone()).unwrap_or_default();
        (v1::ListRequest { scope: Some(scope.clone()), known_digest }, known)
    }

    pub(super) fn listed(
        &self,
        scope: &v1::Scope,
        known: Option<Arc<Listing>>,
        sent: Option<Listing>,
    ) -> Result<Arc<Listing>> {
        let sent = sent.ok_or_else(|| self.error(code::CONTRACT, "its adapter sent no listing"))?;
        Ok(known.filter(|known| known.digest == sent.digest).unwrap_or_else(|| {
            let listing = Arc::new(sent);
            self.listings.insert(scope.clone(), listing.clone());
            listing
        }))
    }
}
