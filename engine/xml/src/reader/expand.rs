//! Opens entities, within limits on how deep they nest and on how much they add.

use std::borrow::Cow;
use std::rc::Rc;

use foldhash::{HashMap, HashSet};
use smol_str::SmolStr;

use super::dtd::{Definition, Dtd, Entity};
use super::prolog::Declaration;
use super::references::{Reference, html_entity};
use super::{Resolver, Strictness, encoding};

/// Each level takes a few frames of the stack.
const MAX_DEPTH: usize = 64;
/// Entities and defaults may add this many times the size of the files read, or the floor if that is more.
const MAX_RATIO: u64 = 20;
const FLOOR: u64 = 16 << 20;
/// No segment holds more.
const CEILING: u64 = 4 << 30;
/// Counted for each use, so that those of empty entities add up too.
const OVERHEAD: u64 = 16;

/// An entity's replacement text.
#[derive(Clone)]
pub struct Body {
    pub text: Rc<str>,
    /// After a file's `<?xml ..?>`.
    pub start: usize,
    pub file: Option<Rc<str>>,
}

/// A body, or else which file is missing and why. Only its user knows whether that is an error.
pub type Fetched = Result<Body, String>;

pub struct Expander<'a> {
    resolver: Resolver<'a>,
    pub strictness: Strictness,
    /// The document's version of XML.
    pub version: SmolStr,
    files: HashMap<Rc<str>, Fetched>,
    /// A file that goes by several names raises the limit only once.
    distinct: HashSet<Rc<str>>,
    /// The references being expanded, innermost last. An error leaves them in place.
    open: Vec<SmolStr>,
    read: u64,
    spent: u64,
}

impl<'a> Expander<'a> {
    pub fn new(document_bytes: usize, strictness: Strictness, resolver: Resolver<'a>) -> Expander<'a> {
        Expander {
            resolver,
            strictness,
            version: SmolStr::default(),
            files: HashMap::default(),
            distinct: HashSet::default(),
            open: Vec::new(),
            read: document_bytes as u64,
            spent: 0,
        }
    }

    /// Whether the document is read as XML 1.1, whose references may name control characters.
    pub fn is_version_1_1(&self) -> bool {
        self.strictness == Strictness::Lenient && self.version == "1.1"
    }

    /// The text of an entity that only a missing DTD could have declared, if HTML has one of that name. The DTDs of JATS,
    /// DocBook and XHTML all take theirs from the same standard sets.
    pub fn assumed_entity(&self, dtd: &Dtd, name: &str) -> Option<&'static str> {
        if self.strictness == Strictness::Lenient && dtd.leaves_to_missing_file(name) {
            html_entity(name)
        } else {
            None
        }
    }

    /// Counts text that the document did not spell out.
    pub fn spend(&mut self, bytes: usize) -> Result<(), String> {
        self.spent += bytes as u64 + OVERHEAD;
        if self.spent <= (self.read * MAX_RATIO).clamp(FLOOR, CEILING) {
            return Ok(());
        }
        Err(format!(
            "entities and default attributes expand too far: the limit is {MAX_RATIO} times the size of the XML, \
             at least {} MiB and at most {} GiB",
            FLOOR >> 20,
            CEILING >> 30
        ))
    }

    /// Unless its file is missing, the entity is open until [`Expander::leave`].
    pub fn enter(&mut self, entity: &Entity) -> Result<Fetched, String> {
        let reference = &entity.reference;
        if self.open.contains(reference) {
            return Err(format!("the entity `{reference}` refers to itself"));
        } else if self.open.len() >= MAX_DEPTH {
            return Err(format!("entities nest too deep: the limit is {MAX_DEPTH} levels"));
        }
        let fetched = match &entity.definition {
            Definition::Text(text) => Ok(Body { text: text.clone(), start: 0, file: None }),
            Definition::File(file) => self.fetch(file)?,
            Definition::Unparsed => return Err(format!("`{reference}` is an unparsed entity, which holds no XML")),
        };
        if let Ok(body) = &fetched {
            self.spend(body.text.len())?;
            self.open.push(reference.clone());
        }
        Ok(fetched)
    }

    pub fn leave(&mut self) {
        self.open.pop();
    }

    pub fn leave_to(&mut self, depth: usize) {
        self.open.truncate(depth);
    }

    /// Adds the innermost open entity to the cause of an error.
    pub fn locate(&self, cause: String) -> String {
        match self.open.last().filter(|reference| !reference.is_empty()) {
            Some(reference) => format!("{cause} (in the entity `{reference}`)"),
            None => cause,
        }
    }

    fn fetch(&mut self, file: &Rc<str>) -> Result<Fetched, String> {
        self.spend(file.len())?;
        if let Some(known) = self.files.get(file) {
            return Ok(known.clone());
        }
        let fetched = match (self.resolver)(file) {
            Ok(bytes) => Ok(self.decode(file, &bytes)?),
            Err(why) => Err(format!("\"{file}\" {why}")),
        };
        self.files.insert(file.clone(), fetched.clone());
        Ok(fetched)
    }

    fn decode(&mut self, file: &Rc<str>, bytes: &[u8]) -> Result<Body, String> {
        let decoded = encoding::text(bytes, self.strictness).map_err(|malformed| malformed.inside(file))?;
        let declared =
            Declaration::read(&decoded, false, self.strictness).map_err(|malformed| malformed.inside(file))?;
        if declared.version != "1.0" && declared.version != self.version {
            return Err(format!("{file} is XML {}, and the document is not", declared.version));
        }
        let text = self.distinct.get(&*decoded).cloned().unwrap_or_else(|| {
            self.read += decoded.len() as u64;
            Rc::from(&*decoded)
        });
        self.distinct.insert(text.clone());
        Ok(Body { text, start: declared.end, file: Some(file.clone()) })
    }

    /// Resolves references, and turns tabs and line ends into spaces.
    #[inline]
    pub fn attribute_value<'v>(&mut self, dtd: &Dtd, written: &'v str) -> Result<Cow<'v, str>, String> {
        if !written.bytes().fold(false, |any, byte| any | (byte == b'&') | (byte == b'<') | (byte < b' ')) {
            return Ok(Cow::Borrowed(written));
        }
        let mut value = String::with_capacity(written.len());
        self.append_value(Some(dtd), written, &mut value)?;
        Ok(Cow::Owned(value))
    }

    /// With no DTD, only checks the syntax of references to entities.
    pub fn append_value(&mut self, dtd: Option<&Dtd>, written: &str, value: &mut String) -> Result<(), String> {
        let mut rest = written.chars();
        while let Some(c) = rest.next() {
            match c {
                '<' => return Err("an attribute's value holds `<`; write `&lt;`".into()),
                '\t' | '\n' | '\r' => value.push(' '),
                '&' => {
                    let (reference, after) = Reference::split(rest.as_str(), self.is_version_1_1())?;
                    rest = after.chars();
                    match (reference, dtd) {
                        (Reference::Numbered(c) | Reference::Predefined(c), _) => value.push(c),
                        (Reference::Entity(name), Some(dtd)) => self.append_entity(dtd, name, value)?,
                        (Reference::Entity(_), None) => {}
                    }
                }
                c => value.push(c),
            }
        }
        Ok(())
    }

    fn append_entity(&mut self, dtd: &Dtd, name: &str, value: &mut String) -> Result<(), String> {
        if let Some(text) = self.assumed_entity(dtd, name) {
            value.push_str(text);
            return Ok(());
        }
        let entity = dtd.entity(name)?;
        if matches!(entity.definition, Definition::File(_)) {
            return Err(format!("an attribute's value cannot hold the external entity `&{name};`"));
        }
        let body = self.enter(entity)??;
        self.append_value(Some(dtd), &body.text, value)?;
        self.leave();
        Ok(())
    }
}
