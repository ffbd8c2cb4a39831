//! Fragments as bytes, for the wire and for the view store.
//!
//! ```text
//! "XWS" 2            the format's version
//! front              a string of all that is needed to navigate:
//!   summary            a string
//!   size as XML        a varint
//!   paths              their width, and an array with the path of each node
//!   declarations       count, then each: element, prefix, namespace
//!   anchors, keys      arrays; each anchor is counted from the one before
//!   selected           array; each is counted from the one before
//!   directory          where each column lies in the pages, and each page's length and checksum
//! pages              each is an array of text and an array of packed numbers
//! ```
//!
//! A page is unpacked into just the form that queries read. No XML is parsed, and no bytes that pass the checks can
//! make a segment index out of bounds.

mod bytes;
mod directory;
mod markup;
mod summary;

use std::sync::Arc;

pub use bytes::Damaged;
pub(crate) use bytes::require;
use bytes::{Input, put_array, put_number, put_rising, put_string, put_varint};
use xxhash_rust::xxh3::xxh3_64;

use crate::order::Anchors;
use crate::packed::Narrow;
use crate::segment::{Body, Declaration};
use crate::tree::{Numbering, Tree};
use crate::values::pages::{Columns, Page, Stored, StoredPage};
use crate::values::{InOrder, Values};
use crate::{Fragment, Kind, NodeId, Origin, Segment, Storage, Summary};

/// The versions of the encoding. All are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    /// Arrays beside the text of the XML, as earlier releases store and send it.
    Markup = 1,
    Columns = 2,
}

impl Format {
    fn header(self) -> &'static [u8] {
        match self {
            Format::Markup => b"XWS\x01",
            Format::Columns => b"XWS\x02",
        }
    }

    pub fn of(bytes: &[u8]) -> Result<Format, Damaged> {
        let mut formats = [Format::Columns, Format::Markup].into_iter();
        formats.find(|format| bytes.starts_with(format.header())).ok_or(Damaged("its format is unknown"))
    }
}

impl Fragment {
    pub fn encode(&self) -> Vec<u8> {
        let segment = &*self.segment;
        let body = &*segment.body;
        let arranged;
        let columns = match &body.values {
            Values::ByPath(columns) => columns,
            Values::InOrder(values) => {
                arranged = Columns::arrange(values, &body.tree);
                &arranged
            }
            Values::Printed(_) => unreachable!("printed elements go nowhere but into an answer"),
        };
        let mut pages = Vec::new();
        let mut stored = Vec::with_capacity(columns.pages.len());
        for number in 0..columns.pages.len() as u32 {
            let (page, start) = (columns.page(number, body), pages.len());
            put_array(&mut pages, page.text.as_bytes());
            put_array(&mut pages, &page.numbers);
            let range = start as u64..pages.len() as u64;
            stored.push(StoredPage {
                range,
                checksum: xxh3_64(&pages[start..]),
                memory: page.memory() as u32,
                paths: 0..0,
            });
        }

        let mut front = Vec::new();
        put_string(&mut front, &body.summary.encode());
        put_varint(&mut front, body.xml_bytes);
        let paths = body.tree.paths.packed();
        put_varint(&mut front, paths.width);
        put_array(&mut front, paths.bytes(segment.node_count() as usize));
        put_declarations(&mut front, &body.declarations);
        self.put_positions(&mut front);
        directory::put(&mut front, columns, &stored, &body.tree);
        [Format::Columns.header(), &(front.len() as u32).to_le_bytes(), &front, &pages].concat()
    }

    /// For a peer that reads no later format.
    pub fn encode_as(&self, format: Format) -> Vec<u8> {
        match format {
            Format::Markup => markup::encode(self),
            Format::Columns => self.encode(),
        }
    }

    /// Loads and checks all of the fragment.
    pub fn decode(bytes: &[u8], origin: Origin) -> Result<Fragment, Damaged> {
        if Format::of(bytes)? == Format::Markup {
            return markup::decode(bytes, origin);
        }
        decode_front(bytes, origin, |columns, stored, tree| {
            for (number, stored) in (0..).zip(&stored) {
                let bytes = bytes.get(stored.range.start as usize..stored.range.end as usize);
                let page = columns.unpack(number, bytes.ok_or(Damaged("it is cut short"))?, stored, tree)?;
                columns.pages[number as usize] = page.into();
            }
            Ok(())
        })
    }

    /// How many bytes at the start of an encoding [`Fragment::open`] takes. They hold checksums of all the others.
    pub fn front_len(bytes: &[u8]) -> Option<usize> {
        let mut input = Input(bytes.strip_prefix(Format::Columns.header())?);
        input.bytes().ok().map(|_| bytes.len() - input.0.len())
    }

    /// Loads the fragment without its values. Each of its columns is read from `storage` when it is first needed.
    pub fn open(front: &[u8], origin: Origin, storage: Box<dyn Storage>) -> Result<Fragment, Damaged> {
        decode_front(front, origin, |columns, stored, _| {
            columns.stored = Some(Stored { storage, pages: stored });
            Ok(())
        })
    }

    fn put_positions(&self, out: &mut Vec<u8>) {
        put_rising(out, &self.segment.anchors.list);
        put_array(out, &self.segment.anchors.keys);
        put_rising(out, &self.selected);
    }
}

fn decode_front(
    bytes: &[u8],
    origin: Origin,
    provide_pages: impl FnOnce(&mut Columns, Box<[StoredPage]>, &Tree) -> Result<(), Damaged>,
) -> Result<Fragment, Damaged> {
    let mut whole = Input(bytes.strip_prefix(Format::Columns.header()).ok_or(Damaged("its format is unknown"))?);
    let mut input = Input(whole.bytes()?);
    let summary = Summary::decode(input.bytes()?)?;
    let xml_bytes = input.varint()?;
    let width: u8 = input.varint()?;
    let paths: Vec<u8> = input.array()?;
    require((1..=4).contains(&width), "its paths have no width")?;
    let node_count = paths.len() / usize::from(width);
    let tree = tree_of(Narrow::of_bytes(paths, width), node_count, &summary)?;
    let declarations = declarations(&mut input, &tree)?;
    let positions = Positions::read(&mut input, &tree)?;
    let (mut columns, stored) = directory::read(&mut input, &tree, (bytes.len() - whole.0.len()) as u64)?;
    provide_pages(&mut columns, stored, &tree)?;
    positions.into_fragment(Body::new(tree, summary, declarations, Values::ByPath(columns), xml_bytes), origin)
}

fn tree_of(paths: Narrow, node_count: usize, summary: &Summary) -> Result<Tree, Damaged> {
    require(node_count > 0 && node_count < NodeId::MAX as usize, "it has no nodes")?;
    Tree::new(paths, node_count as u32, summary, Numbering::ByPath).ok_or(Damaged("its tree is wrong"))
}

fn columns_of(values: &InOrder, tree: &Tree) -> Result<Values, Damaged> {
    require(values.text.len() < u32::MAX as usize, "it has too much text")?;
    Ok(Values::ByPath(Columns::arrange(values, tree)))
}

pub(crate) fn verify_page(bytes: &[u8], stored: &StoredPage) -> Result<(), Damaged> {
    require(xxh3_64(bytes) == stored.checksum, "a page has a wrong checksum")
}

pub(crate) fn decode_page(bytes: &[u8]) -> Result<Page, Damaged> {
    let mut input = Input(bytes);
    let text: Vec<u8> = input.array()?;
    let text = simdutf8::basic::from_utf8(&text).map_err(|_| Damaged("its text is not UTF-8"))?;
    Ok(Page { text: text.into(), numbers: input.array()?.into() })
}

fn put_declarations(out: &mut Vec<u8>, declarations: &[Declaration]) {
    put_number(out, declarations.len());
    for declared in declarations {
        put_number(out, declared.element as usize);
        put_string(out, declared.prefix.as_bytes());
        put_string(out, declared.uri.as_bytes());
    }
}

fn read_declarations(input: &mut Input) -> Result<Vec<Declaration>, Damaged> {
    input.list(|input| {
        Ok(Declaration { element: input.number()?, prefix: input.text()?.into(), uri: input.text()?.into() })
    })
}

fn check_declarations(declarations: &[Declaration], tree: &Tree) -> Result<(), Damaged> {
    let is_element = |node: NodeId| node < tree.node_count && tree.shape(tree.paths.get(node)).kind == Kind::Element;
    let have_elements = declarations.iter().all(|declared| is_element(declared.element));
    require(have_elements && declarations.is_sorted_by_key(|declared| declared.element), "its namespaces are wrong")
}

fn declarations(input: &mut Input, tree: &Tree) -> Result<Vec<Declaration>, Damaged> {
    let declarations = read_declarations(input)?;
    check_declarations(&declarations, tree).map(|()| declarations)
}

/// What a fragment has beside its nodes.
struct Positions {
    anchors: Anchors,
    selected: Vec<NodeId>,
}

impl Positions {
    fn read(input: &mut Input, tree: &Tree) -> Result<Positions, Damaged> {
        let anchors = Anchors { list: input.rising()?, keys: input.array()? };
        let selected: Vec<NodeId> = input.rising()?;
        let keys_exist =
            anchors.list.iter().all(|a| anchors.keys.get(a.key_start as usize..a.key_end as usize).is_some());
        require(keys_exist && anchors.list.is_sorted_by_key(|anchor| anchor.node), "its anchors are wrong")?;
        let selected_exist = selected.last().is_none_or(|&last| last < tree.node_count);
        require(selected_exist && selected.is_sorted_by(|a, b| a < b), "its selection is wrong")?;
        Ok(Positions { anchors, selected })
    }

    fn into_fragment(self, body: Body, origin: Origin) -> Result<Fragment, Damaged> {
        let segment = Segment::new(Arc::new(body), origin, self.anchors);
        let is_document = segment.is_one_tree() && segment.kind(0) == Kind::Document;
        require(is_document || segment.origin == Origin::Constructed, "it is not a document")?;
        Ok(Fragment { segment: Arc::new(segment), selected: self.selected })
    }
}
