//! For one scan, what each view gives and what is left for the source.
//!
//! A view counts for a document, or for some of its key ranges, only at the version that the source has now. Documents
//! are grouped by the views that count for them, and each group gets its own remainder. A document that no view has is
//! simply read.

use std::sync::Arc;

use foldhash::HashSet;
use xweir_proto::v1;
use xweir_query::pattern::Pattern;
use xweir_query::plan::Scan;

use super::alone::Holding;
use super::uses::Use;
use crate::matching::{self, Prover};
use crate::source::{Listing, residual};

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
    pub fn divide(&mut self, scan: &Scan, listing: Arc<Listing>) {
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
