//! The query engine.

mod error;

pub use error::{Error, Result, Span};
