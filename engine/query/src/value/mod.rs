//! What flows between operators: items, and columns of sequences of them.

mod column;
mod item;
mod items;
mod reader;
mod types;

pub use column::{Column, ColumnBuilder, Run};
pub use item::{Atom, Item, ItemRef, NodeRef};
pub use items::{Items, check_count};
pub use reader::Reader;
pub use types::{ItemType, Occurrence, SequenceType};
