//! The record in the store of what a view holds.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use prost::Message;
use xweir_proto::{code, v1};
use xweir_query::plan::Scope;
use xweir_query::{Error, Result};
use xweir_xml::Origin;

use super::Spine;
use super::contents::{Contents, Document, Label, Sequence, micros};
use crate::store::{Address, Chunk, Store};

const FORMAT: u32 = 3;
/// Goes up when the same data in a source comes to give other documents. At 0, collections had hidden files, and
/// US-ASCII was read as windows-1252. Listings and versions show such a change, so older contents only need a check.
const RULES: u32 = 1;

#[derive(Message)]
struct Manifest {
    #[prost(uint32, tag = "1")]
    format: u32,
    #[prost(fixed64, tag = "2")]
    meaning: u64,
    #[prost(message, repeated, tag = "3")]
    inputs: Vec<StoredInput>,
    #[prost(message, repeated, tag = "4")]
    documents: Vec<StoredDocument>,
    #[prost(uint64, tag = "5")]
    items: u64,
    #[prost(message, repeated, tag = "6")]
    sequences: Vec<StoredSequence>,
    #[prost(uint64, tag = "7")]
    refreshed_micros: u64,
    #[prost(uint32, tag = "8")]
    rules: u32,
}

#[derive(Message)]
struct StoredSequence {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(bytes = "bytes", tag = "2")]
    version: Bytes,
    #[prost(message, required, tag = "3")]
    chunk: Address,
    #[prost(uint64, tag = "4")]
    documents: u64,
    #[prost(uint64, tag = "5")]
    items: u64,
}

#[derive(Message)]
struct StoredInput {
    #[prost(string, tag = "1")]
    uri: String,
    #[prost(bool, tag = "2")]
    is_collection: bool,
    #[prost(bytes = "bytes", tag = "3")]
    digest: Bytes,
}

#[derive(Message)]
struct StoredDocument {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(bytes = "bytes", tag = "2")]
    version: Bytes,
    /// Unset for constructed trees.
    #[prost(string, optional, tag = "3")]
    uri: Option<String>,
    #[prost(message, repeated, tag = "4")]
    chunks: Vec<Address>,
    #[prost(message, repeated, tag = "5")]
    labels: Vec<Label>,
    #[prost(fixed64, repeated, tag = "6")]
    ranges: Vec<u64>,
    #[prost(message, optional, tag = "7")]
    spine: Option<v1::Spine>,
}

impl Contents {
    pub(super) fn save(&mut self, store: &Arc<Store>, view: u64, meaning: u64) -> Result<()> {
        let input = |(scope, digest): (&Scope, &Bytes)| StoredInput {
            uri: scope.uri.to_string(),
            is_collection: scope.is_collection,
            digest: digest.clone(),
        };
        let document = |document: &Document| StoredDocument {
            name: document.name.clone(),
            version: document.version.clone(),
            uri: if let Origin::Document(uri) = &document.origin { Some(uri.to_string()) } else { None },
            chunks: document.chunks.iter().map(|chunk| chunk.address).collect(),
            labels: document.labels.clone(),
            ranges: document.ranges.clone(),
            spine: document.spine.as_ref().map(v1::Spine::from),
        };
        let sequence = |Sequence { name, version, chunk, documents, items }: &Sequence| StoredSequence {
            name: name.clone(),
            version: version.clone(),
            chunk: chunk.address,
            documents: *documents as u64,
            items: *items,
        };
        let manifest = Manifest {
            format: FORMAT,
            meaning,
            inputs: self.inputs.iter().flatten().map(input).collect(),
            documents: self.documents.iter().map(document).collect(),
            items: self.items,
            sequences: self.sequences.iter().map(sequence).collect(),
            refreshed_micros: self.refreshed.map_or(0, micros),
            rules: if self.has_other_rules { 0 } else { RULES },
        };
        store.publish(view, Some(self.manifest.insert(store.write_message(&manifest)?)))
    }

    pub(super) fn restore(store: &Arc<Store>, view: u64, meaning: u64) -> Result<Contents> {
        let Some(chunk) = store.manifest(view)? else { return Ok(Contents::default()) };
        let contents = Contents::of_manifest(&chunk.read()?, meaning, &mut |address| Ok(store.chunk(address, true)))?;
        Ok(Contents { manifest: Some(chunk), ..contents })
    }

    /// `chunk` is asked for each, in the order of [`Contents::chunks`].
    pub(super) fn of_manifest(
        bytes: &[u8],
        meaning: u64,
        chunk: &mut dyn FnMut(Address) -> Result<Arc<Chunk>>,
    ) -> Result<Contents> {
        let manifest = Manifest::decode(bytes).ok().filter(|found| found.format == FORMAT && found.meaning == meaning);
        let manifest = manifest.ok_or_else(|| Error::new(code::STORE, "it was stored in another format"))?;
        let document = |stored: StoredDocument| {
            Ok(Document {
                name: stored.name,
                version: stored.version,
                origin: stored.uri.map_or(Origin::Constructed, |uri| Origin::Document(uri.into())),
                chunks: stored.chunks.into_iter().map(&mut *chunk).collect::<Result<_>>()?,
                labels: stored.labels,
                ranges: stored.ranges,
                spine: stored.spine.map(Spine::try_from).transpose()?,
                stitches: Arc::default(),
            })
        };
        let documents = manifest.documents.into_iter().map(document).collect::<Result<_>>()?;
        let sequence = |StoredSequence { name, version, chunk: address, documents, items }| {
            Ok(Sequence { name, version, chunk: chunk(address)?, documents: documents as usize, items })
        };
        Ok(Contents {
            inputs: Some(
                manifest
                    .inputs
                    .into_iter()
                    .map(|input| (Scope::new(&input.uri, input.is_collection), input.digest))
                    .collect(),
            ),
            documents,
            items: manifest.items,
            sequences: manifest.sequences.into_iter().map(sequence).collect::<Result<_>>()?,
            refreshed: Some(UNIX_EPOCH + Duration::from_micros(manifest.refreshed_micros)),
            has_other_rules: manifest.rules != RULES,
            ..Contents::default()
        })
    }
}
