use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use xweir_proto::listing::Listing;
use xweir_query::plan::{Op, Scan};
use xweir_query::{Language, Query};
use xweir_xml::Origin;

use super::*;
use crate::catalog::{Catalog, Entries, View, ViewDefinition, ViewKind};
use crate::matching::{Answer, Miss};
use crate::overlay::tests::step;
use crate::source::{DocumentVersion, Inventory};
use crate::stored::{Contents, Document, Held, Subtrees};

const BOOKS: &str = "collection('shop')/store/book";
const MILLISECOND: Duration = Duration::from_millis(1);

/// Each document's name, version and key ranges.
type Versions<'a> = &'a [(&'a str, &'a str, &'a [u64])];

/// One node, on which the data bears out whatever the definitions suggest.
#[derive(Default)]
struct Assumed {
    is_held_elsewhere: bool,
}

impl Evidence for Assumed {
    fn is_held_elsewhere(&self, _: &View) -> bool {
        self.is_held_elsewhere
    }

    fn may_fill(&self, _: &View) -> bool {
        true
    }

    fn selects_any(&self, _: &Answer, _: &Subtrees) -> bool {
        true
    }

    fn has_filling(&self, _: &Scan, _: &Subtrees) -> bool {
        true
    }

    fn sent_per_byte(&self, _: &Answer, _: &Subtrees) -> f64 {
        1.0
    }
}

fn scan(text: &str) -> Scan {
    let Op::Scan(scan) = Query::new(text).compile(None).unwrap().body.op else { panic!("{text} is no scan") };
    scan
}

fn listing(versions: Versions) -> Listing<DocumentVersion> {
    Listing::of_sorted(versions.iter().map(|(name, version, ranges)| {
        Arc::new(DocumentVersion {
            name: name.to_string(),
            version: version.to_string().into(),
            ranges: ranges.to_vec(),
        })
    }))
}

/// The views are named by their numbers. With no versions they are not filled.
fn catalog(definitions: &[&str], held: Versions) -> Catalog {
    let mut entries = Entries::default();
    for (id, query) in (0..).zip(definitions) {
        let definition = ViewDefinition {
            id,
            name: format!("v{id}"),
            query: query.to_string(),
            language: Language::XQuery,
            context: None,
            modules: Vec::new(),
            automatic: false,
            is_virtual: false,
        };
        // A source would start a process. With none in the catalog, the view has to be told its kind.
        let view = View { kind: ViewKind::Path(Arc::new(scan(query))), ..View::define(definition, &entries) };
        let documents = listing(held);
        let documents = documents.iter().map(|listed| {
            let mut document = Document::new(listed.name.clone(), listed.version.clone(), Origin::Constructed);
            document.ranges = listed.ranges.clone();
            Arc::new(document)
        });
        if !held.is_empty() {
            let subtrees = Box::new(Subtrees::default().changed_to(Listing::of_sorted(documents)));
            view.stored.publish(Contents::new(
                Held::Subtrees(scan(query).scope, subtrees),
                0,
                SystemTime::now(),
                Vec::new(),
            ));
        }
        entries.views.insert(view.name().into(), Arc::new(view));
    }
    Catalog::default().successor(entries)
}

fn matches(query: &str, catalog: &Catalog) -> Vec<ViewMatch> {
    choose(&scan(query), catalog, None, &Assumed::default()).matches
}

fn described(plan: &ScanPlan) -> Vec<String> {
    let group = |group: &Group| match &group.remainder {
        Some(remainder) => format!("{} views and {remainder}", group.answering.len() + group.filling.len()),
        None => format!("{} views", group.answering.len()),
    };
    let part = |part: &Part| match part {
        Part::Local(local) => format!("{} without {:?}", local.matched.view.name(), local.skipped),
        Part::Source(names) => format!("source {names:?}"),
        Part::Divided(divided) => Vec::from_iter(divided.groups.iter().map(group)).join("; "),
        Part::Peer(view) => format!("peer {}", view.name()),
    };
    plan.parts.iter().map(part).collect()
}

const TWO_FILES: Versions = &[("a.xml", "1", &[]), ("b.xml", "1", &[])];

#[test]
fn a_view_that_contains_the_scan_is_the_only_choice() {
    let catalog = catalog(&[&format!("{BOOKS}[price > 50]"), &format!("{BOOKS}[price > 10]")], TWO_FILES);
    let choice = choose(&scan(&format!("{BOOKS}[price > 20]")), &catalog, None, &Assumed::default());
    assert!(choice.is_contained);
    assert_eq!(Vec::from_iter(choice.matches.iter().map(|matched| matched.view.name())), ["v1"]);
    assert_eq!(matches(BOOKS, &catalog).len(), 2);
}

#[test]
fn a_view_that_cannot_help_is_rejected_with_the_reason() {
    let catalog = catalog(&[&format!("{BOOKS}/author")], TWO_FILES);
    let choice = choose(&scan(&format!("{BOOKS}[title = 'T']/author")), &catalog, None, &Assumed::default());
    assert!(choice.is_empty());
    assert!(matches!(choice.rejected[..], [(_, Rejection::Miss(Miss::AncestorTested(_)))]));
}

#[test]
fn a_view_that_only_another_node_has_is_left_to_be_copied() {
    let choice = choose(&scan(BOOKS), &catalog(&[BOOKS], &[]), None, &Assumed { is_held_elsewhere: true });
    assert!(choice.is_contained && choice.matches.is_empty() && choice.elsewhere.len() == 1);
}

#[test]
fn the_source_is_asked_only_for_the_files_that_differ() {
    let catalog = catalog(&[BOOKS], TWO_FILES);
    let plan = |now: Versions| divide(&scan(BOOKS), matches(BOOKS, &catalog), &listing(now), true);
    assert_eq!(described(&plan(TWO_FILES)), ["v0 without []"]);
    assert!(plan(TWO_FILES).behind.is_empty());

    let changed = plan(&[("a.xml", "1", &[]), ("b.xml", "2", &[]), ("c.xml", "1", &[])]);
    assert_eq!(described(&changed), [r#"v0 without ["b.xml"]"#, r#"source Some(["b.xml", "c.xml"])"#]);
    assert!(changed.behind[0].bytes_to_read().is_some());

    let fewer = plan(&[("b.xml", "1", &[])]);
    assert_eq!((described(&fewer), fewer.behind[0].lacks), (vec![r#"v0 without ["a.xml"]"#.into()], Lack::Nothing));
}

#[test]
fn a_remainder_holds_only_for_the_files_at_the_views_version() {
    let catalog = catalog(&[&format!("{BOOKS}[price > 10]")], TWO_FILES);
    let plan =
        divide(&scan(BOOKS), matches(BOOKS, &catalog), &listing(&[("a.xml", "1", &[]), ("b.xml", "2", &[])]), true);
    assert_eq!(described(&plan), ["1 views and /store/book[not(price > 10)]; 0 views and /store/book"]);
}

#[test]
fn two_views_that_leave_nothing_between_them_need_no_source() {
    let query = format!("{BOOKS}[price > 4]");
    let catalog = catalog(&[&format!("{BOOKS}[price > 20]"), &format!("{BOOKS}[price <= 20]")], TWO_FILES);
    assert_eq!(described(&divide(&scan(&query), matches(&query, &catalog), &listing(TWO_FILES), true)), ["2 views"]);
    assert!(unchecked(&scan(&query), &matches(&query, &catalog)).is_some());
    assert!(unchecked(&scan(BOOKS), &matches(BOOKS, &catalog)).is_none());
}

/// Versions have no order, so this is also the case of a view that is newer than the query's snapshot.
#[test]
fn a_table_at_another_version_is_shared_by_key_ranges() {
    let rows = "doc('db/t')/t/row";
    let catalog = catalog(&[rows], &[("t", "2", &[1, 2, 3])]);
    let plan = divide(&scan(rows), matches(rows, &catalog), &listing(&[("t", "1", &[1, 7, 3])]), false);
    assert!(plan.needs_source() && plan.views().len() == 1);
    assert!(matches!(&plan.parts[..], [Part::Divided(DividedPart { lacks_ranges: true, .. })]));
}

#[test]
fn an_overlay_serves_only_scans_that_stay_within_rows_and_views_that_it_reaches() {
    let earlier = Inventory::new(listing(&[("t", "0", &[1])]), Vec::new());
    let now =
        earlier.followed_by(listing(&[("t", "1", &[2])]), vec![step(0, &BTreeMap::from([(5, None)]))], "db").unwrap();
    let plan = |query: &str, version: &str| {
        overlaid(&scan(query), &matches(query, &catalog(&["doc('db/t')"], &[("t", version, &[1])]))[0], &now)
    };
    let found = plan("doc('db/t')//row[id = 5]/name", "0").unwrap();
    assert!(!found.needs_source() && found.behind[0].lacks == Lack::OverlaidRows(1));
    assert!(plan("doc('db/t')/t/row", "another").is_none());
    assert!(["doc('db/t')/t", "doc('db/t')/t[row/id = 5]/row"].iter().all(|query| plan(query, "0").is_none()));
}

#[test]
fn scans_that_differ_only_in_their_constants_have_one_shape() {
    let shape = |condition: &str| Shape::of(&scan(&format!("doc('db/t')/t/row[{condition}]")));
    assert_eq!(shape("id = 1"), shape("id = 2"));
    assert!(shape("id = 1") != shape("id > 1") && shape("id = 1") != shape("n = 1"));
}

fn tries_views(account: &Account, now: Instant) -> bool {
    matches!(account.verdict(now), Verdict::TryViews { .. })
}

#[test]
fn views_that_keep_losing_get_a_fiftieth_of_the_time() {
    let start = Instant::now();
    let account = Account::new(MILLISECOND, start);
    let mut tries = 0;
    for step in 0..10_000 {
        if tries_views(&account, start + step * MILLISECOND) {
            account.note_vain_try(10 * MILLISECOND);
            tries += 1;
        }
    }
    // The first balance pays for 20, and ten seconds for 20 more.
    assert!((38..=41).contains(&tries), "{tries}");
}

#[test]
fn a_rare_loss_does_not_stop_views_that_usually_win() {
    let now = Instant::now();
    let account = Account::new(MILLISECOND, now);
    for step in 0..10_000 {
        assert!(tries_views(&account, now));
        if step % 200 == 0 {
            account.note_vain_try(50 * MILLISECOND);
        } else {
            account.note_answer(MILLISECOND / 10, MILLISECOND / 10, now);
        }
    }
}

#[test]
fn a_slow_source_buys_a_slow_check() {
    let now = Instant::now();
    let account = Account::new(MILLISECOND, now);
    account.note_source(Duration::from_secs(3));
    assert!(matches!(account.verdict(now), Verdict::TryViews { patience } if patience >= Duration::from_secs(3)));
}

#[test]
fn queries_that_wait_out_one_stall_are_billed_as_one() {
    let start = Instant::now();
    let account = Account::new(MILLISECOND, start);
    let stall = 120 * MILLISECOND;
    let answer_together = |round: u32| {
        (0..8).for_each(|_| account.note_answer(stall, Duration::ZERO, start + round * stall));
        tries_views(&account, start + round * stall)
    };
    assert!(answer_together(1));
    // A check that is always so slow still loses.
    assert!(!answer_together(2));
}

#[test]
fn queries_that_share_checks_in_a_steady_stream_are_each_billed() {
    let start = Instant::now();
    let account = Account::new(4 * MILLISECOND, start);
    let check = 10 * MILLISECOND;
    for round in 1..=10 {
        (0..8).for_each(|_| account.note_answer(check, Duration::ZERO, start + round * check));
    }
    assert!(!tries_views(&account, start + 10 * check));
}
