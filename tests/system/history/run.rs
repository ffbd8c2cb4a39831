//! Runs writers and readers at once, and judges each answer.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use tonic::{Code, Status};
use xweir_net::transport;
use xweir_proto::v1::mediator_client::MediatorClient;
use xweir_proto::v1::{self, Cache};
use xweir_query::Query;

use super::ledger::{LEDGERS, Ledger, TOTAL};
use super::questions::Question;
use super::writer::Writer;
use crate::property::{receive, request, runtime, setting};

const WRITERS: usize = 3;
const READERS: usize = 4;
const CACHES: [Cache; 4] = [Cache::Auto, Cache::Prefer, Cache::Only, Cache::Off];

type Counters = [usize; LEDGERS];

pub struct Read {
    what: String,
    /// What the writers had seen committed as the query began, and as it ended.
    before: Counters,
    after: Counters,
    pub answer: Result<(Vec<String>, v1::Summary), Status>,
    may_be_refused: bool,
}

#[derive(Debug, PartialEq)]
pub enum Fault {
    Stale,
    Torn,
    Failed,
}

impl Read {
    pub fn fault(&self) -> Option<Fault> {
        let items = match &self.answer {
            Ok((items, _)) => items,
            Err(status) if self.may_be_refused && status.code() == Code::FailedPrecondition => return None,
            Err(_) => return Some(Fault::Failed),
        };
        if items.len() != 1 + LEDGERS || items[0] != TOTAL.to_string() {
            return Some(Fault::Torn);
        }
        let counters = items[1..].iter().map(|item| item.parse::<usize>().unwrap());
        counters.zip(self.before).any(|(seen, committed)| seen < committed).then_some(Fault::Stale)
    }

    pub fn describe(&self) -> String {
        format!("{}, begun after commits {:?}: {:?}", self.what, self.before, self.answer)
    }

    pub fn overlapped_a_write(&self) -> bool {
        self.answer.is_ok() && self.before != self.after
    }

    /// Whether the plan that it ran has a line with these words.
    pub fn has_in_plan(&self, words: &str) -> bool {
        self.answer.as_ref().is_ok_and(|(_, summary)| summary.plan.iter().any(|node| node.text.contains(words)))
    }

    pub fn mode(&self) -> Option<v1::Mode> {
        self.answer.as_ref().ok().map(|(_, summary)| summary.mode())
    }
}

pub struct Run<'a> {
    /// Reads go to each in turn.
    addresses: Vec<String>,
    questions: &'a [Question],
    max_staleness: Option<Duration>,
    committed: [AtomicUsize; LEDGERS],
    reads_begun: AtomicUsize,
    is_over: AtomicBool,
}

impl<'a> Run<'a> {
    pub fn new(addresses: &[String], questions: &'a [Question], max_staleness: Option<Duration>) -> Run<'a> {
        let (committed, reads_begun, is_over) = Default::default();
        Run { addresses: addresses.into(), questions, max_staleness, committed, reads_begun, is_over }
    }

    /// The reads that it takes to ask each question in each cache mode.
    fn round(&self) -> usize {
        self.questions.len() * CACHES.len()
    }

    pub fn race<'w>(&self, ledgers: &mut [Ledger], open: impl Fn() -> Writer<'w> + Sync) -> Vec<Read> {
        self.race_during(ledgers, open, || {})
    }

    /// The reads go on for at least as long as `meanwhile` does.
    pub fn race_during<'w>(
        &self,
        ledgers: &mut [Ledger],
        open: impl Fn() -> Writer<'w> + Sync,
        meanwhile: impl FnOnce(),
    ) -> Vec<Read> {
        let mut rng = Rng::with_seed(setting("XWEIR_SEED", 0) as u64);
        let mut turns = Vec::new();
        for _ in 0..setting("XWEIR_CASES", 0).div_ceil(self.round()).max(4) {
            let mut round: Vec<_> =
                self.questions.iter().flat_map(|asked| CACHES.map(|cache| (asked, cache))).collect();
            rng.shuffle(&mut round);
            turns.extend(round);
        }
        thread::scope(|scope| {
            for own in ledgers.chunks_mut(LEDGERS / WRITERS) {
                let (rng, open) = (rng.fork(), &open);
                scope.spawn(move || self.write(open(), own, rng));
            }
            let is_waiting = AtomicBool::new(true);
            let next_turn = || {
                let at = self.reads_begun.fetch_add(1, SeqCst);
                (at < turns.len() || is_waiting.load(SeqCst)).then(|| turns[at % turns.len()])
            };
            let read_all = || self.read(std::iter::from_fn(next_turn));
            // All are joined before a panic goes on, so that it leaves nothing running.
            let (outcome, reads) = thread::scope(|scope| {
                let readers = [(); READERS].map(|()| scope.spawn(read_all));
                let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(meanwhile));
                is_waiting.store(false, SeqCst);
                (outcome, readers.map(|reader| reader.join()))
            });
            self.is_over.store(true, SeqCst);
            outcome.unwrap();
            reads.into_iter().flat_map(Result::unwrap).collect()
        })
    }

    fn write(&self, mut writer: Writer, own: &mut [Ledger], mut rng: Rng) {
        while !self.is_over.load(SeqCst) {
            // All writers rest for two rounds in four: one for the views to catch up, one for checks to find no change.
            if matches!(self.reads_begun.load(SeqCst) / self.round() % 4, 0 | 3) {
                let ledger = &mut own[rng.usize(..own.len())];
                let changes = ledger.transact(&mut rng);
                writer.commit(ledger, &changes);
                self.committed[ledger.number].store(ledger.commits, SeqCst);
            }
            // From bursts to gaps in which only a few keys change.
            thread::sleep(Duration::from_millis(1 << rng.u32(..9)));
        }
    }

    pub fn read<'q>(&self, turns: impl IntoIterator<Item = (&'q Question, Cache)>) -> Vec<Read> {
        let runtime = runtime();
        let (_runtime, connect) =
            (runtime.enter(), |address: &String| transport::endpoint(address).unwrap().connect_lazy());
        let mut clients =
            self.addresses.iter().map(connect).map(MediatorClient::new).collect::<Vec<_>>().into_iter().cycle();
        let committed = || self.committed.each_ref().map(|counter| counter.load(SeqCst));
        let read = |(question, cache): (&Question, Cache)| {
            let max_staleness = self.max_staleness.map(|bound| bound.try_into().unwrap());
            // A query that asks for its plan is never on trial, so only some do.
            let with_plan = committed().iter().sum::<usize>() % 2 == 1;
            let request = v1::QueryRequest { max_staleness, with_plan, ..request(&Query::new(&question.text), cache) };
            let before = committed();
            let answer = runtime.block_on(receive(&mut clients.next().unwrap(), request));
            let what = format!("{}, cache {cache:?}", question.name);
            Read { what, before, after: committed(), answer, may_be_refused: cache == Cache::Only }
        };
        turns.into_iter().map(read).collect()
    }
}

/// How many reads there were of each mode.
pub fn tally(reads: &[Read]) -> BTreeMap<&'static str, usize> {
    let mut modes = BTreeMap::new();
    for read in reads {
        *modes.entry(read.mode().map_or("refused", |mode| mode.label())).or_default() += 1;
    }
    modes
}
