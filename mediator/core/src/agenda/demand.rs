//! Counts the reads from sources, to find the automatic views that would pay.
//!
//! Reads are counted by shape: the path down to the first step with a condition. Reads of one shape with different
//! constants generalize to one view, which keeps only the conditions that they all share. It is worth a fill once those
//! reads have cost a good part of what the fill will. A one-off query thus fills nothing, and a wasted fill costs a small
//! multiple of what was spent anyway.

use foldhash::HashMap;
use parking_lot::Mutex;
use xweir_query::pattern::{Condition, Parts, Pattern, Step};
use xweir_query::plan::Scan;

const MIN_READS: u32 = 3;
/// The share of a fill's cost, in time or in bytes, that reads must have cost before it starts.
const SHARE_OF_FILL: f64 = 0.125;
/// About how much smaller a fragment is on the wire than its XML.
const PACKING: u64 = 2;
const MAX_SHAPES: usize = 10_000;

#[derive(Default)]
pub struct Demands(Mutex<HashMap<Scan, Demand>>);

/// The reads of one shape since a view was last considered for it.
#[derive(Clone)]
pub struct Demand {
    pub reads: u32,
    pub bytes: u64,
    pub seconds: f64,
    /// A scan that contains them all.
    pub common: Scan,
    /// Whether they were all that very scan.
    is_exact: bool,
    /// The size of all the scope's documents, once the source has been asked.
    pub scope_bytes: Option<u64>,
    /// Multiplies the reads that it takes. It doubles with each attempt, so a view that keeps going is tried less and less.
    reluctance: f64,
    is_being_considered: bool,
}

/// The first steps of `scan`, down to a node whose subtree holds all that the scan tests and reads.
fn upper_part(scan: &Scan) -> Scan {
    let steps = &scan.pattern.steps;
    let tested = steps.iter().position(|step| step.condition != Condition::TRUE).unwrap_or(steps.len() - 1);
    let mut steps = steps[..=tested.min((steps.len() - 1).saturating_sub(scan.rise as usize))].to_vec();
    steps.pop_if(|step| step.is_double_slash());
    Scan { pattern: Pattern { steps }, ..Scan::documents(scan.scope.clone()) }
}

fn without_conditions(mut scan: Scan) -> Scan {
    scan.pattern.target_mut().condition = Condition::TRUE;
    scan
}

impl Demand {
    fn add(&mut self, scan: &Scan, bytes: u64, seconds: f64) {
        if self.reads == 0 {
            (self.common, self.is_exact) = (scan.clone(), true);
        }
        if self.common != *scan || scan.rise > 0 {
            let (mut common, other) = (upper_part(&self.common), upper_part(scan));
            let Step { condition, .. } = common.pattern.target_mut();
            let shared = condition
                .conjuncts()
                .iter()
                .filter(|conjunct| other.pattern.target().condition.conjuncts().contains(conjunct));
            *condition = Condition::all(shared.cloned());
            (self.common, self.is_exact) = (common, false);
        }
        (self.reads, self.bytes, self.seconds) = (self.reads + 1, self.bytes + bytes, self.seconds + seconds);
    }

    /// `None` while the size of the view is unknown.
    pub fn pays(&self, bytes_per_second: f64) -> Option<bool> {
        let fill = if self.is_exact { self.bytes / u64::from(self.reads.max(1)) } else { self.scope_bytes? / PACKING };
        let spent = (self.bytes as f64).max(self.seconds * bytes_per_second);
        Some(spent >= fill as f64 * SHARE_OF_FILL * self.reluctance)
    }
}

impl Demands {
    /// Counts one read. Gives its shape if a view should now be considered for that.
    pub(super) fn add(&self, scan: &Scan, bytes: u64, seconds: f64, bytes_per_second: f64) -> Option<Scan> {
        let shape = without_conditions(upper_part(scan));
        let mut shapes = self.0.lock();
        if shapes.len() >= MAX_SHAPES {
            shapes.clear();
        }
        let demand = shapes.entry(shape.clone()).or_insert_with(|| Demand {
            reads: 0,
            bytes: 0,
            seconds: 0.0,
            common: scan.clone(),
            is_exact: true,
            scope_bytes: None,
            reluctance: 1.0,
            is_being_considered: false,
        });
        demand.add(&Scan { parts: Parts::Whole, uses: Default::default(), ..scan.clone() }, bytes, seconds);
        let has_recurred = f64::from(demand.reads) >= f64::from(MIN_READS) * demand.reluctance;
        if demand.is_being_considered || !has_recurred || demand.pays(bytes_per_second) == Some(false) {
            return None;
        }
        demand.is_being_considered = true;
        Some(shape)
    }

    pub fn get(&self, shape: &Scan) -> Option<Demand> {
        self.0.lock().get(shape).cloned()
    }

    /// Ends a consideration that has only learned the size of the scope.
    pub fn count_on(&self, shape: &Scan, scope_bytes: Option<u64>) {
        if let Some(demand) = self.0.lock().get_mut(shape) {
            demand.scope_bytes = scope_bytes;
            demand.is_being_considered = false;
        }
    }

    /// Ends a consideration that has led to an attempt. The reads made meanwhile count for nothing either.
    pub fn start_again(&self, shape: &Scan) {
        if let Some(demand) = self.0.lock().get_mut(shape) {
            let reluctance = demand.reluctance * 2.0;
            *demand =
                Demand { reads: 0, bytes: 0, seconds: 0.0, reluctance, is_being_considered: false, ..demand.clone() };
        }
    }
}
