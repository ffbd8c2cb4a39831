//! Source adapters: each runs as a process of its own, and answers the contract in `adapter.proto`.
//!
//! An adapter takes a residual query as a tree pattern, filters at the source as far as the source can, finishes the
//! filtering on the shared engine, and streams back fragments. What it sends is therefore always exact.

mod coverage;
mod database;
mod files;
mod location;
mod read;
mod relational;
mod service;
mod source;

pub use database::table::element_name;
pub use location::Location;
pub use service::service;
