//! What flows between operators: items, and columns of sequences of them.

mod column;
mod item;
mod types;

pub use column::{Column, ColumnBuilder, Items, Run, check_size};
pub use item::{Atom, Item, ItemRef, NodeRef};
pub use types::{ItemType, Occurrence, SequenceType};
