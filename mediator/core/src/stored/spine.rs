//! A table, virtual view or large file that is stored in many chunks, each with a part of the nodes at its top.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::MutexGuard;
use xweir_query::memory::Charge;
use xweir_query::pattern::{Condition, Cuts, Parts, Pattern, Step};
use xweir_query::plan::Scan;
use xweir_query::{Result, parallel};
use xweir_store::{Chunk, Hot, Use};
use xweir_xml::{Axis, Fragment, Kind, Summary, Union};

use super::Document;
use crate::source::Spine;

/// How many shapes of scans a document remembers.
const MOST_SHAPES: usize = 32;

/// For each chunk, whether a scan must see it together with the one before.
pub type Joins = Arc<[bool]>;

/// What decides where a file may be cut for a scan.
#[derive(PartialEq)]
pub struct ScanShape {
    pattern: Pattern,
    rise: u32,
    takes_content: bool,
}

impl ScanShape {
    pub fn of(scan: &Scan) -> Arc<ScanShape> {
        Arc::new(ScanShape { pattern: scan.pattern.shape(), rise: scan.rise, takes_content: scan.parts != Parts::NAME })
    }
}

#[derive(PartialEq, Eq, Hash)]
struct Joined {
    places: Box<[usize]>,
    /// For each path of a file, whether it is kept. A table is kept whole.
    needs: Option<Vec<bool>>,
}

/// What queries have worked out from a document's chunks. Its chunks only hold places in the hot tier.
#[derive(Default)]
pub(super) struct Derived {
    joins: Vec<(Arc<ScanShape>, Option<Joins>)>,
    joined: HashMap<Joined, Arc<Chunk>>,
    /// By place, the chunks that have moved in their file since they were written.
    moved: HashMap<usize, Arc<Chunk>>,
}

impl Document {
    fn derived(&self) -> MutexGuard<'_, Derived> {
        self.derived.get_or_init(Box::default).lock()
    }

    pub(super) fn derived_bytes(&self) -> u64 {
        let Some(derived) = self.derived.get().map(|derived| derived.lock()) else { return 0 };
        derived.joined.values().chain(derived.moved.values()).map(|chunk| chunk.hot_bytes()).sum()
    }

    pub(super) fn slot_for_moved(&self, place: usize) -> Arc<Chunk> {
        self.derived().moved.entry(place).or_insert_with(|| self.chunks[place].store().memory_only_chunk()).clone()
    }

    /// `None` unless the scan could select a node that several chunks have, or test one that no one chunk has whole.
    pub fn joins(&self, scan: &Scan, shape: &Arc<ScanShape>) -> Option<Joins> {
        let paths = match self.spine.as_ref()? {
            Spine::Names(names) => return looks_at_top(scan, names).then(|| vec![true; self.chunks.len()].into()),
            Spine::Paths(paths) => paths,
        };
        if let Some((_, known)) = self.derived().joins.iter().find(|(known, _)| known == shape) {
            return known.clone();
        }
        let cuts = Cuts::new(paths, &shape.pattern, shape.rise, shape.takes_content);
        let places = || self.labels.iter().map(|label| label.cut);
        let is_spanned = places().flatten().any(|cut| !cuts.allows(cut) || cuts.repeats(cut));
        let joins = is_spanned.then(|| places().map(|cut| cut.is_some_and(|cut| !cuts.allows(cut))).collect());
        let known = &mut self.derived().joins;
        known.truncate(MOST_SHAPES);
        known.insert(0, (shape.clone(), joins.clone()));
        joins
    }

    /// The chunks with these places as one, with only the nodes that the scan can see when it is run as `pattern`.
    /// The hot tier keeps it.
    pub fn joined(&self, places: &[usize], scan: &Scan, pattern: &Pattern) -> Result<Hot> {
        places.iter().try_for_each(|&place| self.chunks[place].check())?;
        let summary = if let Some(Spine::Paths(paths)) = &self.spine { Some(paths) } else { None };
        let needs = summary.map(|summary| pattern.needs(summary, scan.rise, &scan.parts));
        let slot = {
            let joined = &mut self.derived().joined;
            if joined.len() > MOST_SHAPES + 4 * self.chunks.len() {
                joined.clear();
            }
            let new_slot = || self.chunks[places[0]].store().memory_only_chunk();
            joined.entry(Joined { places: places.into(), needs: needs.clone() }).or_insert_with(new_slot).clone()
        };
        slot.load(Use::Ordinary, || {
            let kept = summary.zip(needs.as_ref()).filter(|(_, needs)| needs.contains(&false));
            let kept = kept.map(|(summary, needs)| KeptPaths::new(summary, needs));
            let parts = parallel::map(places.len(), |at| {
                let held = self.load_for(Use::Passing, places[at])?;
                let part = match &kept {
                    Some(kept) => held.narrowed(&kept.among(held.segment.summary()))?,
                    None => Fragment::clone(&held),
                };
                // Joining takes the values in order and in columns at once.
                Ok((Charge::of(2 * part.segment.full_memory())?, part))
            })?;
            let (_charges, parts): (Vec<_>, Vec<_>) = parts.into_iter().unzip();
            Ok(Arc::new(Fragment::stitch(&parts[0], &parts[1..])?))
        })
    }
}

/// Some paths of a file, to be found again in the summaries of its chunks.
struct KeptPaths {
    all: Union,
    by_number: Vec<bool>,
}

impl KeptPaths {
    fn new(file: &Summary, is_kept: &[bool]) -> KeptPaths {
        let mut all = Union::default();
        let mut by_number = vec![false; is_kept.len()];
        all.add(file).iter().zip(is_kept).for_each(|(&number, is_kept)| by_number[number as usize] |= is_kept);
        KeptPaths { all, by_number }
    }

    fn among(&self, chunk: &Summary) -> Vec<bool> {
        self.all.find(chunk).iter().map(|number| number.is_none_or(|number| self.by_number[number as usize])).collect()
    }
}

/// Whether the scan could select or test the document, or one of the elements at its top that have these names.
pub fn looks_at_top(scan: &Scan, names: &[String]) -> bool {
    let (steps, mut least_depth) = (&scan.pattern.steps, 0);
    steps.iter().enumerate().any(|(at, step): (usize, &Step)| {
        least_depth += usize::from(!matches!(step.axis, Axis::Itself | Axis::DescendantOrSelf));
        let is_named_so = step.test.local().is_none_or(|local| names.iter().any(|name| name == local));
        let may_be_top = least_depth <= names.len() && is_named_so && step.test.kind().is_none_or(Kind::has_children);
        let is_last = at + 1 == steps.len();
        (may_be_top && (is_last || step.condition != Condition::TRUE))
            || (is_last && scan.rise > 0 && least_depth.saturating_sub(scan.rise as usize) <= names.len())
    })
}

#[cfg(test)]
mod tests {
    use xweir_query::Query;
    use xweir_store::Store;
    use xweir_xml::Origin;

    use super::*;
    use crate::stored::Label;

    #[test]
    fn chunks_are_joined_once_and_only_as_far_as_the_query_looks() {
        let (folder, origin) = (tempfile::tempdir().unwrap(), Origin::Document("d".into()));
        let store = Store::open(folder.path(), 1 << 20, u64::MAX, || {}).unwrap();
        let xml = "<r><a k='1'>x</a><b>y</b><a k='2'><b>z</b></a><c/></r>";
        let segment = Arc::new(xweir_xml::read(xml.as_bytes(), origin.clone()).unwrap());
        let mut document = Document::new("d".into(), Default::default(), origin);
        document.spine = Some(Spine::Paths(segment.summary().clone()));
        for child in segment.children(1) {
            let part = Fragment { segment: segment.clone(), selected: vec![child] }.project(0, &[]).unwrap();
            document.add(store.write_fragment(part).unwrap(), Label::default());
        }
        for (body, expected) in [
            ("(count($r//b), count($r/c))", "<r><a/><b/><a><b/></a><c/></r>"),
            ("(count($r/a), sum($r/a/@k))", r#"<r><a k="1"/><a k="2"/></r>"#),
            ("(count($r/c), $r/a/b)", "<r><a/><a><b>z</b></a><c/></r>"),
            ("($r/c, $r/c/following::*)", &xml.replace('\'', "\"")),
        ] {
            let plan = Query::new(&format!("for $r in doc('s/d.xml')/r return {body}")).compile(None).unwrap();
            let scan = plan.scans()[0];
            let [first, again] = [(); 2].map(|()| document.joined(&[0, 1, 2, 3], scan, &scan.pattern).unwrap());
            assert_eq!(first.segment.to_xml(0), expected, "{body}");
            assert!(Arc::ptr_eq(&first, &again));
        }
    }
}
