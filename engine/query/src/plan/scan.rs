//! What a plan asks of its host.

use smol_str::SmolStr;

use super::Uses;
use crate::pattern::{Parts, Pattern};

/// The leaf of every plan: a pattern over stored documents.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Scan {
    pub scope: Scope,
    pub pattern: Pattern,
    /// How many levels above a selected node the query may look. The whole subtree there must be at hand.
    pub rise: u32,
    /// What the query reads of a selected node. The rest of its subtree may be missing.
    pub parts: Parts,
    /// All that the query goes on to do with the selected nodes.
    pub uses: Uses,
}

impl Scan {
    pub const WHOLE_DOCUMENT: u32 = u32::MAX;

    /// The document nodes of `scope`.
    pub fn documents(scope: Scope) -> Scan {
        Scan { scope, pattern: Pattern::document(), rise: 0, parts: Parts::Whole, uses: Uses::default() }
    }
}

/// The argument of `doc` or `collection`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Scope {
    /// A source or view, then perhaps `/` and a path inside it.
    pub uri: SmolStr,
    pub is_collection: bool,
}

impl Scope {
    /// Drops empty and `.` steps, and resolves each `..` that stays inside the source, so that one place has one URI.
    pub fn new(uri: &str, is_collection: bool) -> Scope {
        let mut steps: Vec<&str> = Vec::new();
        for step in uri.split('/').filter(|step| !matches!(*step, "" | ".")) {
            match steps[..] {
                [_, .., last] if step == ".." && last != ".." => drop(steps.pop()),
                _ => steps.push(step),
            }
        }
        Scope {
            uri: format!("{}{}", if uri.starts_with('/') { "/" } else { "" }, steps.join("/")).into(),
            is_collection,
        }
    }

    /// Whether the name could be that of a table or a virtual view. Only the host knows.
    pub fn may_be_relational(&self) -> bool {
        let extension = self.uri.rsplit_once('.').map_or("", |(_, extension)| extension);
        !self.is_collection && !["xml", "gz"].iter().any(|file| extension.eq_ignore_ascii_case(file))
    }

    pub fn may_share_a_database(&self, other: &Scope) -> bool {
        let ((source, table), (other_source, other_table)) = (self.split(), other.split());
        self.may_be_relational()
            && other.may_be_relational()
            && (source == other_source || table.is_empty() || other_table.is_empty())
    }

    /// The name of the source or view, and the path inside it.
    pub fn split(&self) -> (&str, &str) {
        self.uri.split_once('/').filter(|(name, _)| !name.is_empty()).unwrap_or((&self.uri, ""))
    }
}
