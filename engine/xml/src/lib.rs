//! XML as immutable columnar segments.
//!
//! [`read`] turns a file into a [`Segment`]: arrays in document order beside one buffer of serialized text. Its
//! [`Summary`] lists the distinct paths, so a [`Walk`] along an axis is mostly a range of one path's node list.
//!
//! A segment need not hold a whole document. [`Fragment::project`] keeps chosen subtrees and the bare ancestors above
//! them, and every node keeps its [`Position`] in the source. That is how a node from a view and one from a source
//! compare, and how [`Fragment::stitch`] joins parts of one document again.

mod axis;
mod builder;
pub mod chars;
mod codec;
mod columns;
mod cursor;
pub mod escape;
mod fragment;
mod lists;
mod name;
mod order;
mod reader;
mod segment;
mod summary;
mod walk;

pub use axis::{Axis, Kind};
pub use builder::{Builder, TooLarge};
pub use codec::Damaged;
pub use columns::{Number, Texts, column_bytes, fingerprint, first_bytes};
pub use cursor::Cursor;
pub use fragment::Fragment;
pub use name::{Name, Role, XML_NAMESPACE, XMLNS_NAMESPACE};
pub use order::{Origin, Position, compare, has_needed_rank, without_ranking};
pub use reader::{Malformed, Resolver, declares_ascii, decode, names_ascii, read, read_with, resolve_all};
pub use segment::{NodeId, Segment};
pub use summary::{NameId, NodeTest, PathId, Summary, Union};
pub use walk::{Walk, seek};
