//! Compares answers as multisets of items, since engines order a folder's files differently.

use std::fmt::Write;

use anyhow::{Result, ensure};
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion, escape};

const EXCERPT_BYTES: usize = 80;

#[derive(Clone, Copy)]
pub enum Children {
    InOrder,
    /// Those of an item's outermost element only. Anything deeper still has to be in order.
    InAnyOrder,
}

/// Describes the first difference, if there is one.
pub fn difference(left: &[String], right: &[String], children: Children) -> Option<String> {
    if left.len() != right.len() {
        return Some(format!("{} items against {}", left.len(), right.len()));
    }
    let [left, right] = [left, right].map(|items| {
        let mut items: Vec<_> =
            items.iter().map(|item| canonical(item, children).unwrap_or_else(|_| item.clone())).collect();
        items.sort_unstable();
        items
    });
    let (left, right) = left.iter().zip(&right).find(|(left, right)| left != right)?;
    let shared = left.bytes().zip(right.bytes()).take_while(|(left, right)| left == right).count();
    Some(format!("{:?} against {:?}", excerpt(left, shared), excerpt(right, shared)))
}

fn excerpt(text: &str, around: usize) -> &str {
    let start = text.floor_char_boundary(around.saturating_sub(EXCERPT_BYTES));
    &text[start..text.floor_char_boundary(around + EXCERPT_BYTES)]
}

/// Sorts attributes and JSON's keys, and spells empty elements and escapes in one way. Fails on any other item.
fn canonical(item: &str, children: Children) -> Result<String> {
    if item.starts_with(['[', '{']) {
        let mut json: serde_json::Value = serde_json::from_str(item)?;
        json.sort_all_objects();
        return Ok(json.to_string());
    }
    ensure!(item.starts_with('<'));
    let mut reader = Reader::from_str(item);
    reader.config_mut().expand_empty_elements = true;
    // Each child of the outermost element is a part, and so is whatever stands before, between and after them.
    let (mut parts, mut part, mut depth) = (Vec::new(), String::new(), 0);
    loop {
        match reader.read_event()? {
            Event::Start(tag) => {
                depth += 1;
                if depth == 2 {
                    parts.push(std::mem::take(&mut part));
                }
                write_start(&mut part, &tag)?;
            }
            Event::End(tag) => {
                write!(part, "</{}>", tag.name().0)?;
                if depth == 2 {
                    parts.push(std::mem::take(&mut part));
                }
                depth -= 1;
            }
            Event::Text(text) => part.push_str(&escape::escape(text.xml10_content())),
            Event::CData(text) => part.push_str(&escape::escape(text.xml10_content())),
            Event::GeneralRef(name) => part.push_str(&escape::escape(resolve(&name)?)),
            Event::Comment(text) => write!(part, "<!--{}-->", text.xml10_content())?,
            Event::PI(instruction) => write!(part, "<?{} {}?>", instruction.target(), instruction.content().trim())?,
            Event::Empty(_) | Event::Decl(_) | Event::DocType(_) => {}
            Event::Eof => break,
        }
    }
    if let (Children::InAnyOrder, [_start_tag, content @ ..]) = (children, parts.as_mut_slice()) {
        content.sort_unstable();
    }
    Ok(parts.concat() + &part)
}

fn write_start(output: &mut String, tag: &BytesStart) -> Result<()> {
    let mut attributes = tag.attributes().collect::<Result<Vec<_>, _>>()?;
    attributes.sort_by_key(|attribute| attribute.key.0);
    write!(output, "<{}", tag.name().0)?;
    for attribute in attributes {
        let value = attribute.normalized_value(XmlVersion::Implicit1_0)?;
        write!(output, " {}=\"{}\"", attribute.key.0, escape::escape(value))?;
    }
    output.push('>');
    Ok(())
}

/// The text that `&name;` stands for.
pub fn resolve(name: &str) -> Result<String> {
    Ok(escape::unescape(&format!("&{name};"))?.into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn agree(left: &[&str], right: &[&str], children: Children) -> bool {
        let [left, right] = [left, right].map(|items| items.iter().map(|item| item.to_string()).collect::<Vec<_>>());
        difference(&left, &right, children).is_none()
    }

    #[test]
    fn spelling_and_the_order_of_items_do_not_count() {
        let respelled = ["1", "<a y='&#34;' x='1'><b></b>></a>"];
        assert!(agree(&[r#"<a x="1" y="&quot;"><b/>&gt;</a>"#, "1"], &respelled, Children::InOrder));
    }

    #[test]
    fn white_space_and_duplicates_count() {
        assert!(!agree(&["<a> </a>"], &["<a/>"], Children::InOrder));
        assert!(!agree(&["1", "1", "2"], &["1", "2", "2"], Children::InOrder));
    }

    #[test]
    fn only_the_outermost_children_may_move() {
        assert!(!agree(&["<r><a/><b/></r>"], &["<r><b/><a/></r>"], Children::InOrder));
        assert!(agree(&["<r><a/><b/></r>"], &["<r><b/><a/></r>"], Children::InAnyOrder));
        assert!(!agree(&["<r><s><a/><b/></s></r>"], &["<r><s><b/><a/></s></r>"], Children::InAnyOrder));
    }
}
