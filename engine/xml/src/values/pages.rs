//! The columns of a segment, in pages that are loaded when a query first needs them.
//!
//! A large column has a page of its own, and small ones share theirs.

use std::ops::Range;
use std::sync::OnceLock;

use super::column::{Column, Layout};
use crate::segment::Body;
use crate::tree::Tree;
use crate::{Damaged, PathId, codec};

#[derive(Debug, Default)]
pub(crate) struct Page {
    pub text: Box<str>,
    /// Packed arrays, and the padding after them.
    pub numbers: Box<[u8]>,
}

impl Page {
    pub fn memory(&self) -> usize {
        self.text.len() + self.numbers.len()
    }
}

/// Where the encoding of a segment is kept, for the pages that it has not loaded.
///
/// Values are read in too many places for each to handle a failure. So neither method returns if it fails: it unwinds
/// to whoever runs the query.
pub trait Storage: Send + Sync {
    fn read(&self, range: Range<u64>) -> Vec<u8>;

    /// The bytes that were read are not the ones that were written.
    fn refuse(&self, damage: Damaged) -> !;
}

/// A page in a segment's encoding.
#[derive(Clone, Debug)]
pub(crate) struct StoredPage {
    pub range: Range<u64>,
    pub checksum: u64,
    /// Once it is loaded.
    pub memory: u32,
    /// All paths with a column in the page lie in this range.
    pub paths: Range<PathId>,
}

pub(crate) struct Stored {
    pub storage: Box<dyn Storage>,
    pub pages: Box<[StoredPage]>,
}

pub(crate) struct Columns {
    /// One for each path. Those of elements and documents are empty.
    pub layouts: Box<[Layout]>,
    pub pages: Box<[OnceLock<Page>]>,
    /// `None` if all pages are loaded.
    pub stored: Option<Stored>,
    /// Of all pages, loaded or not.
    pub page_bytes: usize,
    /// Whether some value has a character that XML cannot hold.
    pub has_illegal_text: bool,
}

impl Columns {
    #[inline(always)]
    pub fn get(&self, path: PathId, body: &Body) -> Column<'_> {
        let layout = &self.layouts[path as usize];
        Column { layout, page: self.page(layout.page, body) }
    }

    #[inline(always)]
    pub fn page(&self, number: u32, body: &Body) -> &Page {
        self.pages[number as usize].get().unwrap_or_else(|| self.load(number, body))
    }

    #[cold]
    fn load(&self, number: u32, body: &Body) -> &Page {
        let mut added = 0;
        let page = self.pages[number as usize].get_or_init(|| {
            let Some(Stored { storage, pages }) = &self.stored else { unreachable!("a page is loaded or stored") };
            let stored = &pages[number as usize];
            let bytes = storage.read(stored.range.clone());
            let page =
                codec::verify_page(&bytes, stored).and_then(|()| self.unpack(number, &bytes, stored, &body.tree));
            page.inspect(|page| added = page.memory()).unwrap_or_else(|damage| storage.refuse(damage))
        });
        body.note_growth(added);
        page
    }

    pub fn unpack(&self, number: u32, bytes: &[u8], stored: &StoredPage, tree: &Tree) -> Result<Page, Damaged> {
        let page = codec::decode_page(bytes)?;
        for path in stored.paths.clone() {
            let (layout, shape) = (&self.layouts[path as usize], tree.shape(path));
            if layout.page == number && !shape.kind.has_children() {
                let is_sound = Column { layout, page: &page }.is_sound(shape.count as usize);
                codec::require(is_sound, "a column is wrong")?;
            }
        }
        Ok(page)
    }

    fn directory_memory(&self) -> usize {
        let stored = self.stored.as_ref().map_or(0, |stored| size_of_val(&*stored.pages));
        size_of_val(&*self.layouts) + size_of_val(&*self.pages) + stored
    }

    pub fn memory(&self) -> usize {
        self.directory_memory() + self.pages.iter().filter_map(OnceLock::get).map(Page::memory).sum::<usize>()
    }

    pub fn full_memory(&self) -> usize {
        self.directory_memory() + self.page_bytes
    }
}
