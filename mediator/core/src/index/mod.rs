//! The multi-path index, after Song and Kim (2001).
//!
//! An index on `/book/chapter//@mdate` has an entry for each node on any concrete path that matches, in one order of
//! values. A search on some of those paths reads one range of it, and keeps the entries of the paths that it wants. An
//! entry names a node, and the node's chunk has its ancestors.
//!
//! Entries lie in immutable [`Part`]s, each for some of the view's chunks. After a refresh the entries of chunks that have
//! gone are passed over, and the new chunks get a part of their own, which takes in the parts that are no larger. So
//! there are few parts, and a change costs about what it touched. Each layer of the view has parts of its own.

mod automatic;
mod part;
mod search;
mod view_search;

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};

use foldhash::{HashMap, HashSet};
use parking_lot::{Mutex, RwLock};
use prost::Message;
use xweir_query::pattern::{Condition, Pattern};
use xweir_query::plan::{Op, Scan};
use xweir_query::{Error, ErrorKind, Query, Result, parallel};
use xweir_store::{Address, Chunk, Slot, Store, Use};
use xweir_xml::{PathId, Segment, seek};

pub use automatic::AutomaticIndexes;
use part::{Part, Values};
pub use view_search::{Searcher, ViewSearch};

use crate::interrupt::Interrupt;
use crate::stored::{Layer, Outline, Subtrees};

/// The parts of format 1 cut no text before 256 bytes.
const FORMAT: u32 = 2;
const READABLE_FORMATS: [u32; 2] = [1, FORMAT];
/// A part is built and read whole.
const ENTRIES_PER_PART: u64 = 1 << 20;

pub struct Index {
    pub view: String,
    pub path: String,
    /// An automatic index has none, and lives in the hot tier alone.
    pub slot: Option<Slot>,
    pattern: Pattern,
    pub hits: AtomicU64,
    states: RwLock<Vec<Arc<State>>>,
    /// The parts that an earlier run of the server saved. The first update takes them.
    restored: Mutex<Vec<Placed>>,
    /// Held through an update.
    updating: Mutex<()>,
}

/// The index of one layer.
struct State {
    outline: Weak<Outline>,
    parts: Vec<Placed>,
    /// The outline's paths on which some parent has two nodes.
    repeating: HashSet<PathId>,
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
            ErrorKind::BadDefinition,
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
        self.chunk.load(Use::Ordinary, || {
            let part = Part::decode(&self.chunk.read()?[..]);
            part.map(Arc::new).map_err(|_| Error::new(ErrorKind::Store, "a part of it is damaged"))
        })
    }
}

impl State {
    fn new(outline: &Arc<Outline>, parts: Vec<Placed>) -> State {
        let places = parts.iter().flat_map(|part| part.header.places.iter().zip(&part.numbers));
        let path_of = |(place, number): (&Place, &Option<u32>)| {
            Some(outline.chunks[(*number)? as usize].paths[place.path as usize].0)
        };
        let repeating = places.filter(|(place, _)| place.repeats).filter_map(path_of).collect();
        State { outline: Arc::downgrade(outline), parts, repeating }
    }
}

impl Index {
    /// `id` is the key in the store of a declared index.
    pub fn new(view: &str, path: &str, id: Option<u64>, pattern: Pattern) -> Index {
        Index {
            view: view.into(),
            path: path.into(),
            slot: id.map(Slot::new),
            pattern,
            hits: AtomicU64::new(0),
            states: RwLock::default(),
            restored: Mutex::default(),
            updating: Mutex::default(),
        }
    }

    pub fn emptied(&self) -> Index {
        Index::new(&self.view, &self.path, self.slot.as_ref().map(Slot::id), self.pattern.clone())
    }

    pub fn name(&self) -> String {
        format!("{}:{}", self.view, self.path)
    }

    pub fn has_pattern(&self, pattern: &Pattern) -> bool {
        self.pattern == *pattern
    }

    /// With what an earlier run of the server stored, unless that is missing or damaged.
    pub fn restore(view: &str, path: &str, id: u64, store: &Arc<Store>) -> Result<Index> {
        let slot = Slot::new(id);
        let restored = slot.restore(store, |bytes, chunk| {
            let manifest = Manifest::decode(bytes).ok().filter(|found| READABLE_FORMATS.contains(&found.format));
            let manifest = manifest.ok_or_else(|| Error::new(ErrorKind::Store, "it was stored in another format"))?;
            let unplaced = |header: Header| {
                let live_entries = header.entries;
                Ok(Placed {
                    chunk: chunk(header.address)?,
                    header: Arc::new(header),
                    numbers: Vec::new(),
                    live_entries,
                })
            };
            manifest.parts.into_iter().map(unplaced).collect::<Result<Vec<_>>>()
        });
        let index = Index { slot: Some(slot), ..Index::new(view, path, None, parse_path(view, path)?) };
        match restored {
            Ok(parts) => *index.restored.lock() = parts.unwrap_or_default(),
            Err(error) => index.forget(&error, store),
        }
        Ok(index)
    }

    /// Stops using parts that cannot be read, so that the next search builds them again.
    fn forget(&self, error: &Error, store: &Store) {
        if let Some(slot) = &self.slot {
            tracing::warn!("the index `{}` will be built again: {}", self.name().escape_debug(), error.message());
            slot.clear(store);
        }
        self.states.write().clear();
    }

    /// Frees what is stored, as soon as no query reads it.
    pub fn discard(&self, store: &Store) {
        if let Some(slot) = &self.slot {
            slot.discard(store);
        }
    }

    fn state_for(&self, outline: &Arc<Outline>) -> Option<Arc<State>> {
        self.states.read().iter().find(|state| state.outline.as_ptr() == Arc::as_ptr(outline)).cloned()
    }

    /// Frees the parts of the layers that no query reads any more.
    pub fn free_unused_parts(&self) {
        self.states.write().retain(|state| state.outline.strong_count() > 0);
    }

    /// The parts of all layers that are still in use.
    fn parts(&self) -> Vec<(Arc<Chunk>, Arc<Header>, u64)> {
        self.free_unused_parts();
        let (states, restored) = (self.states.read(), self.restored.lock());
        let mut seen = HashSet::default();
        let newest_first = states.iter().rev().flat_map(|state| &state.parts).chain(&*restored);
        let distinct = newest_first.filter(|part| seen.insert(part.chunk.address.id));
        distinct.map(|part| (part.chunk.clone(), part.header.clone(), part.live_entries)).collect()
    }

    /// Writes the manifest of a declared index.
    pub fn save(&self, store: &Arc<Store>) -> Result<()> {
        let parts = self.parts();
        let Some(slot) = &self.slot else { return Ok(()) };
        let (chunks, parts) = parts.into_iter().map(|(chunk, header, _)| (chunk, Header::clone(&header))).unzip();
        slot.save(store, &Manifest { format: FORMAT, parts }.encode_to_vec(), chunks)
    }

    /// Indexes a layer, with the parts that it can take over from the `earlier` ones. It waits for an update under way.
    pub fn update(
        &self,
        layer: &Layer,
        earlier: &[Arc<Outline>],
        store: &Arc<Store>,
        interrupt: &Interrupt,
    ) -> Result<()> {
        let _alone = interrupt.lock(|time| self.updating.try_lock_for(time))?;
        self.update_alone(layer, earlier, store, interrupt)
    }

    /// The index of a layer. If there is none, it is built now, unless another thread is at work on the index.
    fn state_on_demand(&self, layer: &Layer, store: &Arc<Store>, interrupt: &Interrupt) -> Option<Arc<State>> {
        let outline = layer.known_outline()?;
        self.state_for(outline).or_else(|| {
            let _alone = self.updating.try_lock()?;
            self.update_alone(layer, &[], store, interrupt).ok()?;
            self.state_for(outline)
        })
    }

    fn update_alone(
        &self,
        layer: &Layer,
        earlier: &[Arc<Outline>],
        store: &Arc<Store>,
        interrupt: &Interrupt,
    ) -> Result<()> {
        let outline = layer.outline(earlier, interrupt)?;
        if self.state_for(outline).is_some() {
            return Ok(());
        }
        let mut inherited = self.restored.lock().clone();
        inherited
            .extend(earlier.iter().filter_map(|earlier| self.state_for(earlier)).flat_map(|state| state.parts.clone()));
        let parts = self.parts_for(layer, outline, inherited, store, interrupt)?;
        self.restored.lock().clear();
        self.free_unused_parts();
        self.states.write().push(Arc::new(State::new(outline, parts)));
        Ok(())
    }

    /// The inherited parts that are worth keeping, and new ones for the chunks that those lack.
    fn parts_for(
        &self,
        layer: &Layer,
        outline: &Outline,
        inherited: Vec<Placed>,
        store: &Arc<Store>,
        interrupt: &Interrupt,
    ) -> Result<Vec<Placed>> {
        let paths = outline.follow(&self.pattern);
        let numbers: HashMap<u64, u32> = outline.chunks.iter().map(|chunk| chunk.id).zip(0..).collect();
        let own_paths = |chunk: u32| {
            (0..).zip(&outline.chunks[chunk as usize].paths).filter(|(_, path)| paths.binary_search(&path.0).is_ok())
        };
        let entries_in = |chunk: &u32| own_paths(*chunk).map(|(_, path)| u64::from(path.1)).sum::<u64>();

        let placed = inherited.into_iter().map(|part| Placed::new(part.chunk, part.header, outline, &numbers));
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
                interrupt.check()?;
                let segment = &layer.documents[chunk.document].load_for(Use::Passing, chunk.place)?.segment;
                let read = |(path, _)| {
                    (Place { chunk: chunk.id, path, repeats: repeats(segment, path) }, Values::of(segment, path))
                };
                Ok(own_paths(chunks[at]).map(read).collect::<Vec<_>>())
            })?;
            let (places, values): (Vec<_>, Vec<_>) = read.into_iter().flatten().unzip();
            let part = Part::new(&values);
            drop(values);
            let chunk = if self.slot.is_some() { store.write_message(&part)? } else { store.memory_only_chunk() };
            chunk.load(Use::Ordinary, || Ok(Arc::new(part)))?;
            let header = Header { address: chunk.address, places, entries: chunks.iter().map(entries_in).sum() };
            parts.push(Placed::new(chunk, Arc::new(header), outline, &numbers));
        }
        Ok(parts)
    }

    /// Of the documents that a layer still has parts for, and that have changed or gone.
    fn replaced_entries(&self, subtrees: &Subtrees) -> u64 {
        let in_layer = |(number, layer): (usize, &Arc<Layer>)| {
            let outline = layer.known_outline().filter(|outline| self.state_for(outline).is_some())?;
            Some(outline.count(&self.pattern, &[])? - outline.count(&self.pattern, subtrees.replaced_in(number))?)
        };
        subtrees.layers().enumerate().filter_map(in_layer).sum()
    }

    /// `subtrees` are those of its view.
    pub fn entries(&self, subtrees: &Subtrees) -> u64 {
        let in_parts: u64 = self.parts().iter().map(|(_, _, entries)| entries).sum();
        in_parts.saturating_sub(self.replaced_entries(subtrees))
    }

    pub fn memory(&self) -> u64 {
        let header_bytes = |header: &Header| header.places.len() * (size_of::<Place>() + size_of::<Option<u32>>());
        self.parts().iter().map(|(chunk, header, _)| chunk.hot_bytes() + header_bytes(header) as u64).sum()
    }

    pub fn stored_bytes(&self) -> u64 {
        self.parts().iter().map(|(chunk, ..)| chunk.address.stored_bytes).sum()
    }
}
