//! `fn:xml-to-json`.

use foldhash::HashSet;
use xweir_xml::{Kind, chars};

use super::parser::unescape;
use crate::atomic::{Atomic, AtomicType};
use crate::functions::NAMESPACE;
use crate::memory::{check_length, check_stack};
use crate::serialize::{escape_json, needs_json_escape, new_line};
use crate::value::NodeRef;
use crate::{Error, Result};

fn invalid(element: NodeRef, cause: &str) -> Error {
    Error::new("FOJS0006", format!("<{}> is not the XML form of JSON: {cause}", element.name()))
}

pub fn json(node: NodeRef, indents: bool) -> Result<String> {
    let root = match (node.kind(), &members(node).unwrap_or_default()[..]) {
        (Kind::Document, [only]) => *only,
        (Kind::Element, _) => node,
        _ => return Err(Error::new("FOJS0006", "JSON is made from one element")),
    };
    let mut out = String::new();
    write(root, indents.then_some(0), true, &mut out).map(|()| out)
}

fn members(node: NodeRef<'_>) -> Result<Vec<NodeRef<'_>>> {
    match node.children().any(|child| child.kind() == Kind::Text && !chars::trim(&child.value()).is_empty()) {
        true => Err(invalid(node, "it holds text")),
        false => Ok(node.children().filter(|child| child.kind() == Kind::Element).collect()),
    }
}

fn typed(element: NodeRef, text: &str, of: AtomicType) -> Result<Atomic> {
    Atomic::parse(text, of).map_err(|error| invalid(element, error.message()))
}

/// Writes the string, and gives the characters that it stands for.
fn write_string(element: NodeRef, mut text: &str, flag: &str, out: &mut String) -> Result<Vec<u32>> {
    let is_escaped = element.attribute("", flag).map(|it| typed(element, &it, AtomicType::Boolean)).transpose()?;
    let mut meaning = Vec::new();
    out.push('"');
    while let Some(c) = text.chars().next() {
        if c == '\\' && is_escaped == Some(Atomic::Boolean(true)) {
            let (start, bad) =
                (text, || Error::new("FOJS0007", format!("<{}> has an escape that JSON lacks", element.name())));
            meaning.push(unescape(&mut text).ok_or_else(bad)?.map_or_else(|half| half, u32::from));
            out.push_str(&start[..start.len() - text.len()]);
            continue;
        }
        if needs_json_escape(c) {
            escape_json(c, out)
        } else {
            out.push(c)
        }
        meaning.push(c.into());
        text = &text[c.len_utf8()..];
    }
    out.push('"');
    Ok(meaning)
}

/// `level` is that of its indentation, if there is to be any.
fn write(element: NodeRef, level: Option<usize>, may_have_key: bool, out: &mut String) -> Result<()> {
    check_stack()?;
    let kind = Some(element.name()).filter(|name| name.uri == NAMESPACE).map_or("", |name| &name.local);
    let is_allowed = |name: &xweir_xml::Name| match (&*name.uri, &*name.local) {
        ("", "key" | "escaped-key") => may_have_key,
        ("", "escaped") => true,
        (uri, _) => !["", NAMESPACE].contains(&uri),
    };
    if !element.attributes().all(|attribute| is_allowed(attribute.name())) {
        return Err(invalid(element, "it has an attribute that does not belong there"));
    } else if !["array", "map"].contains(&kind) && element.children().any(|child| child.kind() == Kind::Element) {
        return Err(invalid(element, "it holds an element"));
    }
    match kind {
        "null" => members(element).map(|_| out.push_str("null"))?,
        "boolean" => typed(element, &element.value(), AtomicType::Boolean)?.write(out),
        "number" => match typed(element, &element.value(), AtomicType::Double)? {
            number if number.as_f64().is_some_and(f64::is_finite) => number.write(out),
            _ => return Err(invalid(element, "JSON has only finite numbers")),
        },
        "string" => drop(write_string(element, &element.value(), "escaped", out)?),
        "array" | "map" => {
            let (members, inner, mut keys) = (members(element)?, level.map(|level| level + 1), HashSet::default());
            out.push(if kind == "map" { '{' } else { '[' });
            for (at, &member) in members.iter().enumerate() {
                out.push_str(if at > 0 { "," } else { "" });
                new_line(inner, out);
                if kind == "map" {
                    let key = member.attribute("", "key").ok_or_else(|| invalid(member, "it has no key"))?;
                    if !keys.insert(write_string(member, &key, "escaped-key", out)?) {
                        return Err(invalid(element, &format!("it has the key {key:?} twice")));
                    }
                    out.push_str(if level.is_some() { ": " } else { ":" });
                }
                write(member, inner, kind == "map", out)?;
            }
            new_line(level.filter(|_| !members.is_empty()), out);
            out.push(if kind == "map" { '}' } else { ']' });
        }
        _ => return Err(invalid(element, &format!("it is none of the six elements in {NAMESPACE}"))),
    }
    check_length(out.len())
}
