//! One sequence that outlives its batch: a member of an array, a value in a map, or what a function has captured.

use std::sync::{Arc, LazyLock};

use super::{Column, FunctionItem, Item, ItemRef, Items, Run};
use crate::Result;
use crate::atomic::Atomic;

#[derive(Clone, Debug)]
pub enum Sequence {
    One(Item),
    Shared(Arc<Items>, Run),
}

impl Default for Sequence {
    fn default() -> Sequence {
        static NONE: LazyLock<Arc<Items>> = LazyLock::new(Arc::default);
        Sequence::Shared(NONE.clone(), Run::default())
    }
}

impl Sequence {
    pub fn of_row(column: &Column, row: usize) -> Sequence {
        match column.run(row) {
            run if run.count() > 1 => Sequence::Shared(column.items().clone(), run),
            _ => column.first(row).map(Sequence::from).unwrap_or_default(),
        }
    }

    pub fn of_items<'a>(items: impl IntoIterator<Item = ItemRef<'a>>) -> Result<Sequence> {
        let mut list = Items::default();
        items.into_iter().for_each(|item| list.push(item));
        list.account().map(|()| Sequence::of_row(&Column::constant(Arc::new(list), 1), 0))
    }

    pub fn items(&self) -> impl ExactSizeIterator<Item = ItemRef<'_>> + Clone {
        let run = if let Sequence::Shared(_, run) = self { *run } else { Run::at(0) };
        (run.start..run.end).map(move |at| match self {
            Sequence::One(item) => item.as_ref(),
            Sequence::Shared(items, _) => items.get(at),
        })
    }

    /// The item, if there is exactly one.
    pub fn only(&self) -> Option<ItemRef<'_>> {
        if let Sequence::One(item) = self { Some(item.as_ref()) } else { None }
    }

    /// Whether it is the one value `true()`.
    pub(crate) fn is_true(&self) -> bool {
        matches!(self, Sequence::One(Item::Atomic(Atomic::Boolean(true))))
    }

    /// In each of so many rows.
    pub fn to_column(&self, rows: usize) -> Column {
        match self {
            Sequence::Shared(items, run) => Column::of_run(items.clone(), *run, rows),
            Sequence::One(item) => {
                let mut items = Items::default();
                items.push(item.as_ref());
                Column::constant(Arc::new(items), rows)
            }
        }
    }

    /// See [`FunctionItem::depth`].
    pub(super) fn depth(&self) -> u32 {
        match self {
            Sequence::One(Item::Function(function)) => function.depth(),
            Sequence::One(_) => 0,
            Sequence::Shared(items, _) => items.depth(),
        }
    }

    /// What it takes as a member of a map or an array. A shared list has a charge of its own.
    pub(super) fn bytes(&self) -> usize {
        size_of::<Sequence>() + self.only().map_or(0, ItemRef::loose_bytes)
    }
}

impl From<ItemRef<'_>> for Sequence {
    fn from(item: ItemRef) -> Sequence {
        Sequence::One(item.to_owned())
    }
}

impl From<Atomic> for Sequence {
    fn from(value: Atomic) -> Sequence {
        Sequence::One(Item::Atomic(value))
    }
}

impl From<Arc<FunctionItem>> for Sequence {
    fn from(function: Arc<FunctionItem>) -> Sequence {
        Sequence::One(Item::Function(function))
    }
}
