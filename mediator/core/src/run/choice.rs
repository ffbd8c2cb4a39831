//! Chooses the views for a scan, and brings them up to date, which gives its [`Route`].

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use xweir_proto::code;
use xweir_proto::v1::Cache;
use xweir_query::plan::{Scan, Scope};
use xweir_query::{Error, Result};

use super::route::Route;
use super::uses::Use;
use super::{Run, cost};
use crate::catalog::Located;
use crate::matching::{self, Answer, Miss};
use crate::source::{Listing, Source, Speed};
use crate::view::View;

impl Run<'_> {
    pub(super) fn route(&self, scan: &Scan) -> Result<Route> {
        self.note(|| format!("scan {scan}"));
        let (uses, misses) = self.choose_views(scan);
        misses
            .into_iter()
            .for_each(|(view, reason)| self.note(|| format!("  view {} is not used: {reason}", view.name())));
        let mut route = Route { uses, ..Route::default() };
        if let Some(listing) = self.unchecked_listing(&scan.scope, &route.uses) {
            route.uses.iter_mut().for_each(|used| used.locate(&listing));
            route.divide(scan, listing);
        }
        // If the source must be asked for a remainder, the views must match its state.
        if !route.needs_source() {
            self.note_skipped_check();
        } else if !route.uses.is_empty() {
            let listing = self.bring_up_to_date(&scan.scope, &mut route.uses)?;
            route.divide(scan, listing);
        } else if !self.recorders.borrow().is_empty() {
            self.listing(&scan.scope)?;
        }

        let taking_part = route.groups.iter().flat_map(|group| group.answering.iter().chain(&group.filling));
        taking_part
            .chain(route.group_of.is_empty().then_some(&0))
            .filter_map(|&used| route.uses.get(used))
            .for_each(|used| self.note_use(&used.view));
        self.note_route(scan, &route)?;
        // A virtual view that is worked out here may still get all it needs from views.
        if let (Cache::Only, true, Located::Source(source, _)) =
            (self.cache, route.needs_source(), self.catalog.entries.locate(&scan.scope)?)
        {
            return Err(self.not_covered(source, scan, &route));
        }
        Ok(route)
    }

    /// Whether one view contains the scan.
    pub(super) fn has_view_of(&self, scan: &Scan) -> bool {
        self.choose_views(scan).0.iter().any(|used| used.answer.as_deref().is_some_and(Answer::is_enough))
    }

    /// The views that help, and those that look related with the reason why they do not.
    pub(super) fn choose_views(&self, scan: &Scan) -> (Vec<Use>, Vec<(&Arc<View>, String)>) {
        let Some(shortlist) = self.catalog.path_views.get(scan.scope.split().0).filter(|_| self.cache != Cache::Off)
        else {
            return Default::default();
        };
        let speed = || match self.catalog.entries.locate(&scan.scope) {
            Ok(Located::Source(source, _)) => source.speed(),
            _ => Speed::AT_FIRST,
        };
        let (mut uses, mut misses) = (Vec::new(), Vec::new());
        for view in shortlist.candidates(scan) {
            let Some(stored) = view.stored_scan() else { continue };
            let (answer, fills) = (matching::answer(scan, &stored.pattern), matching::fills(scan, &stored.pattern));
            let miss = answer.as_ref().err().filter(|_| !fills).map(Miss::to_string);
            if miss.is_none() && !self.is_at_hand(view) {
                misses.push((view, "no node that holds it answers".into()));
                continue;
            }
            let mut used = Use {
                view: view.clone(),
                stored: stored.clone(),
                contents: view.contents(),
                answer: answer.ok().map(Arc::new),
                fills,
                places: Vec::new(),
                lagging: Vec::new(),
            };
            let is_enough = used.contains(scan);
            let pays = miss.is_some()
                || self.cache != Cache::Auto
                || cost::keep_what_pays(&mut used, is_enough, speed(), &self.mediator.store);
            let miss = miss.or_else(|| (!pays).then(|| "asking the source costs less".into()));
            match miss.or_else(|| (!used.keep_what_helps(scan)).then(|| "it holds nothing on the query's path".into()))
            {
                Some(reason) => misses.push((view, reason)),
                None if is_enough => return (vec![used], Vec::new()),
                None => uses.push(used),
            }
        }
        (uses, misses)
    }

    /// Refreshes the views that lack a document of `scope`, sets their places, and returns the listing.
    fn bring_up_to_date(&self, scope: &Scope, uses: &mut [Use]) -> Result<Arc<Listing>> {
        let mut listing = self.listing(scope)?;
        let (mut refreshed, mut lagging) = (false, Vec::new());
        for used in uses.iter_mut() {
            used.locate(&listing);
            let lags = used.missing(&listing).next().is_some();
            lagging.push(lags);
            used.contents
                .has_lagged
                .store(lags || (used.stored.scope == *scope && used.contents.digest() != listing.digest), Relaxed);
            if used.stored.scope == *scope && used.contents.digest() == listing.digest {
                used.contents.verify(self.began);
            }
        }
        for (used, _) in uses.iter_mut().zip(lagging).filter(|(_, lags)| *lags) {
            used.view.usage.stale_hits.fetch_add(u64::from(!self.is_dry), Relaxed);
            // Nobody asked for an automatic view, so no query waits for one.
            let is_refreshed = self.cache != Cache::Only && !used.view.definition.automatic;
            self.note(|| {
                format!(
                    "  view {} is out of date{}",
                    used.view.name(),
                    if is_refreshed { ", and is refreshed first" } else { "" }
                )
            });
            if is_refreshed && self.is_dry {
                self.waited.set(true);
                used.missing(&listing)
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|document| used.places[document] = Some(0));
                used.lagging.clear();
            } else if is_refreshed {
                // While another query refreshes the view, this one takes the changed part from the source.
                if let Some(_alone) = used.view.try_lock_for_refresh() {
                    refreshed |= self.try_refresh(&used.view)?;
                }
                used.contents = used.view.contents();
                used.contents.has_lagged.store(true, Relaxed);
                used.locate(&listing);
            } else if used.view.definition.automatic && !self.is_dry {
                self.mediator.automatic.found_stale(&used.view);
            }
        }
        if refreshed {
            // A file may have changed again meanwhile, and the view may then be the newer of the two.
            self.listings.borrow_mut().retain(|known, _| known.split().0 != scope.split().0);
            listing = self.listing(scope)?;
            uses.iter_mut().for_each(|used| used.locate(&listing));
        }
        Ok(listing)
    }

    fn not_covered(&self, source: &Source, scan: &Scan, route: &Route) -> Error {
        let rest = route.groups.iter().find_map(|group| group.remainder.clone());
        let missing = Scan { pattern: rest.unwrap_or_else(|| scan.pattern.clone()), ..scan.clone() };
        let lags = |used: &&Use| route.listing.as_ref().is_some_and(|listing| used.missing(listing).next().is_some());
        let hint = route.uses.iter().find(lags).map(|used| format!("; the view `{}` is out of date", used.view.name()));
        let message = format!("no view covers {missing}, and cache `only` forbids asking source `{}`", source.name);
        Error::new(code::NOT_CACHED, message + &hint.unwrap_or_default())
    }
}
