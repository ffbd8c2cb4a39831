//! Whether a view is worth using, for `cache = auto`.
//!
//! A view spares the source's sending of what it holds, at the source's measured speed. It costs a search of each
//! chunk, reading from disk if it cannot stay in memory, and a copy where it fills holes. The rates are rough, and
//! only have to tell microseconds from milliseconds.

use xweir_xml::{Fragment, NodeId, Segment};

use super::uses::Use;
use crate::matching::Answer;
use crate::source::Speed;
use crate::store::Store;
use crate::view::Contents;

const SECONDS_PER_CHUNK: f64 = 2e-6;
const DISK_BYTES_PER_SECOND: f64 = 400e6;
const STITCHED_BYTES_PER_SECOND: f64 = 200e6;
/// A view that costs less than this is used anyway, since that spares the source.
const NEGLIGIBLE_SECONDS: f64 = 300e-6;
const SAMPLED_CHUNKS: usize = 4;
/// About how much smaller a fragment is on the wire than in memory.
const PACKING: u64 = 4;
const BYTES_PER_NODE: u64 = Segment::BYTES_PER_NODE as u64;
pub const SENT_BYTES_PER_NODE: u64 = BYTES_PER_NODE / PACKING;

/// Takes from `used` the roles that cost more than they save, and says whether any is left.
pub fn keep_what_pays(used: &mut Use, is_enough: bool, speed: Speed, store: &Store) -> bool {
    let held = used.contents.plain_bytes() as f64;
    let is_cold = held > store.hot_budget() as f64;
    if is_enough && !is_cold {
        return true;
    }
    let search = used.contents.documents.len() as f64 * SECONDS_PER_CHUNK
        + if is_cold { held / DISK_BYTES_PER_SECOND } else { 0.0 };
    let pays = |cost: f64, spared_bytes: &dyn Fn() -> f64| {
        cost <= NEGLIGIBLE_SECONDS
            || cost <= spared_bytes() / speed.bytes_per_second + if is_enough { speed.latency } else { 0.0 }
    };
    used.fills &= pays(search + held / STITCHED_BYTES_PER_SECOND, &|| held / PACKING as f64);
    used.answer.take_if(|answer| !pays(search, &|| held * sent_per_byte(answer, &used.contents)));
    used.fills || used.answer.is_some()
}

/// What the source would send of `answer` for each byte of the view, judged by a few chunks spread over it.
fn sent_per_byte(answer: &Answer, contents: &Contents) -> f64 {
    let chunks: Vec<_> = contents
        .documents
        .iter()
        .flat_map(|document| document.chunks.iter().map(move |chunk| (document, chunk)))
        .collect();
    let (mut selected, mut sampled) = (0, 1);
    for (document, chunk) in chunks.iter().step_by(chunks.len().div_ceil(SAMPLED_CHUNKS).max(1)) {
        let Ok(held) = document.load(chunk) else { continue };
        selected += answer.select(&held, None).map_or(0, |nodes| bytes_to_send(&held, &nodes));
        sampled += chunk.address.plain_bytes;
    }
    selected as f64 / sampled as f64
}

/// About what a source would send for `nodes`, judged by the middle one.
pub fn bytes_to_send(held: &Fragment, nodes: &[NodeId]) -> u64 {
    let size = |&node: &NodeId| {
        held.segment.xml_len(node) as u64 + u64::from(held.segment.after(node) - node) * BYTES_PER_NODE
    };
    nodes.get(nodes.len() / 2).map_or(0, size) * nodes.len() as u64 / PACKING
}
