//! A read request, and what it makes of one segment.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use xweir_proto::v1;
use xweir_query::pattern::{Parts, Pattern};
use xweir_query::{Error, ErrorKind, Result};
use xweir_xml::{Fragment, NodeId, Segment};

pub struct Read {
    pub scope: v1::Scope,
    pub rise: u32,
    pub parts: Parts,
    pub takes_text: bool,
    /// The documents to read, unless all of the scope's are.
    pub only: Option<Vec<String>>,
    pub is_fill: bool,
    /// Whether a selected node may come in several fragments, as a path view can store it.
    pub may_cut_nodes: bool,
    /// Whether a fill can keep the runs of a file that have only moved.
    pub takes_placements: bool,
    /// Whether each document's version must be worked out and reported.
    pub with_versions: bool,
    residual: Residual,
    /// What is wanted of the documents that each exception covers. `None` is nothing.
    exceptions: Vec<Option<Residual>>,
    /// By the document's name.
    covered: HashMap<String, Covered>,
}

/// The version and the key ranges of a document for which an exception holds.
struct Covered {
    version: bytes::Bytes,
    ranges: HashSet<u64>,
    exception: usize,
}

/// The ranges that views hold of another version of a document.
#[derive(Clone, Copy)]
pub struct HeldRanges<'a> {
    pub ids: &'a HashSet<u64>,
    /// What is left to send of them.
    pub rest: Option<&'a Residual>,
}

pub struct Residual {
    pub pattern: Pattern,
    pub holes: Vec<Pattern>,
}

impl TryFrom<v1::ReadRequest> for Read {
    type Error = Error;

    fn try_from(request: v1::ReadRequest) -> Result<Read> {
        let incomplete = || Error::new(ErrorKind::Contract, "a read has no pattern");
        let residual = |wire: &v1::Residual| {
            let holes = wire.holes.iter().map(Pattern::try_from).collect::<Result<_>>()?;
            Ok::<_, Error>(Residual { pattern: wire.pattern.as_ref().ok_or_else(incomplete)?.try_into()?, holes })
        };
        let exceptions =
            request.exceptions.iter().map(|exception| exception.residual.as_ref().map(residual).transpose());
        let exceptions: Vec<Option<Residual>> = exceptions.collect::<Result<_>>()?;
        let mut covered = HashMap::default();
        for (exception, v1::Exception { documents, .. }) in request.exceptions.into_iter().enumerate() {
            for v1::DocumentVersion { name, version, ranges } in documents {
                covered.insert(name, Covered { version, ranges: ranges.into_iter().collect(), exception });
            }
        }
        Ok(Read {
            scope: request.scope.unwrap_or_default(),
            rise: request.rise,
            parts: xweir_proto::read_parts(request.parts.as_ref())?,
            takes_text: request.takes_text,
            only: request.only.map(|only| only.names),
            is_fill: request.with_versions,
            may_cut_nodes: request.with_versions && !request.keeps_nodes_whole,
            takes_placements: request.with_versions && request.takes_placements,
            with_versions: request.with_versions || !exceptions.is_empty(),
            residual: residual(request.residual.as_ref().ok_or_else(incomplete)?)?,
            covered,
            exceptions,
        })
    }
}

impl Read {
    /// Whether an exception covers some version of the document.
    pub fn covers(&self, name: &str) -> bool {
        self.covered.contains_key(name)
    }

    /// A view of whole documents answers every query by its definition.
    pub fn wants_coverage(&self) -> bool {
        self.may_cut_nodes && self.residual.pattern != Pattern::document()
    }

    /// As [`Read::piece`], for a segment that is all of its file.
    pub fn whole_file(
        &self,
        document: &v1::DocumentVersion,
        residual: &Residual,
        segment: Arc<Segment>,
    ) -> Result<v1::Piece> {
        let selected = residual.pattern.select(&segment).map_err(|error| error.within(&document.name))?;
        let coverage = self.wants_coverage().then(|| crate::coverage::of_whole_file(&segment, &selected)).flatten();
        Ok(v1::Piece { coverage, ..self.piece_of(document, residual, Fragment { segment, selected }, 0)? })
    }

    /// What is wanted of this version of a document; `None` if nothing is.
    pub fn residual_for(&self, document: &v1::DocumentVersion) -> Option<&Residual> {
        match self.covered.get(&document.name) {
            Some(covered) if covered.version == document.version => self.exceptions[covered.exception].as_ref(),
            _ => Some(&self.residual),
        }
    }

    pub fn ranges_held(&self, document: &v1::DocumentVersion) -> Option<HeldRanges<'_>> {
        let Covered { version, ranges, exception } = self.covered.get(&document.name)?;
        let held = HeldRanges { ids: ranges, rest: self.exceptions[*exception].as_ref() };
        (*version != document.version && !ranges.is_empty()).then_some(held)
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
        let selected = residual.pattern.select(&segment).map_err(|error| error.within(&document.name))?;
        self.piece_of(document, residual, Fragment { segment, selected }, first_own)
    }

    fn piece_of(
        &self,
        document: &v1::DocumentVersion,
        residual: &Residual,
        found: Fragment,
        first_own: NodeId,
    ) -> Result<v1::Piece> {
        let Fragment { segment, mut selected } = found;
        // A view needs every part of an element that it holds.
        selected.retain(|&node| node >= first_own || (self.may_cut_nodes && segment.kind(node).has_children()));
        let mut piece = bare_piece(document);
        if !selected.is_empty() {
            let holes = holes_in(&segment, &residual.holes).map_err(|error| error.within(&document.name))?;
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
