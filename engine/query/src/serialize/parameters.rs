//! Serialization parameters, and the values that each takes.

use std::collections::BTreeMap;

use encoding_rs::Encoding;
use xweir_xml::{Name, chars};

use crate::atomic::{Atomic, AtomicType};
use crate::{Error, Result};

pub const NAMESPACE: &str = "http://www.w3.org/2010/xslt-xquery-serialization";

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Method {
    #[default]
    Xml,
    Xhtml,
    Html,
    Text,
    Json,
    Adaptive,
}

/// The first four write a document.
const METHODS: [(&str, Method); 6] = [
    ("xml", Method::Xml),
    ("xhtml", Method::Xhtml),
    ("html", Method::Html),
    ("text", Method::Text),
    ("json", Method::Json),
    ("adaptive", Method::Adaptive),
];

#[derive(Clone, Default)]
pub struct Parameters {
    pub(super) method: Method,
    pub(super) node_method: Method,
    pub(super) allows_duplicate_names: bool,
    pub(super) cdata_elements: Vec<Name>,
    pub(super) character_maps: BTreeMap<char, String>,
    pub(super) doctype_public: Option<String>,
    pub(super) doctype_system: Option<String>,
    pub(super) encoding: String,
    /// `None` for those that have all of Unicode.
    repertoire: Option<Repertoire>,
    pub(super) keeps_uris: bool,
    pub(super) html_version: Option<f64>,
    pub(super) omits_content_type: bool,
    pub(super) indent: bool,
    pub(super) item_separator: Option<String>,
    pub(super) media_type: Option<String>,
    pub(super) normalization_form: String,
    pub(super) omits_declaration: Option<bool>,
    pub(super) standalone: Option<bool>,
    pub(super) unindented: Vec<Name>,
    pub(super) undeclares_prefixes: bool,
    pub(super) version: Option<String>,
}

#[derive(Clone, Copy)]
enum Repertoire {
    /// ASCII or Latin-1, both of which encoding_rs takes for windows-1252.
    UpTo(char),
    Of(&'static Encoding),
}

/// Each with its type in a map.
pub(super) const KNOWN: [(&str, &str); 21] = [
    ("allow-duplicate-names", "xs:boolean?"),
    ("byte-order-mark", "xs:boolean?"),
    ("cdata-section-elements", "xs:QName*"),
    ("doctype-public", "xs:string?"),
    ("doctype-system", "xs:string?"),
    ("encoding", "xs:string?"),
    ("escape-uri-attributes", "xs:boolean?"),
    ("html-version", "xs:decimal?"),
    ("include-content-type", "xs:boolean?"),
    ("indent", "xs:boolean?"),
    ("item-separator", "xs:string?"),
    ("json-node-output-method", "xs:anyAtomicType?"),
    ("media-type", "xs:string?"),
    ("method", "xs:anyAtomicType?"),
    ("normalization-form", "xs:string?"),
    ("omit-xml-declaration", "xs:boolean?"),
    ("standalone", "xs:boolean?"),
    ("suppress-indentation", "xs:QName*"),
    ("undeclare-prefixes", "xs:boolean?"),
    ("use-character-maps", "map(xs:string, xs:string)?"),
    ("version", "xs:string?"),
];

fn names(list: &str) -> Vec<Name> {
    let name = |written: &str| match written.strip_prefix("Q{").and_then(|rest| rest.split_once('}')) {
        Some((uri, local)) => Name::new("", local, uri),
        None => Name::local(written),
    };
    list.split_ascii_whitespace().map(name).collect()
}

impl Parameters {
    pub fn new() -> Parameters {
        Parameters { encoding: "UTF-8".into(), ..Parameters::default() }
    }

    /// Whether a prolog may set it.
    pub fn is_option(name: &str) -> bool {
        name != "use-character-maps" && KNOWN.iter().any(|known| known.0 == name)
    }

    /// The value with each name in it spelled as `Q{uri}local`, if the parameter is a list of names.
    pub fn with_namespaces<'n>(name: &str, value: &str, bound: impl Fn(&str) -> Option<&'n str>) -> Result<String> {
        let expanded = |written: &str| match chars::split_qname(written) {
            None if written.starts_with("Q{") => Ok(written.into()),
            Some((prefix, local)) if let Some(uri) = bound(prefix).or(prefix.is_empty().then_some("")) => {
                Ok(format!("Q{{{uri}}}{local}"))
            }
            _ => Err(Error::new("SEPM0016", format!("`{written}` in {name} is no name with a declared prefix"))),
        };
        match KNOWN.contains(&(name, "xs:QName*")) {
            true => value.split_ascii_whitespace().map(expanded).collect::<Result<Vec<_>>>().map(|all| all.join(" ")),
            false => Ok(value.into()),
        }
    }

    pub fn with_texts<'t>(mut self, texts: impl IntoIterator<Item = (&'t str, &'t str)>) -> Result<Parameters> {
        texts.into_iter().try_for_each(|(name, value)| self.set(name, value)).map(|()| self)
    }

    pub(super) fn set(&mut self, name: &str, written: &str) -> Result<()> {
        let value = chars::trim(written);
        let wrong =
            |takes: &str| Error::new("SEPM0016", format!("the parameter `{name}` takes {takes}, and not {value:?}"));
        let flag = || match value {
            "yes" | "true" | "1" => Ok(true),
            "no" | "false" | "0" => Ok(false),
            _ => Err(wrong("yes or no")),
        };
        let method = |choices: &[(&str, Method)]| {
            let found = choices.iter().find(|known| known.0 == value.trim_start_matches("Q{}"));
            found.map(|known| known.1).ok_or_else(|| wrong(&Vec::from_iter(choices.iter().map(|it| it.0)).join(", ")))
        };
        let text = Some(written.to_string()).filter(|text| !text.is_empty());
        match name {
            "allow-duplicate-names" => self.allows_duplicate_names = flag()?,
            "cdata-section-elements" => self.cdata_elements = names(value),
            "doctype-public" => self.doctype_public = text,
            "doctype-system" => self.doctype_system = text,
            "encoding" => self.set_encoding(value)?,
            "escape-uri-attributes" => self.keeps_uris = !flag()?,
            "html-version" => {
                self.html_version = Atomic::parse(value, AtomicType::Decimal).map_err(|_| wrong("a number"))?.as_f64()
            }
            "include-content-type" => self.omits_content_type = !flag()?,
            "indent" => self.indent = flag()?,
            "item-separator" => self.item_separator = Some(written.into()),
            "json-node-output-method" => self.node_method = method(&METHODS[..4])?,
            "media-type" => self.media_type = text,
            "method" => self.method = method(&METHODS)?,
            "normalization-form" if ["NFC", "NFD", "NFKC", "NFKD", "none"].contains(&value) => {
                self.normalization_form = value.into()
            }
            "normalization-form" => {
                return Err(Error::new("SESU0011", format!("xweir has no normalization form {value:?}")));
            }
            "omit-xml-declaration" => self.omits_declaration = Some(flag()?),
            "standalone" => self.standalone = if value == "omit" { None } else { Some(flag()?) },
            "suppress-indentation" => self.unindented = names(value),
            "undeclare-prefixes" => self.undeclares_prefixes = flag()?,
            "version" => self.version = Some(value.into()),
            // A string has no byte order mark.
            _ => drop(flag()?),
        }
        Ok(())
    }

    fn set_encoding(&mut self, label: &str) -> Result<()> {
        self.repertoire = match (&*label.to_ascii_lowercase(), Encoding::for_label(label.as_bytes())) {
            ("us-ascii" | "ascii", _) => Some(Repertoire::UpTo('\u{7F}')),
            ("iso-8859-1" | "latin1", _) => Some(Repertoire::UpTo('\u{FF}')),
            (_, Some(encoding)) => Some(Repertoire::Of(encoding)).filter(|_| !encoding.can_encode_everything()),
            _ => return Err(Error::new("SESU0007", format!("{label:?} is no encoding that xweir knows"))),
        };
        self.encoding = label.into();
        Ok(())
    }

    /// For an answer, whose bytes are UTF-8 whatever it declares. In ASCII, they are right in a narrower encoding too.
    pub fn for_utf8(mut self) -> Parameters {
        if matches!(self.method, Method::Xml | Method::Xhtml | Method::Html) {
            self.repertoire = self.repertoire.map(|_| Repertoire::UpTo('\u{7F}'));
        }
        self
    }

    pub(super) fn can_encode(&self, c: char) -> bool {
        match self.repertoire {
            Some(Repertoire::UpTo(last)) => c <= last,
            Some(Repertoire::Of(encoding)) => c.is_ascii() || !encoding.encode(c.encode_utf8(&mut [0; 4])).2,
            None => true,
        }
    }
}
