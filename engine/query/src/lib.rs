//! The query engine.

mod error;
pub mod xquery;

pub use error::{Error, Result, Span};
