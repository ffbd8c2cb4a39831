//! Sends of each listing only what the mediator does not have yet.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use xweir_proto::listing::Listing;
use xweir_proto::v1;

/// A listing with fewer documents is sent whole.
const FEW_DOCUMENTS: usize = 16;
const KEPT_SCOPES: usize = 256;
/// Several mediators, or several checks of one, may each know another.
const KEPT_LISTINGS: usize = 16;

type History = Mutex<VecDeque<Arc<Listing>>>;

/// The last listings that were sent of each scope, the newest first.
pub struct SentListings(Cache<v1::Scope, Arc<History>>);

impl Default for SentListings {
    fn default() -> SentListings {
        SentListings(Cache::new(KEPT_SCOPES))
    }
}

impl SentListings {
    pub fn answer(&self, listing: &Arc<Listing>, asked: &v1::ListRequest) -> v1::Listing {
        let digest = if asked.takes_changes { listing.summed_digest() } else { listing.ordered_digest().clone() };
        let mut answer = v1::Listing { digest, tells_changes: asked.takes_changes, ..Default::default() };
        if answer.digest == asked.known_digest {
            return answer;
        }
        let Some(known) = self.exchange(listing, asked) else {
            answer.documents = listing.iter().map(|document| (**document).clone()).collect();
            return answer;
        };
        answer.is_partial = true;
        for difference in known.differences(listing) {
            match difference.new {
                Some(document) => answer.documents.push((**document).clone()),
                None => answer.removed.push(difference.name.into()),
            }
        }
        answer
    }

    /// Remembers `listing`, and gives the one that the mediator knows.
    fn exchange(&self, listing: &Arc<Listing>, asked: &v1::ListRequest) -> Option<Arc<Listing>> {
        let scope = asked.scope.as_ref().filter(|_| asked.takes_changes && listing.len() >= FEW_DOCUMENTS)?;
        let history = self.0.get_or_insert_with(scope, || Ok::<_, ()>(Arc::default())).ok()?;
        let mut history = history.lock();
        let known = history.iter().find(|sent| sent.summed_digest() == asked.known_digest).cloned();
        history.retain(|sent| !sent.is_same_as(listing));
        history.push_front(listing.clone());
        history.truncate(KEPT_LISTINGS);
        known
    }
}
