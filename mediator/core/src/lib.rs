//! The mediator: the catalog of sources and views, and the running of queries against both.
//!
//! A query goes forward only. [`Mediator::query`] compiles it, and runs it in a `query` context. For each scan,
//!
//! 1. the `planner` finds the views that could help (`matching`), and weighs their price against the source's,
//! 2. the query's `snapshot` asks the adapter (`source`) for the version of each document,
//! 3. the planner divides the scan between the views and the source, which gives a `ScanPlan`, and
//! 4. `scan` runs that plan. It searches (`index`) what the views have `stored`, and merges in what the source sends.
//!
//! Changes take a path of their own. A query that finds a view behind notes that in the view's `upkeep` and on the
//! `agenda`. The maintainer (`maintain`) then refreshes the view, and publishes its next version.
//!
//! Every call blocks. It needs a thread with [`xweir_query::STACK_BYTES`] of stack, outside the async runtime.
//!
//! This crate is a part of xweir's insides, and may change in any release.

mod access;
mod admission;
mod agenda;
mod catalog;
mod cluster;
mod explain;
mod index;
mod interrupt;
mod maintain;
mod matching;
mod mediator;
mod modules;
mod overlay;
mod panics;
mod planner;
mod query;
mod scan;
mod services;
mod snapshot;
mod source;
mod stored;
mod upkeep;

pub use access::{Caller, Credential};
pub use admission::{Admission, Ended, Limits, Observer, Ticket, Turn};
pub use catalog::{Definitions, Scram, SqlView, User};
pub use cluster::{Cluster, Parts, Stored};
pub use explain::{PlanTree, Reporting, explanation};
pub use interrupt::Interrupt;
pub use mediator::{Config, Mediator, Reader, Reading};
pub use panics::{contained, lost};
pub use query::{CacheMode, Output, RETRIES, Request, Trial};
pub use source::Launcher;
