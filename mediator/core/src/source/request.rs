//! What an adapter can be asked, and how that is written in its contract.

use prost::Message;
use xweir_proto::v1;
use xweir_proto::v1::session_request::Request;
use xweir_query::Language;
use xweir_query::pattern::{Parts, Pattern};
use xweir_query::plan::Scope;
use xweir_query::relational::Select;

use super::DocumentVersion;

/// A scope as its adapter is told of it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum SourceScope {
    /// The path names a file, a folder or a table. It is empty for the whole source.
    Documents { path: String, is_collection: bool },
    /// The names of the files in a folder, whether or not those can be read.
    Names { path: String },
    /// The definition of a virtual view on the tables of one database.
    Virtual { query: String, language: Language, context: Option<String> },
}

/// A read of subtrees from the documents of one scope.
pub struct ReadRequest {
    /// For each document that no exception covers.
    pub residual: Residual,
    pub exceptions: Vec<Exception>,
    /// The subtree this many levels above each selected node is sent.
    pub rise: u32,
    /// What is needed of each selected node.
    pub parts: Parts,
    /// If it is set, the documents of other names are passed over. The names are in order.
    pub only: Option<Vec<String>>,
    /// Whether the answer fills a view, which needs the version of every document.
    pub with_versions: bool,
    /// Whether such a fill must cut no selected node.
    pub keeps_nodes_whole: bool,
    /// Whether the answer will only be printed, so that a large node may come as text.
    pub takes_text: bool,
}

pub struct Residual {
    pub pattern: Pattern,
    /// Subtrees to leave out, unless a selected node lies in them.
    pub holes: Vec<Pattern>,
}

/// What is left to send of documents that views hold, as long as they are still at these versions.
pub struct Exception {
    pub documents: Vec<DocumentVersion>,
    /// `None` if nothing is left.
    pub residual: Option<Residual>,
}

/// A read or a select that is ready to be sent.
#[derive(Clone, PartialEq)]
pub struct SourceRequest(pub(super) Request);

impl ReadRequest {
    /// A read of all the subtrees that the pattern selects.
    pub fn of(pattern: &Pattern) -> ReadRequest {
        ReadRequest {
            residual: Residual { pattern: pattern.clone(), holes: Vec::new() },
            exceptions: Vec::new(),
            rise: 0,
            parts: Parts::Whole,
            only: None,
            with_versions: false,
            keeps_nodes_whole: false,
            takes_text: false,
        }
    }
}

impl SourceRequest {
    pub fn read(scope: SourceScope, request: ReadRequest) -> SourceRequest {
        SourceRequest(Request::Read(v1::ReadRequest {
            scope: Some(scope.into()),
            residual: Some(request.residual.into()),
            exceptions: request.exceptions.into_iter().map(Into::into).collect(),
            rise: request.rise,
            parts: xweir_proto::write_parts(&request.parts),
            only: request.only.map(|names| v1::DocumentNames { names }),
            with_versions: request.with_versions,
            takes_text: request.takes_text,
            takes_placements: request.with_versions,
            keeps_nodes_whole: request.keeps_nodes_whole,
        }))
    }

    /// `scopes` are those of the select's scans. `None` if it nests more deeply than a message may.
    pub fn select(select: &Select, scopes: Vec<(&Scope, SourceScope)>) -> Option<SourceRequest> {
        let documents =
            scopes.into_iter().map(|(scope, in_source)| (scope.uri.to_string(), in_source.into())).collect();
        let request = Request::Select(v1::SelectRequest { documents, ..select.into() });
        let message = v1::SessionRequest { request: Some(request), ..Default::default() };
        v1::SessionRequest::decode(&message.encode_to_vec()[..]).ok()?;
        message.request.map(SourceRequest)
    }
}

impl From<SourceScope> for v1::Scope {
    fn from(scope: SourceScope) -> v1::Scope {
        match scope {
            SourceScope::Documents { path, is_collection } => v1::Scope { path, is_collection, ..Default::default() },
            SourceScope::Names { path } => v1::Scope { path, is_collection: true, only_names: true, definition: None },
            SourceScope::Virtual { query, language, context } => {
                let language = v1::Language::from(language).into();
                let definition = v1::Definition { query, language, context: context.unwrap_or_default() };
                v1::Scope { definition: Some(definition), ..Default::default() }
            }
        }
    }
}

impl From<Residual> for v1::Residual {
    fn from(Residual { pattern, holes }: Residual) -> v1::Residual {
        v1::Residual { pattern: Some((&pattern).into()), holes: holes.iter().map(Into::into).collect() }
    }
}

impl From<Exception> for v1::Exception {
    fn from(Exception { documents, residual }: Exception) -> v1::Exception {
        v1::Exception { documents: documents.into_iter().map(Into::into).collect(), residual: residual.map(Into::into) }
    }
}
