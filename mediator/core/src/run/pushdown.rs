//! What a run hands to databases beyond single scans: selects, and the keys of joins.

use std::sync::Arc;

use prost::Message;
use xweir_proto::code;
use xweir_proto::v1::session_request::Request;
use xweir_proto::v1::{self, Cache};
use xweir_query::pattern::Condition;
use xweir_query::plan::Scan;
use xweir_query::relational::{Select, Start};
use xweir_query::value::{Column, ColumnBuilder, Items};
use xweir_query::{Result, Selected, memory};
use xweir_xml::{Fragment, Origin};

use super::Run;
use crate::catalog::Located;
use crate::source::{Reading, Source, origin};

/// So many keys are always worth sending, and more while they are under this share of the table's rows.
const FEW_KEYS: u64 = 1024;
const ROWS_PER_KEY: u64 = 8;
const MOST_KEYS: u64 = 200_000;

impl Run<'_> {
    fn database_of(&self, scan: &Scan) -> Option<(&Arc<Source>, v1::Scope)> {
        match self.catalog.entries.locate(&scan.scope) {
            Ok(Located::Source(source, scope)) if source.is_database() => Some((source, scope)),
            _ => None,
        }
    }

    /// `None` unless one database has all the select's documents, and the views would not do better.
    pub(super) fn select_request(&self, select: &Select) -> Option<(&Arc<Source>, Request)> {
        let (scans, mut request) = (select.scans(), v1::SelectRequest::from(select));
        let (source, _) = self.database_of(scans.first()?)?;
        for scan in &scans {
            let (_, scope) = self.database_of(scan).filter(|found| Arc::ptr_eq(found.0, source))?;
            request.documents.insert(scan.scope.uri.to_string(), scope);
        }
        let leaves_it_to_views = match self.cache {
            Cache::Off => false,
            Cache::Only => true,
            _ if self.trial.is_some() => true,
            Cache::Prefer => scans.iter().any(|scan| !self.choose_views(scan).0.is_empty()),
            Cache::Auto => scans.iter().all(|scan| self.has_view_of(scan)),
        };
        // Messages nest only so deep.
        let sent = v1::SessionRequest { request: Some(Request::Select(request)), ..Default::default() };
        let fits = || v1::SessionRequest::decode(&sent.encode_to_vec()[..]).is_ok();
        (!leaves_it_to_views && fits()).then_some((source, sent.request?))
    }

    pub(super) fn run_select<'a>(&'a self, select: &Select) -> Result<Option<Selected<'a>>> {
        let Some((source, request)) = self.select_request(select) else { return Ok(None) };
        let scans = select.scans();
        if self.notes.is_some() && self.note_select(source, &scans, &request)?.is_none() {
            return Ok(None);
        }
        if !self.recorders.borrow().is_empty() {
            scans.iter().try_for_each(|scan| self.listing(&scan.scope).map(drop))?;
        }
        let mut origins: Vec<Origin> = Vec::new();
        for range in &select.ranges {
            origins.push(match &range.start {
                Start::Document(scope) => origin(scope, scope.split().1),
                Start::Node(var) => {
                    origins[select.ranges.iter().position(|above| above.var == *var).unwrap_or(0)].clone()
                }
            });
        }
        let mut reading = self.session(source).ask(request)?;
        let first = match reading.next_tuples() {
            Err(error) if error.code() == code::DECLINED => {
                self.note(|| format!("  it gives up, so the scans run on their own: {}", error.message()));
                return Ok(None);
            }
            first => first?.ok_or_else(|| source.error(code::CONTRACT, "its adapter sent no tuples"))?,
        };
        let (inexact_tests, is_sorted) =
            (first.inexact_tests.iter().map(|&test| test as usize).collect(), first.is_sorted);
        let width =
            select.grouping.as_ref().map_or(origins.len(), |grouping| grouping.keys.len() + grouping.aggregates.len());
        origins.retain(|_| select.grouping.is_none());
        Ok(Some(Selected {
            inexact_tests,
            is_sorted,
            batches: Box::new(Batches { run: self, scans, reading, first: Some(first), origins, width }),
        }))
    }

    pub(super) fn keys_pay(&self, scan: &Scan, suppliers: &[&Scan], keys: usize) -> bool {
        let Some((source, scope)) = self
            .database_of(scan)
            .filter(|_| self.cache != Cache::Only && self.trial.is_none() && !self.has_view_of(scan))
        else {
            return false;
        };
        let rows = || source.rows(&scope, self.interrupt);
        let is_filtered = |scan: &Scan| scan.pattern.steps.iter().any(|step| step.condition != Condition::TRUE);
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
    run: &'a Run<'a>,
    scans: Vec<Scan>,
    reading: Reading,
    first: Option<v1::Tuples>,
    /// Of each column, if they hold nodes.
    origins: Vec<Origin>,
    width: usize,
}

impl Batches<'_> {
    fn columns(&self, tuples: &v1::Tuples) -> Option<Vec<Column>> {
        let column = |(at, wire): (usize, &v1::Column)| match self.origins.get(at) {
            None => ColumnBuilder::build(wire.values.len(), |row, out| {
                wire.values[row].value().map(|value| value.into_iter().for_each(|value| out.push_atomic(value)))
            })
            .ok(),
            Some(_) if wire.picks.is_empty() => Some(Column::one_each(Items::default())),
            Some(origin) => {
                let (fragment, mut items) = (Fragment::decode(&wire.fragment, origin.clone()).ok()?, Items::default());
                let nodes = wire.picks.iter().map(|&pick| fragment.selected.get(pick as usize).copied());
                items.push_nodes(&fragment.segment, &nodes.collect::<Option<Vec<_>>>()?);
                Some(Column::one_each(items))
            }
        };
        let columns: Vec<Column> = tuples.columns.iter().enumerate().map(column).collect::<Option<_>>()?;
        (columns.len() == self.width && columns.iter().all(|column| column.rows() == tuples.count as usize))
            .then_some(columns)
    }
}

impl Iterator for Batches<'_> {
    type Item = Result<Vec<Column>>;

    fn next(&mut self) -> Option<Result<Vec<Column>>> {
        let tuples =
            self.first.take().map_or_else(|| self.reading.next_tuples(), |first| Ok(Some(first))).transpose()?;
        let damaged = || self.reading.source().error(code::CONTRACT, "its adapter sent damaged tuples");
        let hold = |column: &Column| {
            (column.items().count() > 0)
                .then(|| column.items().get(0).node())
                .flatten()
                .map_or(Ok(()), |node| memory::hold(node.segment))
        };
        let columns = tuples.and_then(|tuples| self.columns(&tuples).ok_or_else(damaged));
        Some(columns.and_then(|columns| columns.iter().try_for_each(hold).map(|()| columns)))
    }
}

impl Drop for Batches<'_> {
    fn drop(&mut self) {
        self.scans.iter().for_each(|scan| self.run.note_read(scan, &self.reading));
    }
}
