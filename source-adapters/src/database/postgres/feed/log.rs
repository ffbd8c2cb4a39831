//! The keys that recent transactions have changed, in bounded memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::line::{Key, Line, Relation};
use super::moment::{Moment, Span, Xid};
use super::shape::Shape;
use crate::database::postgres::state::Lsn;

const LOG_BYTES: usize = 32 << 20;
/// Past this, a transaction keeps only the names of its tables. So many keys would touch most ranges anyway.
const COMMIT_BYTES: usize = 2 << 20;
/// What an allocation and its place in a collection are taken to cost.
const OVERHEAD: usize = 48;

type Rows = Vec<Vec<String>>;

/// What one transaction changed.
#[derive(Default)]
pub struct Commit {
    changes: Vec<Change>,
    /// Whether it did something that was not understood, to any table.
    is_opaque: bool,
    bytes: usize,
}

struct Change {
    relation: Relation,
    /// `None` if some rows are not known.
    rows: Option<(Arc<Key>, Rows)>,
}

fn bytes_of(rows: &Rows) -> usize {
    rows.iter().flatten().map(|value| value.len() + 2 * OVERHEAD).sum()
}

impl Commit {
    /// `key_of` knows the relations that queries have asked for. Of a line that is not whole, only the names count.
    pub fn add(&mut self, text: &str, is_whole: bool, key_of: impl Fn(&Relation) -> Option<Arc<Key>>) {
        let Some(line) = Line::parse(text) else { return self.is_opaque = true };
        for relation in &line.relations {
            let at = self.changes.iter().rposition(|change| change.relation == *relation).unwrap_or_else(|| {
                self.bytes += relation.schema.len() + relation.name.len() + 4 * OVERHEAD;
                let rows = key_of(relation).map(|key| (key, Vec::new()));
                self.changes.push(Change { relation: relation.clone(), rows });
                self.changes.len() - 1
            });
            let Some((key, rows)) = &mut self.changes[at].rows else { continue };
            match line.keys(key).filter(|_| is_whole && self.bytes < COMMIT_BYTES) {
                Some(keys) => {
                    self.bytes += bytes_of(&keys);
                    rows.extend(keys);
                }
                None => {
                    self.bytes -= bytes_of(rows);
                    self.changes[at].rows = None;
                }
            }
        }
    }
}

pub struct Log {
    /// When the slot was new. Its context is only the time at which the server started.
    start: Moment,
    commits: BTreeMap<Xid, Commit>,
    bytes: usize,
    /// A transaction below this may have committed before the slot was made, or have been forgotten.
    floor: Xid,
    /// All that shows in snapshots up to this position has been decoded.
    complete_to: u64,
    /// A stream has brought all commits before this. It stays 0 for a slot that is read through SQL.
    pub decoded_to: Lsn,
    /// A transaction of the last few seconds.
    recent: Xid,
}

impl Log {
    pub fn new(start: Moment, floor: Xid) -> Log {
        Log { start, commits: BTreeMap::new(), bytes: 0, floor, complete_to: 0, decoded_to: 0, recent: floor }
    }

    /// Decoding gives only the low half. The server keeps all live transactions within 2³¹ of each other.
    pub fn widen(&self, low_half: u32) -> Xid {
        self.recent.wrapping_add_signed((low_half.wrapping_sub(self.recent as u32) as i32).into())
    }

    pub fn has_commit_after(&self, moment: &Moment) -> bool {
        self.commits.last_key_value().is_some_and(|(newest, _)| *newest >= moment.xmax)
    }

    pub fn note_recent(&mut self, moment: &Moment) {
        self.recent = moment.xmax;
    }

    pub fn push(&mut self, xid: Xid, commit: Commit) {
        self.bytes += commit.bytes + 2 * OVERHEAD;
        self.commits.insert(xid, commit);
        while self.bytes > LOG_BYTES
            && let Some((xid, commit)) = self.commits.pop_first()
        {
            self.bytes -= commit.bytes + 2 * OVERHEAD;
            self.floor = self.floor.max(xid + 1);
        }
    }

    pub fn complete_to(&mut self, moment: &Moment) {
        self.complete_to = self.complete_to.max(moment.position());
    }

    /// Every commit that shows in the `moment`, which is an end of the span, lies before `wal_end`.
    pub fn complete_if_decoded(&mut self, span: &Span, moment: &Moment, wal_end: Lsn) {
        if self.shares_history(span) && self.decoded_to >= wal_end {
            self.complete_to(moment);
        }
    }

    /// The first transaction of the span that is not here. It may have been rolled back, be a subtransaction, belong
    /// to another database, or be yet to come.
    fn first_missing(&self, span: &Span) -> Option<Xid> {
        span.xids().find(|xid| !self.commits.contains_key(xid))
    }

    fn shares_history(&self, Span { later, .. }: &Span) -> bool {
        later.generation == self.start.generation && later.context.starts_with(&self.start.context)
    }

    /// Whether reading on, or a new slot, would tell more of the span.
    pub fn lags(&self, span: &Span) -> bool {
        span.later.generation > self.start.generation
            || self.shares_history(span)
                && self.complete_to < span.later.position()
                && self.first_missing(span).is_some()
    }

    /// Whether every commit of the span is here.
    pub fn covers(&self, span: &Span) -> bool {
        let was_no_commit = |xid| xid >= self.floor && self.complete_to >= span.later.position();
        self.shares_history(span) && self.first_missing(span).is_none_or(was_no_commit)
    }

    /// The rows of a table that changed in a span which the log covers.
    pub fn rows(&self, span: &Span, shape: &Shape) -> Option<Rows> {
        let mut found = Vec::new();
        let commits = span.ranges().flat_map(|range| self.commits.range(range));
        for (&xid, commit) in commits.filter(|(xid, _)| span.later.has_ended(**xid)) {
            if commit.is_opaque {
                return None;
            }
            for Change { relation, rows } in &commit.changes {
                if let Some(wanted) = shape.relations.get(relation) {
                    found.extend(&rows.as_ref().filter(|(key, _)| key == wanted)?.1);
                } else if xid < shape.named_so_from && shape.relations.keys().any(|own| own.name == relation.name) {
                    return None;
                }
            }
        }
        found.sort_unstable();
        found.dedup();
        Some(found.into_iter().cloned().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::super::moment::tests::span;
    use super::super::shape::tests::shape;
    use super::*;

    fn moment(snapshot: &str) -> Moment {
        Moment::parse(1, &format!("{snapshot} noon")).unwrap()
    }

    fn inserts(table: &str, ids: std::ops::Range<u64>) -> Commit {
        let (mut commit, shape) = (Commit::default(), shape(0));
        for id in ids {
            commit
                .add(&format!("table {table}: INSERT: id[integer]:{id}"), true, |it| shape.relations.get(it).cloned());
        }
        commit
    }

    fn rows(log: &Log, one: &str, other: &str) -> Option<String> {
        let span = span(one, other).filter(|span| log.covers(span))?;
        Some(log.rows(&span, &shape(0))?.concat().join(" "))
    }

    #[test]
    fn a_commit_counts_when_it_shows_and_a_gap_once_it_is_explained() {
        let mut log = Log::new(moment("10:10:"), 10);
        log.push(10, inserts("public.t", 1..2));
        log.push(11, inserts("public.t", 2..3));
        assert_eq!(rows(&log, "10:10:", "10:12:10").unwrap(), "2");
        assert_eq!(rows(&log, "10:12:10", "12:12:").unwrap(), "1");
        assert_eq!(rows(&log, "10:10:", "13:13:"), None);
        log.complete_to(&moment("13:13:"));
        assert_eq!(rows(&log, "10:10:", "13:13:").unwrap(), "1 2");
        assert_eq!(rows(&log, "9:9:", "13:13:"), None);
    }

    #[test]
    fn numbers_are_widened_across_an_epoch() {
        let near = |xid: Xid| Log::new(moment("10:10:"), xid);
        assert_eq!(near((1 << 32) + 5).widen(u32::MAX), (1 << 32) - 1);
        assert_eq!(near((1 << 32) - 5).widen(3), (1 << 32) + 3);
    }

    #[test]
    fn only_an_early_transaction_may_know_the_table_by_another_schema() {
        let mut log = Log::new(moment("10:10:"), 10);
        log.push(11, inserts("old.t", 1..2));
        log.push(12, inserts("old.t", 1..2));
        assert_eq!((rows(&log, "11:11:", "12:12:"), rows(&log, "12:12:", "13:13:")), (None, Some("".into())));
    }

    #[test]
    fn what_is_dropped_to_save_memory_is_unknown() {
        let mut log = Log::new(moment("10:10:"), 10);
        log.push(10, inserts("public.t", 0..30_000));
        assert!(log.bytes < 1000 && rows(&log, "10:10:", "11:11:").is_none());
        (11..60).for_each(|xid| log.push(xid, Commit { bytes: 1 << 20, ..Commit::default() }));
        log.complete_to(&moment("60:60:"));
        assert_eq!((rows(&log, "11:11:", "60:60:"), rows(&log, "50:50:", "60:60:")), (None, Some("".into())));
    }
}
