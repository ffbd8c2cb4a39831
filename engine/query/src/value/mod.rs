//! What flows between operators: items, and columns of sequences of them.

mod array;
mod builder;
mod column;
mod doubles;
mod function;
mod growing;
mod illegal;
mod item;
mod items;
mod map;
mod sequence;
mod subtype;
mod types;

pub use array::Array;
pub use builder::ColumnBuilder;
pub use column::{Column, Run};
pub use doubles::Doubles;
pub use function::{Callable, FunctionItem, Signature};
pub(crate) use item::sort_in_document_order;
pub use item::{Atom, Item, ItemRef, NodeRef};
pub use items::{Items, check_count};
pub use map::Map;
pub use sequence::Sequence;
pub use types::{ItemType, Occurrence, SequenceType};
