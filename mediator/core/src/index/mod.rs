//! The multi-path index, after Song and Kim (2001).
//!
//! An index on `/book/chapter//@mdate` has an entry for each node on any concrete path that matches, in one order of
//! values. A search on some of those paths reads one range of it, and keeps the entries of the paths that it wants. An
//! entry names a node, and the node's chunk has its ancestors.
//!
//! Entries lie in immutable [`Part`]s, each for some of the view's chunks. After a refresh the entries of chunks that have
//! gone are passed over, and the new chunks get a part of their own, which takes in the parts that are no larger. So
//! there are few parts, and a change costs about what it touched.

mod automatic;
mod part;
mod search;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::{HashMap, HashSet};
use parking_lot::{Mutex, RwLock};
use prost::Message;
use xweir_proto::{code, v1};
use xweir_query::pattern::{Condition, Pattern};
use xweir_query::plan::{Op, Scan};
use xweir_query::{Error, Query, Result, parallel};
use xweir_xml::{PathId, Segment, seek};

pub use automatic::AutomaticIndexes;
use part::{Part, Values};
pub use search::{Search, Searcher};

use crate::Interrupt;
use crate::definitions::IndexDefinition;
use crate::store::{Address, Chunk, Store};
use crate::view::{Contents, Outline};

const FORMAT: u32 = 1;
/// A part is built and read whole.
const ENTRIES_PER_PART: u64 = 1 << 20;

pub struct Index {
    pub view: String,
    pub path: String,
    /// Its key in the store. An automatic index has none, and lives in the hot tier alone.
    pub id: Option<u64>,
    pattern: Pattern,
    pub hits: AtomicU64,
    state: RwLock<Arc<State>>,
    /// Held through an update. Set once the index is dropped.
    is_dropped: Mutex<bool>,
}

#[derive(Default)]
struct State {
    /// Of the contents that the parts have been brought up to.
    outline: Option<Arc<Outline>>,
    parts: Vec<Placed>,
    /// The outline's paths on which some parent has two nodes.
    repeating: HashSet<PathId>,
    manifest: Option<Arc<Chunk>>,
}

#[derive(Clone)]
struct Placed {
    chunk: Arc<Chunk>,
    header: Arc<Header>,
    /// For each of the header's places, the number of its chunk in the outline, if that still has it.
    numbers: Vec<Option<u32>>,
    live_entries: u64,
}

#[derive(Message)]
struct Manifest {
    #[prost(uint32, tag = "1")]
    format: u32,
    #[prost(message, repeated, tag = "2")]
    parts: Vec<Header>,
}

#[derive(Clone, Message)]
struct Header {
    #[prost(message, required, tag = "1")]
    address: Address,
    #[prost(message, repeated, tag = "2")]
    places: Vec<Place>,
    #[prost(uint64, tag = "3")]
    entries: u64,
}

/// One path of one chunk.
#[derive(Clone, Copy, Message)]
struct Place {
    #[prost(uint64, tag = "1")]
    chunk: u64,
    #[prost(uint32, tag = "2")]
    path: PathId,
    #[prost(bool, tag = "3")]
    repeats: bool,
}

/// Reads the path of an index, which starts at the documents of its view.
pub fn parse_path(view: &str, path: &str) -> Result<Pattern> {
    let is_bare = |pattern: &Pattern| {
        pattern.steps.len() > 1 && pattern.steps.iter().all(|step| step.condition == Condition::TRUE)
    };
    match (Query { context: Some(view.into()), ..Query::new(path) }).compile(None)?.body.op {
        Op::Scan(Scan { scope, pattern, .. }) if scope.uri == view && is_bare(&pattern) => Ok(pattern),
        _ => Err(Error::new(
            code::BAD_DEFINITION,
            "an index takes a path down from the document with no conditions, such as /store/book/@id or //price",
        )),
    }
}

/// Whether some parent has two nodes with the name of `path`.
fn repeats(segment: &Segment, path: PathId) -> bool {
    let (summary, mut next) = (segment.summary(), 0);
    let Some(parent) = summary.parent(path) else { return false };
    // A name with another prefix has a path of its own.
    let is_namesake = |other: PathId| {
        other != path && summary.parent(other) == Some(parent) && summary.name(other) == summary.name(path)
    };
    let shares_parent = |&node: &u32| {
        let after_parent = seek(segment.nodes_at(parent), next, node);
        std::mem::replace(&mut next, after_parent) == after_parent
    };
    summary.below(parent).any(is_namesake) || segment.nodes_at(path).iter().any(shares_parent)
}

impl Placed {
    fn new(chunk: Arc<Chunk>, header: Arc<Header>, outline: &Outline, numbers: &HashMap<u64, u32>) -> Placed {
        let numbers: Vec<Option<u32>> = header.places.iter().map(|place| numbers.get(&place.chunk).copied()).collect();
        let live = header
            .places
            .iter()
            .zip(&numbers)
            .filter_map(|(place, number)| outline.chunks[(*number)? as usize].paths.get(place.path as usize));
        Placed { live_entries: live.map(|path| u64::from(path.1)).sum(), chunk, header, numbers }
    }

    fn load(&self) -> Result<Arc<Part>> {
        self.chunk.load(|bytes| {
            Part::decode(bytes).map(Arc::new).map_err(|_| Error::new(code::STORE, "a part of it is damaged"))
        })
    }
}

impl State {
    fn chunks(&self) -> impl Iterator<Item = &Arc<Chunk>> {
        self.parts.iter().map(|part| &part.chunk).chain(&self.manifest)
    }
}

impl Index {
    pub fn new(view: &str, path: &str, id: Option<u64>, pattern: Pattern) -> Index {
        let (hits, state, is_dropped) = Default::default();
        Index { view: view.into(), path: path.into(), id, pattern, hits, state, is_dropped }
    }

    pub fn emptied(&self) -> Index {
        Index::new(&self.view, &self.path, self.id, self.pattern.clone())
    }

    pub fn name(&self) -> String {
        format!("{}:{}", self.view, self.path)
    }

    pub fn has_pattern(&self, pattern: &Pattern) -> bool {
        self.pattern == *pattern
    }

    pub fn definition(&self) -> Option<IndexDefinition> {
        Some(IndexDefinition { id: self.id?, view: self.view.clone(), path: self.path.clone() })
    }

    pub fn chunk_ids(&self) -> Vec<u64> {
        self.state.read().chunks().map(|chunk| chunk.address.id).collect()
    }

    /// With what an earlier run of the server stored, unless that is missing or damaged.
    pub fn restore(definition: &IndexDefinition, store: &Arc<Store>) -> Result<Index> {
        let IndexDefinition { id, view, path } = definition;
        let index = Index::new(view, path, Some(*id), parse_path(view, path)?);
        let load = || {
            let Some(chunk) = store.manifest(*id)? else { return Ok(State::default()) };
            let manifest = Manifest::decode(&chunk.read()?[..]).ok().filter(|found| found.format == FORMAT);
            let headers = manifest.ok_or_else(|| Error::new(code::STORE, "it was stored in another format"))?.parts;
            let unplaced = |header: Header| Placed {
                chunk: store.chunk(header.address, true),
                header: Arc::new(header),
                numbers: Vec::new(),
                live_entries: 0,
            };
            Ok(State { parts: headers.into_iter().map(unplaced).collect(), manifest: Some(chunk), ..State::default() })
        };
        match load() {
            Ok(state) => *index.state.write() = Arc::new(state),
            Err(error) => index.forget(&error),
        }
        Ok(index)
    }

    /// Stops using parts that cannot be read, so that the next search builds them again.
    fn forget(&self, error: &Error) {
        if self.id.is_some() {
            tracing::warn!("the index `{}` will be built again: {}", self.name().escape_debug(), error.message());
        }
        std::mem::take(&mut *self.state.write()).chunks().for_each(|chunk| chunk.set_published(false));
    }

    /// Frees what is stored, as soon as no query reads it.
    pub fn discard(&self, store: &Store) {
        *self.is_dropped.lock() = true;
        // If this fails, the next start finds the entry with no definition, and deletes it then.
        if self.id.is_some_and(|id| store.publish(id, None).is_ok()) {
            self.state.read().chunks().for_each(|chunk| chunk.set_published(false));
        }
    }

    fn state_for(&self, outline: &Arc<Outline>) -> Option<Arc<State>> {
        Some(self.state.read().clone())
            .filter(|state| state.outline.as_ref().is_some_and(|own| Arc::ptr_eq(own, outline)))
    }

    /// Brings the index up to `contents`, unless another thread is at work on it.
    pub fn update(
        &self,
        contents: &Contents,
        outline: &Arc<Outline>,
        store: &Arc<Store>,
        interrupt: &Interrupt,
    ) -> Result<()> {
        let Some(_alone) =
            self.is_dropped.try_lock().filter(|is_dropped| !**is_dropped && self.state_for(outline).is_none())
        else {
            return Ok(());
        };
        let (earlier, paths) = (self.state.read().clone(), outline.follow(&self.pattern));
        let numbers: HashMap<u64, u32> = outline.chunks.iter().map(|chunk| chunk.id).zip(0..).collect();
        let own_paths = |chunk: u32| {
            (0..).zip(&outline.chunks[chunk as usize].paths).filter(|(_, path)| paths.binary_search(&path.0).is_ok())
        };
        let entries_in = |chunk: &u32| own_paths(*chunk).map(|(_, path)| u64::from(path.1)).sum::<u64>();

        let placed =
            earlier.parts.iter().map(|part| Placed::new(part.chunk.clone(), part.header.clone(), outline, &numbers));
        let mut parts: Vec<Placed> = placed.filter(|part| part.live_entries * 2 >= part.header.entries).collect();
        let mut lacking: HashSet<u32> = paths.iter().flat_map(|&path| &outline.path(path).chunks).copied().collect();
        parts.iter().flat_map(|part| part.numbers.iter().flatten()).for_each(|number| _ = lacking.remove(number));
        parts.sort_by_key(|part| std::cmp::Reverse(part.live_entries));
        let mut entries: u64 = lacking.iter().map(entries_in).sum();
        while let Some(small) = parts.pop_if(|part| part.live_entries <= entries.min(ENTRIES_PER_PART / 2)) {
            entries += small.live_entries;
            lacking.extend(small.numbers.into_iter().flatten());
        }

        let (mut lacking, mut entries) = (Vec::from_iter(lacking), 0);
        lacking.sort_unstable();
        let fills_a_part = |chunk: &u32| {
            entries = entries_in(chunk) + if entries < ENTRIES_PER_PART { entries } else { 0 };
            entries >= ENTRIES_PER_PART
        };
        for chunks in lacking.split_inclusive(fills_a_part) {
            let read = parallel::map(chunks.len(), |at| {
                let chunk = &outline.chunks[chunks[at] as usize];
                let segment = &interrupt.check().and_then(|()| contents.load(chunk.document, chunk.place))?.segment;
                let read = |(path, _)| {
                    (Place { chunk: chunk.id, path, repeats: repeats(segment, path) }, Values::of(segment, path))
                };
                Ok(own_paths(chunks[at]).map(read).collect::<Vec<_>>())
            })?;
            let (places, values): (Vec<_>, Vec<_>) = read.into_iter().flatten().unzip();
            let part = Part::new(&values);
            drop(values);
            let chunk = if self.id.is_some() { store.write_message(&part)? } else { store.hot_slot() };
            chunk.derived(|| Ok(Arc::new(part)))?;
            let header = Header { address: chunk.address, places, entries: chunks.iter().map(entries_in).sum() };
            parts.push(Placed::new(chunk, Arc::new(header), outline, &numbers));
        }
        self.publish(parts, outline, &earlier, store)
    }

    fn publish(&self, parts: Vec<Placed>, outline: &Arc<Outline>, earlier: &State, store: &Arc<Store>) -> Result<()> {
        let places = parts
            .iter()
            .flat_map(|part| part.header.places.iter().zip(&part.numbers))
            .filter(|(place, _)| place.repeats);
        let repeating =
            places.filter_map(|(place, number)| Some(outline.chunks[(*number)? as usize].paths[place.path as usize].0));
        let mut state = State { outline: Some(outline.clone()), repeating: repeating.collect(), parts, manifest: None };
        if let Some(id) = self.id {
            let manifest = Manifest {
                format: FORMAT,
                parts: state.parts.iter().map(|part| Header::clone(&part.header)).collect(),
            };
            store.publish(id, Some(state.manifest.insert(store.write_message(&manifest)?)))?;
            earlier.chunks().for_each(|chunk| chunk.set_published(false));
            state.chunks().for_each(|chunk| chunk.set_published(true));
        }
        *self.state.write() = Arc::new(state);
        Ok(())
    }

    pub fn info(&self) -> v1::IndexInfo {
        let state = self.state.read().clone();
        let entries = |part: &Placed| if state.outline.is_some() { part.live_entries } else { part.header.entries };
        v1::IndexInfo {
            name: self.name(),
            view: self.view.clone(),
            path: self.path.clone(),
            automatic: self.id.is_none(),
            entries: state.parts.iter().map(entries).sum(),
            bytes: state.chunks().map(|chunk| chunk.address.stored_bytes).sum(),
            hits: self.hits.load(Relaxed),
        }
    }
}
