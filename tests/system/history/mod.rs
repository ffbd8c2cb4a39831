//! No answer is stale or torn while writers commit.
//!
//! Writers move amounts between accounts and across the boundaries of views. Each transaction keeps the total and
//! raises a counter. An answer is torn if its sum is not the total, and stale if it has a counter below what a writer
//! had seen committed before the query began. `XWEIR_CASES` raises the number of reads.

mod chaos;
mod ledger;
mod questions;
mod run;
mod writer;

use std::time::Duration;

use xweir_proto::v1::Cache;
use xweir_test_databases::{Container, Kind, Route, Server, Shelf};

use crate::harness::{Home, wait_until};
use ledger::{LEDGERS, Ledger};
use questions::Question;
use run::{Fault, Read, Run, tally};
use writer::Writer;

/// What a test expects of a run, given the reads that raced the writers.
type Verdict = fn(&Run, &[Question], Vec<Read>);

fn ledgers() -> Vec<Ledger> {
    (0..LEDGERS).map(Ledger::new).collect()
}

fn on_tables(databases: &Server, parameters: &str, max_staleness: Option<Duration>, verdict: Verdict) {
    let (home, mut ledgers) = (Home::new(), ledgers());
    let database = databases.create(&writer::tables(databases.kind(), &ledgers)).unwrap();
    let server = home.serve(&[&format!("bank={}{parameters}", database.url())]);
    let questions = questions::prepare(&server, "doc('bank/account')/account/row");
    let run = Run::new(std::slice::from_ref(&server.address), &questions, max_staleness);
    verdict(&run, &questions, run.race(&mut ledgers, || Writer::connect(&database)));
}

fn assert_sound(reads: &[Read]) {
    let describe = |read: &Read| Some(format!("{:?}: {}", read.fault()?, read.describe()));
    let faults: Vec<_> = reads.iter().filter_map(describe).collect();
    assert!(faults.is_empty(), "{} of {} reads went wrong:\n{}", faults.len(), reads.len(), faults.join("\n"));
}

fn assert_strict(run: &Run, questions: &[Question], reads: Vec<Read>) {
    assert_sound(&reads);
    let (modes, overlaps) = (tally(&reads), reads.iter().filter(|read| read.overlapped_a_write()).count());
    println!("{} reads, {overlaps} of them during a write: {modes:?}", reads.len());
    assert!(modes.contains_key("view_only") && modes.contains_key("view_plus_source"), "{modes:?}");
    assert!(overlaps > 0, "no read overlapped a write");

    // The views catch up with the last write, and each question takes the way that it is meant to test.
    for question in questions {
        wait_until(&format!("`{}` is {}", question.name, question.mode_at_rest.label()), || {
            let reads = run.read([(question, Cache::Prefer)]);
            assert_sound(&reads);
            (reads[0].mode() == Some(question.mode_at_rest)).then_some(())
        });
    }
}

fn assert_strict_with_overlays(run: &Run, questions: &[Question], reads: Vec<Read>) {
    let overlaid = reads.iter().filter(|read| read.has_in_plan("laid over it")).count();
    assert_strict(run, questions, reads);
    assert!(overlaid > 0, "no read had an overlay");
}

fn on_files(container: Container, with_bad_files: bool) {
    let (home, mut ledgers) = (Home::new(), ledgers());
    let files = Shelf::new(home.path("bank"), container);
    writer::create_files(&files, &ledgers);
    let server = home.serve(&[&format!("bank={}", files.url(if with_bad_files { "bad_files=skip" } else { "" }))]);
    let questions = questions::prepare(&server, "collection('bank/account')/account/row");
    let run = Run::new(std::slice::from_ref(&server.address), &questions, None);
    let writer = || if with_bad_files { Writer::FilesAndBadOnes(&files) } else { Writer::Files(&files) };
    let reads = run.race(&mut ledgers, writer);
    let has_warned = |read: &Read| read.answer.as_ref().is_ok_and(|(_, summary)| !summary.warnings.is_empty());
    assert_eq!(reads.iter().any(has_warned), with_bad_files);
    assert_strict(&run, &questions, reads);
}

#[test]
fn files() {
    on_files(Container::Folder, false);
}

#[test]
fn files_while_bad_ones_come_and_go() {
    on_files(Container::Folder, true);
}

#[test]
fn a_zip_while_bad_members_come_and_go() {
    on_files(Container::Zip, true);
}

#[test]
fn a_packed_tar() {
    on_files(Container::PackedTar, false);
}

#[test]
fn a_bucket() {
    on_files(Container::Bucket, false);
}

#[test]
fn a_bucket_while_bad_objects_come_and_go() {
    on_files(Container::Bucket, true);
}

#[test]
fn sqlite() {
    on_tables(Server::shared(Kind::Sqlite), "", None, assert_strict);
}

#[test]
fn postgres() {
    on_tables(Server::shared(Kind::Postgres), "", None, assert_strict);
}

#[test]
fn mysql() {
    on_tables(Server::shared(Kind::Mysql), "", None, assert_strict);
}

#[test]
fn postgres_with_a_feed() {
    // A standby has no feed, so its adapter checks as it would without one.
    let verdict =
        if matches!(Route::chosen().unwrap(), Route::Standby) { assert_strict } else { assert_strict_with_overlays };
    on_tables(&Server::new(Kind::Postgres, &["wal_level=logical"]).unwrap(), "?changes=feed", None, verdict);
}

#[test]
fn mysql_with_a_feed() {
    let databases = Server::new(Kind::Mysql, &["log-bin=binlog", "binlog-format=ROW"]).unwrap();
    on_tables(&databases, "?changes=feed", None, assert_strict_with_overlays);
}

#[test]
fn with_the_check_switched_off_stale_reads_are_caught() {
    on_tables(Server::shared(Kind::Sqlite), "", Some(Duration::from_secs(3600)), |_, _, reads| {
        let stale: Vec<_> = reads.iter().filter(|read| read.fault() == Some(Fault::Stale)).collect();
        assert!(!stale.is_empty(), "none of {} reads was stale: {:?}", reads.len(), tally(&reads));
        for read in stale {
            let admits_it = read.answer.as_ref().is_ok_and(|(_, summary)| summary.stale);
            assert!(admits_it, "the summary does not say stale: {}", read.describe());
        }
    });
}
