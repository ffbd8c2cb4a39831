//! XML as immutable columnar segments.

mod axis;
pub mod chars;
mod name;

pub use axis::{Axis, Kind};
pub use name::{Name, XML_NAMESPACE, XMLNS_NAMESPACE};
