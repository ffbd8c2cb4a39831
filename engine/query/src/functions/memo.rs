//! What functions keep from call to call within one query, so that a loop does not pay for a whole text or document each time.

use std::sync::Arc;

use foldhash::HashMap;
use xweir_xml::{NodeId, Role};

use super::identifiers::Identifiers;
use crate::atomic::Text;
use crate::value::{Item, ItemRef};

const MOST_TEXTS: usize = 4;
const CHARACTERS_PER_MARK: usize = 64;

#[derive(Clone, Default)]
pub(crate) struct Memo {
    /// The long texts that were met last. A text is indexed when it comes for the second time.
    texts: Vec<(Item, Option<Arc<IndexedText>>)>,
    /// By the address of a segment, and a document in it.
    pub(super) identifiers: HashMap<(usize, NodeId, Role), Arc<Identifiers>>,
}

/// A text in which any character can be found at once.
pub(super) struct IndexedText {
    pub text: Text,
    pub characters: usize,
    /// The offset of one character in [`CHARACTERS_PER_MARK`]. It is empty for ASCII.
    marks: Vec<usize>,
}

impl IndexedText {
    fn new(text: Text) -> IndexedText {
        let offsets = text.char_indices().map(|(offset, _)| offset);
        let marks = if text.is_ascii() { Vec::new() } else { offsets.step_by(CHARACTERS_PER_MARK).collect() };
        IndexedText { characters: text.chars().count(), text, marks }
    }

    /// The byte offset after so many characters.
    pub fn offset(&self, characters: usize) -> usize {
        if characters >= self.characters || self.marks.is_empty() {
            return if characters >= self.characters { self.text.len() } else { characters };
        }
        let mark = self.marks[characters / CHARACTERS_PER_MARK];
        mark + self.text[mark..].chars().take(characters % CHARACTERS_PER_MARK).map(char::len_utf8).sum::<usize>()
    }
}

/// Copies of a long string share its bytes.
fn is_same(a: ItemRef, b: ItemRef) -> bool {
    match (a, b) {
        (ItemRef::Node(a), ItemRef::Node(b)) => Arc::ptr_eq(a.segment, b.segment) && a.id == b.id,
        (ItemRef::Atomic(a), ItemRef::Atomic(b)) => a.as_str().zip(b.as_str()).is_some_and(|(a, b)| std::ptr::eq(a, b)),
        _ => false,
    }
}

impl Memo {
    /// `None` the first time that the item is met.
    pub(super) fn indexed(&mut self, item: ItemRef) -> Option<Arc<IndexedText>> {
        let Some(place) = self.texts.iter().position(|(known, _)| is_same(known.as_ref(), item)) else {
            self.texts.truncate(MOST_TEXTS - 1);
            self.texts.insert(0, (item.to_owned(), None));
            return None;
        };
        self.texts[..=place].rotate_right(1);
        Some(self.texts[0].1.get_or_insert_with(|| Arc::new(IndexedText::new(item.text().into()))).clone())
    }
}
