//! Loads a fragment, and does with it all that a query can.
//!
//! Random bytes seldom pass the loader's checks. So an input is tried as it is, and also as a document, a form feed,
//! and edits of three bytes each to the stored form of that document.

#![no_main]

use std::hint::black_box;
use std::sync::Arc;

use xweir_xml::{Axis, Builder, Cursor, Fragment, Kind, Name, NodeTest, Origin, Walk, compare};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    load(input, None);
    let (xml, edits) = input.split_at(input.iter().position(|&byte| byte == 0x0C).unwrap_or(input.len()));
    let Ok(segment) = xweir_xml::read(xml, origin()) else { return };
    let (count, edits) = (segment.node_count(), edits.get(1..).unwrap_or_default());
    if count > MAX_NODES {
        return;
    }
    let whole = Fragment::whole(Arc::new(segment));
    let part = Fragment { selected: (1..count).step_by(3).collect(), ..whole.clone() }.project(0, &[]).unwrap();
    for fragment in [&whole, &part] {
        load(&edited(&fragment.encode(), edits), Some(&whole));
    }
});

/// The checks below take quadratic time.
const MAX_NODES: u32 = 40;

fn origin() -> Origin {
    Origin::Document("d.xml".into())
}

/// Each edit names a field, a place in it and a byte. Arrays are edited unpacked.
fn edited(stored: &[u8], edits: &[u8]) -> Vec<u8> {
    let mut fields = fields(stored);
    for &[field, at, byte] in edits.as_chunks().0 {
        let count = fields.len();
        let (_, bytes) = &mut fields[field as usize % count];
        match bytes.get_mut(at as usize) {
            Some(old) => *old = byte,
            None if at == u8::MAX => bytes.truncate(byte as usize),
            None => bytes.extend([byte, 0, 0, 0]),
        }
    }
    let mut out = Vec::new();
    for (is_array, bytes) in fields {
        if is_array {
            out.extend((bytes.len() as u32).to_le_bytes());
        }
        if is_array && !bytes.is_empty() {
            let packed = lz4_flex::compress(&bytes);
            out.extend((packed.len() as u32).to_le_bytes());
            out.extend(packed);
        } else {
            out.extend(bytes);
        }
    }
    out
}

/// Follows the layout in `engine/xml/src/codec.rs`: the names, the summary, the declarations, and nine more arrays.
fn fields(stored: &[u8]) -> Vec<(bool, Vec<u8>)> {
    let number = |at: usize| u32::from_le_bytes(stored[at..at + 4].try_into().unwrap()) as usize;
    let strings = |at: usize, count: usize| (0..count).fold(at, |at, _| at + 4 + number(at));
    let mut at = strings(8, 3 * number(4));
    let mut fields = vec![(false, stored[..at].to_vec())];
    while at < stored.len() {
        if fields.len() == 2 {
            let end = (0..number(at)).fold(at + 4, |at, _| strings(at + 4, 2));
            fields.push((false, stored[at..end].to_vec()));
            at = end;
        }
        let (length, mut array) = (number(at), Vec::new());
        at += 4;
        while array.len() < length {
            array.extend(lz4_flex::decompress(&stored[at + 4..strings(at, 1)], length).unwrap());
            at = strings(at, 1);
        }
        fields.push((true, array));
    }
    fields
}

fn load(bytes: &[u8], sibling: Option<&Fragment>) {
    for origin in [origin(), Origin::Constructed] {
        let Ok(fragment) = Fragment::decode(bytes, origin.clone()) else { continue };
        read_all(&fragment);
        black_box(fragment.encode());
        if origin == Origin::Constructed {
            continue;
        }
        let last = fragment.segment.node_count() - 1;
        for (rise, holes) in [(0, &[][..]), (1, &[last.div_ceil(2)][..usize::from(last > 0)])] {
            let part = fragment.project(rise, holes).unwrap();
            black_box(part.encode());
            read_all(&Fragment::stitch(&part, std::slice::from_ref(&fragment)).unwrap());
        }
        if let Some(sibling) = sibling {
            read_all(&Fragment::stitch(&fragment, std::slice::from_ref(sibling)).unwrap());
        }
    }
}

fn read_all(Fragment { segment, selected }: &Fragment) {
    let nodes = 0..segment.node_count().min(MAX_NODES);
    for path in segment.summary().ids() {
        let texts = segment.texts(path);
        for index in 0..segment.nodes_at(path).len() {
            black_box(texts.map(|texts| (texts.get(index), texts.start_of(index))));
        }
        black_box((segment.fingerprints(path), segment.numbers(path)));
    }
    for node in nodes.clone().chain(selected.iter().copied().take(MAX_NODES as usize)) {
        black_box((segment.to_xml(node), segment.value(node), segment.stored_xml(node), segment.touch(node)));
        black_box((segment.root(node), segment.namespaces(node).count(), compare((segment, 0), (segment, node))));
        let mut builder = Builder::default();
        let name = builder.intern(&Name::new("", "copy", "urn:copy"));
        builder.open_element(name);
        builder.copy(segment, node);
        let copy = builder.finish(Origin::Constructed).unwrap();
        (0..copy.node_count()).for_each(|node| drop(black_box((copy.to_xml(node), copy.value(node)))));
    }
    let cursor = Cursor::default();
    for node in nodes.clone() {
        black_box((cursor.value(segment, node), cursor.number(segment, node)));
    }
    for test in [NodeTest::ANY, NodeTest::of_kind(Kind::Element)] {
        for axis in Axis::ALL {
            let (mut walk, mut found) = (Walk::new(axis, &test), Vec::new());
            nodes.clone().for_each(|node| walk.step(segment, node, &mut found));
            assert!(found.iter().all(|&node| node < segment.node_count()));
        }
    }
}
