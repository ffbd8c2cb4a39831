//! The query engine.

pub mod atomic;
mod error;
pub mod xquery;

pub use error::{Error, Result, Span};
