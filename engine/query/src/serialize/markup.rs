//! The methods xml, xhtml and html.

use std::fmt::Write;

use xweir_xml::{Kind, Name, XML_NAMESPACE};

use super::parameters::Method;
use super::{Parameters, Part, html, new_line};
use crate::memory::{check_length, check_stack};
use crate::value::NodeRef;
use crate::{Error, Result};

struct Writer<'a> {
    method: Method,
    parameters: &'a Parameters,
    is_html5: bool,
    /// The prefixes that have been declared, innermost last.
    scope: Vec<(&'a str, &'a str)>,
    out: &'a mut String,
}

/// How the text of an element is written.
#[derive(Clone, Copy, PartialEq)]
enum Texts {
    Escaped,
    Cdata,
    Raw,
}

pub fn write<'a>(method: Method, parts: &[Part<'a>], parameters: &'a Parameters, out: &'a mut String) -> Result<()> {
    let asked = parameters.version.as_ref().filter(|_| method == Method::Html).map(|it| it.parse().unwrap_or(f64::NAN));
    let html_version = parameters.html_version.or(asked).unwrap_or(if method == Method::Html { 5.0 } else { 1.0 });
    if method == Method::Html && ![4.0, 4.01, 5.0].contains(&html_version) {
        return Err(Error::new("SESU0013", "xweir writes HTML 4 and 5"));
    }
    let mut writer =
        Writer { method, parameters, is_html5: method != Method::Xml && html_version == 5.0, scope: Vec::new(), out };
    let is_element = |part: &&Part| matches!(part, Part::Node(node) if node.kind() == Kind::Element);
    let has_text = parts.iter().any(|part| matches!(part, Part::Text(_)));
    let (level, mut is_first_element) = ((parameters.indent && !has_text).then_some(0), true);
    let mut has_line =
        method != Method::Html && writer.declaration(has_text || parts.iter().filter(is_element).count() > 1)?;
    for part in parts {
        new_line(level.filter(|_| std::mem::replace(&mut has_line, true)), writer.out);
        match part {
            Part::Text(text) => writer.text(text, Texts::Escaped)?,
            Part::Node(node) => {
                if is_element(&part) && std::mem::take(&mut is_first_element) && writer.doctype(node.name()) {
                    new_line(level, writer.out);
                }
                writer.node(*node, level, Texts::Escaped)?;
            }
        }
    }
    Ok(())
}

fn quoted(text: &str) -> String {
    if text.contains('"') { format!("'{text}'") } else { format!("\"{text}\"") }
}

impl<'a> Writer<'a> {
    /// Says whether there is one.
    fn declaration(&mut self, is_fragment: bool) -> Result<bool> {
        let Parameters { standalone, doctype_system, encoding, version, .. } = self.parameters;
        let version = version.as_deref().unwrap_or("1.0");
        let is_needed = standalone.is_some() || (version != "1.0" && doctype_system.is_some());
        let omits = self.parameters.omits_declaration.unwrap_or(standalone.is_none() && version == "1.0");
        let refuse = |code, cause| Err(Error::new(code, cause));
        if !["1.0", "1.1"].contains(&version) {
            return refuse("SESU0013", "xweir writes XML 1.0 and 1.1");
        } else if is_fragment && (standalone.is_some() || doctype_system.is_some()) {
            return refuse("SEPM0004", "`standalone` and `doctype-system` need a result with one element and no text");
        } else if omits && is_needed {
            return refuse("SEPM0009", "`standalone` and `version` need the XML declaration");
        } else if self.parameters.undeclares_prefixes && version == "1.0" {
            return refuse("SEPM0010", "XML 1.0 cannot undeclare a prefix");
        }
        if !omits {
            let standalone =
                standalone.map_or("", |yes| if yes { " standalone=\"yes\"" } else { " standalone=\"no\"" });
            write!(self.out, "<?xml version=\"{version}\" encoding=\"{encoding}\"{standalone}?>").ok();
        }
        Ok(!omits)
    }

    /// Says whether there is one.
    fn doctype(&mut self, root: &Name) -> bool {
        let name = if self.method == Method::Html { "html".into() } else { self.tag(root) };
        let identifiers = match (&self.parameters.doctype_public, &self.parameters.doctype_system) {
            (Some(public), Some(system)) => format!(" PUBLIC {} {}", quoted(public), quoted(system)),
            (None, Some(system)) => format!(" SYSTEM {}", quoted(system)),
            (Some(public), None) if self.method == Method::Html => format!(" PUBLIC {}", quoted(public)),
            _ if self.is_html5 && self.as_html(root).is_some_and(|it| it.eq_ignore_ascii_case("html")) => String::new(),
            _ => return false,
        };
        write!(self.out, "<!DOCTYPE {name}{identifiers}>").is_ok()
    }

    /// Its local name, if the element counts as one of HTML.
    fn as_html<'n>(&self, name: &'n Name) -> Option<&'n str> {
        let (is_plain, is_xhtml) = (name.uri.is_empty(), name.uri == html::XHTML);
        let counts = match self.method {
            Method::Html => is_plain || (self.is_html5 && is_xhtml),
            Method::Xhtml => is_xhtml || (self.is_html5 && is_plain),
            _ => false,
        };
        counts.then_some(&name.local)
    }

    fn drops_prefix(&self, uri: &str) -> bool {
        self.is_html5 && html::UNPREFIXED.contains(&uri)
    }

    fn tag(&self, name: &Name) -> String {
        if self.drops_prefix(&name.uri) { name.local.to_string() } else { name.to_string() }
    }

    fn verbatim(&mut self, text: &str) -> Result<()> {
        text.chars().try_for_each(|c| self.parameters.check_encodable(c)).map(|()| self.out.push_str(text))
    }

    fn escaped(&mut self, text: &str, in_attribute: bool, is_html: bool) -> Result<()> {
        let (parameters, refuses_controls) = (self.parameters, self.method == Method::Html && !self.is_html5);
        let escape = |c: char, out: &mut String| {
            match c {
                '\u{7F}'..='\u{9F}' if refuses_controls => {
                    return Err(Error::new("SERE0014", format!("HTML 4 has no {c:?}")));
                }
                '&' => out.push_str("&amp;"),
                '<' if !(in_attribute && is_html) => out.push_str("&lt;"),
                '>' if !(in_attribute && is_html) => out.push_str("&gt;"),
                '"' if in_attribute => out.push_str("&quot;"),
                '\n' | '\t' if !in_attribute => out.push(c),
                _ if c.is_control() || c == '\u{2028}' || !parameters.can_encode(c) => {
                    _ = write!(out, "&#x{:X};", c as u32)
                }
                _ => out.push(c),
            }
            Ok(())
        };
        // HTML 4 reserves `&{` for scripts.
        let pieces: Vec<&str> = if in_attribute && is_html { text.split("&{").collect() } else { vec![text] };
        for (at, piece) in pieces.into_iter().enumerate() {
            self.out.push_str(if at > 0 { "&{" } else { "" });
            parameters.write_text(piece, self.out, escape)?;
        }
        Ok(())
    }

    fn text(&mut self, text: &str, texts: Texts) -> Result<()> {
        let parameters = self.parameters;
        match texts {
            Texts::Escaped => self.escaped(text, false, false),
            Texts::Raw => {
                parameters.write_text(text, self.out, |c, out| parameters.check_encodable(c).map(|()| out.push(c)))
            }
            Texts::Cdata => {
                for piece in parameters.normalized(text).split_inclusive(|c| !parameters.can_encode(c)) {
                    let inside = piece.trim_end_matches(|c| !parameters.can_encode(c));
                    if !inside.is_empty() {
                        write!(self.out, "<![CDATA[{}]]>", inside.replace("]]>", "]]]]><![CDATA[>")).ok();
                    }
                    piece[inside.len()..].chars().for_each(|c| _ = write!(self.out, "&#x{:X};", c as u32));
                }
                Ok(())
            }
        }
    }

    fn node(&mut self, node: NodeRef<'a>, level: Option<usize>, texts: Texts) -> Result<()> {
        match (node.kind(), self.method == Method::Html) {
            (Kind::Element, _) => self.element(node, level, texts),
            (Kind::Comment, _) => self.verbatim(&format!("<!--{}-->", node.value())),
            (Kind::ProcessingInstruction, true) if node.value().contains('>') => {
                Err(Error::new("SERE0015", "in HTML, a processing instruction cannot hold `>`"))
            }
            (Kind::ProcessingInstruction, is_html) => {
                let (value, end) = (node.value(), if is_html { ">" } else { "?>" });
                self.verbatim(&format!("<?{}{}{value}{end}", node.name(), if value.is_empty() { "" } else { " " }))
            }
            _ => self.text(&node.value(), texts),
        }?;
        check_length(self.out.len())
    }

    fn declare(&mut self, prefix: &'a str, uri: &'a str) -> Result<()> {
        if self.scope.iter().rev().find(|bound| bound.0 == prefix).map_or("", |bound| bound.1) == uri || prefix == "xml"
        {
            return Ok(());
        }
        self.scope.push((prefix, uri));
        self.verbatim(&format!(" xmlns{}{prefix}=\"", if prefix.is_empty() { "" } else { ":" }))?;
        self.escaped(uri, true, false).map(|()| self.out.push('"'))
    }

    fn start_tag(&mut self, element: NodeRef<'a>, texts: Texts) -> Result<()> {
        let (name, in_html) = (element.name(), self.as_html(element.name()));
        self.verbatim(&format!("<{}", self.tag(name)))?;
        let own_prefix = if self.drops_prefix(&name.uri) { "" } else { &name.prefix };
        let mut in_scope: Vec<_> = element.segment.namespaces(element.id).collect();
        let is_used = |prefix: &str| !prefix.is_empty() && element.attributes().any(|it| it.name().prefix == prefix);
        in_scope.retain(|&(prefix, uri)| {
            (prefix, uri) == (own_prefix, &name.uri)
                || (prefix != own_prefix && (!self.drops_prefix(uri) || is_used(prefix)))
        });
        in_scope.extend(in_scope.iter().all(|bound| bound.0 != own_prefix).then_some((own_prefix, &*name.uri)));
        in_scope.extend(in_scope.iter().all(|bound| !bound.0.is_empty()).then_some(("", "")));
        in_scope.into_iter().try_for_each(|(prefix, uri)| self.declare(prefix, uri))?;
        for attribute in element.attributes() {
            let (mut value, is_html) = (attribute.value(), self.method == Method::Html && in_html.is_some());
            self.verbatim(&format!(" {}", attribute.name()))?;
            if is_html && html::is_minimized(attribute.name(), &value) {
                continue;
            } else if !self.parameters.keeps_uris && in_html.is_some_and(|it| html::holds_uri(it, attribute.name())) {
                value = html::escaped_uri(&value).into();
            }
            self.out.push_str("=\"");
            if texts == Texts::Raw {
                self.text(&value, texts)?
            } else {
                self.escaped(&value, true, is_html)?
            }
            self.out.push('"');
        }
        Ok(())
    }

    /// Whether it counts as the element of HTML with this name.
    fn is_html_element(&self, node: NodeRef, local: &str) -> bool {
        self.as_html(node.name()).is_some_and(|it| it.eq_ignore_ascii_case(local))
    }

    /// Whether it is a `<meta>` that the one from [`Writer::content_type`] replaces.
    fn names_content_type(&self, node: NodeRef) -> bool {
        let names_it = |it: NodeRef| {
            it.name().local.eq_ignore_ascii_case("http-equiv") && it.value().trim().eq_ignore_ascii_case("content-type")
        };
        self.is_html_element(node, "meta") && node.attributes().any(names_it)
    }

    fn content_type(&mut self, head: &Name) -> Result<()> {
        let meta = self.tag(&Name { local: "meta".into(), ..head.clone() });
        write!(self.out, "<{meta} http-equiv=\"Content-Type\" content=\"").ok();
        let media_type = self.parameters.media_type.as_deref().unwrap_or("text/html");
        self.escaped(&format!("{media_type}; charset={}", self.parameters.encoding), true, false)?;
        self.out.extend(["\"", self.void_end()]);
        Ok(())
    }

    fn void_end(&self) -> &'static str {
        if self.method == Method::Html { ">" } else { " />" }
    }

    fn may_indent(&self, element: NodeRef, content: &[NodeRef]) -> bool {
        let is_named_by = |listed: &Name| {
            listed == element.name()
                || (self.method == Method::Html
                    && self.as_html(listed).is_some_and(|local| self.is_html_element(element, local)))
        };
        let shows_space =
            |it: &NodeRef| it.kind() == Kind::Text || self.as_html(it.name()).is_some_and(html::is_inline);
        !(self.as_html(element.name()).is_some_and(|it| html::is_formatted(it) || html::is_inline(it))
            || self.parameters.unindented.iter().any(is_named_by)
            || element.attribute(XML_NAMESPACE, "space").is_some_and(|space| space == "preserve")
            || content.iter().any(shows_space))
    }

    fn texts_inside(&self, element: &Name, outer: Texts) -> Texts {
        match self.as_html(element).filter(|_| self.method == Method::Html) {
            _ if outer == Texts::Raw => Texts::Raw,
            Some(local) if html::is_raw(local) => Texts::Raw,
            None if self.parameters.cdata_elements.contains(element) => Texts::Cdata,
            _ => Texts::Escaped,
        }
    }

    fn element(&mut self, element: NodeRef<'a>, level: Option<usize>, outer: Texts) -> Result<()> {
        check_stack()?;
        let (name, declared) = (element.name(), self.scope.len());
        let in_html = self.as_html(name);
        let is_void = in_html.is_some_and(|it| html::is_void(it, self.is_html5));
        let adds_type = self.is_html_element(element, "head") && !self.parameters.omits_content_type;
        let content: Vec<_> = element.children().filter(|&it| !(adds_type && self.names_content_type(it))).collect();
        let is_empty = content.is_empty() && !adds_type;

        self.start_tag(element, outer)?;
        if is_empty && is_void {
            self.out.push_str(self.void_end());
        } else if is_empty && in_html.is_none() && self.method != Method::Xhtml {
            self.out.push_str("/>");
        } else {
            let level = level.filter(|_| self.may_indent(element, &content));
            let (inner, texts) = (level.map(|level| level + 1), self.texts_inside(name, outer));
            self.out.push('>');
            if adds_type {
                new_line(inner, self.out);
                self.content_type(name)?;
            }
            for &child in &content {
                new_line(inner, self.out);
                self.node(child, inner, texts)?;
            }
            new_line(level.filter(|_| !is_empty), self.out);
            if !(self.method == Method::Html && is_void) {
                write!(self.out, "</{}>", self.tag(name)).ok();
            }
        }
        self.scope.truncate(declared);
        Ok(())
    }
}
