//! What a view has in memory, by component.

use xweir_proto::v1;
use xweir_store::Chunk;
use xweir_xml::Fragment;

use super::{Contents, Document, Label};

/// What a document takes in the view's listing and its layer, and a chunk in the hot tier's table.
const BYTES_PER_ENTRY: usize = 96;

impl Contents {
    /// All components but the indexes. It looks at each chunk.
    pub fn memory(&self) -> v1::ViewMemory {
        let mut memory = v1::ViewMemory::default();
        for document in self.documents() {
            let per_chunk = size_of::<Chunk>() + size_of::<Label>() + BYTES_PER_ENTRY;
            let own = size_of::<Document>() + BYTES_PER_ENTRY + 2 * document.name.len() + document.version.len();
            memory.directory += (own + document.chunks.len() * per_chunk + size_of_val(&*document.ranges)) as u64;
            memory.joined += document.derived_bytes();
            for held in document.chunks.iter().filter_map(|chunk| chunk.hot::<Fragment>()) {
                let footprint = held.segment.footprint();
                memory.structure += footprint.structure as u64;
                memory.values += footprint.values as u64;
                memory.lists += footprint.lists as u64;
                memory.positions += (footprint.positions + size_of_val(&*held.selected)) as u64;
            }
        }
        let outlines = self.subtrees().layers().filter_map(|layer| layer.known_outline());
        memory.directory += outlines.map(|outline| outline.memory() as u64).sum::<u64>();
        memory
    }
}
