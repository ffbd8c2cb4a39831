//! The catalog as it is stored: in the data folder, in etcd and in an export.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use xweir_query::{Error, ErrorKind, Language, Library, Query, Result};

use super::User;

/// Format 1 had no users. A release that knows no users must not open a catalog with some.
const FORMAT: u32 = 2;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Definitions {
    /// The id of the cluster that they belong to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<String>,
    /// How often that cluster has changed them. Unlike etcd's revisions, it shows that an older catalog has come back.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub changes: u64,
    pub sources: Vec<SourceDefinition>,
    /// Each after the views that it uses.
    pub views: Vec<ViewDefinition>,
    #[serde(default)]
    pub indexes: Vec<IndexDefinition>,
    #[serde(default)]
    pub sql_views: Vec<SqlView>,
    #[serde(default)]
    pub users: Vec<User>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

/// A table that SQL has defined. It stores nothing, and only the SQL engine reads its statement.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SqlView {
    pub name: String,
    /// The `CREATE VIEW` or `CREATE XMLVIEW`, as it was written.
    pub statement: String,
    /// Of an XMLVIEW, what its alias was found to stand for: `document`, `root` or `either`.
    pub alias_stands_for: Option<String>,
    /// The sources and views that it names.
    pub needs: BTreeSet<String>,
    /// Whether it also reads documents whose names it works out.
    #[serde(default)]
    pub computes_names: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct IndexDefinition {
    /// The index's key in the store. No view has the same.
    pub id: u64,
    pub view: String,
    pub path: String,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct SourceDefinition {
    pub name: String,
    pub url: String,
    /// The URL of an adapter that runs elsewhere does not tell.
    #[serde(default)]
    pub is_database: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct ViewDefinition {
    /// The view's key in the store.
    pub id: u64,
    pub name: String,
    pub query: String,
    #[serde(with = "LanguageName")]
    pub language: Language,
    pub context: Option<String>,
    /// The name and the text of each library module, as it was when the view was created or last took it anew.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub modules: Vec<(String, String)>,
    pub automatic: bool,
    #[serde(default, rename = "virtual")]
    pub is_virtual: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Language", rename_all = "lowercase")]
enum LanguageName {
    XQuery,
    Xql,
}

impl ViewDefinition {
    pub fn to_query(&self) -> Query {
        let libraries = self.modules.iter().cloned().map(|(name, text)| Library::new(name, text)).collect();
        Query { language: self.language, context: self.context.clone(), libraries, ..Query::new(&self.query) }
    }
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

impl Definitions {
    /// An error's message goes on from the name of the text.
    pub fn parse(text: &[u8]) -> Result<Definitions> {
        let refuse = |cause: String| Error::new(ErrorKind::BadDefinition, cause);
        let damaged = |error: serde_json::Error| refuse(format!("is damaged ({error}); mend it or restore it"));
        match serde_json::from_slice::<Versioned<serde_json::Value>>(text).map_err(damaged)? {
            Versioned { format: 1..=FORMAT, content } => serde_json::from_value(content).map_err(damaged),
            Versioned { format, .. } => {
                Err(refuse(format!("has format {format}, and this xweir reads up to format {FORMAT}; upgrade xweir")))
            }
        }
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(&Versioned { format: FORMAT, content: self }).expect("every key is a string")
    }

    /// What all nodes have in common. Each makes its own automatic views.
    pub fn declared(mut self) -> Definitions {
        self.views.retain(|view| !view.automatic);
        self
    }

    pub fn is_empty(&self) -> bool {
        *self == Definitions { cluster: self.cluster.clone(), changes: self.changes, ..Definitions::default() }
    }

    /// Of views and indexes.
    pub fn ids(&self) -> impl Iterator<Item = u64> {
        self.views.iter().map(|view| view.id).chain(self.indexes.iter().map(|index| index.id))
    }
}
