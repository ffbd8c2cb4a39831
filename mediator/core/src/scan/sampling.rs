//! Looks into a view's chunks for what the planner cannot tell from its definition.

use xweir_query::plan::Scan;
use xweir_store::Hot;

use crate::matching::{self, Answer};
use crate::planner::estimate::bytes_to_send;
use crate::stored::{Document, Subtrees};

const SAMPLED_CHUNKS: usize = 4;

fn places(held: &Subtrees) -> impl Iterator<Item = (&Document, usize)> {
    held.documents.iter().flat_map(|document| (0..document.chunks.len()).map(move |place| (&**document, place)))
}

/// A damaged chunk is left out. The search that needs it will find the damage.
fn fragments(held: &Subtrees) -> impl Iterator<Item = Hot> {
    places(held).filter_map(|(document, place)| document.load(place).ok())
}

/// An error counts as a node, since the query must meet it.
pub fn selects_any(answer: &Answer, held: &Subtrees) -> bool {
    fragments(held).any(|fragment| !answer.select(&fragment, None).is_ok_and(|found| found.is_empty()))
}

pub fn has_filling(scan: &Scan, held: &Subtrees) -> bool {
    fragments(held).any(|fragment| matching::has_filling(scan, &fragment))
}

/// What the source would send of `answer` for each byte of the view, judged by a few chunks spread over it.
pub fn sent_per_byte(answer: &Answer, held: &Subtrees) -> f64 {
    let spacing = places(held).count().div_ceil(SAMPLED_CHUNKS).max(1);
    let (mut selected, mut sampled) = (0, 1);
    for (document, place) in places(held).step_by(spacing) {
        let Ok(fragment) = document.load(place) else { continue };
        selected += answer.select(&fragment, None).map_or(0, |nodes| bytes_to_send(&fragment, &nodes));
        sampled += document.chunks[place].address.plain_bytes;
    }
    selected as f64 / sampled as f64
}
