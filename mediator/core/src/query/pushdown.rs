//! What a query hands to databases beyond single scans: selects, and the keys of joins.

use std::sync::Arc;
use std::time::{Duration, Instant};

use xweir_query::plan::Scan;
use xweir_query::relational::{Select, Start};
use xweir_query::value::Column;
use xweir_query::{ErrorKind, Result, Selected, memory};
use xweir_xml::Origin;

use super::prepare::is_filtered;
use super::{CacheMode, Event, QueryContext};
use crate::catalog::Located;
use crate::planner::{Account, Behind, Choice, Shape};
use crate::source::{Reading, Source, SourceRequest, SourceScope, Tuples, origin};

/// So many keys are always worth sending, and more while they are under this share of the table's rows.
const FEW_KEYS: u64 = 1024;
const ROWS_PER_KEY: u64 = 8;
const MOST_KEYS: u64 = 200_000;
/// A database goes through its rows about this many times as fast as it sends them.
const SCANNED_PER_SENT: u64 = 10;

impl QueryContext<'_> {
    fn database_of(&self, scan: &Scan) -> Option<(&Arc<Source>, SourceScope)> {
        match self.catalog.entries.locate(&scan.scope) {
            Ok(Located::Source(source, scope)) if source.is_database() => Some((source, scope)),
            _ => None,
        }
    }

    /// `None` unless one database has all the select's documents, and the views would not do better.
    pub fn select_request(&self, select: &Select) -> Option<(&Arc<Source>, SourceRequest)> {
        let scans = select.scans();
        let (source, _) = self.database_of(scans.first()?)?;
        let mut scopes = Vec::new();
        for scan in &scans {
            let (_, scope) = self.database_of(scan).filter(|found| Arc::ptr_eq(found.0, source))?;
            scopes.push((&scan.scope, scope));
        }
        if self.leaves_to_views(&scans) {
            return None;
        }
        Some((source, SourceRequest::select(select, scopes)?))
    }

    /// Whether views are to answer these scans of one database, which could do more than scan.
    fn leaves_to_views(&self, scans: &[Scan]) -> bool {
        match self.cache {
            CacheMode::Off => false,
            CacheMode::Only => true,
            _ if !self.planned_ahead.is_empty() => true,
            CacheMode::Prefer => scans.iter().any(|scan| !self.choose(scan).is_empty()),
            CacheMode::Auto => self.views_pay(scans),
        }
    }

    /// Whether views contain all the scans, and their checks show them to be the cheaper way. The checks are made now,
    /// since a scan that later fell back on its source would read all that the database could have left out.
    fn views_pay(&self, scans: &[Scan]) -> bool {
        let choices: Vec<Choice> = scans.iter().map(|scan| self.choose(scan)).collect();
        if !choices.iter().all(|choice| choice.is_contained) {
            return false;
        }
        let known: Option<Vec<bool>> =
            scans.iter().map(|scan| self.left_to_views.borrow().get(&scan.scope).copied()).collect();
        if let Some(known) = known {
            return known.into_iter().all(|pays| pays);
        }
        let held_bytes: u64 =
            choices.iter().flat_map(|choice| &choice.matches).map(|it| it.contents.stored_bytes()).sum();
        let account = self.account_of_offer(scans, held_bytes);
        let patience = self.patience(Some(&account));
        let mut price = Duration::ZERO;
        let pays = scans.iter().zip(choices).all(|(scan, choice)| {
            let started = Instant::now();
            // The scan itself will meet an error again, and report it.
            let Ok(plan) = self.plan(scan, choice, patience.clone()) else { return true };
            price += plan.price_of_check(started.elapsed());
            self.report_slow_checks(&plan);
            let lag = self.speed_of(scan).time_for(plan.behind.iter().filter_map(Behind::bytes_to_read).sum());
            let is_too_far_behind =
                plan.needs_source() && patience.as_ref().is_ok_and(|patience| lag > patience.in_all);
            let pays = !plan.views().is_empty() && !is_too_far_behind;
            if !pays {
                plan.behind.iter().for_each(|behind| self.wish(&behind.view, behind.seen.clone()));
                self.trace(|| Event::PassedOver(plan.rejected.clone()));
            }
            pays
        });
        if pays {
            self.bills.open_for_views(account, price);
        } else {
            if patience.is_ok() {
                account.note_vain_try(price);
            }
            self.bills.open_for_source(account);
        }
        self.left_to_views.borrow_mut().extend(scans.iter().map(|scan| (scan.scope.clone(), pays)));
        pays
    }

    fn account_of_offer(&self, scans: &[Scan], held_bytes: u64) -> Arc<Account> {
        let scanned_bytes = if scans.iter().any(is_filtered) { 0 } else { held_bytes / SCANNED_PER_SENT };
        let estimate = || scans.first().map_or(Duration::ZERO, |scan| self.speed_of(scan).time_for(scanned_bytes));
        self.services.prices.account(Shape::of_offer(scans), estimate)
    }

    pub(super) fn run_select<'a>(&'a self, select: &Select) -> Result<Option<Selected<'a>>> {
        let Some((source, request)) = self.select_request(select) else { return Ok(None) };
        let scans = select.scans();
        if self.is_tracing() && self.trace_offer(source, &scans, &request)?.is_none() {
            return Ok(None);
        }
        scans.iter().try_for_each(|scan| self.snapshot.record(&scan.scope))?;
        let mut origins: Vec<Origin> = Vec::new();
        for range in &select.ranges {
            origins.push(match &range.start {
                Start::Document(scope) => origin(scope, scope.split().1),
                Start::Node(var) => {
                    origins[select.ranges.iter().position(|above| above.var == *var).unwrap_or(0)].clone()
                }
            });
        }
        let mut reading = self.snapshot.session(source).ask(request)?;
        let first = match reading.next_tuples() {
            Err(error) if error.kind() == ErrorKind::Declined => {
                self.trace(|| Event::OfferGivenUp(error.message().into()));
                return Ok(None);
            }
            first => first?.ok_or_else(|| source.error(ErrorKind::Contract, "its adapter sent no tuples"))?,
        };
        let width =
            select.grouping.as_ref().map_or(origins.len(), |grouping| grouping.keys.len() + grouping.aggregates.len());
        origins.retain(|_| select.grouping.is_none());
        Ok(Some(Selected {
            inexact_tests: first.inexact_tests(),
            is_sorted: first.is_sorted(),
            batches: Box::new(Batches { context: self, scans, reading, first: Some(first), origins, width }),
        }))
    }

    pub fn keys_pay(&self, scan: &Scan, suppliers: &[&Scan], keys: usize) -> bool {
        let Some((source, scope)) = self.database_of(scan) else { return false };
        let is_left_to_views = match self.cache {
            CacheMode::Prefer => !self.planned_ahead.is_empty() || self.choose(scan).is_contained,
            _ => self.leaves_to_views(std::slice::from_ref(scan)),
        };
        if is_left_to_views {
            return false;
        }
        let rows = || source.rows(&scope, self.interrupt);
        // Of two tables, the keys go from the one that is likely to give fewer rows.
        let is_smaller = |supplier: &&Scan| {
            self.database_of(supplier).is_none_or(|(other, scope)| match (is_filtered(supplier), is_filtered(scan)) {
                (own, others) if own != others => own,
                _ => other.rows(&scope, self.interrupt) < rows(),
            })
        };
        suppliers.iter().all(is_smaller)
            && (keys as u64 <= FEW_KEYS || keys as u64 <= MOST_KEYS.min(rows() / ROWS_PER_KEY))
    }
}

struct Batches<'a> {
    context: &'a QueryContext<'a>,
    scans: Vec<Scan>,
    reading: Reading,
    first: Option<Tuples>,
    /// Of each column, if they hold nodes.
    origins: Vec<Origin>,
    width: usize,
}

impl Iterator for Batches<'_> {
    type Item = Result<Vec<Column>>;

    fn next(&mut self) -> Option<Result<Vec<Column>>> {
        let tuples =
            self.first.take().map_or_else(|| self.reading.next_tuples(), |first| Ok(Some(first))).transpose()?;
        let damaged = || self.reading.source().error(ErrorKind::Contract, "its adapter sent damaged tuples");
        let hold = |column: &Column| {
            (column.items().count() > 0)
                .then(|| column.items().get(0).node())
                .flatten()
                .map_or(Ok(()), |node| memory::hold(node.segment))
        };
        let columns = tuples.and_then(|tuples| tuples.columns(&self.origins, self.width).ok_or_else(damaged));
        Some(columns.and_then(|columns| columns.iter().try_for_each(hold).map(|()| columns)))
    }
}

impl Drop for Batches<'_> {
    fn drop(&mut self) {
        let Batches { context, scans, reading, .. } = self;
        scans.iter().for_each(|scan| context.note_demand(scan, reading));
    }
}
