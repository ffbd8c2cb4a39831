//! Where a segment's columns lie in its pages, and its pages in its encoding. All numbers are varints.
//!
//! ```text
//! illegal text       1 if some value has a character that XML cannot hold
//! pages              count, then each: length, checksum, bytes in memory
//! columns            for each path of leaves: page, entries, flags, and then what the flags name:
//!   codes              start, width
//!   texts              start, shortest, and the start and width of the excess
//!   numbers            form, scale, trims, least, and the start and width of the excess
//! ```

use std::sync::OnceLock;

use super::Damaged;
use super::bytes::{Input, put_varint, require};
use crate::tree::Tree;
use crate::values::column::{Array, Layout, Numbers, Texts};
use crate::values::pages::{Columns, StoredPage};
use crate::values::typed::{Form, Spelling};

const HAS_CODES: u8 = 1;
const HAS_TEXTS: u8 = 2;
const HAS_NUMBERS: u8 = 4;
const NEEDS_ESCAPING: u8 = 8;

pub fn put(out: &mut Vec<u8>, columns: &Columns, pages: &[StoredPage], tree: &Tree) {
    put_varint(out, columns.has_illegal_text);
    put_varint(out, pages.len() as u64);
    for page in pages {
        put_varint(out, page.range.end - page.range.start);
        put_varint(out, page.checksum);
        put_varint(out, page.memory);
    }
    for (layout, _) in columns.layouts.iter().zip(&tree.shapes).filter(|(_, shape)| !shape.kind.has_children()) {
        put_layout(out, layout);
    }
}

fn put_layout(out: &mut Vec<u8>, layout: &Layout) {
    let put_array = |out: &mut Vec<u8>, array: Array| {
        put_varint(out, array.start);
        put_varint(out, array.width);
    };
    let flag = |flag: u8, is_set: bool| if is_set { flag } else { 0 };
    put_varint(out, layout.page);
    put_varint(out, layout.entries);
    put_varint(
        out,
        flag(HAS_CODES, layout.codes.is_some())
            | flag(HAS_TEXTS, layout.texts.is_some())
            | flag(HAS_NUMBERS, layout.numbers.is_some())
            | flag(NEEDS_ESCAPING, layout.needs_escaping),
    );
    if let Some(codes) = layout.codes {
        put_array(out, codes);
    }
    if let Some(Texts { start, shortest, excess }) = layout.texts {
        put_varint(out, start);
        put_varint(out, shortest);
        put_array(out, excess);
    }
    if let Some(Numbers { spelling, least, excess }) = layout.numbers {
        put_varint(out, spelling.form as u8);
        put_varint(out, spelling.scale);
        put_varint(out, spelling.trims);
        put_varint(out, least.cast_unsigned());
        put_array(out, excess);
    }
}

/// The columns with no page loaded. The first page begins at `start`.
pub fn read(input: &mut Input, tree: &Tree, mut start: u64) -> Result<(Columns, Box<[StoredPage]>), Damaged> {
    let has_illegal_text = input.varint::<u8>()? == 1;
    let page_count: usize = input.varint()?;
    require(page_count <= tree.shapes.len(), "it has too many pages")?;
    let mut pages = Vec::with_capacity(page_count);
    for _ in 0..page_count {
        let end = start.checked_add(input.varint()?).ok_or(Damaged("a page is too long"))?;
        pages.push(StoredPage { range: start..end, checksum: input.varint()?, memory: input.varint()?, paths: 0..0 });
        start = end;
    }
    let mut layouts = vec![Layout::default(); tree.shapes.len()];
    for path in (0..tree.shapes.len() as u32).filter(|&path| !tree.shape(path).kind.has_children()) {
        let layout = read_layout(input)?;
        let paths = &mut pages.get_mut(layout.page as usize).ok_or(Damaged("a column has no page"))?.paths;
        *paths = if paths.end == 0 { path } else { paths.start }..path + 1;
        layouts[path as usize] = layout;
    }
    let loaded = pages.iter().map(|_| OnceLock::new()).collect();
    let page_bytes = pages.iter().map(|page| page.memory as usize).sum();
    Ok((Columns { layouts: layouts.into(), pages: loaded, stored: None, page_bytes, has_illegal_text }, pages.into()))
}

fn read_layout(input: &mut Input) -> Result<Layout, Damaged> {
    let array = |input: &mut Input| Ok(Array { start: input.varint()?, width: input.varint()? });
    let mut layout = Layout { page: input.varint()?, entries: input.varint()?, ..Layout::default() };
    let flags: u8 = input.varint()?;
    layout.needs_escaping = flags & NEEDS_ESCAPING != 0;
    if flags & HAS_CODES != 0 {
        layout.codes = Some(array(input)?);
    }
    if flags & HAS_TEXTS != 0 {
        layout.texts = Some(Texts { start: input.varint()?, shortest: input.varint()?, excess: array(input)? });
    }
    if flags & HAS_NUMBERS != 0 {
        let form = *Form::ALL.get(input.varint::<usize>()?).ok_or(Damaged("a column has no type"))?;
        let spelling = Spelling { form, scale: input.varint()?, trims: input.varint::<u8>()? == 1 };
        layout.numbers = Some(Numbers { spelling, least: input.varint::<u64>()?.cast_signed(), excess: array(input)? });
    }
    Ok(layout)
}
