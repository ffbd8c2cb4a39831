//! The record in the store of what a view holds.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use prost::Message;
use xweir_proto::listing::Listing;
use xweir_proto::v1;
use xweir_query::plan::Scope;
use xweir_query::{Error, ErrorKind, Result};
use xweir_store::{Address, Chunk};
use xweir_xml::Origin;

use super::contents::micros;
use super::{Contents, Coverage, Document, Held, Label, Share, Subtrees};
use crate::source::{Spine, Warning};

/// The chunks of formats 3 and 4 keep markup, and are turned into columns as they are loaded. Format 3 has no packs.
/// Only format 6 can have the totals of an aggregate view among its shares.
const FORMAT: u32 = 6;
const READABLE_FORMATS: [u32; 4] = [3, 4, 5, FORMAT];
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
    shares: Vec<StoredShare>,
    #[prost(uint64, tag = "7")]
    refreshed_micros: u64,
    #[prost(uint32, tag = "8")]
    rules: u32,
    #[prost(message, repeated, tag = "9")]
    warnings: Vec<Warning>,
    #[prost(message, optional, tag = "10")]
    coverage: Option<v1::Coverage>,
}

#[derive(Message)]
struct StoredShare {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(bytes = "bytes", tag = "2")]
    version: Bytes,
    #[prost(message, required, tag = "3")]
    order: Address,
    /// The share has the next so many of the manifest's documents.
    #[prost(uint64, tag = "4")]
    documents: u64,
    #[prost(uint64, tag = "5")]
    items: u64,
    #[prost(fixed64, optional, tag = "6")]
    range: Option<u64>,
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
    spine: Option<StoredSpine>,
}

#[derive(Message)]
struct StoredSpine {
    #[prost(string, repeated, tag = "1")]
    names: Vec<String>,
    /// An encoded summary. It is empty for a database's document.
    #[prost(bytes = "vec", tag = "2")]
    paths: Vec<u8>,
}

impl StoredSpine {
    fn new(spine: &Spine) -> StoredSpine {
        match spine {
            Spine::Names(names) => StoredSpine { names: names.clone(), paths: Vec::new() },
            Spine::Paths(paths) => StoredSpine { names: Vec::new(), paths: paths.encode() },
        }
    }

    fn into_spine(self) -> Result<Spine> {
        Spine::decode(self.names, &self.paths).map_err(|damage| Error::new(ErrorKind::Store, damage.to_string()))
    }
}

type FindChunk<'a> = &'a mut dyn FnMut(Address) -> Result<Arc<Chunk>>;

impl StoredDocument {
    fn new(document: &Document) -> StoredDocument {
        StoredDocument {
            name: document.name.clone(),
            version: document.version.clone(),
            uri: if let Origin::Document(uri) = &document.origin { Some(uri.to_string()) } else { None },
            chunks: document.chunks.iter().map(|chunk| chunk.address).collect(),
            labels: document.labels.clone(),
            ranges: document.ranges.clone(),
            spine: document.spine.as_ref().map(StoredSpine::new),
        }
    }

    fn into_document(self, chunk: FindChunk) -> Result<Arc<Document>> {
        let origin = self.uri.map_or(Origin::Constructed, |uri| Origin::Document(uri.into()));
        Ok(Arc::new(Document {
            chunks: self.chunks.into_iter().map(chunk).collect::<Result<_>>()?,
            labels: self.labels,
            ranges: self.ranges,
            spine: self.spine.map(StoredSpine::into_spine).transpose()?,
            ..Document::new(self.name, self.version, origin)
        }))
    }
}

impl Contents {
    pub fn manifest(&self, meaning: u64) -> Vec<u8> {
        let input = |(scope, digest): (Scope, Bytes)| StoredInput {
            uri: scope.uri.to_string(),
            is_collection: scope.is_collection,
            digest,
        };
        let share = |share: &Share| StoredShare {
            name: share.name.clone(),
            version: share.version.clone(),
            order: share.order.address,
            documents: share.documents.len() as u64,
            items: share.items,
            range: share.range,
        };
        let manifest = Manifest {
            format: FORMAT,
            meaning,
            inputs: self.inputs().into_iter().map(input).collect(),
            documents: self.documents().map(|document| StoredDocument::new(document)).collect(),
            items: self.items,
            shares: self.shares().iter().map(share).collect(),
            refreshed_micros: self.refreshed.map_or(0, micros),
            rules: if self.has_other_rules { 0 } else { RULES },
            warnings: self.warnings(),
            coverage: self.subtrees().coverage.as_deref().map(Coverage::encode),
        };
        manifest.encode_to_vec()
    }

    /// `scope` is that of a path view. `chunk` is asked for each chunk, in the order of [`Contents::chunks`].
    pub fn of_manifest(bytes: &[u8], meaning: u64, scope: Option<&Scope>, chunk: FindChunk) -> Result<Contents> {
        let manifest = Manifest::decode(bytes)
            .ok()
            .filter(|found| READABLE_FORMATS.contains(&found.format) && found.meaning == meaning);
        let manifest = manifest.ok_or_else(|| Error::new(ErrorKind::Store, "it was stored in another format"))?;
        let documents = manifest.documents.into_iter().map(|stored| stored.into_document(chunk));
        let mut documents = documents.collect::<Result<Vec<_>>>()?.into_iter();
        let held = if let Some(scope) = scope {
            let mut subtrees = Subtrees::default().changed_to(Listing::of_sorted(documents));
            subtrees.coverage = manifest.coverage.as_ref().and_then(Coverage::decode).map(Arc::new);
            Held::Subtrees(scope.clone(), Box::new(subtrees))
        } else {
            let input = |input: StoredInput| (Scope::new(&input.uri, input.is_collection), input.digest);
            let share = |StoredShare { name, version, order, documents: count, items, range }| {
                let documents = documents.by_ref().take(count as usize).collect();
                Ok(Share { name, version, range, order: chunk(order)?, documents, items, values: Arc::default() })
            };
            let shares = manifest.shares.into_iter().map(share).collect::<Result<_>>()?;
            Held::Items(manifest.inputs.into_iter().map(input).collect(), shares)
        };
        let refreshed = UNIX_EPOCH + Duration::from_micros(manifest.refreshed_micros);
        Ok(Contents {
            has_other_rules: manifest.rules != RULES,
            ..Contents::new(held, manifest.items, refreshed, manifest.warnings)
        })
    }
}
