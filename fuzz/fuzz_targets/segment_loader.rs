//! Loads a fragment, and does with it all that a query can.
//!
//! Random bytes seldom pass the loader's checks. So an input is tried as it is, and also as a document, a form feed,
//! and edits of three bytes each to the stored forms of that document. The root's content is repeated in one of them, so
//! that its columns get codes and numbers.

#![no_main]

use std::hint::black_box;
use std::sync::Arc;

use memchr::memmem::Finder;
use xweir_xml::{Axis, Builder, Format, Fragment, Kind, Name, NodeTest, Origin, Walk, compare};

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
        for format in [Format::Columns, Format::Markup] {
            load(&edited(&fragment.encode_as(format), edits), Some(&whole));
        }
    }
    let repeated = repeated(&whole);
    let stored = repeated.encode();
    assert_eq!(Fragment::decode(&stored, origin()).unwrap().segment.to_xml(0), repeated.segment.to_xml(0));
    load(&edited(&stored, edits), None);
});

/// The document sixteen times over, beside a number and a date that differ each time.
fn repeated(whole: &Fragment) -> Fragment {
    let mut builder = Builder::default();
    let [row, number, day] = ["row", "number", "day"].map(|name| builder.intern(&Name::local(name)));
    builder.open_document();
    for turn in 1..=16 {
        builder.open_element(row);
        builder.attribute(number, &format!("{}.5", turn * 99));
        builder.attribute(day, &format!("2024-02-{turn:02}T00:00:00"));
        builder.copy(&whole.segment, 0);
        builder.close();
    }
    Fragment::whole(Arc::new(builder.finish(origin()).unwrap()))
}

/// The checks below take quadratic time.
const MAX_NODES: u32 = 40;

fn origin() -> Origin {
    Origin::Document("d.xml".into())
}

/// A part of an encoding. Arrays are edited unpacked.
#[derive(Clone, Copy, PartialEq)]
enum Field {
    Plain,
    Array,
}

/// Each edit names a field, a place in it and a byte.
fn edited(stored: &[u8], edits: &[u8]) -> Vec<u8> {
    let (mut fields, front_fields) = fields(stored);
    for &[field, at, byte] in edits.as_chunks().0 {
        let count = fields.len();
        let (_, bytes) = &mut fields[field as usize % count];
        match bytes.get_mut(at as usize) {
            Some(old) => *old = byte,
            None if at == u8::MAX => bytes.truncate(byte as usize),
            None => bytes.extend([byte, 0, 0, 0]),
        }
    }
    let Some(front_fields) = front_fields else { return joined(&fields) };
    let (front, pages) = fields.split_at(front_fields);
    let (mut front, pages) = (joined(front), joined(pages));
    // These documents have one page. Its length follows two bytes of the directory, and must cover the edited page.
    let directory = front.len() - fields[front_fields - 1].1.len();
    if let Some(old) = front.get(directory + 2..).and_then(|rest| rest.iter().position(|&byte| byte < 0x80)) {
        let length = [0, 7, 14].map(|shift| (pages.len() >> shift) as u8 & 0x7F | if shift < 14 { 0x80 } else { 0 });
        front.splice(directory + 2..=directory + 2 + old, length);
    }
    [&stored[..4], &(front.len() as u32).to_le_bytes(), &front, &pages].concat()
}

fn joined(fields: &[(Field, Vec<u8>)]) -> Vec<u8> {
    let mut out = Vec::new();
    for (field, bytes) in fields {
        if *field == Field::Plain {
            out.extend(bytes);
            continue;
        }
        out.extend((bytes.len() as u32).to_le_bytes());
        if !bytes.is_empty() {
            let packed = lz4_flex::compress(bytes);
            out.extend((packed.len() as u32).to_le_bytes());
            out.extend(packed);
        }
    }
    out
}

struct Splitter<'a> {
    stored: &'a [u8],
    at: usize,
    fields: Vec<(Field, Vec<u8>)>,
}

impl Splitter<'_> {
    fn number(&self, at: usize) -> usize {
        u32::from_le_bytes(self.stored[at..at + 4].try_into().unwrap()) as usize
    }

    fn after_strings(&self, at: usize, count: usize) -> usize {
        (0..count).fold(at, |at, _| at + 4 + self.number(at))
    }

    fn plain_up_to(&mut self, end: usize) {
        self.fields.push((Field::Plain, self.stored[self.at..end].to_vec()));
        self.at = end;
    }

    fn array(&mut self) {
        let (length, mut array) = (self.number(self.at), Vec::new());
        self.at += 4;
        while array.len() < length {
            let end = self.after_strings(self.at, 1);
            array.extend(lz4_flex::decompress(&self.stored[self.at + 4..end], length).unwrap());
            self.at = end;
        }
        self.fields.push((Field::Array, array));
    }

    fn declarations(&mut self) {
        self.plain_up_to((0..self.number(self.at)).fold(self.at + 4, |at, _| self.after_strings(at + 4, 2)));
    }
}

/// Follows the layouts in `engine/xml/src/codec/`. Also says how many of the fields make the front, if there is one.
fn fields(stored: &[u8]) -> (Vec<(Field, Vec<u8>)>, Option<usize>) {
    let mut splitter = Splitter { stored, at: 0, fields: Vec::new() };
    let mut front_fields = None;
    if let Some(front_end) = Fragment::front_len(stored) {
        splitter.at = 8;
        splitter.plain_up_to(splitter.after_strings(8, 1));
        let size_bytes = 1 + stored[splitter.at..].iter().take_while(|&&byte| byte >= 0x80).count();
        splitter.plain_up_to(splitter.at + size_bytes + 1);
        splitter.array();
        splitter.declarations();
        (0..3).for_each(|_| splitter.array());
        splitter.plain_up_to(front_end);
        front_fields = Some(splitter.fields.len());
    } else {
        splitter.plain_up_to(splitter.after_strings(8, 3 * splitter.number(4)));
        splitter.array();
        splitter.declarations();
    }
    while splitter.at < stored.len() {
        splitter.array();
    }
    (splitter.fields, front_fields)
}

fn load(bytes: &[u8], sibling: Option<&Fragment>) {
    for origin in [origin(), Origin::Constructed] {
        let Ok(fragment) = Fragment::decode(bytes, origin.clone()) else { continue };
        read_all(&fragment);
        black_box((fragment.encode(), fragment.encode_as(Format::Markup)));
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
        black_box((segment.nodes_at(path), segment.value_path(path)));
        let Some(column) = segment.column(path) else { continue };
        let count = segment.count_at(path) as usize;
        for entry in (0..count).map(|place| column.entry_at(place)) {
            black_box((column.text(entry), column.typed(entry), column.double(entry)));
        }
        let ending = column.entries_ending_in(&[true; 256]);
        for entries in [column.entries_equal_to("1"), column.entries_containing(&Finder::new("a")), ending] {
            assert!(column.places_of(entries, count).iter().all(|&place| (place as usize) < count));
        }
    }
    for node in nodes.clone().chain(selected.iter().copied().take(MAX_NODES as usize)) {
        black_box((
            segment.to_xml(node),
            segment.value(node),
            segment.double(node),
            segment.find_illegal(node),
            segment.xml_len(node),
        ));
        black_box((segment.root(node), segment.namespaces(node).count(), compare((segment, 0), (segment, node))));
        let mut builder = Builder::default();
        let name = builder.intern(&Name::new("", "copy", "urn:copy"));
        builder.open_element(name);
        builder.copy(segment, node);
        let copy = builder.finish(Origin::Constructed).unwrap();
        (0..copy.node_count()).for_each(|node| drop(black_box((copy.to_xml(node), copy.value(node)))));
    }
    for test in [NodeTest::ANY, NodeTest::of_kind(Kind::Element)] {
        for axis in Axis::ALL {
            let (mut walk, mut found) = (Walk::new(axis, &test), Vec::new());
            nodes.clone().for_each(|node| walk.step(segment, node, &mut found));
            assert!(found.iter().all(|&node| node < segment.node_count()));
        }
    }
}
