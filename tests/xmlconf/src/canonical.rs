//! James Clark's canonical XML, in which the suite gives what a processor must report.

use xweir_xml::{Kind, NodeId, Segment};

pub fn of(document: &Segment) -> String {
    let mut out = String::new();
    write(document, 0, &mut out);
    out
}

/// The suite's output may list notations in a DOCTYPE. XQuery's data model has none.
pub fn without_notations(expected: &str) -> String {
    let parts = expected.split_once("<!DOCTYPE").and_then(|(before, rest)| Some([before, rest.split_once("]>\n")?.1]));
    parts.map_or_else(|| expected.into(), |parts| parts.concat())
}

fn write(segment: &Segment, node: NodeId, out: &mut String) {
    let name = segment.name(node);
    match segment.kind(node) {
        Kind::Document => segment.children(node).for_each(|child| write(segment, child, out)),
        Kind::Element => {
            *out += &format!("<{name}");
            for (name, value) in attributes(segment, node) {
                *out += &format!(" {name}=\"{}\"", escaped(&value));
            }
            out.push('>');
            segment.children(node).for_each(|child| write(segment, child, out));
            *out += &format!("</{name}>");
        }
        Kind::Text => *out += &escaped(&segment.value(node)),
        Kind::ProcessingInstruction => *out += &format!("<?{name} {}?>", segment.value(node)),
        Kind::Attribute | Kind::Comment => {}
    }
}

/// Sorted, and with the namespace declarations that the element adds.
fn attributes(segment: &Segment, element: NodeId) -> Vec<(String, String)> {
    let above: Vec<_> = segment.parent(element).into_iter().flat_map(|parent| segment.namespaces(parent)).collect();
    let declared = segment.namespaces(element).filter(|binding| !above.contains(binding));
    let mut all: Vec<_> = declared
        .map(|(prefix, uri)| (if prefix.is_empty() { "xmlns".into() } else { format!("xmlns:{prefix}") }, uri.into()))
        .chain(segment.attributes(element).map(|it| (segment.name(it).to_string(), segment.value(it).into_owned())))
        .collect();
    all.sort();
    all
}

fn escaped(text: &str) -> String {
    let references = [
        ('&', "&amp;"),
        ('<', "&lt;"),
        ('>', "&gt;"),
        ('"', "&quot;"),
        ('\t', "&#9;"),
        ('\n', "&#10;"),
        ('\r', "&#13;"),
    ];
    references.iter().fold(text.into(), |text: String, (plain, reference)| text.replace(*plain, reference))
}
