//! One view's part in one scan.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashSet;
use xweir_proto::v1;
use xweir_query::plan::Scan;

use super::alone::Holding;
use crate::matching::{self, Answer, contains};
use crate::source::Listing;
use crate::view::{Contents, View};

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
    pub lagging: Vec<usize>,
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
    pub fn keep_what_helps(&mut self, scan: &Scan) -> bool {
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

    pub fn locate(&mut self, listing: &Listing) {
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
    pub fn missing(&self, listing: &Listing) -> impl Iterator<Item = usize> {
        let path = self.stored.scope.split().1;
        let belongs = move |document: usize| path.is_empty() || contains(path, &listing.documents[document].name);
        (0..self.places.len())
            .filter(move |&document| self.places[document].is_none() && belongs(document))
            .chain(self.lagging.iter().copied())
    }
}
