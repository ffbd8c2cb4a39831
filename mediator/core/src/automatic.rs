//! Views that choose themselves.
//!
//! Reads from sources are counted by shape: the path down to the first step with a condition. Reads of one shape with
//! different constants generalize to one view, which keeps only the conditions that they all share. It is filled in
//! the background once those reads have cost a good part of what the fill will. A one-off query thus fills nothing,
//! and a wasted fill costs a small multiple of what was spent anyway.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak, mpsc};

use foldhash::HashMap;
use parking_lot::Mutex;
use xweir_proto::{code, v1};
use xweir_query::pattern::{Condition, Parts, Pattern, Step};
use xweir_query::plan::{Op, Scan};
use xweir_query::{Error, Query, Result, STACK_BYTES};

use crate::catalog::Located;
use crate::mediator::Made;
use crate::view::View;
use crate::{Interrupt, Mediator};

const MIN_READS: u32 = 3;
/// The share of a fill's cost, in time or in bytes, that reads must have cost before it starts.
const SHARE_OF_FILL: f64 = 0.125;
/// About how much smaller a fragment is on the wire than its XML.
const PACKING: u64 = 2;
const MAX_SHAPES: usize = 10_000;
/// After this many queries have found it out of date, a view that mostly is goes.
const STALE_HITS_TO_JUDGE: u64 = 8;

pub struct Automatic {
    shapes: Arc<Mutex<HashMap<Scan, Demand>>>,
    /// `None` if automatic views are off.
    jobs: Option<mpsc::SyncSender<Job>>,
    interrupt: Interrupt,
}

/// The reads of one shape since its last fill.
#[derive(Clone)]
struct Demand {
    reads: u32,
    bytes: u64,
    seconds: f64,
    /// A scan that contains them all, and whether they were all that very scan.
    common: Scan,
    is_exact: bool,
    /// The size of all the scope's documents, once the source has been asked.
    scope_bytes: Option<u64>,
    /// Doubles with each fill, so that a view that keeps being evicted is tried less and less.
    patience: f64,
}

enum Job {
    Consider(Scan),
    Refresh(Weak<View>),
}

/// The first steps of `scan`, down to a node whose subtree holds all that the scan tests and reads.
fn upper_part(scan: &Scan) -> Scan {
    let steps = &scan.pattern.steps;
    let tested = steps.iter().position(|step| step.condition != Condition::TRUE).unwrap_or(steps.len() - 1);
    let mut steps = steps[..=tested.min((steps.len() - 1).saturating_sub(scan.rise as usize))].to_vec();
    steps.pop_if(|step| step.is_double_slash());
    Scan { scope: scan.scope.clone(), pattern: Pattern { steps }, rise: 0, parts: Parts::Whole }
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
    fn pays(&self, bytes_per_second: f64) -> Option<bool> {
        let fill = if self.is_exact { self.bytes / u64::from(self.reads.max(1)) } else { self.scope_bytes? / PACKING };
        let spent = (self.bytes as f64).max(self.seconds * bytes_per_second);
        Some(spent >= fill as f64 * SHARE_OF_FILL * self.patience)
    }
}

impl Automatic {
    pub fn new(mediator: Weak<Mediator>, budget: u64) -> Automatic {
        let (shapes, interrupt, (jobs, waiting)) = (Arc::default(), Interrupt::default(), mpsc::sync_channel(64));
        let mut worker =
            Worker { budget, shapes: Arc::clone(&shapes), interrupt: interrupt.clone(), benefits: HashMap::default() };
        let work = move || {
            waiting
                .into_iter()
                .map_while(|job| Some((job, mediator.upgrade()?)))
                .for_each(|(job, mediator)| worker.run(job, &mediator))
        };
        let thread = std::thread::Builder::new().name("automatic-views".into()).stack_size(STACK_BYTES);
        Automatic { shapes, interrupt, jobs: (budget > 0 && thread.spawn(work).is_ok()).then_some(jobs) }
    }

    pub fn stop(&self) {
        self.interrupt.raise(Error::new(code::CANCELLED, "the server is stopping"));
    }

    /// Counts one read of `scan` from a source that sends at the given rate.
    pub fn observe(&self, scan: &Scan, bytes: u64, seconds: f64, bytes_per_second: f64) {
        let Some(jobs) = &self.jobs else { return };
        let (shape, mut shapes) = (without_conditions(upper_part(scan)), self.shapes.lock());
        if shapes.len() >= MAX_SHAPES {
            shapes.clear();
        }
        let blank = || Demand {
            reads: 0,
            bytes: 0,
            seconds: 0.0,
            common: scan.clone(),
            is_exact: true,
            scope_bytes: None,
            patience: 1.0,
        };
        let demand = shapes.entry(shape.clone()).or_insert_with(blank);
        demand.add(&Scan { parts: Parts::Whole, ..scan.clone() }, bytes, seconds);
        if f64::from(demand.reads) >= f64::from(MIN_READS) * demand.patience
            && demand.pays(bytes_per_second) != Some(false)
        {
            // If the queue is full, a later read asks again.
            jobs.try_send(Job::Consider(shape)).ok();
        }
    }

    pub fn found_stale(&self, view: &Arc<View>) {
        self.jobs.iter().for_each(|jobs| drop(jobs.try_send(Job::Refresh(Arc::downgrade(view)))));
    }
}

struct Worker {
    budget: u64,
    shapes: Arc<Mutex<HashMap<Scan, Demand>>>,
    interrupt: Interrupt,
    /// By view: the bytes that it saved, with older savings counting for less, and its counter when that was updated.
    benefits: HashMap<u64, (f64, u64)>,
}

impl Worker {
    fn run(&mut self, job: Job, mediator: &Mediator) {
        let outcome = match job {
            Job::Consider(shape) => self.consider(&shape, mediator),
            Job::Refresh(view) => view.upgrade().map_or(Ok(()), |view| self.refresh(&view, mediator)),
        };
        if let Err(error) = outcome {
            tracing::debug!("no automatic view: {}", error.message().escape_debug());
        }
    }

    fn consider(&mut self, shape: &Scan, mediator: &Mediator) -> Result<()> {
        let catalog = mediator.catalog();
        let Located::Source(source, scope) = catalog.entries.locate(&shape.scope)? else { return Ok(()) };
        let Some(mut demand) = self.shapes.lock().get(shape).filter(|demand| demand.reads >= MIN_READS).cloned() else {
            return Ok(());
        };
        if demand.pays(1.0).is_none() {
            let request = v1::DescribeRequest { scope: Some(scope), detail: v1::Detail::Sizes.into() };
            demand.scope_bytes =
                Some(source.describe(&request, &self.interrupt)?.documents.iter().map(|document| document.bytes).sum());
            self.shapes.lock().entry(shape.clone()).and_modify(|known| known.scope_bytes = demand.scope_bytes);
        }
        if demand.pays(source.speed().bytes_per_second) != Some(true) {
            return Ok(());
        }

        // A view is stored as its text, so its pattern must come back from that text.
        let round_trips = |scan: &Scan| {
            Query::new(&scan.to_string()).compile(None).is_ok_and(|plan| plan.body.op == Op::Scan(scan.clone()))
        };
        let text = Some(&demand.common).filter(|common| round_trips(common)).unwrap_or(shape).to_string();
        let name = format!("auto-{:08x}", xxhash_rust::xxh3::xxh3_64(text.as_bytes()) as u32);
        let added = mediator.add_view(&name, Query::new(&text), Made::Automatic(self.budget), &self.interrupt);
        // The reads made during the fill count for nothing either.
        let start_again = |known: &mut Demand| {
            *known = Demand { reads: 0, bytes: 0, seconds: 0.0, patience: known.patience * 2.0, ..known.clone() }
        };
        self.shapes.lock().entry(shape.clone()).and_modify(start_again);
        self.benefits.insert(added?.definition.id, (demand.bytes as f64, 0));
        tracing::info!("made the automatic view `{name}`: {}", text.escape_debug());
        self.evict(mediator)
    }

    fn refresh(&mut self, view: &View, mediator: &Mediator) -> Result<()> {
        let stale_hits = view.usage.stale_hits.load(Relaxed);
        let changes_too_often = stale_hits >= STALE_HITS_TO_JUDGE && stale_hits > view.usage.hits.load(Relaxed);
        match changes_too_often || mediator.fill(view, &mediator.catalog(), self.budget, &self.interrupt).is_err() {
            true => self.interrupt.check().and_then(|()| mediator.drop_view(view.name())),
            false => self.evict(mediator),
        }
    }

    /// Drops the automatic views that save the least for each byte, until the rest fit the budget.
    fn evict(&mut self, mediator: &Mediator) -> Result<()> {
        let catalog = mediator.catalog();
        let (mut ranked, mut benefits) = (Vec::new(), HashMap::default());
        for view in catalog.entries.views.values().filter(|view| view.definition.automatic) {
            let (id, saved, bytes) =
                (view.definition.id, view.usage.saved_bytes.load(Relaxed), view.contents().plain_bytes());
            let (earlier, counted) = self.benefits.get(&id).copied().unwrap_or_default();
            let benefit = earlier + (saved - counted) as f64;
            benefits.insert(id, (benefit / 2.0, saved));
            ranked.push((benefit / bytes.max(1) as f64, bytes, view.name()));
        }
        self.benefits = benefits;
        ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut room = self.budget;
        for (_, bytes, name) in ranked {
            match room.checked_sub(bytes) {
                Some(left) => room = left,
                None => mediator.drop_view(name)?,
            }
        }
        Ok(())
    }
}
