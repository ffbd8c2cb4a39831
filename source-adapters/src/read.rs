//! A read request, and what it makes of one segment.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use xweir_proto::{code, v1};
use xweir_query::pattern::{Parts, Pattern};
use xweir_query::{Error, Result};
use xweir_xml::{Fragment, NodeId, Segment};

pub struct Read {
    pub scope: v1::Scope,
    pub rise: u32,
    pub parts: Parts,
    pub takes_text: bool,
    pub is_fill: bool,
    /// Whether each document's version must be worked out and reported.
    pub with_versions: bool,
    residual: Residual,
    exceptions: Vec<Option<Residual>>,
    /// For a document that an exception covers, the version and the ranges at which it does, and which one it is.
    covered: HashMap<String, (bytes::Bytes, HashSet<u64>, usize)>,
}

pub struct Residual {
    pub pattern: Pattern,
    pub holes: Vec<Pattern>,
}

impl TryFrom<v1::ReadRequest> for Read {
    type Error = Error;

    fn try_from(request: v1::ReadRequest) -> Result<Read> {
        let incomplete = || Error::new(code::CONTRACT, "a read has no pattern");
        let residual = |wire: &v1::Residual| {
            let holes = wire.holes.iter().map(Pattern::try_from).collect::<Result<_>>()?;
            Ok::<_, Error>(Residual { pattern: wire.pattern.as_ref().ok_or_else(incomplete)?.try_into()?, holes })
        };
        let exceptions =
            request.exceptions.iter().map(|exception| exception.residual.as_ref().map(residual).transpose());
        let exceptions: Vec<Option<Residual>> = exceptions.collect::<Result<_>>()?;
        let covered = request.exceptions.into_iter().enumerate().flat_map(|(index, exception)| {
            exception
                .documents
                .into_iter()
                .map(move |document| (document.name, (document.version, document.ranges.into_iter().collect(), index)))
        });
        Ok(Read {
            scope: request.scope.unwrap_or_default(),
            rise: request.rise,
            parts: xweir_proto::read_parts(request.parts.as_ref())?,
            takes_text: request.takes_text,
            is_fill: request.with_versions,
            with_versions: request.with_versions || !exceptions.is_empty(),
            residual: residual(request.residual.as_ref().ok_or_else(incomplete)?)?,
            covered: covered.collect(),
            exceptions,
        })
    }
}

impl Read {
    /// Whether an exception covers some version of the document.
    pub fn covers(&self, name: &str) -> bool {
        self.covered.contains_key(name)
    }

    /// What is wanted of this version of a document; `None` if nothing is.
    pub fn residual_for(&self, document: &v1::DocumentVersion) -> Option<&Residual> {
        match self.covered.get(&document.name) {
            Some((version, _, exception)) if *version == document.version => self.exceptions[*exception].as_ref(),
            _ => Some(&self.residual),
        }
    }

    /// The key ranges that views hold of another version of the document, and what is left to send of those.
    pub fn ranges_held(&self, document: &v1::DocumentVersion) -> Option<(&HashSet<u64>, Option<&Residual>)> {
        let (_, ranges, exception) =
            self.covered.get(&document.name).filter(|held| held.0 != document.version && !held.1.is_empty())?;
        Some((ranges, self.exceptions[*exception].as_ref()))
    }

    /// The part of `segment` that `residual` asks for. It is empty if nothing is selected. The nodes before `first_own`
    /// have been in an earlier segment of the document.
    pub fn piece(
        &self,
        document: &v1::DocumentVersion,
        residual: &Residual,
        segment: Arc<Segment>,
        first_own: NodeId,
    ) -> Result<v1::Piece> {
        let placed = |error: Error| error.within(&document.name);
        let mut selected = residual.pattern.select(&segment).map_err(placed)?;
        // A view needs every part of an element that it holds.
        selected.retain(|&node| node >= first_own || (self.is_fill && segment.kind(node).has_children()));
        let mut piece = bare_piece(document);
        if !selected.is_empty() {
            let holes = holes_in(&segment, &residual.holes).map_err(placed)?;
            piece.items = (selected.len() - selected.partition_point(|&node| node < first_own)) as u64;
            piece.fragment = Fragment { segment, selected }.project(self.rise, &holes)?.encode().into();
        }
        Ok(piece)
    }
}

pub fn holes_in(segment: &Segment, holes: &[Pattern]) -> Result<Vec<NodeId>> {
    let mut nodes = holes.iter().map(|hole| hole.select(segment)).collect::<Result<Vec<_>>>()?.concat();
    nodes.sort();
    Ok(nodes)
}

/// A piece that only reports a document's version.
pub fn bare_piece(document: &v1::DocumentVersion) -> v1::Piece {
    v1::Piece { document: Some(document.clone()), ..v1::Piece::default() }
}
