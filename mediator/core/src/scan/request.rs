//! What the source is sent for a part of a plan.

use xweir_proto::v1;
use xweir_query::plan::Scan;

use crate::planner::{DividedPart, Group, Part};
use crate::source::residual;

/// For all of the scan. The caller adds the scope, as it does to every request.
pub fn whole_request(scan: &Scan) -> v1::ReadRequest {
    v1::ReadRequest {
        residual: Some(residual(&scan.pattern, [])),
        rise: scan.rise,
        parts: xweir_proto::write_parts(&scan.parts),
        ..Default::default()
    }
}

pub fn request_for(scan: &Scan, part: &Part) -> v1::ReadRequest {
    let mut request = whole_request(scan);
    match part {
        Part::Source(Some(names)) => request.only = Some(v1::DocumentNames { names: names.clone() }),
        Part::Divided(divided) => {
            let exceptions = divided.helped_groups().map(|(group, documents)| exception(divided, group, &documents));
            request.exceptions = exceptions.collect();
        }
        Part::Source(None) | Part::Local(_) | Part::Peer(_) => {}
    }
    request
}

fn exception(divided: &DividedPart, group: &Group, documents: &[&v1::DocumentVersion]) -> v1::Exception {
    let holes = || group.filling.iter().map(|&number| &divided.matches[number].stored.pattern);
    v1::Exception {
        documents: documents.iter().map(|document| as_held(divided, group, document)).collect(),
        residual: group.remainder.as_ref().map(|remainder| residual(remainder, holes())),
    }
}

/// The version and the ranges at which all the group's views have the document.
fn as_held(divided: &DividedPart, group: &Group, listed: &v1::DocumentVersion) -> v1::DocumentVersion {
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
