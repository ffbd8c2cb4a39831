//! Which rows of the watched tables have changed, and which of those changes are known to show.
//!
//! Times are those of a counter, which moves whenever the log learns something.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::key::Key;
use super::rows::Rows;
use super::shape::Shape;

const KEYS_OF_A_TABLE: usize = 16 << 10;
const KEYS_OF_ALL: usize = 128 << 10;
/// For so long after a change, snapshots that are open together get marks of their own.
const BUSY_FOR: Duration = Duration::from_secs(1);

/// The times before a snapshot began, and after the feed had caught up with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub before: u64,
    pub after: u64,
}

pub struct Ticket {
    pub mark: Mark,
    /// Shared by the open snapshots that may have the same mark.
    peers: Arc<()>,
}

/// One or more changes to the same rows.
#[derive(Clone, Copy)]
struct Entry {
    first: u64,
    last: u64,
    proved: Option<u64>,
    /// The older snapshot that the proof covered too.
    witness: Option<Mark>,
}

impl Entry {
    fn is_seen(&self, mark: Mark) -> bool {
        self.proved.is_some_and(|proved| proved <= mark.before) || self.witness == Some(mark)
    }

    fn may_differ(&self, one: Mark, other: Mark) -> bool {
        self.first <= one.after.max(other.after) && !(self.is_seen(one) && self.is_seen(other))
    }
}

struct Watch {
    shape: Shape,
    since: u64,
    /// For all rows.
    whole: Entry,
    keys: HashMap<Key, Entry>,
    /// Entries that were proved by this time may have been dropped.
    forgotten: u64,
}

/// What a proof has to read.
pub struct Doubts {
    time: u64,
    /// `None` is all rows.
    pub keys: Option<Vec<Key>>,
}

#[derive(Default)]
pub struct Log {
    now: u64,
    peers: Arc<()>,
    /// By the table's name in SQL.
    watches: HashMap<String, Watch>,
    cleared: u64,
    last_change: Option<Instant>,
}

impl Watch {
    fn note(&mut self, keys: Option<Vec<Key>>, now: u64) {
        let renewed = |first| Entry { first, last: now, proved: None, witness: None };
        let Some(keys) = keys else { return self.whole = renewed(0) };
        for key in keys {
            self.keys.entry(key).and_modify(|entry| *entry = renewed(entry.first)).or_insert(renewed(now));
        }
        if self.keys.len() > KEYS_OF_A_TABLE {
            // The newest proof stays, as the newest state that is remembered may be that of its witness.
            let newest = self.keys.values().filter_map(|entry| entry.proved).max();
            for (_, entry) in self.keys.extract_if(|_, entry| entry.proved.is_some() && entry.proved < newest) {
                self.forgotten = self.forgotten.max(entry.proved.unwrap_or(0));
            }
            if self.keys.len() > KEYS_OF_A_TABLE / 4 * 3 {
                (self.keys, self.whole) = (HashMap::new(), renewed(0));
            }
        }
    }

    fn between(&self, one: Mark, other: Mark) -> Option<impl Iterator<Item = &Key>> {
        let is_known = self.forgotten <= one.before.min(other.before) && !self.whole.may_differ(one, other);
        is_known.then(|| self.keys.iter().filter(move |(_, entry)| entry.may_differ(one, other)).map(|(key, _)| key))
    }
}

impl Log {
    pub fn now(&self) -> u64 {
        self.now
    }

    fn tick(&mut self) -> u64 {
        self.peers = Arc::default();
        self.now += 1;
        self.now
    }

    pub fn ticket(&mut self, before: u64, wall_clock: Instant) -> Ticket {
        // Snapshots that share a mark cannot be remembered while a change is in doubt. A view that one of them had
        // refreshed would then have a version from which no overlay leads.
        let is_busy = self.last_change.is_some_and(|change| wall_clock < change + BUSY_FOR);
        if is_busy && Arc::strong_count(&self.peers) > 1 {
            self.tick();
        }
        Ticket { mark: Mark { before, after: self.now }, peers: self.peers.clone() }
    }

    /// Whether no other snapshot has this mark. None gets it from now on.
    fn is_alone(&mut self, ticket: &Ticket) -> bool {
        if self.now == ticket.mark.after {
            self.tick();
        }
        Arc::strong_count(&ticket.peers) == 1
    }

    /// Anything may have changed, definitions too.
    pub fn clear(&mut self) {
        self.watches.clear();
        self.cleared = self.tick();
    }

    pub fn watches(&self, table: &str) -> bool {
        self.watches.contains_key(table)
    }

    /// The shape was read after the mark, and may be out of date if a statement has come since.
    pub fn watch(&mut self, table: &str, shape: Shape, mark: Mark) {
        if self.cleared <= mark.after && !self.watches(table) {
            let whole = Entry { first: 0, last: self.tick(), proved: None, witness: None };
            self.watches
                .insert(table.into(), Watch { shape, since: whole.last, whole, keys: HashMap::new(), forgotten: 0 });
        }
    }

    /// `None` too if the snapshot may know the table by an older definition.
    fn watch_for(&self, table: &str, mark: Mark) -> Option<&Watch> {
        self.watches.get(table).filter(|_| self.cleared <= mark.after)
    }

    pub fn note(&mut self, rows: &Rows) {
        let (mut is_news, mut size) = (false, 0);
        for watch in self.watches.values_mut() {
            let keys = if watch.shape.may_cascade(rows) { None } else { watch.shape.keys(rows) };
            if keys.as_ref().is_none_or(|keys| !keys.is_empty()) {
                watch.note(keys, self.now + 1);
                is_news = true;
            }
            size += watch.keys.len();
        }
        if size > KEYS_OF_ALL {
            self.clear();
        } else if is_news {
            self.last_change = Some(Instant::now());
            self.tick();
        }
    }

    /// The rows in which two snapshots may differ. `None` is all.
    pub fn between(&self, table: &str, one: Mark, other: Mark) -> Option<Vec<Key>> {
        Some(self.watches.get(table)?.between(one, other)?.cloned().collect())
    }

    /// `None` if there is nothing to prove, or if changes to all rows come so fast that the next would undo the work.
    pub fn doubts(&self, table: &str, mark: Mark) -> Option<Doubts> {
        let Watch { whole, keys, since, .. } = self.watch_for(table, mark)?;
        if whole.proved.is_none() {
            return (whole.last <= mark.after.max(*since)).then_some(Doubts { time: self.now, keys: None });
        }
        let open = keys.iter().filter(|(_, entry)| entry.proved.is_none());
        let keys: Vec<Key> = open.map(|(key, _)| key.clone()).collect();
        (!keys.is_empty()).then_some(Doubts { time: self.now, keys: Some(keys) })
    }

    /// The ticket's snapshot has taken part in a proof, which held for all rows but the `differing` ones.
    pub fn prove(&mut self, table: &str, doubts: &Doubts, differing: Vec<Key>, ticket: &Ticket) {
        let (now, witness) = (self.tick(), self.is_alone(ticket).then_some(ticket.mark));
        let Some(watch) = self.watches.get_mut(table).filter(|_| self.cleared <= doubts.time) else { return };
        for entry in watch.keys.values_mut().chain([&mut watch.whole]) {
            if entry.proved.is_none() && entry.last <= doubts.time {
                (entry.proved, entry.witness) = (Some(now), witness);
            }
        }
        watch.note(Some(differing), now);
    }

    /// Snapshots with the same mark are taken to be the same, so they must be, or there must be only one.
    pub fn may_remember(&mut self, table: &str, ticket: &Ticket) -> bool {
        let Some(watch) = self.watch_for(table, ticket.mark) else { return false };
        let is_sure = watch.between(ticket.mark, ticket.mark).is_some_and(|mut keys| keys.next().is_none());
        is_sure || self.is_alone(ticket)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(names: &[&str]) -> Vec<Key> {
        names.iter().map(|name| vec![name.to_string()]).collect()
    }

    fn change(log: &mut Log, names: &[&str]) {
        let now = log.tick();
        log.watches.get_mut("t").unwrap().note(Some(keys(names)), now);
    }

    /// Takes a snapshot, which proves what it can.
    fn read(log: &mut Log, differing: &[&str]) -> Mark {
        let ticket = log.ticket(log.now(), Instant::now());
        log.watch("t", Shape::default(), ticket.mark);
        if let Some(doubts) = log.doubts("t", ticket.mark) {
            log.prove("t", &doubts, keys(differing), &ticket);
        }
        assert!(log.may_remember("t", &ticket));
        ticket.mark
    }

    #[test]
    fn an_entry_is_a_change_until_it_is_proved() {
        let log = &mut Log::default();
        let first = read(log, &[]);
        change(log, &["a"]);
        let (second, third, fourth) = (read(log, &["a"]), read(log, &[]), read(log, &[]));
        assert_eq!(log.between("t", first, second), Some(keys(&["a"])));
        assert_eq!(log.between("t", third, second), Some(keys(&["a"])));
        assert_eq!(log.between("t", third, fourth), Some(keys(&[])));
        assert_eq!(read(log, &[]), fourth);
        log.clear();
        let fifth = read(log, &[]);
        assert_eq!(log.between("t", fourth, fifth), None);
    }

    #[test]
    fn a_proof_does_not_speak_for_another_open_snapshot() {
        let log = &mut Log::default();
        read(log, &[]);
        change(log, &["a"]);
        let (one, _other) = (log.ticket(log.now(), Instant::now()), log.ticket(log.now(), Instant::now()));
        log.prove("t", &log.doubts("t", one.mark).unwrap(), Vec::new(), &one);
        assert!(!log.may_remember("t", &one));
        let later = read(log, &[]);
        assert_eq!(log.between("t", one.mark, later), Some(keys(&["a"])));
    }

    #[test]
    fn snapshots_that_begin_together_after_a_change_are_each_remembered() {
        let (log, time) = (&mut Log::default(), Instant::now());
        read(log, &[]);
        change(log, &["a"]);
        log.last_change = Some(time);
        let before = log.now();
        let (one, other) = (log.ticket(before, time), log.ticket(before, time));
        log.prove("t", &log.doubts("t", one.mark).unwrap(), Vec::new(), &one);
        assert!(log.may_remember("t", &one) && log.may_remember("t", &other));
        // The proof covers only the first, so the row is read again for the second.
        assert_eq!(log.between("t", one.mark, other.mark), Some(keys(&["a"])));

        let (idle, later) = (log.now(), time + BUSY_FOR);
        let (one, other) = (log.ticket(idle, later), log.ticket(idle, later));
        assert_eq!(one.mark, other.mark);
    }

    #[test]
    fn what_is_dropped_for_room_is_unknown() {
        let log = &mut Log::default();
        let mut marks = vec![read(log, &[])];
        for round in 0..20 {
            let names: Vec<String> = (0..1000).map(|row| format!("{round} {row}")).collect();
            change(log, &names.iter().map(String::as_str).collect::<Vec<_>>());
            marks.push(read(log, &[]));
        }
        assert!(log.watches["t"].keys.len() <= KEYS_OF_A_TABLE);
        assert_eq!(log.between("t", marks[0], marks[20]), None);
        assert_eq!(log.between("t", marks[19], marks[20]).map(|keys| keys.len()), Some(1000));
    }
}
