//! The memory of a segment, which grows as queries load its columns and list its nodes.

use std::sync::Arc;

use crate::Segment;
use crate::segment::Body;

/// Bytes by component.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Footprint {
    /// The shape of the trees, their paths and their namespaces.
    pub structure: usize,
    /// The columns that are loaded.
    pub values: usize,
    /// The lists of nodes by path.
    pub lists: usize,
    /// Where the nodes stand in their source.
    pub positions: usize,
}

impl Footprint {
    pub fn total(self) -> usize {
        self.structure + self.values + self.lists + self.positions
    }
}

/// A budget against which a segment counts. It is dropped with the segment.
pub trait Account: Send + Sync {
    /// The segment has taken so many bytes more.
    fn grow(&self, bytes: usize);
}

impl Body {
    pub(crate) fn note_growth(&self, bytes: usize) {
        if let Some(account) = self.account.get() {
            account.grow(bytes);
        }
    }
}

impl Segment {
    /// Keeps `account` for as long as the nodes live, unless they have one already.
    pub fn attach(&self, account: impl Account + 'static) {
        self.body.account.get_or_init(|| Box::new(account));
    }

    pub fn has_account(&self) -> bool {
        self.body.account.get().is_some()
    }

    fn structure_bytes(&self) -> usize {
        let body = &*self.body;
        // Segments of one shape share their summary.
        let summary = body.summary.memory() / Arc::strong_count(&body.summary);
        size_of::<Segment>() + size_of::<Body>() + summary + body.tree.memory() + size_of_val(&*body.declarations)
    }

    pub fn footprint(&self) -> Footprint {
        Footprint {
            structure: self.structure_bytes(),
            values: self.body.values.memory(),
            lists: self.body.lists.memory(),
            positions: self.anchors.memory(),
        }
    }

    /// The bytes held now.
    pub fn memory(&self) -> usize {
        self.footprint().total()
    }

    /// The bytes held with all columns loaded, and no lists.
    pub fn full_memory(&self) -> usize {
        self.structure_bytes() + self.body.values.full_memory() + self.anchors.memory()
    }
}
