//! Answering a read for one document: all of it, or only the key ranges that the mediator's views do not hold.

use std::sync::Arc;

use xweir_proto::v1;
use xweir_query::Result;

use super::Catalog;
use super::index::{Chosen, Index};
use super::layout::Layout;
use super::read::{self, Division, Found, Narrowing, Split, Wanted};
use crate::read::{HeldRanges, Read, Residual, bare_piece};
use crate::source::{self, Reply};

/// Runs of changed and unchanged ranges take turns, each with statements of its own. Past this, all counts as changed.
const MOST_RUNS: usize = 7;

pub fn read_document(catalog: &Catalog, scope: &v1::Scope, read: &Read, reply: &mut dyn Reply) -> Result<()> {
    let index = read.with_versions.then(|| catalog.index(scope)).transpose()?;
    let version = index.as_ref().map(|index| index.version.clone()).unwrap_or_default();
    let document = source::document(&scope.path, version);
    let Some(residual) = read.residual_for(&document) else { return reply.piece(bare_piece(&document)) };
    let reader = Reader { catalog, layout: catalog.document(scope)?, read, document: &document };
    let held = read.ranges_held(&document);
    if let Some(index) = &index
        && (read.is_fill || held.is_some())
        && let Some(split) = reader.split(residual)
        && held.and_then(|held| held.rest).is_none_or(|rest| reader.split(rest).is_some())
    {
        let head = index.listed_as(scope.path.clone());
        let spine = split.spine.map(|names| v1::Spine { names, ..Default::default() });
        reply.piece(v1::Piece { spine, ..bare_piece(&head) })?;
        return reader.send_ranges(index, residual, held, reply);
    }
    reply.piece(bare_piece(&document))?;
    reader.send(residual, None, reply)
}

struct Reader<'a> {
    catalog: &'a Catalog<'a>,
    layout: Arc<Layout>,
    read: &'a Read,
    document: &'a v1::DocumentVersion,
}

impl<'a> Reader<'a> {
    fn wanted(&self, residual: &'a Residual) -> Wanted<'a> {
        Wanted {
            holes: &residual.holes,
            rise: self.read.rise,
            takes_text: self.read.takes_text && !self.read.scope.is_collection,
            ..Wanted::new(&residual.pattern, &self.read.parts)
        }
    }

    fn split(&self, residual: &'a Residual) -> Option<Split> {
        match Division::new(self.catalog, &self.layout, &self.wanted(residual), false) {
            Some(division) => division.split(self.read.may_cut_nodes),
            // It selects nothing, in any range.
            None => Some(Split::default()),
        }
    }

    /// Sends `residual` of the ranges that are not held, and the rest of those that are.
    fn send_ranges(
        &self,
        index: &Index,
        residual: &'a Residual,
        held: Option<HeldRanges<'a>>,
        reply: &mut dyn Reply,
    ) -> Result<()> {
        let is_changed: Vec<bool> = index.ids.iter().map(|id| held.is_none_or(|held| !held.ids.contains(id))).collect();
        let runs: Vec<&[bool]> = is_changed.chunk_by(|a, b| a == b).collect();
        match held.and_then(|held| held.rest) {
            None if !is_changed.contains(&true) => Ok(()),
            None => self.send(residual, Some(&Chosen { index, is_chosen: is_changed }), reply),
            Some(_) if runs.len() > MOST_RUNS => self.send(residual, None, reply),
            Some(rest) => runs.iter().enumerate().try_for_each(|(at, run)| {
                let is_chosen =
                    runs.iter().enumerate().flat_map(|(other, run)| run.iter().map(move |_| other == at)).collect();
                self.send(if run[0] { residual } else { rest }, Some(&Chosen { index, is_chosen }), reply)
            }),
        }
    }

    fn send(&self, residual: &'a Residual, ranges: Option<&Chosen>, reply: &mut dyn Reply) -> Result<()> {
        let wanted = Wanted { narrowing: Narrowing { cells: &[], ranges }, ..self.wanted(residual) };
        read::read(self.catalog, &self.layout, &wanted, reply, &mut |found, reply| {
            reply.piece(match found {
                Found::Nodes { fragment, items, range } => {
                    v1::Piece { fragment: fragment.encode().into(), items, range, ..bare_piece(self.document) }
                }
                Found::Text { text, items } => v1::Piece { text: Some(text), items, ..bare_piece(self.document) },
            })
        })
    }
}
