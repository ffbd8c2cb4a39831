//! Filling a path view. Documents and key ranges that have not changed keep their chunks.

use std::sync::Arc;

use foldhash::HashMap;
use xweir_proto::{code, v1};
use xweir_query::plan::{Scan, Scope};
use xweir_query::{Error, Result};
use xweir_xml::Fragment;

use super::contents::Label;
use super::{Contents, Document, Spine};
use crate::source::{Incoming, Received, origin, residual};
use crate::store::Store;

impl Contents {
    /// These contents brought up to date. It fails rather than take in more than `most_bytes`. With `counts_children`,
    /// the view's items are the children of its one document.
    pub fn refilled(
        &self,
        scan: &Scan,
        read: impl FnOnce(v1::ReadRequest) -> Result<Incoming>,
        store: &Arc<Store>,
        most_bytes: u64,
        counts_children: bool,
    ) -> Result<Contents> {
        let request = v1::ReadRequest {
            residual: Some(residual(&scan.pattern, [])),
            exceptions: vec![v1::Exception { documents: self.listing().documents.clone(), residual: None }],
            with_versions: true,
            ..Default::default()
        };
        let (mut reading, mut documents, mut bytes) = (read(request)?, Vec::<Document>::new(), 0);
        // A large document must not come on top of a full hot tier.
        let make_room = |sent: &[u8]| store.make_room_in_memory(Fragment::decoded_bytes(sent).unwrap_or(0) as u64);
        while let Some(Received { document, fragment, bytes: encoded, range, spine, cut, items, .. }) =
            reading.receive_after(make_room)?
        {
            if documents.last().is_none_or(|last| last.name != document.name) {
                documents.push(self.kept_of(&scan.scope, document, spine.map(Spine::try_from).transpose()?));
            }
            bytes += fragment.as_ref().map_or(0, |fragment| fragment.segment.memory() as u64);
            if bytes > most_bytes {
                return Err(Error::new(
                    code::STORE,
                    format!("it is larger than the {most_bytes} bytes that it may take"),
                ));
            }
            if let (Some(fragment), Some(document)) = (fragment, documents.last_mut()) {
                let items = match cut {
                    // The adapter counts a node of a file's spine only where it begins.
                    Some(_) => items,
                    None if counts_children => fragment.segment.children(0).count() as u64,
                    None => fragment.selected.len() as u64,
                };
                document.add(store, &encoded, fragment, Label { range, items, cut })?;
            }
        }
        documents.iter_mut().for_each(Document::sort_by_range);
        let digest = xweir_proto::digest(documents.iter().map(|document| (document.name.as_str(), &*document.version)));
        // The one selected node of a database's spine is in every chunk.
        let is_one = |document: &Document| matches!(&document.spine, Some(Spine::Names(names)) if !(counts_children && names.is_empty()));
        let items = |document: &Document| {
            if is_one(document) { 1 } else { document.labels.iter().map(|label| label.items).sum() }
        };
        let items = documents.iter().map(items).sum();
        Ok(Contents { inputs: Some([(scan.scope.clone(), digest)].into()), documents, items, ..Contents::default() })
    }

    /// The document at the version that is being sent, with the chunks that it has here and that still hold.
    fn kept_of(&self, scope: &Scope, now: v1::DocumentVersion, spine: Option<Spine>) -> Document {
        let held = self.position_of(&now.name).map(|held| &self.documents[held]);
        if let Some(same) = held.filter(|held| held.version == now.version) {
            return same.clone();
        }
        let kept = held.into_iter().flat_map(|held| {
            held.chunks_valid_for(&now).into_iter().map(|place| (held.chunks[place].clone(), held.labels[place]))
        });
        let ((chunks, labels), origin) = (kept.unzip(), origin(scope, &now.name));
        Document { chunks, labels, ranges: now.ranges, spine, ..Document::new(now.name, now.version, origin) }
    }

    /// Which of a path view's documents has this name.
    pub fn position_of(&self, name: &str) -> Option<usize> {
        self.documents.binary_search_by(|held| held.name.as_str().cmp(name)).ok()
    }
}

impl Document {
    /// Puts new chunks among the kept ones.
    fn sort_by_range(&mut self) {
        let places: HashMap<u64, usize> = self.ranges.iter().copied().zip(0..).collect();
        let mut chunks: Vec<_> = self.chunks.drain(..).zip(self.labels.drain(..)).collect();
        chunks.sort_by_cached_key(|(_, label)| label.range.and_then(|id| places.get(&id)));
        (self.chunks, self.labels) = chunks.into_iter().unzip();
    }
}
