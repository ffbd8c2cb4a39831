//! Sorts values that were written in document order into a column for each path.

use std::sync::OnceLock;

use foldhash::HashMap;

use super::InOrder;
use super::column::{Array, Layout, Numbers, Texts};
use super::pages::{Columns, Page};
use super::typed::Spelling;
use crate::packed::{PADDING, pack, width_for};
use crate::tree::Tree;
use crate::{Kind, chars, escape};

/// A column of this size is worth a read of its own.
const OWN_PAGE_BYTES: usize = 2 << 10;
const SHARED_PAGE_BYTES: usize = 16 << 10;
/// A shorter column gains nothing from codes or numbers.
const FEWEST_TO_CODE: usize = 4;
const FEWEST_TO_TYPE: usize = 16;
/// If nearly all of so many values differ, the others are not compared.
const TRIAL_VALUES: usize = 1024;

#[derive(Default)]
struct OpenPage {
    number: u32,
    text: String,
    numbers: Vec<u8>,
}

impl OpenPage {
    fn bytes(&self) -> usize {
        self.text.len() + self.numbers.len()
    }

    fn add_array(&mut self, numbers: impl ExactSizeIterator<Item = u64>, largest: u64) -> Array {
        let array = Array { start: self.numbers.len() as u32, width: width_for(largest) };
        pack(numbers, array.width, &mut self.numbers);
        array
    }

    fn add_texts(&mut self, entries: &[&str]) -> Texts {
        let start = self.text.len();
        let shortest = entries.iter().map(|entry| entry.len()).min().unwrap_or(0);
        let bytes: usize = entries.iter().map(|entry| entry.len()).sum();
        self.text.reserve(bytes);
        entries.iter().for_each(|entry| self.text.push_str(entry));
        let mut excess = 0;
        let excess_before = |entry: usize| {
            let more = entries.get(entry).map_or(0, |entry| entry.len() - shortest);
            excess += more;
            (excess - more) as u64
        };
        let excess =
            self.add_array((0..entries.len() + 1).map(excess_before), (bytes - shortest * entries.len()) as u64);
        Texts { start: start as u32, shortest: shortest as u32, excess }
    }

    fn add_numbers(&mut self, spelling: Spelling, numbers: &[i64]) -> Numbers {
        let least = numbers.iter().copied().min().unwrap_or(0);
        let largest = numbers.iter().copied().max().unwrap_or(0);
        let excess = self.add_array(numbers.iter().map(|number| number.abs_diff(least)), largest.abs_diff(least));
        Numbers { spelling, least, excess }
    }

    fn close(mut self, pages: &mut [OnceLock<Page>]) {
        self.numbers.extend(PADDING);
        pages[self.number as usize] = Page { text: self.text.into(), numbers: self.numbers.into() }.into();
    }
}

/// The distinct values of a column, and the code of each value.
#[derive(Default)]
struct Dictionary<'a> {
    entries: Vec<&'a str>,
    codes: Vec<u32>,
    known: HashMap<&'a str, u32>,
}

impl<'a> Dictionary<'a> {
    /// Takes the values of the next column, and says whether codes would make it smaller.
    fn pays_for(&mut self, values: &[&'a str]) -> bool {
        if values.len() < FEWEST_TO_CODE {
            return false;
        }
        self.entries.clear();
        self.codes.clear();
        // Clearing costs the table's size, which a large column must not pass on to many small ones.
        if self.known.capacity() > 64 * values.len() {
            self.known = HashMap::default();
        }
        self.known.clear();
        let mut last = None;
        for (place, &value) in values.iter().enumerate() {
            if place == TRIAL_VALUES && self.entries.len() > TRIAL_VALUES / 16 * 15 {
                return false;
            }
            let code = match last {
                Some((text, code)) if text == value => code,
                _ => *self.known.entry(value).or_insert_with(|| {
                    self.entries.push(value);
                    self.entries.len() as u32 - 1
                }),
            };
            last = Some((value, code));
            self.codes.push(code);
        }
        let bytes = |texts: &[&str]| texts.iter().map(|text| text.len() + 1).sum::<usize>();
        bytes(&self.entries) + values.len() * usize::from(width_for(self.entries.len() as u64 - 1)) < bytes(values)
    }
}

/// What a column will consist of.
struct Parts<'a, 'v> {
    entries: &'a [&'v str],
    codes: Option<&'a [u32]>,
    numbers: Option<(Spelling, Vec<i64>)>,
}

impl<'a, 'v> Parts<'a, 'v> {
    fn of(values: &'a [&'v str], dictionary: &'a mut Dictionary<'v>) -> Parts<'a, 'v> {
        let may_be_typed = values.len() >= FEWEST_TO_TYPE;
        if !dictionary.pays_for(values) {
            let numbers = if may_be_typed { Spelling::infer(values.iter().copied()) } else { None };
            return Parts { entries: values, codes: None, numbers };
        }
        let Dictionary { entries, codes, .. } = dictionary;
        let numbers = if may_be_typed { Spelling::infer(entries.iter().copied()) } else { None };
        match numbers {
            // The numbers take about as much as the codes would.
            Some((spelling, numbers)) if entries.len() * 4 > values.len() => {
                let numbers = codes.iter().map(|&code| numbers[code as usize]).collect();
                Parts { entries: values, codes: None, numbers: Some((spelling, numbers)) }
            }
            numbers => Parts { entries, codes: Some(codes), numbers },
        }
    }

    /// A short dictionary keeps its texts beside its numbers, so that neither is ever converted.
    fn keeps_texts(&self) -> bool {
        self.numbers.is_none() || self.codes.is_some()
    }

    fn about_bytes(&self) -> usize {
        let texts = if self.keeps_texts() { self.entries.iter().map(|entry| entry.len()).sum() } else { 0 };
        texts + 2 * self.entries.len() + self.codes.map_or(0, <[u32]>::len)
    }

    fn write(&self, kind: Kind, page: &mut OpenPage) -> Layout {
        let start = page.text.len();
        let largest_code = self.entries.len().saturating_sub(1) as u64;
        Layout {
            page: page.number,
            entries: self.entries.len() as u32,
            codes: self.codes.map(|codes| page.add_array(codes.iter().map(|&code| code.into()), largest_code)),
            texts: self.keeps_texts().then(|| page.add_texts(self.entries)),
            numbers: self.numbers.as_ref().map(|(spelling, numbers)| page.add_numbers(*spelling, numbers)),
            needs_escaping: escape::is_needed(kind, &page.text[start..]),
        }
    }
}

impl Columns {
    /// `tree` numbers its leaves by path.
    pub fn arrange(values: &InOrder, tree: &Tree) -> Columns {
        let sorted = sort_by_path(values, tree);
        let mut rest = &sorted[..];
        let mut layouts = vec![Layout::default(); tree.shapes.len()];
        let mut pages = Vec::new();
        let mut shared: Option<OpenPage> = None;
        let mut dictionary = Dictionary::default();
        let mut texts = Vec::new();
        let mut has_illegal_text = false;
        let begin_page = |pages: &mut Vec<OnceLock<Page>>| {
            pages.push(OnceLock::new());
            OpenPage { number: pages.len() as u32 - 1, ..OpenPage::default() }
        };
        for (layout, shape) in layouts.iter_mut().zip(&tree.shapes).filter(|(_, shape)| !shape.kind.has_children()) {
            let own;
            (own, rest) = rest.split_at(shape.count as usize);
            texts.clear();
            texts.extend(own.iter().map(|&(start, end)| &values.text[start as usize..end as usize]));
            let parts = Parts::of(&texts, &mut dictionary);
            let is_alone = parts.about_bytes() >= OWN_PAGE_BYTES;
            let mut page = shared.take_if(|_| !is_alone).unwrap_or_else(|| begin_page(&mut pages));
            let start = page.text.len();
            *layout = parts.write(shape.kind, &mut page);
            has_illegal_text |= chars::find_illegal(&page.text[start..]).is_some();
            if is_alone || page.bytes() >= SHARED_PAGE_BYTES {
                page.close(&mut pages);
            } else {
                shared = Some(page);
            }
        }
        if let Some(page) = shared {
            page.close(&mut pages);
        }
        let page_bytes = pages.iter().filter_map(OnceLock::get).map(Page::memory).sum();
        Columns { layouts: layouts.into(), pages: pages.into(), stored: None, page_bytes, has_illegal_text }
    }
}

/// The start and the end of each value, path after path.
fn sort_by_path(values: &InOrder, tree: &Tree) -> Vec<(u32, u32)> {
    const NO_LEAF: u32 = u32::MAX;
    let mut total = 0;
    let first_place = |shape: &crate::tree::Shape| {
        if shape.kind.has_children() {
            return NO_LEAF;
        }
        total += shape.count;
        total - shape.count
    };
    let mut next: Vec<u32> = tree.shapes.iter().map(first_place).collect();
    let mut sorted = vec![(0, 0); total as usize];
    let mut leaf = 0;
    tree.paths.packed().for_each(tree.node_count as usize, |path| {
        let place = &mut next[path as usize];
        if *place != NO_LEAF {
            sorted[*place as usize] = (values.bounds[leaf], values.bounds[leaf + 1]);
            *place += 1;
            leaf += 1;
        }
    });
    sorted
}
