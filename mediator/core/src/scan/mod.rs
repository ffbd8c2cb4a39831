//! Runs a [`ScanPlan`], and streams its nodes in document order.

mod divided;
mod local;
mod merge;
mod request;
mod sampling;
mod units;

use std::sync::Arc;

use xweir_query::pattern::Pattern;
use xweir_query::plan::{Scan, Scope};
use xweir_query::{Error, ErrorKind, Fragments, Result, memory};
use xweir_store::Store;
use xweir_xml::Fragment;

use divided::Divided;
pub use local::Local;
pub use request::{request_for, whole_request};
pub use sampling::{has_filling, selects_any, sent_per_byte};

use crate::index::ViewSearch;
use crate::interrupt::Interrupt;
use crate::planner::{LocalPart, Part, ScanPlan, ViewMatch};
use crate::source::{Incoming, ReadRequest};

/// What a scan needs of the query that it is a part of.
pub trait Surroundings {
    fn store(&self) -> &Arc<Store>;

    fn interrupt(&self) -> &Interrupt;

    fn read(&self, scope: &Scope, request: ReadRequest) -> Result<Incoming>;

    /// Is told of each read once the scan has no more use for it.
    fn end_read(&self, scan: &Scan, incoming: &Incoming, is_whole_scan: bool);

    fn search(&self, matched: &ViewMatch, pattern: &Pattern) -> Result<ViewSearch>;
}

#[derive(Clone, Copy)]
pub enum Order {
    Document,
    /// Part after part. No two parts have the same node.
    Any,
}

pub fn run<'a>(
    scan: &Scan,
    plan: &Arc<ScanPlan>,
    order: Order,
    surroundings: &'a dyn Surroundings,
) -> Result<Fragments<'a>> {
    let mut streams: Vec<Fragments<'a>> = Vec::new();
    for (number, part) in plan.parts.iter().enumerate() {
        if let Part::Local(LocalPart { overlay: Some(overlay), .. }) = part {
            let found = local::search_overlay(scan, overlay)?;
            streams.extend(found.into_iter().map(|fragment| Box::new(std::iter::once(Ok(fragment))) as Fragments));
        }
        streams.push(match part {
            Part::Local(local) => Box::new(Local::start(scan, local.clone(), surroundings)?),
            Part::Source(_) => Box::new(FromSource(Read::start(scan, part, surroundings)?)),
            Part::Divided(_) => Box::new(Divided::start(scan, plan.clone(), number, surroundings)?),
            Part::Peer(view) => {
                return Err(Error::new(ErrorKind::Internal, format!("the view `{}` was not copied", view.name())));
            }
        });
    }
    Ok(match order {
        Order::Document => merge::merged(streams),
        Order::Any => Box::new(streams.into_iter().flatten()),
    })
}

/// A read from the source for one part.
struct Read<'a> {
    scan: Scan,
    incoming: Incoming,
    /// Whether no view has a part in the scan.
    is_whole_scan: bool,
    surroundings: &'a dyn Surroundings,
}

impl<'a> Read<'a> {
    fn start(scan: &Scan, part: &Part, surroundings: &'a dyn Surroundings) -> Result<Read<'a>> {
        let incoming = surroundings.read(&scan.scope, request_for(scan, part))?;
        Ok(Read { scan: scan.clone(), incoming, is_whole_scan: matches!(part, Part::Source(None)), surroundings })
    }
}

impl Drop for Read<'_> {
    fn drop(&mut self) {
        self.surroundings.end_read(&self.scan, &self.incoming, self.is_whole_scan);
    }
}

struct FromSource<'a>(Read<'a>);

impl FromSource<'_> {
    fn next_fragment(&mut self) -> Result<Option<Fragment>> {
        while let Some(received) = self.0.incoming.receive()? {
            if let Some(fragment) = received.fragment.filter(|sent| !sent.selected.is_empty()) {
                memory::hold(&fragment.segment)?;
                return Ok(Some(fragment));
            }
        }
        Ok(None)
    }
}

impl Iterator for FromSource<'_> {
    type Item = Result<Fragment>;

    fn next(&mut self) -> Option<Result<Fragment>> {
        self.next_fragment().transpose()
    }
}
