//! What a view holds, in memory and in the store.
//!
//! A [`StoredView`] has one version of its [`Contents`] at a time, and a query keeps the version that it began with. The
//! contents of a path view are [`Subtrees`]: a [`Document`] of chunks for each document of its scope. Those of a computed
//! view are [`Share`]s of its items. A `manifest` records either in the store.

mod computed;
mod contents;
mod coverage;
mod document;
mod manifest;
mod memory;
mod outline;
mod spine;
mod subtrees;
mod view;

pub use computed::Share;
pub use contents::{Contents, Held, Inputs};
pub use coverage::{Coverage, NextCoverage};
pub use document::{Document, Label};
pub use outline::Outline;
pub use spine::{Joins, ScanShape, looks_at_top};
pub use subtrees::{ChunkPlace, Layer, Subtrees};
pub use view::StoredView;
