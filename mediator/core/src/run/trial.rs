//! Answering from views while the sources are still being asked whether those are current.
//!
//! Most checks find no change. So a query that views have answered alone before starts on them at once, with the matching
//! of last time. Its answer must not leave before [`Trial::check`] has agreed; if that does not, the query runs the usual way.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use xweir_proto::v1::Cache;
use xweir_query::Plan;
use xweir_query::plan::{Op, Scan};

use super::Run;
use super::alone::Holding;
use crate::catalog::{Catalog, Located};
use crate::matching::Answer;
use crate::source::Listing;
use crate::{Mediator, Request};

const QUICK: Duration = Duration::from_micros(200);

/// For each scan of a plan, the view that contains it. It holds for one catalog.
pub struct Cover {
    scans: Vec<(Scan, String, Arc<Answer>)>,
    /// Whether the last trial took less time than handing it to a thread and back would.
    was_quick: AtomicBool,
}

pub struct Trial {
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) plan: Arc<Plan>,
    cover: Arc<Cover>,
    /// For each entry of the cover.
    holdings: Vec<Holding>,
    pub(super) skips_check: bool,
    began: SystemTime,
}

impl Run<'_> {
    pub fn cover(&self, plan: &Plan) -> Option<Cover> {
        let reads_more = plan.has_computed_names()
            || plan.roots().any(|root| root.contains(&|expr| matches!(expr.op, Op::Stored { .. })));
        let scans = Some(plan.scans()).filter(|scans| !reads_more && !scans.is_empty())?;
        let contained = |scan: &&Scan| {
            let source = self.source_of(scan)?;
            // Two checks of one source would not be of one moment.
            scans
                .iter()
                .all(|other| other.scope == scan.scope || self.source_of(other) != Some(source))
                .then_some(())?;
            let used = self.choose_views(scan).0.pop().filter(|used| used.contains(scan))?;
            Some((Scan::clone(scan), used.view.name().into(), used.answer?))
        };
        scans
            .iter()
            .map(contained)
            .collect::<Option<_>>()
            .map(|scans| Cover { scans, was_quick: AtomicBool::new(false) })
    }

    fn source_of(&self, scan: &Scan) -> Option<&str> {
        if let Located::Source(source, _) = self.catalog.entries.locate(&scan.scope).ok()? {
            Some(&source.name)
        } else {
            None
        }
    }
}

impl Trial {
    /// `None` where a view is not likely to be current, or might not be worth its cost.
    pub(crate) fn new(
        mediator: &Mediator,
        catalog: Arc<Catalog>,
        plan: Arc<Plan>,
        cover: Arc<Cover>,
        request: &Request,
    ) -> Option<Trial> {
        let (began, most_bytes) =
            (SystemTime::now(), if request.cache == Cache::Auto { mediator.store.hot_budget() } else { u64::MAX });
        let holding = |(scan, name, answer): &(Scan, String, Arc<Answer>)| {
            let view = catalog.entries.views.get(name)?.clone();
            let contents = Some(view.contents())
                .filter(|held| held.plain_bytes() <= most_bytes && !held.has_lagged.load(Relaxed))?;
            let documents = if view.stored_scan()?.scope == scan.scope {
                0..contents.documents.len()
            } else {
                contents.documents_in(&scan.scope)
            };
            (!documents.is_empty() && !contents.is_spanned_by(scan)).then(|| Holding {
                view,
                contents,
                answer: answer.clone(),
                documents,
            })
        };
        let holdings: Vec<Holding> = cover.scans.iter().map(holding).collect::<Option<_>>()?;
        let is_young = |bound| holdings.iter().all(|holding| holding.contents.is_within(bound));
        Some(Trial { skips_check: request.max_staleness.is_some_and(is_young), catalog, plan, cover, holdings, began })
    }

    pub fn is_quick(&self) -> bool {
        self.cover.was_quick.load(Relaxed)
    }

    pub(crate) fn note_time(&self, time: Duration) {
        self.cover.was_quick.store(time <= QUICK, Relaxed);
    }

    pub(super) fn holding(&self, scan: &Scan) -> Option<Holding> {
        self.cover.scans.iter().position(|entry| entry.0 == *scan).map(|at| self.holdings[at].clone())
    }

    /// Asks the sources at once. The result says whether the views held what those had at some moment after this call.
    pub fn check(self: &Arc<Trial>) -> impl Future<Output = bool> + use<> {
        let (mut asked, entries) = (Vec::new(), &self.cover.scans);
        for (at, (scan, ..)) in entries.iter().enumerate().filter(|_| !self.skips_check) {
            if !entries[..at].iter().any(|earlier| earlier.0.scope == scan.scope) {
                let located = self.catalog.entries.locate(&scan.scope);
                asked.push((
                    at,
                    if let Ok(Located::Source(source, scope)) = located {
                        Some(source.ask_for_listing(scope))
                    } else {
                        None
                    },
                ));
            }
        }
        let trial = self.clone();
        async move {
            for (at, listing) in asked {
                let Some(listing) = listing else { return false };
                if !listing.await.is_ok_and(|listing| {
                    listing.is_ok_and(|listing| trial.agrees_with(&trial.cover.scans[at].0, &listing))
                }) {
                    return false;
                }
            }
            let views = trial.holdings.iter().map(|holding| &holding.view).enumerate();
            let distinct = views
                .filter(|&(at, view)| !trial.holdings[..at].iter().any(|earlier| Arc::ptr_eq(&earlier.view, view)));
            distinct.for_each(|(_, view)| _ = view.usage.hits.fetch_add(1, Relaxed));
            true
        }
    }

    /// `listing` is of the scope of `listed`.
    fn agrees_with(&self, listed: &Scan, listing: &Listing) -> bool {
        let agrees = |((scan, ..), Holding { view, contents, documents, .. }): (&(Scan, _, _), &Holding)| {
            let agrees = match view.stored_scan().is_some_and(|stored| stored.scope == scan.scope) {
                true => (contents.digest() == listing.digest).then(|| contents.verify(self.began)).is_some(),
                false => {
                    let held =
                        contents.documents[Range::clone(documents)].iter().map(|held| (&held.name, &held.version));
                    held.eq(listing.documents.iter().map(|now| (&now.name, &now.version)))
                }
            };
            contents.has_lagged.fetch_or(!agrees, Relaxed);
            agrees
        };
        self.cover.scans.iter().zip(&self.holdings).filter(|(entry, _)| entry.0.scope == listed.scope).all(agrees)
    }
}
