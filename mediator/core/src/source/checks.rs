//! Version checks that queries share.
//!
//! A query that comes while a check is under way waits for the next one, which begins after it did and serves all who
//! have gathered by then.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use xweir_proto::v1::session_request::Request;
use xweir_proto::{code, v1};
use xweir_query::Result;

use super::session::open;
use super::{Listing, Source};
use crate::Interrupt;

type Waiter = oneshot::Sender<Result<Arc<Listing>>>;

/// For each scope with a check under way, those who wait for the next.
#[derive(Default)]
pub struct Checks(Mutex<HashMap<v1::Scope, Vec<Waiter>>>);

impl Source {
    /// The documents of `scope` as of some moment after this call began. It holds no snapshot for later reads.
    pub fn shared_listing(self: &Arc<Source>, scope: v1::Scope, interrupt: &Interrupt) -> Result<Arc<Listing>> {
        let ((waiter, listing), mut checks) = (oneshot::channel(), self.checks.0.lock());
        match checks.get_mut(&scope) {
            Some(waiters) => waiters.push(waiter),
            None => {
                checks.insert(scope.clone(), vec![waiter]);
                self.runtime.spawn(self.clone().keep_checking(scope));
            }
        }
        drop(checks);
        interrupt
            .wait(&self.runtime, listing)?
            .unwrap_or_else(|_| Err(self.error(code::CANCELLED, "the server is stopping")))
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
        }
    }

    fn next_waiters(&self, scope: &v1::Scope) -> Option<Vec<Waiter>> {
        let mut checks = self.checks.0.lock();
        let waiters = checks.get_mut(scope).map(std::mem::take).filter(|waiters| !waiters.is_empty());
        waiters.or_else(|| checks.remove(scope).and(None))
    }

    async fn check(self: &Arc<Source>, scope: &v1::Scope) -> Result<Arc<Listing>> {
        let (request, known) = self.list_request(scope);
        let opened = open(self.clone(), v1::SessionRequest { request: Some(request), ..Default::default() }).await;
        let (_, _, response) = opened.map_err(|status| self.lost(&status))?;
        response.failure.map_or(Ok(()), |failure| Err(self.error(&failure.code, &failure.message)))?;
        self.listed(scope, known, response.listing)
    }

    /// Also gives the last listing, which the adapter need not send again.
    pub(super) fn list_request(&self, scope: &v1::Scope) -> (Request, Option<Arc<Listing>>) {
        let known = self.listings.get(scope);
        let known_digest = known.as_ref().map(|known| known.digest.clone()).unwrap_or_default();
        (Request::List(v1::ListRequest { scope: Some(scope.clone()), known_digest }), known)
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
