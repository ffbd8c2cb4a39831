//! The mediator: the catalog of sources and views, and the running of queries against both.
//!
//! [`Mediator::query`] compiles a query and runs it as a `Run`, the engine's host. For each scan, the run
//!
//! 1. finds the views that could help (`matching`),
//! 2. asks the adapter for the current version of each document, and refreshes views that lag (`view`),
//! 3. sends the remainder to the adapter (`source`), and
//! 4. merges what comes back with what it finds (`index`) in the views' chunks (`store`), in document order.
//!
//! Every call blocks. It needs a thread with [`xweir_query::STACK_BYTES`] of stack, outside the async runtime.

mod access;
mod admission;
mod automatic;
mod catalog;
mod cluster;
mod definitions;
mod folder;
mod index;
mod interrupt;
mod matching;
mod mediator;
mod modules;
mod panics;
mod plans;
mod progress;
mod run;
mod source;
mod store;
mod view;

pub use access::{Caller, Credential, Scram, User};
pub use admission::{Admission, Ended, Limits, Observer, Ticket, Turn};
pub use cluster::{Cluster, Parts, Stored};
pub use definitions::{Definitions, SqlView};
pub use interrupt::Interrupt;
pub use mediator::{Config, Mediator, Output, RETRIES, Reader, Reading, Request};
pub use panics::{contained, lost};
pub use run::{Trial, heading};
pub use source::Launcher;
