//! The memory that one query holds, against its limit.
//!
//! Whatever grows with the data carries a [`Charge`]: lists of items, new segments, and the tables of sorts, groups and
//! joins. It is made on the meter of the thread at work, and given back when its owner is dropped.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use xweir_xml::Segment;

use crate::{Error, Result};

/// What one value may take on a thread with no meter.
const UNMETERED_BYTES: usize = 2 << 30;
pub(crate) const MAX_STRING_BYTES: usize = 1 << 30;
/// The stack that must be left to go deeper.
const STACK_RESERVE: usize = 512 << 10;

thread_local! {
    static CURRENT: RefCell<Option<Meter>> = const { RefCell::new(None) };
}

#[derive(Clone, Debug)]
pub struct Meter(Arc<Account>);

#[derive(Debug)]
struct Account {
    used: AtomicUsize,
    limit: usize,
    refusal: Error,
}

impl Meter {
    /// `limit_name` ends the error's message, and says how to raise the limit.
    pub fn new(limit: usize, limit_name: &str) -> Meter {
        let refusal = Error::out_of_memory(format!("the query needs more memory than {limit_name}"));
        Meter(Arc::new(Account { used: AtomicUsize::new(0), limit, refusal }))
    }

    pub fn current() -> Option<Meter> {
        CURRENT.with_borrow(Clone::clone)
    }

    /// Counts so many bytes, or fails if they do not fit. For memory that no [`Charge`] can follow.
    pub fn take(&self, bytes: usize) -> Result<()> {
        let fits = |used: usize| used.checked_add(bytes).filter(|used| *used <= self.0.limit);
        self.0.used.fetch_update(Relaxed, Relaxed, fits).map(drop).map_err(|_| self.refusal())
    }

    /// Counts bytes that are in use already.
    pub fn overdraw(&self, bytes: usize) {
        self.0.used.fetch_add(bytes, Relaxed);
    }

    pub fn give_back(&self, bytes: usize) {
        self.0.used.fetch_sub(bytes, Relaxed);
    }

    /// The error of a query that passes the limit.
    pub fn refusal(&self) -> Error {
        self.0.refusal.clone()
    }

    pub fn used(&self) -> usize {
        self.0.used.load(Relaxed)
    }
}

/// Runs `work` with this meter on the thread.
pub fn metered<T>(meter: Option<Meter>, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<Meter>);
    impl Drop for Restore {
        fn drop(&mut self) {
            CURRENT.set(self.0.take());
        }
    }
    let _restore = Restore(CURRENT.replace(meter));
    work()
}

/// Fails unless there is room for so many bytes more.
#[inline]
pub fn check_room(bytes: usize) -> Result<()> {
    const TRIFLE: usize = 64 << 10;
    if bytes < TRIFLE { Ok(()) } else { Charge::of(bytes).map(drop) }
}

/// Fails unless a string may grow to so many bytes.
#[inline]
pub(crate) fn check_length(bytes: usize) -> Result<()> {
    match bytes <= MAX_STRING_BYTES {
        true => check_room(bytes),
        false => Err(Error::new(Error::LIMIT, "a string would be longer than 1 GiB")),
    }
}

/// Fails when the stack runs low. Whatever recurses over a value calls it at each level, since the query's own recursion
/// may have left little.
#[inline]
pub(crate) fn check_stack() -> Result<()> {
    match stacker::remaining_stack() {
        Some(left) if left < STACK_RESERVE => Err(Error::new(Error::LIMIT, "the query nests or recurses too deep")),
        _ => Ok(()),
    }
}

/// Whether the query has used so much that it should do no work ahead of need.
pub fn is_tight() -> bool {
    CURRENT.with_borrow(|meter| {
        meter.as_ref().is_some_and(|Meter(account)| account.used.load(Relaxed) > account.limit / 2)
    })
}

/// How many bytes of chunks a scan may have under way. They count against the query where the cache has no room.
pub fn room_for_chunks() -> usize {
    const MOST_BYTES: usize = 16 << 20;
    CURRENT.with_borrow(|meter| meter.as_ref().map_or(MOST_BYTES, |Meter(account)| MOST_BYTES.min(account.limit / 16)))
}

/// Counts a segment for as long as it lives.
pub fn hold(segment: &Segment) -> Result<()> {
    Charge::of(segment.memory()).map(|charge| segment.attach(charge))
}

/// What a held segment adds is a small part of what it has.
impl xweir_xml::Account for Charge {
    fn grow(&self, _: usize) {}
}

#[derive(Debug, Default)]
pub struct Charge {
    meter: Option<Meter>,
    bytes: usize,
}

impl Charge {
    pub fn of(bytes: usize) -> Result<Charge> {
        let mut charge = Charge::default();
        charge.raise_to(bytes).map(|()| charge)
    }

    /// Small growth is left until it has added up.
    #[inline]
    pub fn follow(&mut self, bytes: usize) -> Result<()> {
        const STEP: usize = 2 << 10;
        if bytes < self.bytes + self.bytes / 16 + STEP { Ok(()) } else { self.raise_to(bytes) }
    }

    /// How many of so many bytes it has left uncounted.
    pub fn uncounted(&self, bytes: usize) -> usize {
        bytes.saturating_sub(self.bytes)
    }

    fn raise_to(&mut self, bytes: usize) -> Result<()> {
        // What was noted on a thread with no meter has been taken from none.
        let taken = if self.meter.is_some() { self.bytes } else { 0 };
        let meter = self.meter.clone().or_else(Meter::current);
        match &meter {
            Some(meter) => meter.take(bytes - taken)?,
            None if bytes <= UNMETERED_BYTES => {}
            None => return Err(Error::new(Error::LIMIT, "one value would take more than 2 GiB")),
        }
        (self.meter, self.bytes) = (meter, bytes);
        Ok(())
    }
}

/// A copy is charged when it next grows.
impl Clone for Charge {
    fn clone(&self) -> Charge {
        Charge::default()
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        if let Some(meter) = &self.meter {
            meter.give_back(self.bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::exec::evaluate_constant;
    use crate::{Error, Query};

    /// The code of its error, if any, with the stack that a deep recursion would leave.
    fn failure_on_little_stack(query: &str) -> Option<String> {
        let plan = Query::new(query).plain_plan().unwrap();
        let run = move || evaluate_constant(&plan, &plan.body).err().map(|error| error.code().to_string());
        std::thread::Builder::new().stack_size(1 << 20).spawn(run).unwrap().join().unwrap()
    }

    #[test]
    fn deep_values_never_overflow_the_stack() {
        let nested = |start, step| format!("fold-left(1 to 9000, {start}, function($a, $n) {{ {step} }})");
        let repeated =
            |open, close| format!("string-join(('{open}', '{close}') ! (let $s := . return (1 to 9000) ! $s))");
        let (array, map) = (nested("[1]", "[$a]"), nested("1", "map { 1: $a }"));
        let namespace = "xmlns=\"http://www.w3.org/2005/xpath-functions\"";
        let tree = format!("parse-xml('<array {namespace}>' || {} || '</array>')", repeated("<array>", "</array>"));
        assert_eq!(failure_on_little_stack(&format!("array:size({array}), map:size({map}), count({tree})")), None);
        for query in [
            format!("array:flatten({array})"),
            format!("deep-equal({array}, {array})"),
            format!("map:find({map}, 2)"),
            format!("serialize({array}, map {{ 'method': 'json' }})"),
            format!("serialize({map}, map {{ 'method': 'adaptive' }})"),
            format!("serialize({tree})"),
            format!("xml-to-json({tree})"),
            format!("parse-json({})", repeated("[", "]")),
            format!("{}(1)", nested("abs#1", "$a(?)")),
        ] {
            assert_eq!(failure_on_little_stack(&query).as_deref(), Some(Error::LIMIT), "{query}");
        }
    }
}
