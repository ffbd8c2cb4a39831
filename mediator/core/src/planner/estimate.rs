//! Whether a view is worth its search, as far as that can be told beforehand.
//!
//! A view spares the source's sending of what it holds, at the source's measured speed. It costs a search of each
//! chunk, reading from disk if it cannot stay in memory, and a copy where it fills holes. The rates are rough, and
//! only have to tell microseconds from milliseconds.

use xweir_xml::{Fragment, NodeId};

use super::{Evidence, ViewMatch};
use crate::source::Speed;

const SECONDS_PER_CHUNK: f64 = 2e-6;
const DISK_BYTES_PER_SECOND: f64 = 400e6;
const STITCHED_BYTES_PER_SECOND: f64 = 200e6;
/// A view that costs less than this is used anyway, since that spares the source.
const NEGLIGIBLE_SECONDS: f64 = 300e-6;
/// About how much smaller a fragment is on the wire than in memory, and than as XML.
const PACKING: f64 = 1.6;
const XML_PER_SENT_BYTE: u64 = 2;
pub const SENT_BYTES_PER_NODE: u64 = 5;

#[derive(Clone, Copy)]
pub struct Rates {
    pub source: Speed,
    /// A larger view is read from disk.
    pub memory_bytes: u64,
}

/// Takes from `matched` the roles that cost more than they save.
pub(super) fn keep_what_pays(matched: &mut ViewMatch, contains_scan: bool, rates: Rates, evidence: &dyn Evidence) {
    let subtrees = matched.contents.subtrees();
    let is_on_disk = subtrees.plain_bytes > rates.memory_bytes;
    if contains_scan && !is_on_disk {
        return;
    }
    let held = subtrees.plain_bytes as f64;
    let reading = if is_on_disk { held / DISK_BYTES_PER_SECOND } else { 0.0 };
    let search = subtrees.documents.len() as f64 * SECONDS_PER_CHUNK + reading;
    let spared_latency = if contains_scan { rates.source.latency } else { 0.0 };
    let pays = |cost: f64, spared_bytes: &dyn Fn() -> f64| {
        cost <= NEGLIGIBLE_SECONDS || cost <= spared_bytes() / rates.source.bytes_per_second + spared_latency
    };
    matched.fills &= pays(search + held / STITCHED_BYTES_PER_SECOND, &|| held / PACKING);
    matched.answer.take_if(|answer| !pays(search, &|| held * evidence.sent_per_byte(answer, subtrees)));
}

/// About what a source would send for `nodes`, judged by the middle one.
pub fn bytes_to_send(held: &Fragment, nodes: &[NodeId]) -> u64 {
    nodes.get(nodes.len() / 2).map_or(0, |&node| held.segment.xml_len(node) as u64) * nodes.len() as u64
        / XML_PER_SENT_BYTE
}
