//! A list that grows at either end with no copy, for a sequence that a fold or a recursion extends again and again.
//!
//! All versions of the list share one store, to which items are only ever added. A version sees the items that were there
//! when it was made. It can grow at an end only if no other version has grown there before.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{Item, ItemRef};
use crate::Result;
use crate::memory::Charge;

#[derive(Clone, Debug)]
pub(super) struct Growing {
    store: Arc<Store>,
    /// How many items of each half of the store this version has.
    front: u32,
    back: u32,
}

#[derive(Debug, Default)]
struct Store {
    /// In reverse order.
    front: boxcar::Vec<Item>,
    back: boxcar::Vec<Item>,
    /// The bytes of all items, and their charge. The lock is held while items are added.
    usage: Mutex<(usize, Charge)>,
}

impl Growing {
    pub fn new() -> Growing {
        Growing { store: Arc::default(), front: 0, back: 0 }
    }

    #[inline]
    pub fn count(&self) -> u32 {
        self.front + self.back
    }

    #[inline(never)]
    pub fn get(&self, index: u32) -> ItemRef<'_> {
        match index.checked_sub(self.front) {
            Some(in_back) => self.store.back[in_back as usize].as_ref(),
            None => self.store.front[(self.front - 1 - index) as usize].as_ref(),
        }
    }

    /// The version with these items around its own. `None` if another version has grown at an end that this one needs.
    pub fn extended(&self, before: &[ItemRef], after: &[ItemRef]) -> Result<Option<Growing>> {
        let Store { front, back, usage } = &*self.store;
        let (bytes, charge) = &mut *usage.lock();
        let is_front_taken = !before.is_empty() && front.count() != self.front as usize;
        let is_back_taken = !after.is_empty() && back.count() != self.back as usize;
        if is_front_taken || is_back_taken {
            return Ok(None);
        }
        *bytes += before.iter().chain(after).map(|item| size_of::<Item>() + item.loose_bytes()).sum::<usize>();
        charge.follow(*bytes)?;
        before.iter().rev().for_each(|&item| _ = front.push(item.to_owned()));
        after.iter().for_each(|&item| _ = back.push(item.to_owned()));
        Ok(Some(Growing {
            store: self.store.clone(),
            front: self.front + before.len() as u32,
            back: self.back + after.len() as u32,
        }))
    }
}
