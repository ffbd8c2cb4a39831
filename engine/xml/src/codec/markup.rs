//! The first format, which keeps the text of the XML. It is converted on the way in and on the way out.
//!
//! ```text
//! summary                with the format's version
//! declarations           count, then each: element, prefix, namespace
//! kinds, paths, sizes    one array each, an entry for each node
//! starts, lengths        likewise; each start is counted from the one before
//! text                   array
//! anchors, keys          arrays; each anchor is counted from the one before
//! selected               array; each is counted from the one before
//! ```
//!
//! A node's range of the text is the node as XML; for an attribute, what stands between the quotes.

use std::sync::Arc;

use super::bytes::{Input, put_array, put_rising, require};
use super::summary::decode_summary;
use super::{Damaged, Positions, check_declarations, columns_of, put_declarations, read_declarations, tree_of};
use crate::segment::Body;
use crate::tree::Tree;
use crate::values::InOrder;
use crate::write::write_name;
use crate::{Fragment, Kind, NodeId, Origin, Segment, escape};

/// Set beside the kind where the value's text holds a reference such as `&amp;`.
const ESCAPED: u8 = 0x80;

pub fn decode(bytes: &[u8], origin: Origin) -> Result<Fragment, Damaged> {
    let mut input = Input(bytes);
    let summary = decode_summary(&mut input)?;
    let declarations = read_declarations(&mut input)?;
    let kinds: Vec<u8> = input.array()?;
    let paths: Vec<u32> = input.array()?;
    let _sizes: Vec<u32> = input.array()?;
    let starts: Vec<u32> = input.rising()?;
    let lengths: Vec<u32> = input.array()?;
    let text = String::from_utf8(input.array()?).map_err(|_| Damaged("its text is not UTF-8"))?;
    require([paths.len(), starts.len(), lengths.len()] == [kinds.len(); 3], "its arrays differ in length")?;
    require(paths.iter().all(|path| summary.ids().contains(path)), "a node has no path")?;
    let tree = tree_of(Tree::narrow_paths(paths.iter().copied(), &summary), paths.len(), &summary)?;
    check_declarations(&declarations, &tree)?;

    let mut values = InOrder::default();
    let mut end = 0;
    for (node, &path) in paths.iter().enumerate().filter(|(_, path)| !summary.kind(**path).has_children()) {
        let start = starts[node] as usize;
        require(end <= start, "its values overlap")?;
        end = start + lengths[node] as usize;
        let xml = text.get(start..end).ok_or(Damaged("a value lies outside the text"))?;
        let between = |head: usize, tail: &str| xml.get(head..xml.len().saturating_sub(tail.len())).unwrap_or("");
        match summary.kind(path) {
            Kind::Comment => values.text.push_str(between("<!--".len(), "-->")),
            Kind::ProcessingInstruction => {
                values.text.push_str(between("<? ".len() + summary.name(path).local.len(), "?>"));
            }
            _ if kinds[node] & ESCAPED != 0 => values.text.push_str(&escape::undo(xml)),
            _ => values.text.push_str(xml),
        }
        values.end_value();
    }
    let positions = Positions::read(&mut input, &tree)?;
    let values = columns_of(&values, &tree)?;
    positions.into_fragment(Body::new(tree, Arc::new(summary), declarations, values, text.len() as u64), origin)
}

pub fn encode(fragment: &Fragment) -> Vec<u8> {
    let segment = &*fragment.segment;
    let nodes = 0..segment.node_count();
    let mut markup = Markup::default();
    nodes.clone().for_each(|node| markup.add(segment, node));
    markup.close_before(segment, nodes.end);

    let mut out = segment.summary().encode();
    put_declarations(&mut out, &segment.body.declarations);
    put_array(&mut out, &markup.kinds);
    put_array(&mut out, &Vec::from_iter(nodes.clone().map(|node| segment.path(node))));
    put_array(&mut out, &Vec::from_iter(nodes.map(|node| segment.after(node) - node - 1)));
    put_rising(&mut out, &markup.starts);
    put_array(&mut out, &markup.lengths);
    put_array(&mut out, markup.text.as_bytes());
    fragment.put_positions(&mut out);
    out
}

#[derive(Default)]
struct Markup {
    text: String,
    kinds: Vec<u8>,
    starts: Vec<u32>,
    lengths: Vec<u32>,
    open: Vec<NodeId>,
    in_start_tag: bool,
}

impl Markup {
    fn add(&mut self, segment: &Segment, node: NodeId) {
        self.close_before(segment, node);
        let kind = segment.kind(node);
        if kind == Kind::Attribute {
            self.text.push(' ');
            write_name(segment.name(node), &mut self.text);
            self.text.push_str("=\"");
        } else if std::mem::take(&mut self.in_start_tag) {
            self.text.push('>');
        }
        let start = self.text.len();
        let mut flags = 0;
        match kind {
            Kind::Document => self.open.push(node),
            Kind::Element => {
                self.text.push('<');
                write_name(segment.name(node), &mut self.text);
                segment.declarations(node, node + 1).iter().for_each(|declared| declared.write(&mut self.text));
                self.open.push(node);
                self.in_start_tag = true;
            }
            Kind::Attribute | Kind::Text => {
                let value = segment.value(node);
                escape::value(kind, &value, &mut self.text);
                flags = if escape::is_needed(kind, &value) { ESCAPED } else { 0 };
            }
            Kind::Comment | Kind::ProcessingInstruction => segment.write(node, &mut self.text),
        }
        self.kinds.push(kind as u8 | flags);
        self.starts.push(start as u32);
        self.lengths.push((self.text.len() - start) as u32);
        if kind == Kind::Attribute {
            self.text.push('"');
        }
    }

    fn close_before(&mut self, segment: &Segment, node: NodeId) {
        while let Some(closed) = self.open.pop_if(|open| segment.after(*open) <= node) {
            if std::mem::take(&mut self.in_start_tag) {
                self.text.push_str("/>");
            } else if segment.kind(closed) == Kind::Element {
                self.text.push_str("</");
                write_name(segment.name(closed), &mut self.text);
                self.text.push('>');
            }
            self.lengths[closed as usize] = self.text.len() as u32 - self.starts[closed as usize];
        }
    }
}
