//! Start tags: names, namespaces, and attributes with their defaults.

use std::borrow::Cow;

use quick_xml::events::BytesStart;
use smallvec::SmallVec;
use smol_str::SmolStr;

use super::content::{Document, ONE_DOCUMENT};
use super::dtd::AttributeList;
use crate::{Name, NameId, Role, XML_NAMESPACE, XMLNS_NAMESPACE, chars};

/// How deep elements may nest.
const MAX_DEPTH: usize = 10_000;
/// How many namespace declarations may be in scope at once. Each name is looked up among them.
const MAX_BINDINGS: usize = 1_000;
/// How long a namespace may be. Each distinct name holds a copy of its own.
const MAX_URI_BYTES: usize = 2_000;

/// A prefix and its namespace.
type Binding = (SmolStr, SmolStr);

impl Document<'_> {
    pub fn start(&mut self, tag: &BytesStart) -> Result<(), String> {
        let name = tag.name().0;
        if !self.in_root() && std::mem::replace(&mut self.has_root, true) {
            return Err(format!("<{name}> is a second root element, and so a second document; {ONE_DOCUMENT}"));
        }
        if self.builder.depth() > MAX_DEPTH {
            return Err(format!("elements nest too deep: the limit is {MAX_DEPTH} levels"));
        }
        let list = self.dtd.attributes.get(name);
        let binds = list.is_some_and(|list| list.binds_a_prefix) || tag.attributes_raw().contains("xmlns");
        let declared = if binds { self.declarations(tag, list)? } else { Vec::new() };
        let id = self.name(name, false, &declared)?;
        self.builder.open_element(id);
        for (prefix, uri) in &declared {
            self.builder.declare(prefix, uri);
        }
        self.attributes.clear();
        self.each_attribute(tag, list, |document, key, value, role| {
            if !binds || declared_prefix(key).is_none() {
                let id = document.name(key, true, &[])?;
                document.attributes.push(id);
                let id = match role {
                    Role::Plain => id,
                    _ => document.builder.intern(&Name { role, ..document.builder.name(id).clone() }),
                };
                document.builder.attribute(id, value);
            }
            Ok(())
        })?;
        self.check_attributes_differ()
    }

    /// Gives `take` each attribute with its normalized value, and then the defaults of those that are left out.
    fn each_attribute(
        &mut self,
        tag: &BytesStart,
        list: Option<&AttributeList>,
        mut take: impl FnMut(&mut Self, &str, &str, Role) -> Result<(), String>,
    ) -> Result<(), String> {
        let mut overridden = SmallVec::<[usize; 8]>::new();
        for attribute in attributes(tag) {
            let (key, written) = attribute?;
            let mut value = self.expander.attribute_value(self.dtd, &written)?;
            let declared = list.and_then(|list| list.get(key));
            if key == "xml:id" {
                value = chars::collapse(&value).into();
            }
            if let Some(declared) = declared {
                value = declared.normalize(value);
                if let Some(place) = declared.default {
                    overridden.push(place);
                }
            }
            take(self, key, &value, declared.map(|it| it.role).unwrap_or_default())?;
        }
        let Some(list) = list.filter(|list| !list.defaults.is_empty()) else { return Ok(()) };
        overridden.sort_unstable();
        for (place, (key, value)) in list.defaults.iter().enumerate() {
            if overridden.binary_search(&place).is_err() {
                self.expander.spend(key.len() + value.len())?;
                take(self, key, value, list.get(key).map(|it| it.role).unwrap_or_default())?;
            }
        }
        Ok(())
    }

    fn declarations(&mut self, tag: &BytesStart, list: Option<&AttributeList>) -> Result<Vec<Binding>, String> {
        let mut declared: Vec<Binding> = Vec::new();
        self.each_attribute(tag, list, |document, key, uri, _| {
            let Some(prefix) = declared_prefix(key) else { return Ok(()) };
            if uri.len() > MAX_URI_BYTES {
                return Err(format!("the namespace of `{key}` is too long: the limit is {MAX_URI_BYTES} bytes"));
            }
            // XML 1.1 can unbind a prefix. No name below can then have it, so nothing is lost by going on without that.
            if uri.is_empty() && !prefix.is_empty() && document.expander.is_version_1_1() {
                return Ok(());
            }
            let reserved = prefix == "xmlns" || uri == XMLNS_NAMESPACE || (prefix == "xml") != (uri == XML_NAMESPACE);
            if reserved || (uri.is_empty() && !prefix.is_empty()) {
                return Err(format!("`{key}` cannot be bound to \"{uri}\""));
            }
            if declared.iter().any(|(earlier, _)| earlier == prefix) {
                return Err(format!("the attribute `{key}` stands twice"));
            }
            if declared.len() + document.builder.binding_count() >= MAX_BINDINGS {
                return Err(format!("too many namespace declarations are in scope: the limit is {MAX_BINDINGS}"));
            }
            declared.push((prefix.into(), uri.into()));
            Ok(())
        })?;
        Ok(declared)
    }

    fn check_attributes_differ(&mut self) -> Result<(), String> {
        // Ids rise in the order of first use, so most tags need no sorting.
        if self.builder.binding_count() == 0 && self.attributes.is_sorted_by(|a, b| a < b) {
            return Ok(());
        }
        let builder = &self.builder;
        // Names with no namespace are equal only if their ids are.
        let identity = |&id: &NameId| match builder.name(id) {
            name if name.uri.is_empty() => (id, "", ""),
            name => (NameId::MAX, name.uri.as_str(), name.local.as_str()),
        };
        self.attributes.sort_unstable_by_key(identity);
        match self.attributes.windows(2).find(|pair| identity(&pair[0]) == identity(&pair[1])) {
            Some(pair) => Err(format!("the attribute `{}` stands twice", builder.name(pair[1]))),
            None => Ok(()),
        }
    }

    /// `declared` holds the bindings of the tag being opened, which the builder has not seen yet.
    #[inline(always)]
    fn name(&mut self, written: &str, of_attribute: bool, declared: &[Binding]) -> Result<NameId, String> {
        let known = self.names[of_attribute as usize].get(written).copied();
        let is_unbound = of_attribute || (declared.is_empty() && self.builder.binding_count() == 0);
        match known {
            // With no namespace last time, it has no prefix.
            Some(id) if is_unbound && self.builder.name(id).uri.is_empty() => Ok(id),
            _ => self.resolve_name(written, known, of_attribute, declared),
        }
    }

    fn resolve_name(
        &mut self,
        written: &str,
        known: Option<NameId>,
        of_attribute: bool,
        declared: &[Binding],
    ) -> Result<NameId, String> {
        let (prefix, local) = match known.map(|id| self.builder.name(id)) {
            Some(name) => (name.prefix.as_str(), name.local.as_str()),
            None => chars::split_qname(written).ok_or_else(|| format!("`{written}` is not a valid name"))?,
        };
        let uri = match declared.iter().find(|(bound, _)| bound == prefix) {
            _ if of_attribute && prefix.is_empty() => "",
            Some((_, uri)) => uri,
            None => self.builder.resolve(prefix),
        };
        if uri.is_empty() && !prefix.is_empty() {
            return Err(format!("the prefix of `{written}` is not bound; add xmlns:{prefix}=\"...\""));
        }
        if let Some(id) = known.filter(|&id| self.builder.name(id).uri == uri) {
            return Ok(id);
        }
        let id = self.builder.intern(&Name::new(prefix, local, uri));
        self.names[of_attribute as usize].insert(written.into(), id);
        Ok(id)
    }
}

fn attributes<'a>(tag: &'a BytesStart) -> impl Iterator<Item = Result<(&'a str, Cow<'a, str>), String>> {
    let mut found = tag.attributes();
    found.with_checks(false);
    found.map(move |attribute| {
        let attribute = attribute.map_err(|error| format!("in <{}>, {error}", tag.name().0))?;
        let key = attribute.key.0;
        let offset = key.as_ptr().addr() - tag.as_ptr().addr();
        match tag[..offset].ends_with(chars::is_space) {
            true => Ok((key, attribute.value)),
            false => Err(format!("white space must come before the attribute `{key}`")),
        }
    })
}

fn declared_prefix(attribute: &str) -> Option<&str> {
    match attribute.strip_prefix("xmlns")? {
        "" => Some(""),
        rest => rest.strip_prefix(':').filter(|prefix| chars::is_ncname(prefix)),
    }
}
