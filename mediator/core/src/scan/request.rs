//! What the source is sent for a part of a plan.

use xweir_query::plan::Scan;

use crate::planner::{DividedPart, Group, Part};
use crate::source::{DocumentVersion, Exception, ReadRequest, Residual};

/// For all of the scan.
pub fn whole_request(scan: &Scan) -> ReadRequest {
    ReadRequest { rise: scan.rise, parts: scan.parts.clone(), ..ReadRequest::of(&scan.pattern) }
}

pub fn request_for(scan: &Scan, part: &Part) -> ReadRequest {
    let mut request = whole_request(scan);
    match part {
        Part::Source(names) => request.only = names.clone(),
        Part::Divided(divided) => {
            let exceptions = divided.helped_groups().map(|(group, documents)| exception(divided, group, &documents));
            request.exceptions = exceptions.collect();
        }
        Part::Local(_) | Part::Peer(_) => {}
    }
    request
}

fn exception(divided: &DividedPart, group: &Group, documents: &[&DocumentVersion]) -> Exception {
    let holes = || group.filling.iter().map(|&number| divided.matches[number].stored.pattern.clone()).collect();
    Exception {
        documents: documents.iter().map(|document| as_held(divided, group, document)).collect(),
        residual: group.remainder.clone().map(|pattern| Residual { pattern, holes: holes() }),
    }
}

/// The version and the ranges at which all the group's views have the document.
fn as_held(divided: &DividedPart, group: &Group, listed: &DocumentVersion) -> DocumentVersion {
    let mut held = listed.clone();
    for &number in group.answering.iter().chain(&group.filling) {
        let own = divided.matches[number].contents.subtrees().documents.get(&listed.name);
        if own.is_none_or(|own| own.version != listed.version) {
            held.version.clear();
        }
        if own.is_none_or(|own| own.ranges != held.ranges) {
            held.ranges = own.map(|own| own.common_ranges(&held.ranges)).unwrap_or_default();
        }
    }
    held
}
