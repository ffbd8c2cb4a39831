//! The output methods of XSLT and XQuery Serialization 3.1.
//!
//! The result is a string. An encoding only decides which characters are written as references.

mod adaptive;
mod html;
mod json;
mod markup;
mod parameters;
mod read_parameters;

use std::borrow::Cow;

use unicode_normalization::UnicodeNormalization;
use xweir_xml::Kind;

pub use adaptive::write_function;
pub use json::{escape_json, needs_json_escape};
use parameters::Method;
pub use parameters::{NAMESPACE, Parameters};

use crate::memory::check_length;
use crate::value::{Column, ItemRef, NodeRef, Sequence};
use crate::{Error, Result};

/// A child of the document that a sequence stands for.
enum Part<'a> {
    Text(String),
    Node(NodeRef<'a>),
}

pub fn serialize(value: Sequence, parameters: &Parameters) -> Result<String> {
    let mut out = String::new();
    match parameters.method {
        Method::Json => json::write(&value, parameters, parameters.indent.then_some(0), &mut out)?,
        Method::Adaptive => adaptive::write_all(&value, parameters, &mut out)?,
        _ => write_as(parameters.method, &value, parameters, &mut out)?,
    }
    Ok(out)
}

/// With one of the methods that write a document.
fn write_as(method: Method, value: &Sequence, parameters: &Parameters, out: &mut String) -> Result<()> {
    let items = value.to_column(1).without_functions("SENR0001", "needs the output method json or adaptive")?;
    let parts = parts(&items, parameters.item_separator.as_deref())?;
    if method != Method::Text {
        return markup::write(method, &parts, parameters, out);
    }
    for part in &parts {
        let text = match part {
            Part::Text(text) => text.into(),
            Part::Node(node) if node.kind() == Kind::Element => node.value(),
            Part::Node(_) => continue,
        };
        parameters.write_text(&text, out, |c, out| parameters.check_encodable(c).map(|()| out.push(c)))?;
    }
    Ok(())
}

fn parts<'a>(items: &'a Column, separator: Option<&str>) -> Result<Vec<Part<'a>>> {
    fn add_text(parts: &mut Vec<Part>, more: &str) -> Result<()> {
        match parts.last_mut() {
            Some(Part::Text(text)) => check_length(text.len() + more.len()).map(|()| text.push_str(more))?,
            _ => parts.extend((!more.is_empty()).then(|| Part::Text(more.into()))),
        }
        Ok(())
    }
    let (mut parts, mut previous) = (Vec::new(), None::<ItemRef>);
    for item in items.row(0) {
        let is_between_values = previous.and_then(ItemRef::atomic).and(item.atomic()).is_some();
        add_text(&mut parts, previous.and(separator).unwrap_or(if is_between_values { " " } else { "" }))?;
        previous = Some(item);
        let nodes: Vec<NodeRef> = match item.node() {
            Some(node) if node.kind() == Kind::Document => node.children().collect(),
            Some(node) if node.kind() == Kind::Attribute => {
                return Err(Error::new(
                    "SENR0001",
                    format!("the attribute {} has no element to stand in", node.name()),
                ));
            }
            Some(node) => vec![node],
            None => add_text(&mut parts, &item.text()).map(|()| Vec::new())?,
        };
        for node in nodes {
            if node.kind() == Kind::Text { add_text(&mut parts, &node.value())? } else { parts.push(Part::Node(node)) }
        }
    }
    Ok(parts)
}

/// Begins a line at this level of indentation, if there is one.
pub fn new_line(level: Option<usize>, out: &mut String) {
    const DEEPEST: usize = 100;
    if let Some(level) = level {
        out.push('\n');
        out.extend(std::iter::repeat_n("  ", level.min(DEEPEST)));
    }
}

impl Parameters {
    fn normalized<'t>(&self, text: &'t str) -> Cow<'t, str> {
        match &*self.normalization_form {
            "NFC" => text.nfc().collect(),
            "NFD" => text.nfd().collect(),
            "NFKC" => text.nfkc().collect(),
            "NFKD" => text.nfkd().collect(),
            _ => text.into(),
        }
    }

    /// What the character maps replace is written as they have it. The rest is normalized, and goes through `escape`.
    fn write_text(&self, text: &str, out: &mut String, escape: impl Fn(char, &mut String) -> Result<()>) -> Result<()> {
        for piece in text.split_inclusive(|c| self.character_maps.contains_key(&c)) {
            let mapped =
                piece.chars().next_back().and_then(|last| Some((last.len_utf8(), self.character_maps.get(&last)?)));
            self.normalized(&piece[..piece.len() - mapped.map_or(0, |it| it.0)])
                .chars()
                .try_for_each(|c| escape(c, out))?;
            out.extend(mapped.map(|it| it.1.as_str()));
            check_length(out.len())?;
        }
        Ok(())
    }

    fn check_encodable(&self, c: char) -> Result<()> {
        let lacking =
            || Error::new("SERE0008", format!("{} lacks {c:?}, and no reference may stand here", self.encoding));
        self.can_encode(c).then_some(()).ok_or_else(lacking)
    }
}
