//! Answering a read for one document: all of it, or only the key ranges that the mediator's views do not hold.

use std::sync::Arc;

use xweir_proto::v1;
use xweir_query::Result;
use xweir_xml::Origin;

use super::Catalog;
use super::index::Chosen;
use super::layout::Layout;
use super::read::{self, Division, Found, Narrowing, Wanted};
use crate::read::{Read, Residual, bare_piece};
use crate::source::Reply;

/// Runs of changed and unchanged ranges take turns, each with statements of its own. Past this, all counts as changed.
const MOST_RUNS: usize = 7;

pub fn read_document(catalog: &Catalog, scope: &v1::Scope, read: &Read, reply: &mut dyn Reply) -> Result<()> {
    let index = read.with_versions.then(|| catalog.index(scope)).transpose()?;
    let version = index.as_ref().map(|index| index.version.clone()).unwrap_or_default();
    let document = v1::DocumentVersion { name: scope.path.clone(), version, ranges: Vec::new() };
    let Some(residual) = read.residual_for(&document) else { return reply.piece(bare_piece(&document)) };
    let reader = Reader { catalog, layout: catalog.document(scope)?, read, document: &document };
    let held = read.ranges_held(&document);
    let spine = |residual| {
        Division::new(catalog, &reader.layout, &reader.wanted(residual), false)
            .map_or(Some(None), |division| division.spine(read.is_fill))
    };
    let can_split = || held.and_then(|held| held.1).is_none_or(|rest| spine(rest).is_some());
    let (Some(index), Some(spine)) =
        (&index, (read.is_fill || held.is_some()).then(|| spine(residual)).flatten().filter(|_| can_split()))
    else {
        reply.piece(bare_piece(&document))?;
        return reader.send(residual, None, reply);
    };
    let head = v1::DocumentVersion { ranges: index.ids.clone(), ..document.clone() };
    reply.piece(v1::Piece {
        spine: spine.map(|names| v1::Spine { names, ..Default::default() }),
        ..bare_piece(&head)
    })?;
    let is_changed: Vec<bool> = index.ids.iter().map(|id| held.is_none_or(|held| !held.0.contains(id))).collect();
    let runs: Vec<&[bool]> = is_changed.chunk_by(|a, b| a == b).collect();
    match held.and_then(|held| held.1) {
        None if !is_changed.contains(&true) => Ok(()),
        None => reader.send(residual, Some(&Chosen { index, is_chosen: is_changed }), reply),
        Some(_) if runs.len() > MOST_RUNS => reader.send(residual, None, reply),
        Some(rest) => runs.iter().enumerate().try_for_each(|(at, run)| {
            let is_chosen =
                runs.iter().enumerate().flat_map(|(other, run)| run.iter().map(move |_| other == at)).collect();
            reader.send(if run[0] { residual } else { rest }, Some(&Chosen { index, is_chosen }), reply)
        }),
    }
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
            pattern: &residual.pattern,
            holes: &residual.holes,
            rise: self.read.rise,
            parts: &self.read.parts,
            takes_text: self.read.takes_text && !self.read.scope.is_collection,
            narrowing: Narrowing::default(),
            origin: Origin::Document("".into()),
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
