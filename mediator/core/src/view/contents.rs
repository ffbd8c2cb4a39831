//! What a view holds at one version, and the manifest that records it in the store.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use prost::Message;
use xweir_proto::code;
use xweir_query::plan::Scope;
use xweir_query::{Error, Result};
use xweir_xml::{Fragment, Origin};

use super::outline::Outline;
use crate::store::{Address, Chunk, Hot, Store};

const FORMAT: u32 = 1;

/// The digest of the listing of each scope that went into a result.
pub type Inputs = BTreeMap<Scope, Bytes>;

#[derive(Default)]
pub struct Contents {
    /// `None` until the first fill.
    pub inputs: Option<Inputs>,
    /// For a path view, every document of its scope, in order. For a computed view, those that its nodes lie in.
    pub documents: Vec<Document>,
    pub items: u64,
    /// The order of a computed view's items, and its atomic values.
    pub sequence: Option<Arc<Chunk>>,
    pub(super) manifest: Option<Arc<Chunk>>,
    pub(super) outline: OnceLock<Option<Outline>>,
    pub(super) plain_bytes: OnceLock<u64>,
}

#[derive(Clone)]
pub struct Document {
    /// As the adapter names it.
    pub name: String,
    pub version: Bytes,
    pub origin: Origin,
    /// A fragment each, in document order.
    pub chunks: Vec<Arc<Chunk>>,
    pub items: u64,
}

impl Document {
    pub fn load(&self, chunk: &Chunk) -> Result<Hot> {
        let damaged = |damage: xweir_xml::Damaged| Error::new(code::STORE, damage.to_string());
        chunk.load(|bytes| Fragment::decode(bytes, self.origin.clone()).map(Arc::new).map_err(damaged))
    }

    /// Stores `bytes`, the encoded `fragment`, as the next chunk.
    pub fn add(&mut self, store: &Arc<Store>, bytes: &[u8], fragment: Fragment) -> Result<()> {
        let chunk = store.write(bytes, fragment.segment.memory())?;
        self.items += fragment.selected.len() as u64;
        chunk.derived(|| Ok(Arc::new(fragment)))?;
        self.chunks.push(chunk);
        Ok(())
    }
}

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
    #[prost(message, optional, tag = "6")]
    sequence: Option<Address>,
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
    #[prost(uint64, tag = "5")]
    items: u64,
}

impl Contents {
    pub fn chunks(&self) -> impl Iterator<Item = &Arc<Chunk>> {
        self.documents.iter().flat_map(|document| &document.chunks).chain(&self.sequence).chain(&self.manifest)
    }

    /// The bytes on disk, which are also what a source would send for all of it.
    pub fn stored_bytes(&self) -> u64 {
        self.chunks().map(|chunk| chunk.address.stored_bytes).sum()
    }

    /// The bytes in memory.
    pub fn plain_bytes(&self) -> u64 {
        *self.plain_bytes.get_or_init(|| self.chunks().map(|chunk| chunk.address.plain_bytes).sum())
    }

    /// `None` for a path view that has too few chunks to need one, or that does not fit in memory.
    pub fn outline(&self, store: &Store) -> Option<&Outline> {
        let pays = || {
            self.documents.iter().flat_map(|document| &document.chunks).nth(1).is_some()
                && self.plain_bytes() <= store.hot_budget() / 2
        };
        self.outline.get_or_init(|| pays().then(|| Outline::new(self).ok()).flatten()).as_ref()
    }

    /// The digest of the one listing that a path view was filled from.
    pub fn digest(&self) -> &[u8] {
        self.inputs.iter().flat_map(Inputs::values).next().map_or(&[], |digest| digest)
    }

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
            items: document.items,
        };
        let manifest = Manifest {
            format: FORMAT,
            meaning,
            inputs: self.inputs.iter().flatten().map(input).collect(),
            documents: self.documents.iter().map(document).collect(),
            items: self.items,
            sequence: self.sequence.as_ref().map(|chunk| chunk.address),
        };
        store.publish(view, Some(self.manifest.insert(store.write_message(&manifest)?)))
    }

    pub(super) fn load(store: &Arc<Store>, view: u64, meaning: u64) -> Result<Contents> {
        let Some(chunk) = store.manifest(view)? else { return Ok(Contents::default()) };
        let manifest = Manifest::decode(&chunk.read()?[..])
            .ok()
            .filter(|found| found.format == FORMAT && found.meaning == meaning);
        let manifest = manifest.ok_or_else(|| Error::new(code::STORE, "it was stored in another format"))?;
        let document = |stored: StoredDocument| Document {
            name: stored.name,
            version: stored.version,
            origin: stored.uri.map_or(Origin::Constructed, |uri| Origin::Document(uri.into())),
            chunks: stored.chunks.into_iter().map(|address| store.chunk(address, true)).collect(),
            items: stored.items,
        };
        Ok(Contents {
            inputs: Some(
                manifest
                    .inputs
                    .into_iter()
                    .map(|input| (Scope::new(&input.uri, input.is_collection), input.digest))
                    .collect(),
            ),
            documents: manifest.documents.into_iter().map(document).collect(),
            items: manifest.items,
            sequence: manifest.sequence.map(|address| store.chunk(address, true)),
            manifest: Some(chunk),
            ..Contents::default()
        })
    }
}
