//! XML as immutable columnar segments.
//!
//! [`read`] turns a file into a [`Segment`]: two narrow numbers for each node in document order, and a [`Column`] of
//! values for each path. Its [`Summary`] lists the distinct paths, so a [`Walk`] along an axis is mostly a range of one
//! path's node list. No markup is kept: tags are rebuilt when a node is written.
//!
//! A segment need not hold a whole document. [`Fragment::project`] keeps chosen subtrees and the bare ancestors above
//! them, and every node keeps its [`Position`] in the source. That is how a node from a view and one from a source
//! compare, and how [`Fragment::stitch`] joins parts of one document again.

mod axis;
mod builder;
pub mod chars;
mod codec;
pub mod escape;
mod footprint;
mod fragment;
mod lists;
mod name;
mod order;
mod packed;
mod reader;
mod segment;
mod summary;
mod tree;
mod values;
mod walk;
mod write;

pub use axis::{Axis, Kind};
pub use builder::{Builder, TooLarge};
pub use codec::{Damaged, Format};
pub use footprint::{Account, Footprint};
pub use fragment::Fragment;
pub use name::{Name, Role, XML_NAMESPACE, XMLNS_NAMESPACE};
pub use order::{Origin, Position, compare, has_needed_rank, without_ranking};
pub use reader::{
    Malformed, Resolver, Strictness, decode, names_ascii, read, read_with, resolve_all, was_read_otherwise,
};
pub use segment::{NodeId, Segment};
pub use summary::{NameId, NodeTest, PathId, Summary, Union};
pub use values::{Column, Storage, Totals, Typed};
pub use walk::{Walk, seek, seek_ahead};
