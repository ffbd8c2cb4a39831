//! The values of one path's nodes.
//!
//! A column has *entries*, which are texts, typed numbers or both. Where values repeat, each is an entry once, and a
//! *code* for each node names its entry. Otherwise the entries are the values, in the order of their nodes.

use std::borrow::Cow;

use memchr::memmem::Finder;

use super::pages::Page;
use super::typed::{Spelling, Typed};
use crate::chars::parse_double;
use crate::packed::Packed;

/// An array among the numbers of a page.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Array {
    pub start: u32,
    pub width: u8,
}

/// Where the parts of a column lie in its page.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Layout {
    pub page: u32,
    pub entries: u32,
    pub codes: Option<Array>,
    pub texts: Option<Texts>,
    pub numbers: Option<Numbers>,
    /// Whether some value has a character that is written as a reference.
    pub needs_escaping: bool,
}

/// Entry `n` begins at `start + n * shortest + excess[n]` in the page's text. Texts of one length thus need no bounds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Texts {
    pub start: u32,
    pub shortest: u32,
    pub excess: Array,
}

/// Entry `n` is `least + excess[n]`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Numbers {
    pub spelling: Spelling,
    pub least: i64,
    pub excess: Array,
}

/// A column whose page is loaded. A *place* is a node's rank among those of its path.
#[derive(Clone, Copy)]
pub struct Column<'a> {
    pub(crate) layout: &'a Layout,
    pub(crate) page: &'a Page,
}

impl<'a> Column<'a> {
    #[inline(always)]
    pub(super) fn array(self, array: Array) -> Packed<'a> {
        Packed { buffer: &self.page.numbers, start: array.start, width: array.width }
    }

    /// Whether places share entries.
    #[inline]
    pub fn has_codes(self) -> bool {
        self.layout.codes.is_some()
    }

    #[inline]
    pub fn is_same_as(self, other: Column) -> bool {
        std::ptr::eq(self.layout, other.layout)
    }

    #[inline]
    pub fn entries(self) -> u32 {
        self.layout.entries
    }

    #[inline(always)]
    pub fn entry_at(self, place: usize) -> usize {
        self.layout.codes.map_or(place, |codes| self.array(codes).get(place) as usize)
    }

    #[inline(always)]
    fn start_of(self, texts: &Texts, entry: usize) -> usize {
        texts.start as usize + entry * texts.shortest as usize + self.array(texts.excess).get(entry) as usize
    }

    /// Where an entry is in the page's text, unless the column has only numbers.
    #[inline(always)]
    pub(crate) fn range(self, entry: usize) -> Option<std::ops::Range<usize>> {
        let texts = self.layout.texts.as_ref()?;
        let (before, after) = self.array(texts.excess).pair(entry);
        let start = texts.start as usize + entry * texts.shortest as usize;
        Some(start + before as usize..start + texts.shortest as usize + after as usize)
    }

    #[inline(always)]
    fn stored_number(self, entry: usize) -> Option<(Spelling, i64)> {
        let numbers = self.layout.numbers.as_ref()?;
        Some((numbers.spelling, numbers.least.wrapping_add_unsigned(self.array(numbers.excess).get(entry))))
    }

    /// Gives the text of an entry to `take`, with no allocation.
    #[inline(always)]
    pub fn with_text<T>(self, entry: usize, take: impl FnOnce(&str) -> T) -> T {
        match (self.range(entry), self.layout.texts.is_none().then(|| self.stored_number(entry)).flatten()) {
            (_, Some((spelling, number))) => take(spelling.spell(number).as_str()),
            (range, None) => take(&self.page.text[range.unwrap_or_default()]),
        }
    }

    #[inline(always)]
    pub fn text(self, entry: usize) -> Cow<'a, str> {
        match self.range(entry) {
            Some(range) => Cow::Borrowed(&self.page.text[range]),
            None => Cow::Owned(self.spelled(entry)),
        }
    }

    #[inline(never)]
    fn spelled(self, entry: usize) -> String {
        self.with_text(entry, str::to_owned)
    }

    #[inline(always)]
    pub fn typed(self, entry: usize) -> Option<Typed> {
        self.stored_number(entry).map(|(spelling, number)| spelling.typed(number))
    }

    /// The entry as an `xs:double`, if it is one.
    #[inline(always)]
    pub fn double(self, entry: usize) -> Option<f64> {
        match self.stored_number(entry) {
            Some((spelling, number)) => spelling.double(number),
            None => parse_double(&self.page.text[self.range(entry)?]),
        }
    }

    /// The entries that pass, in order. No branch depends on the outcome, which is hard to predict.
    #[inline]
    pub fn entries_where(self, mut passes: impl FnMut(usize) -> bool) -> Vec<u32> {
        let mut found = vec![0; self.entries() as usize];
        let mut count = 0;
        for entry in 0..self.entries() {
            found[count] = entry;
            count += usize::from(passes(entry as usize));
        }
        found.truncate(count);
        found
    }

    pub fn entries_equal_to(self, text: &str) -> Vec<u32> {
        let Some(texts) = &self.layout.texts else {
            let number = parse_double(text);
            return self.entries_where(|entry| self.double(entry) == number && self.with_text(entry, |it| it == text));
        };
        // A search for a shorter text would stop inside most entries.
        if text.len() < 4 {
            let bytes = self.page.text.as_bytes();
            let entry_bytes = |entry| &bytes[self.start_of(texts, entry)..self.start_of(texts, entry + 1)];
            return self.entries_where(|entry| entry_bytes(entry) == text.as_bytes());
        }
        let mut found = self.entries_containing(&Finder::new(text));
        found.retain(|&entry| self.range(entry as usize).is_some_and(|range| range.len() == text.len()));
        found
    }

    /// At least the entries whose last byte is one of a set.
    pub fn entries_ending_in(self, is_in_set: &[bool; 256]) -> Vec<u32> {
        let Some(texts) = &self.layout.texts else { return (0..self.entries()).collect() };
        let bytes = self.page.text.as_bytes();
        let mut found = Vec::new();
        let mut bounds_passed = 0_u32;
        let mut least_end = texts.start as usize;
        self.array(texts.excess).for_each(self.entries() as usize + 1, |excess| {
            let last = bytes.get((least_end + excess as usize).wrapping_sub(1));
            if last.is_some_and(|&last| is_in_set[usize::from(last)]) && bounds_passed > 0 {
                found.push(bounds_passed - 1);
            }
            bounds_passed += 1;
            least_end += texts.shortest as usize;
        });
        found
    }

    /// By one search through all entries.
    pub fn entries_containing(self, finder: &Finder) -> Vec<u32> {
        let Some(texts) = self.layout.texts.as_ref().filter(|_| !finder.needle().is_empty()) else {
            return self.entries_where(|entry| self.with_text(entry, |text| finder.find(text.as_bytes()).is_some()));
        };
        let bytes = &self.page.text.as_bytes()[..self.start_of(texts, self.entries() as usize)];
        let mut found = Vec::new();
        let mut next = 0;
        while let Some(offset) = finder.find(&bytes[self.start_of(texts, next)..]) {
            let start = self.start_of(texts, next) + offset;
            next = self.first_entry_after(texts, next, start);
            // A match that runs into the next entry is none, and no later one fits in this entry either.
            if start + finder.needle().len() <= self.start_of(texts, next) {
                found.push(next as u32 - 1);
            }
        }
        found
    }

    /// The first entry that begins after `offset`. It gallops from `low`, which does not.
    fn first_entry_after(self, texts: &Texts, mut low: usize, offset: usize) -> usize {
        let entries = self.entries() as usize;
        let mut stride = 1;
        while low + stride < entries && self.start_of(texts, low + stride) <= offset {
            low += stride;
            stride *= 2;
        }
        let mut high = entries.min(low + stride);
        while high - low > 1 {
            let middle = low.midpoint(high);
            *(if self.start_of(texts, middle) <= offset { &mut low } else { &mut high }) = middle;
        }
        high
    }

    /// The places, of so many, whose entry is one of these. Both are in order.
    pub fn places_of(self, entries: Vec<u32>, count: usize) -> Vec<u32> {
        let Some(codes) = self.layout.codes.map(|codes| self.array(codes)) else { return entries };
        let mut places = Vec::new();
        match entries[..] {
            [] => {}
            [only] => codes.find_all(count, only.into(), &mut places),
            _ => {
                let mut is_wanted = vec![false; self.entries() as usize];
                entries.iter().for_each(|&entry| is_wanted[entry as usize] = true);
                places = vec![0; count];
                let (mut place, mut found) = (0, 0);
                codes.for_each(count, |code| {
                    places[found] = place;
                    found += usize::from(is_wanted[code as usize]);
                    place += 1;
                });
                places.truncate(found);
            }
        }
        places
    }

    /// Whether each of so many places has a value that can be read.
    pub(crate) fn is_sound(self, count: usize) -> bool {
        let entries = self.entries() as usize;
        let has_entries = match self.layout.codes.map(|codes| self.array(codes)) {
            Some(codes) => entries <= count && codes.holds(count) && codes.largest(count) < entries as u64,
            None => entries == count,
        };
        let has_texts = |texts: &Texts| {
            let mut last = 0;
            let rises = |entry| {
                let start = self.start_of(texts, entry);
                std::mem::replace(&mut last, start) <= start && self.page.text.is_char_boundary(start)
            };
            texts.excess.width <= 4 && self.array(texts.excess).holds(entries + 1) && (0..=entries).all(rises)
        };
        let has_numbers = |numbers: &Numbers| {
            let excess = self.array(numbers.excess);
            let largest = || numbers.least.checked_add_unsigned(excess.largest(entries));
            numbers.spelling.covers(numbers.least)
                && excess.holds(entries)
                && largest().is_some_and(|largest| numbers.spelling.covers(largest))
        };
        let Layout { texts, numbers, .. } = self.layout;
        has_entries
            && (texts.is_some() || numbers.is_some())
            && texts.as_ref().is_none_or(has_texts)
            && numbers.as_ref().is_none_or(has_numbers)
    }
}
