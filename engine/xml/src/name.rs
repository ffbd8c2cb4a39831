//! Qualified names.

use std::fmt;
use std::hash::{Hash, Hasher};

use smol_str::SmolStr;

pub const XML_NAMESPACE: &str = "http://www.w3.org/XML/1998/namespace";
pub const XMLNS_NAMESPACE: &str = "http://www.w3.org/2000/xmlns/";

/// What a DTD declares an attribute to be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Role {
    #[default]
    Plain,
    Id,
    /// `IDREF` or `IDREFS`.
    Reference,
}

/// A name with its namespace. Empty text means no prefix, or no namespace. Equality ignores the prefix and the role.
#[derive(Clone, Debug, Default)]
pub struct Name {
    pub prefix: SmolStr,
    pub local: SmolStr,
    pub uri: SmolStr,
    /// It travels with the name, since that reaches every copy and every stored form of a node.
    pub role: Role,
}

impl Name {
    pub fn new(prefix: &str, local: &str, uri: &str) -> Name {
        Name { prefix: prefix.into(), local: local.into(), uri: uri.into(), role: Role::Plain }
    }

    /// A name in no namespace.
    pub fn local(local: &str) -> Name {
        Name::new("", local, "")
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Name) -> bool {
        self.local == other.local && self.uri == other.uri
    }
}

impl Eq for Name {}

impl Hash for Name {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.local.hash(state);
        self.uri.hash(state);
    }
}

/// The name as it is written in a tag.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if !self.prefix.is_empty() {
            write!(f, "{}:", self.prefix)?;
        }
        f.write_str(&self.local)
    }
}
