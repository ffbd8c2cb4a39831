//! What each shape of query has cost from views and from its database, so that the cache never costs much more than none.
//!
//! A view's price is its check, any wait for a refresh, and its search. Each use of a view adds what it saved to the shape's
//! [`Account`], or takes away what it lost. Views are tried while the balance lasts, so a rare write changes nothing.
//! A balance also grows with time. Where views keep losing, it thus pays for a try now and then, and no more.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use xweir_query::pattern::{Condition, Step, ValueTest};
use xweir_query::plan::Scan;

const KEPT_SHAPES: usize = 16_384;
/// Also the most debt, so that one hiccup keeps views out of use for no more than ten seconds.
const MOST_BALANCE: f64 = 0.2;
/// A try with less would fail for any small delay.
const LEAST_BALANCE_TO_TRY: f64 = 0.01;
/// The seconds that a balance gains in each second.
const INCOME: f64 = 0.02;
/// The first searches of a view build its columns and indexes, and so say little of its price.
const FREE_SEARCHES: u32 = 4;
/// A gap is at least this long a time in which views give no answer. The queries that wait through its end wait for one
/// thing, such as a backlog of changed rows, and only the first is billed. Otherwise a view would lose every try after a gap.
const GAP: Duration = Duration::from_millis(50);

/// Scans that differ only in their constants have one shape.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Shape {
    Scan(u64),
    /// Scans that a database is offered together with the work on their nodes.
    Offer(u64),
    /// The whole result of the view with this id.
    View(u64),
}

pub struct Prices(quick_cache::sync::Cache<Shape, Arc<Account>>);

pub struct Account(Mutex<Figures>);

/// All times are in seconds.
struct Figures {
    /// A moving average, once the source has been asked.
    measured_source: Option<f64>,
    estimated_source: f64,
    /// A moving average.
    view: f64,
    searches: u32,
    balance: f64,
    updated: Instant,
    last_answer: Option<Instant>,
    /// When views gave their first answer after the last gap.
    gap_ended: Instant,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    /// The check and any wait for a refresh may take this long together.
    TryViews {
        patience: Duration,
    },
    AskSource {
        view: Duration,
        source: Duration,
    },
}

impl Shape {
    pub fn of(scan: &Scan) -> Shape {
        Shape::Scan(hash_scans(std::slice::from_ref(scan)))
    }

    pub fn of_offer(scans: &[Scan]) -> Shape {
        Shape::Offer(hash_scans(scans))
    }
}

fn hash_scans(scans: &[Scan]) -> u64 {
    let mut hasher = foldhash::quality::FixedState::default().build_hasher();
    for scan in scans {
        (&scan.scope, scan.rise).hash(&mut hasher);
        scan.pattern.steps.iter().for_each(|step| hash_step(step, &mut hasher));
    }
    hasher.finish()
}

fn hash_step(step: &Step, hasher: &mut impl Hasher) {
    (step.axis, &step.test).hash(hasher);
    hash_condition(&step.condition, hasher);
}

fn hash_condition(condition: &Condition, hasher: &mut impl Hasher) {
    std::mem::discriminant(condition).hash(hasher);
    match condition {
        Condition::All(operands) => operands.iter().for_each(|operand| hash_condition(operand, hasher)),
        // Lists of about the same length cost about the same.
        Condition::Any(operands) => {
            operands.len().checked_ilog2().hash(hasher);
            operands.iter().take(2).for_each(|operand| hash_condition(operand, hasher));
        }
        Condition::Not(inner) | Condition::Perhaps(inner) => hash_condition(inner, hasher),
        Condition::Has(step) => hash_step(step, hasher),
        Condition::Single(steps) => steps.iter().for_each(|step| hash_step(step, hasher)),
        Condition::Value(ValueTest::Text { form, operator, .. }) => (form, operator).hash(hasher),
        Condition::Value(ValueTest::Number { operator, .. }) => operator.hash(hasher),
    }
}

impl Default for Prices {
    fn default() -> Prices {
        Prices(quick_cache::sync::Cache::new(KEPT_SHAPES))
    }
}

impl Prices {
    /// For a new account, `estimate` gives what the source is likely to take.
    pub fn account(&self, shape: Shape, estimate: impl FnOnce() -> Duration) -> Arc<Account> {
        self.0.get(&shape).unwrap_or_else(|| {
            let account = Arc::new(Account::new(estimate(), Instant::now()));
            self.0.insert(shape, account.clone());
            account
        })
    }
}

fn average(old: f64, new: f64) -> f64 {
    old + (new - old) / 4.0
}

impl Figures {
    fn source(&self) -> f64 {
        self.measured_source.unwrap_or(self.estimated_source)
    }

    fn add_to_balance(&mut self, seconds: f64) {
        self.balance = (self.balance + seconds).clamp(-MOST_BALANCE, MOST_BALANCE);
    }
}

impl Account {
    /// The patience of a query for which no account is kept.
    pub const BRIEF: Duration = Duration::from_millis((MOST_BALANCE * 1000.0) as u64);

    pub(super) fn new(estimated_source: Duration, now: Instant) -> Account {
        Account(Mutex::new(Figures {
            measured_source: None,
            estimated_source: estimated_source.as_secs_f64(),
            view: 0.0,
            searches: 0,
            balance: MOST_BALANCE,
            updated: now,
            last_answer: None,
            gap_ended: now,
        }))
    }

    pub fn verdict(&self, now: Instant) -> Verdict {
        let mut figures = self.0.lock();
        let income = now.saturating_duration_since(figures.updated).as_secs_f64() * INCOME;
        figures.add_to_balance(income);
        figures.updated = figures.updated.max(now);
        let source = figures.source();
        if figures.balance >= LEAST_BALANCE_TO_TRY || figures.view < source {
            Verdict::TryViews { patience: Duration::from_secs_f64(source + figures.balance.max(LEAST_BALANCE_TO_TRY)) }
        } else {
            Verdict::AskSource { view: Duration::from_secs_f64(figures.view), source: Duration::from_secs_f64(source) }
        }
    }

    /// Until the source has been asked, this stands for its price.
    pub fn estimate_source(&self, time: Duration) {
        self.0.lock().estimated_source = time.as_secs_f64();
    }

    pub fn note_source(&self, time: Duration) {
        let mut figures = self.0.lock();
        let seconds = time.as_secs_f64();
        figures.measured_source = Some(figures.measured_source.map_or(seconds, |old| average(old, seconds)));
    }

    /// Views have answered, after a check and a wait that took `overhead` together.
    pub fn note_answer(&self, overhead: Duration, search: Duration, now: Instant) {
        let mut figures = self.0.lock();
        figures.searches = figures.searches.saturating_add(1);
        let seconds = if figures.searches <= FREE_SEARCHES { overhead } else { overhead + search }.as_secs_f64();
        let saved = figures.source() - seconds;
        let ends_a_gap = figures.last_answer.is_none_or(|last| now >= last + GAP);
        let began_waiting_in_the_gap = now < figures.gap_ended + overhead;
        figures.last_answer = Some(now);
        if ends_a_gap {
            figures.gap_ended = now;
        } else if began_waiting_in_the_gap && saved < 0.0 {
            return;
        }
        figures.view = average(figures.view, seconds);
        figures.add_to_balance(saved);
    }

    /// Views were tried for this long, and then the source had to be asked after all.
    pub fn note_vain_try(&self, time: Duration) {
        let mut figures = self.0.lock();
        figures.view = average(figures.view, figures.source() + time.as_secs_f64());
        figures.add_to_balance(-time.as_secs_f64());
    }
}
