//! Decides, for one scan, what each view gives and what is left for the source.
//!
//! A view counts for a document, or for some of its key ranges, only at the version that the source has now.
//! Documents are grouped by the views that
//! count for them, and each group gets its own remainder. A document that no view has is simply read.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashSet;
use xweir_proto::code;
use xweir_proto::v1::{self, Cache};
use xweir_query::pattern::Pattern;
use xweir_query::plan::{Scan, Scope};
use xweir_query::{Error, Result};

use super::alone::Holding;
use super::{Run, cost};
use crate::catalog::Located;
use crate::matching::{self, Answer, Miss, Prover, contains};
use crate::source::{Listing, Source, Speed, residual};
use crate::view::{Contents, View};

/// A view that takes part in a scan.
pub struct Use {
    pub view: Arc<View>,
    /// What the view stores.
    pub stored: Arc<Scan>,
    pub contents: Arc<Contents>,
    pub answer: Option<Arc<Answer>>,
    pub fills: bool,
    /// For each document of the listing, its place in `contents` if the view has it at that version, or some of its ranges.
    pub places: Vec<Option<u32>>,
    /// The documents of the listing of which it has only some ranges.
    lagging: Vec<usize>,
}

/// The documents for which the same views count.
pub struct Group {
    /// A bit for each of the route's uses.
    held_by: u32,
    pub answering: Vec<usize>,
    pub filling: Vec<usize>,
    /// `None` if the views answer alone.
    pub remainder: Option<Pattern>,
}

#[derive(Default)]
pub struct Route {
    pub uses: Vec<Use>,
    /// `None` where no view takes part.
    pub listing: Option<Arc<Listing>>,
    pub groups: Vec<Group>,
    /// For each document of the listing.
    pub group_of: Vec<usize>,
}

const _: () = assert!(matching::MOST_CANDIDATES <= u32::BITS as usize);

impl Route {
    pub fn needs_source(&self) -> bool {
        self.listing.is_none()
            || self.groups.iter().any(|group| group.remainder.is_some())
            || self.uses.iter().any(|used| !used.lagging.is_empty())
    }

    /// The one view that has the whole answer in a run of its documents, chunk by chunk.
    pub fn alone(&self, scan: &Scan) -> Option<Holding> {
        let [used] = self.uses.as_slice() else { return None };
        let (first, last) = ((*used.places.first()?)? as usize, (*used.places.last()?)? as usize);
        let is_whole =
            !self.needs_source() && last - first + 1 == used.places.len() && !used.contents.is_spanned_by(scan);
        used.holding(first..last + 1).filter(|_| is_whole)
    }

    /// Each group that a view has a part in, with its documents.
    pub fn helped_groups(&self) -> impl Iterator<Item = (&Group, Vec<&v1::DocumentVersion>)> {
        let documents = |number: usize| {
            let all = self.listing.iter().flat_map(|listing| &listing.documents).zip(&self.group_of);
            all.filter(|(_, group)| **group == number).map(|(document, _)| document).collect()
        };
        self.groups
            .iter()
            .enumerate()
            .filter(|(_, group)| group.held_by != 0)
            .map(move |(number, group)| (group, documents(number)))
    }

    /// The version and the ranges at which all the group's views have the document.
    fn as_held(&self, group: &Group, listed: &v1::DocumentVersion) -> v1::DocumentVersion {
        let mut held = listed.clone();
        for Use { contents, .. } in group.answering.iter().chain(&group.filling).map(|&used| &self.uses[used]) {
            let own = contents.position_of(&listed.name).map(|place| &contents.documents[place]);
            if own.is_none_or(|own| own.version != listed.version) {
                held.version.clear();
            }
            if own.is_none_or(|own| own.ranges != held.ranges) {
                let ranges: HashSet<&u64> = own.iter().flat_map(|own| &own.ranges).collect();
                held.ranges.retain(|range| ranges.contains(range));
            }
        }
        held
    }

    /// Sorts the listing's documents into groups.
    fn divide(&mut self, scan: &Scan, listing: Arc<Listing>) {
        let prover = &mut Prover::default();
        (self.groups, self.group_of) = Default::default();
        for document in 0..listing.documents.len() {
            let held_by =
                self.uses.iter().enumerate().map(|(bit, used)| u32::from(used.places[document].is_some()) << bit).sum();
            let known = self.groups.iter().position(|group| group.held_by == held_by);
            self.group_of.push(known.unwrap_or(self.groups.len()));
            self.groups.extend(known.is_none().then(|| self.group(scan, held_by, prover)));
        }
        self.listing = Some(listing);
    }

    pub fn request(&self, scan: &Scan) -> v1::ReadRequest {
        let exception = |(group, documents): (&Group, Vec<&v1::DocumentVersion>)| v1::Exception {
            documents: documents.into_iter().map(|document| self.as_held(group, document)).collect(),
            residual: (group.remainder.as_ref())
                .map(|rest| residual(rest, group.filling.iter().map(|&used| &self.uses[used].stored.pattern))),
        };
        let exceptions = self.helped_groups().map(exception).collect();
        v1::ReadRequest {
            residual: Some(residual(&scan.pattern, [])),
            exceptions,
            rise: scan.rise,
            parts: xweir_proto::write_parts(&scan.parts),
            ..Default::default()
        }
    }

    fn group(&self, scan: &Scan, held_by: u32, prover: &mut Prover) -> Group {
        let holding = || (0..self.uses.len()).filter(move |used| held_by >> used & 1 == 1);
        let answers =
            |chosen: &[usize]| chosen.iter().filter_map(|&used| self.uses[used].answer.as_deref()).collect::<Vec<_>>();
        let mut answering: Vec<usize> = holding().filter(|&used| self.uses[used].answer.is_some()).collect();
        if !matching::covers(&scan.pattern, &answers(&answering), prover) {
            let remainder = Some(matching::remainder(&scan.pattern, &answers(&answering)));
            return Group {
                held_by,
                answering,
                filling: holding().filter(|&used| self.uses[used].fills).collect(),
                remainder,
            };
        }
        for spare in (0..answering.len()).rev() {
            let others = [&answering[..spare], &answering[spare + 1..]].concat();
            if matching::covers(&scan.pattern, &answers(&others), prover) {
                answering = others;
            }
        }
        Group { held_by, answering, filling: Vec::new(), remainder: None }
    }
}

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

impl Use {
    pub fn contains(&self, scan: &Scan) -> bool {
        self.answer.as_deref().is_some_and(Answer::is_enough) && contains(&self.stored.scope.uri, &scan.scope.uri)
    }

    /// `None` if the view only fills holes.
    pub fn holding(&self, documents: Range<usize>) -> Option<Holding> {
        Some(Holding {
            view: self.view.clone(),
            contents: self.contents.clone(),
            answer: self.answer.clone()?,
            documents,
        })
    }

    /// Paths with `//` or `*` could meet almost any other. Keeps the roles that the view's data bears out.
    fn keep_what_helps(&mut self, scan: &Scan) -> bool {
        let held = || {
            self.contents
                .documents
                .iter()
                .flat_map(|document| document.chunks.iter().filter_map(|chunk| document.load(chunk).ok()))
        };
        self.answer.take_if(|answer| {
            answer.is_by_chance() && held().all(|held| answer.select(&held, None).is_ok_and(|found| found.is_empty()))
        });
        self.fills = self.fills
            && !self.answer.as_deref().is_some_and(Answer::is_enough)
            && held().any(|held| matching::has_filling(scan, &held));
        self.answer.is_some() || self.fills
    }

    fn locate(&mut self, listing: &Listing) {
        self.lagging.clear();
        if self.contents.digest() == listing.digest {
            return self.places = (0..listing.documents.len() as u32).map(Some).collect();
        }
        let place = |(listed, now): (usize, &v1::DocumentVersion)| {
            let place = self.contents.position_of(&now.name)?;
            let held = &self.contents.documents[place];
            if held.version != now.version {
                let ranges: HashSet<&u64> = held.ranges.iter().collect();
                now.ranges.iter().find(|range| ranges.contains(range))?;
                self.lagging.push(listed);
            }
            Some(place as u32)
        };
        self.places = listing.documents.iter().enumerate().map(place).collect();
    }

    /// The documents of the listing that the view should have, and has not at that version.
    fn missing(&self, listing: &Listing) -> impl Iterator<Item = usize> {
        let path = self.stored.scope.split().1;
        let belongs = move |document: usize| path.is_empty() || contains(path, &listing.documents[document].name);
        (0..self.places.len())
            .filter(move |&document| self.places[document].is_none() && belongs(document))
            .chain(self.lagging.iter().copied())
    }
}
