//! Fragments as bytes, for the wire and for the view store.
//!
//! Numbers are little-endian `u32`, and a string is its length and its bytes. An array is its length in bytes, and then
//! its memory in LZ4 blocks of 256 KiB, each written as a string. That makes a fragment about half the size of its XML.
//!
//! ```text
//! "XWS" 1                the format's version
//! names                  count, then three strings each: prefix, local name, namespace
//! summary                array of (parent, kind + 256 * role, name), in pre-order
//! declarations           count, then each: element, prefix, namespace
//! kinds, paths, sizes    one array each, an entry for each node
//! starts, lengths        likewise; each start is counted from the one before
//! text                   array
//! anchors, keys          arrays; each anchor is counted from the one before
//! selected               array; each is counted from the one before
//! ```
//!
//! Loading unpacks each array into its place, and checks them in one pass. No XML is parsed, and no bytes that pass
//! the check can make a segment index out of bounds.

use std::sync::Arc;

use bytemuck::Pod;

use crate::order::Anchors;
use crate::segment::{Declaration, ESCAPED, Nodes};
use crate::summary::NONE;
use crate::{Fragment, Kind, Name, NodeId, Origin, Role, Segment, Summary};

const HEADER: &[u8] = b"XWS\x01";

const BLOCK_BYTES: usize = 256 << 10;
/// LZ4 cannot pack more tightly.
const MAX_RATIO: usize = 256;

const _: () = assert!(cfg!(target_endian = "little"), "arrays are stored as they lie in memory");

#[derive(Debug, thiserror::Error)]
#[error("damaged segment: {0}")]
pub struct Damaged(&'static str);

fn require(holds: bool, otherwise: &'static str) -> Result<(), Damaged> {
    if holds { Ok(()) } else { Err(Damaged(otherwise)) }
}

fn put_number(out: &mut Vec<u8>, number: usize) {
    out.extend_from_slice(&(number as u32).to_le_bytes());
}

fn put_string(out: &mut Vec<u8>, bytes: &[u8]) {
    put_number(out, bytes.len());
    out.extend_from_slice(bytes);
}

fn put_array<T: Pod>(out: &mut Vec<u8>, array: &[T]) {
    put_number(out, size_of_val(array));
    bytemuck::cast_slice(array).chunks(BLOCK_BYTES).for_each(|block| put_string(out, &lz4_flex::compress(block)));
}

/// Writes each number as its distance from the same field of the entry before, which packs far better.
fn put_rising<T: Pod>(out: &mut Vec<u8>, array: &[T]) {
    let (numbers, fields) = (bytemuck::cast_slice::<T, u32>(array), size_of::<T>() / 4);
    let earlier = std::iter::repeat_n(&0, fields).chain(numbers);
    put_array(
        out,
        &numbers.iter().zip(earlier).map(|(number, earlier)| number.wrapping_sub(*earlier)).collect::<Vec<_>>(),
    );
}

struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn number(&mut self) -> Result<u32, Damaged> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or(Damaged("it is cut short"))?;
        self.0 = rest;
        Ok(u32::from_le_bytes(*bytes))
    }

    fn bytes(&mut self) -> Result<&'a [u8], Damaged> {
        let length = self.number()? as usize;
        self.0.split_off(..length).ok_or(Damaged("it is cut short"))
    }

    fn array<T: Pod>(&mut self) -> Result<Vec<T>, Damaged> {
        let length = self.number()? as usize;
        require(
            length.is_multiple_of(size_of::<T>()) && length <= self.0.len() * MAX_RATIO,
            "an array has a wrong length",
        )?;
        let mut array = bytemuck::zeroed_vec(length / size_of::<T>());
        for block in bytemuck::cast_slice_mut(&mut array).chunks_mut(BLOCK_BYTES) {
            require(
                lz4_flex::decompress_into(self.bytes()?, block).is_ok_and(|filled| filled == block.len()),
                "an array does not unpack",
            )?;
        }
        Ok(array)
    }

    /// Passes over an array, and gives its length in bytes.
    fn skip_array(&mut self) -> Result<usize, Damaged> {
        let length = self.number()? as usize;
        (0..length.div_ceil(BLOCK_BYTES)).try_for_each(|_| self.bytes().map(drop)).map(|()| length)
    }

    fn declarations(&mut self) -> Result<Vec<Declaration>, Damaged> {
        self.list(|input| {
            Ok(Declaration { element: input.number()?, prefix: input.text()?.into(), uri: input.text()?.into() })
        })
    }

    fn rising<T: Pod>(&mut self) -> Result<Vec<T>, Damaged> {
        let mut array = self.array()?;
        let (numbers, fields) = (bytemuck::cast_slice_mut::<T, u32>(&mut array), size_of::<T>() / 4);
        (fields..numbers.len()).for_each(|at| numbers[at] = numbers[at].wrapping_add(numbers[at - fields]));
        Ok(array)
    }

    fn text(&mut self) -> Result<&'a str, Damaged> {
        std::str::from_utf8(self.bytes()?).map_err(|_| Damaged("its text is not UTF-8"))
    }

    fn list<T>(&mut self, entry: impl Fn(&mut Self) -> Result<T, Damaged>) -> Result<Vec<T>, Damaged> {
        (0..self.number()?).map(|_| entry(self)).collect()
    }
}

impl Summary {
    /// The start of a fragment's encoding, up to the declarations.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = HEADER.to_vec();
        put_number(&mut out, self.names.len());
        for text in self.names.iter().flat_map(|name| [&name.prefix, &name.local, &name.uri]) {
            put_string(&mut out, text.as_bytes());
        }
        let role = |name: u32| self.names[name as usize].role as u32;
        let paths =
            Vec::from_iter(self.paths.iter().map(|it| [it.parent, it.kind as u32 | role(it.name) << 8, it.name]));
        put_array(&mut out, &paths);
        out
    }

    pub fn decode(bytes: &[u8]) -> Result<Summary, Damaged> {
        decode_summary(&mut Input(bytes))
    }
}

impl Fragment {
    pub fn encode(&self) -> Vec<u8> {
        let Segment { nodes, summary, anchors, .. } = &*self.segment;
        let mut out = summary.encode();
        put_number(&mut out, nodes.declarations.len());
        for declared in &nodes.declarations {
            put_number(&mut out, declared.element as usize);
            put_string(&mut out, declared.prefix.as_bytes());
            put_string(&mut out, declared.uri.as_bytes());
        }
        put_array(&mut out, &nodes.kinds);
        put_array(&mut out, &nodes.paths);
        put_array(&mut out, &nodes.sizes);
        put_rising(&mut out, &nodes.starts);
        put_array(&mut out, &nodes.ends.iter().zip(&nodes.starts).map(|(end, start)| end - start).collect::<Vec<_>>());
        put_array(&mut out, nodes.text.as_bytes());
        put_rising(&mut out, &anchors.list);
        put_array(&mut out, &anchors.keys);
        put_rising(&mut out, &self.selected);
        out
    }

    /// The memory of the nodes and the text that `bytes` decode to. It unpacks neither.
    pub fn decoded_bytes(bytes: &[u8]) -> Result<usize, Damaged> {
        let mut input = Input(bytes);
        decode_summary(&mut input)?;
        input.declarations()?;
        let [kinds, _paths, _sizes, _starts, _lengths, text] = [(); 6].map(|()| input.skip_array());
        Ok(kinds? * Segment::BYTES_PER_NODE + text?)
    }

    pub fn decode(bytes: &[u8], origin: Origin) -> Result<Fragment, Damaged> {
        let mut input = Input(bytes);
        let summary = decode_summary(&mut input)?;
        let declarations = input.declarations()?;
        let mut nodes = Nodes {
            kinds: input.array()?,
            paths: input.array()?,
            sizes: input.array()?,
            starts: input.rising()?,
            ends: input.array()?,
            text: String::from_utf8(input.array()?).map_err(|_| Damaged("its text is not UTF-8"))?,
            declarations,
        };
        nodes.ends.iter_mut().zip(&nodes.starts).for_each(|(length, start)| *length = length.wrapping_add(*start));
        check_tree(&nodes, &summary)?;
        let anchors = Anchors { list: input.rising()?, keys: input.array()? };
        let selected: Vec<NodeId> = input.rising()?;

        let keys_exist =
            anchors.list.iter().all(|a| anchors.keys.get(a.key_start as usize..a.key_end as usize).is_some());
        require(keys_exist && anchors.list.is_sorted_by_key(|anchor| anchor.node), "its anchors are wrong")?;
        require(nodes.declarations.is_sorted_by_key(|declared| declared.element), "its namespaces are out of order")?;
        let selected_exist = selected.last().is_none_or(|&last| (last as usize) < nodes.kinds.len());
        require(selected_exist && selected.is_sorted_by(|a, b| a < b), "its selection is wrong")?;
        let segment = Segment::new(nodes, summary, origin, anchors);
        let is_document = segment.is_one_tree() && segment.kind(0) == Kind::Document;
        require(is_document || segment.origin == Origin::Constructed, "it is not a document")?;
        Ok(Fragment { segment: Arc::new(segment), selected })
    }
}

fn decode_summary(input: &mut Input) -> Result<Summary, Damaged> {
    input.0 = input.0.strip_prefix(HEADER).ok_or(Damaged("its format is unknown"))?;
    let mut names = input.list(|input| Ok(Name::new(input.text()?, input.text()?, input.text()?)))?;
    let stored: Vec<[u32; 3]> = input.array()?;
    let mut paths = Vec::with_capacity(stored.len());
    for [parent, kind, name] in stored {
        let role = [Role::Plain, Role::Id, Role::Reference].get(kind as usize >> 8).copied();
        let kind = *Kind::ALL.get(kind as usize & 0xFF).ok_or(Damaged("a path has no kind"))?;
        let holds_it = |above: &(u32, Kind, u32)| above.1.has_children() && kind != Kind::Document;
        let placed = parent == NONE || paths.get(parent as usize).is_some_and(holds_it);
        require(placed && (name as usize) < names.len(), "a path is wrong")?;
        names[name as usize].role = role.ok_or(Damaged("a path has no role"))?;
        paths.push((parent, kind, name));
    }
    let (summary, numbers) = Summary::new(&paths, names);
    require(numbers.is_sorted(), "its paths are out of order")?;
    Ok(summary)
}

fn check_tree(nodes: &Nodes, summary: &Summary) -> Result<(), Damaged> {
    let count = nodes.kinds.len();
    let lengths = [&nodes.paths, &nodes.sizes, &nodes.starts, &nodes.ends].map(Vec::len);
    require(count > 0 && lengths == [count; 4], "its columns differ in length")?;
    // The parent's path, the first node after it, and the range of text left for its children.
    let mut top = (NONE, count, 0..nodes.text.len());
    let mut open = Vec::new();
    for node in 0..count {
        while node == top.1 {
            top = open.pop().ok_or(Damaged("its tree is wrong"))?;
        }
        let (text, after) =
            (nodes.starts[node] as usize..nodes.ends[node] as usize, node + 1 + nodes.sizes[node] as usize);
        let path = summary.paths.get(nodes.paths[node] as usize).ok_or(Damaged("a node has no path"))?;
        let placed = path.parent == top.0 && path.kind as u8 == nodes.kinds[node] & !ESCAPED && after <= top.1;
        let inside = top.2.start <= text.start && text.end <= top.2.end && nodes.text.get(text.clone()).is_some();
        require(placed && inside, "a node is wrong")?;
        top.2.start = text.end;
        if after > node + 1 {
            // Copies add declarations after an element's name, so nothing below it may begin there.
            let name = nodes.text[text.clone()].bytes().take_while(|byte| !matches!(byte, b' ' | b'>' | b'/'));
            let content = text.start + if path.kind == Kind::Element { name.count() } else { 0 };
            open.push(std::mem::replace(&mut top, (nodes.paths[node], after, content..text.end)));
        }
    }
    Ok(())
}
