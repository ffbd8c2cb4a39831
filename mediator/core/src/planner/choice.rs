//! Chooses the views for a scan.

use std::sync::Arc;
use std::time::Duration;

use xweir_query::plan::Scan;

use super::estimate::{self, Rates};
use crate::catalog::{Catalog, View};
use crate::matching::{self, Answer, Miss};
use crate::stored::{Contents, Subtrees};

/// One view's part in one scan.
#[derive(Clone)]
pub struct ViewMatch {
    pub view: Arc<View>,
    /// What the view stores.
    pub stored: Arc<Scan>,
    /// The version that the scan reads.
    pub contents: Arc<Contents>,
    /// `None` if the view only fills holes.
    pub answer: Option<Arc<Answer>>,
    pub fills: bool,
}

/// Why a view that looks related is not used.
#[derive(Clone, Debug, PartialEq)]
pub enum Rejection {
    Miss(Miss),
    /// This node neither has the view nor can get it.
    NotAtHand,
    NothingOnPath,
    /// Its search is estimated to cost more than it spares.
    SearchTooDear,
    /// With its check and its lag, it has lately cost more than the source.
    LatelyDearer {
        view: Duration,
        source: Duration,
    },
    CheckTooSlow {
        expected: Duration,
    },
    /// Only for the whole result of a computed view, which is of no use in part.
    OutOfDate,
    /// The view stores nothing, for this reason.
    Unstored(&'static str),
}

#[derive(Default)]
pub struct Choice {
    pub matches: Vec<ViewMatch>,
    /// Views that would match, and that only other nodes hold.
    pub elsewhere: Vec<Arc<View>>,
    /// Whether one view contains the scan. It is then the only one that is chosen.
    pub is_contained: bool,
    pub rejected: Vec<(Arc<View>, Rejection)>,
}

/// What the planner cannot tell from definitions.
pub trait Evidence {
    /// Whether another node holds a view that is not filled here, and could hand it over.
    fn is_held_elsewhere(&self, view: &View) -> bool;

    /// Whether this node may fill the view itself.
    fn may_fill(&self, view: &View) -> bool;

    fn selects_any(&self, answer: &Answer, held: &Subtrees) -> bool;

    /// Whether the view holds a node below the scan's path.
    fn has_filling(&self, scan: &Scan, held: &Subtrees) -> bool;

    /// What the source would send of `answer` for each byte of the view.
    fn sent_per_byte(&self, answer: &Answer, held: &Subtrees) -> f64;
}

impl ViewMatch {
    fn of(view: &Arc<View>, scan: &Scan) -> Option<Result<ViewMatch, Miss>> {
        let stored = view.stored_scan()?;
        let fills = matching::fills(scan, &stored.pattern);
        let contents = view.stored.contents();
        let answer = match matching::answer_with(scan, &stored.pattern, contents.subtrees().coverage.as_ref()) {
            Ok(answer) => Some(Arc::new(answer)),
            Err(_) if fills => None,
            Err(miss) => return Some(Err(miss)),
        };
        Some(Ok(ViewMatch { view: view.clone(), stored: stored.clone(), contents, answer, fills }))
    }

    /// Moves on to the view's newest version, if the match holds for that. Says whether it is another.
    pub fn take_newest(&mut self, scan: &Scan) -> bool {
        let newest = self.view.stored.contents();
        if Arc::ptr_eq(&newest, &self.contents) {
            return false;
        } else if self.answer.as_ref().is_none_or(|answer| answer.holds_with(newest.subtrees().coverage.as_ref())) {
            self.contents = newest;
            return true;
        }
        let again = ViewMatch::of(&self.view, scan).and_then(Result::ok).filter(ViewMatch::leaves_no_remainder);
        again.map(|again| *self = ViewMatch { fills: false, ..again }).is_some()
    }

    /// Whether the view leaves no remainder of the documents that it has.
    pub fn leaves_no_remainder(&self) -> bool {
        self.answer.as_deref().is_some_and(Answer::is_enough)
    }

    pub fn contains(&self, scan: &Scan) -> bool {
        self.leaves_no_remainder() && matching::contains(&self.stored.scope.uri, &scan.scope.uri)
    }

    /// Paths with `//` or `*` could meet almost any other. Keeps the roles that the view's data bears out.
    fn keep_what_helps(&mut self, scan: &Scan, evidence: &dyn Evidence) {
        let held = self.contents.subtrees();
        self.answer.take_if(|answer| answer.is_by_chance() && !evidence.selects_any(answer, held));
        self.fills = self.fills && !self.leaves_no_remainder() && evidence.has_filling(scan, held);
    }

    fn has_a_role(&self) -> bool {
        self.answer.is_some() || self.fills
    }
}

impl Choice {
    /// Whether no view has a part in the scan.
    pub fn is_empty(&self) -> bool {
        self.matches.is_empty() && self.elsewhere.is_empty()
    }

    /// Leaves the scan to the source after all.
    pub fn reject_all(&mut self, reason: &Rejection) {
        self.rejected.extend(self.matches.drain(..).map(|matched| (matched.view, reason.clone())));
        self.is_contained = false;
    }
}

/// The views that are worth comparing with the scan, the likeliest first, each with the outcome of the comparison.
fn compared<'a>(
    scan: &'a Scan,
    catalog: &'a Catalog,
) -> impl Iterator<Item = (&'a Arc<View>, Result<ViewMatch, Miss>)> {
    let candidates = catalog.path_views.get(scan.scope.split().0).into_iter().flat_map(|all| all.candidates(scan));
    candidates.filter_map(|view| Some((view, ViewMatch::of(view, scan)?)))
}

/// With `rates`, a view is used only where it is estimated to pay.
pub fn choose(scan: &Scan, catalog: &Catalog, rates: Option<Rates>, evidence: &dyn Evidence) -> Choice {
    let mut choice = Choice::default();
    for (view, matched) in compared(scan, catalog) {
        let mut matched = match matched {
            Ok(matched) => matched,
            Err(miss) => {
                choice.rejected.push((view.clone(), Rejection::Miss(miss)));
                continue;
            }
        };
        let is_contained = matched.contains(scan);
        if !matched.contents.is_filled() && evidence.is_held_elsewhere(view) {
            if is_contained {
                return Choice { elsewhere: vec![view.clone()], is_contained, ..Choice::default() };
            }
            choice.elsewhere.push(view.clone());
            continue;
        }
        match weigh(&mut matched, scan, rates, evidence) {
            Some(reason) => choice.rejected.push((view.clone(), reason)),
            None if is_contained => return Choice { matches: vec![matched], is_contained, ..Choice::default() },
            None => choice.matches.push(matched),
        }
    }
    choice
}

/// Takes from the match the roles that are not worth having. If none is left, it says why.
fn weigh(matched: &mut ViewMatch, scan: &Scan, rates: Option<Rates>, evidence: &dyn Evidence) -> Option<Rejection> {
    if !matched.contents.is_filled() && !evidence.may_fill(&matched.view) {
        return Some(Rejection::NotAtHand);
    }
    if let Some(rates) = rates {
        estimate::keep_what_pays(matched, matched.contains(scan), rates, evidence);
        if !matched.has_a_role() {
            return Some(Rejection::SearchTooDear);
        }
    }
    matched.keep_what_helps(scan, evidence);
    (!matched.has_a_role()).then_some(Rejection::NothingOnPath)
}

/// The views that would help the scan as far as their definitions tell, among those that are `eligible`.
pub fn helping_views(scan: &Scan, catalog: &Catalog, eligible: impl Fn(&View) -> bool) -> Vec<ViewMatch> {
    let mut helping = Vec::new();
    for matched in compared(scan, catalog).filter_map(|(_, matched)| matched.ok()) {
        if eligible(&matched.view) && matched.contains(scan) {
            return vec![matched];
        } else if eligible(&matched.view) {
            helping.push(matched);
        }
    }
    helping
}

/// Whether some view contains the scan by its definition.
pub fn contains_scan(scan: &Scan, catalog: &Catalog) -> bool {
    compared(scan, catalog).any(|(_, matched)| matched.is_ok_and(|matched| matched.contains(scan)))
}
