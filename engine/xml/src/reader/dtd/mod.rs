//! The document type: what its declarations add to a document.
//!
//! All declarations are checked for their syntax, and those of entities and attributes are kept. The first for a name
//! binds, and the internal subset is read before the external one. After a file that is missing, no more are kept,
//! since that file could have bound their names (XML 1.0 §5.1).

mod attributes;
mod elements;
mod entities;
mod input;
mod subset;

use std::borrow::Cow;
use std::rc::Rc;

use foldhash::{HashMap, HashSet};
use smol_str::SmolStr;

pub use subset::read;

use crate::{Role, chars};

#[derive(Default)]
pub struct Dtd {
    entities: HashMap<SmolStr, Entity>,
    /// By the element's name as it is written, since a DTD knows no namespaces.
    pub attributes: HashMap<Box<str>, AttributeList>,
    /// The first file that was not read, and why.
    missing: Option<String>,
    /// The general entities that were declared after that file, and so are not kept.
    ignored_entities: HashSet<SmolStr>,
    /// Whether references are confined to the entities that the internal subset itself declares.
    is_standalone: bool,
}

#[derive(Clone)]
pub struct Entity {
    /// `&name;` or `%name;`. Empty for the external subset.
    pub reference: SmolStr,
    pub definition: Definition,
    in_internal_subset: bool,
}

#[derive(Clone)]
pub enum Definition {
    Text(Rc<str>),
    /// A URI reference that is absolute, or relative to the document.
    File(Rc<str>),
    Unparsed,
}

#[derive(Default)]
pub struct AttributeList {
    declared: HashMap<Box<str>, Attribute>,
    /// Names and values, `#FIXED` ones too.
    pub defaults: Vec<(SmolStr, String)>,
    /// Whether a default is a namespace declaration.
    pub binds_a_prefix: bool,
}

pub struct Attribute {
    is_cdata: bool,
    pub role: Role,
    /// Its place among the defaults.
    pub default: Option<usize>,
}

impl Dtd {
    pub fn new(is_standalone: bool) -> Dtd {
        Dtd { is_standalone, ..Dtd::default() }
    }

    /// Where the DTD has other files, the standard would let an unknown entity pass. That would lose text unseen.
    pub fn entity(&self, name: &str) -> Result<&Entity, String> {
        match (self.entities.get(name), &self.missing) {
            (Some(entity), _) if entity.in_internal_subset || !self.is_standalone => Ok(entity),
            (Some(_), _) => Err(format!("`&{name};` is declared outside the document, which says standalone=\"yes\"")),
            (None, Some(missing)) => Err(format!("the entity `&{name};` needs the DTD, but {missing}")),
            (None, None) => Err(format!("the entity `&{name};` is not declared")),
        }
    }

    /// Whether a file is missing that could declare the entity, and no declaration of it has been seen.
    pub fn leaves_to_missing_file(&self, name: &str) -> bool {
        self.missing.is_some() && !self.entities.contains_key(name) && !self.ignored_entities.contains(name)
    }

    /// The files of all general entities, used or not, in order.
    pub fn entity_files(&self) -> Vec<&str> {
        let files = self.entities.values().filter_map(|entity| match &entity.definition {
            Definition::File(file) => Some(&**file),
            _ => None,
        });
        let mut files: Vec<&str> = files.collect();
        files.sort_unstable();
        files
    }
}

impl AttributeList {
    pub fn get(&self, name: &str) -> Option<&Attribute> {
        self.declared.get(name)
    }
}

impl Attribute {
    /// Any type but CDATA is a list of tokens, with one space between them. A tab written as `&#9;` is no space.
    #[inline]
    pub fn normalize<'v>(&self, value: Cow<'v, str>) -> Cow<'v, str> {
        if self.is_cdata || !value.contains(' ') {
            return value;
        }
        value.split(' ').filter(|token| !token.is_empty()).collect::<Vec<_>>().join(" ").into()
    }
}

fn is_token_char(c: char) -> bool {
    c == ':' || chars::is_name_char(c)
}
