//! The path summary: each distinct path of a segment, once.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use smol_str::SmolStr;

use crate::write::Tags;
use crate::{Axis, Kind, Name};

pub type PathId = u32;
pub type NameId = u32;

/// The name of nodes that have none.
pub(crate) const UNNAMED: NameId = 0;
/// The parent of a root, among nodes and among paths.
pub(crate) const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Path {
    pub parent: PathId,
    pub name: NameId,
    pub kind: Kind,
    pub depth: u32,
    /// How many paths lie below this one.
    size: u32,
    has_namespace: bool,
    key: NameKey,
}

/// The tree of paths, numbered in pre-order, so the paths below one path are a range.
#[derive(Clone, Debug)]
pub struct Summary {
    pub(crate) paths: Vec<Path>,
    pub(crate) names: Vec<Name>,
    /// Tells this summary from all others of the process, even after it is dropped. Never 0.
    pub(crate) serial: u64,
    pub(crate) tags: OnceLock<Tags>,
}

/// The length and the first bytes of a local name. Most names fit, and are then tested with no look at their text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct NameKey([u8; 16]);

impl NameKey {
    const EMPTY: NameKey = NameKey([0; 16]);

    fn of(local: &str) -> NameKey {
        let mut key = [0; 16];
        key[0] = local.len().min(key.len()) as u8;
        key[1..].iter_mut().zip(local.bytes()).for_each(|(place, byte)| *place = byte);
        NameKey(key)
    }

    #[inline]
    fn is_whole(self) -> bool {
        usize::from(self.0[0]) < self.0.len()
    }
}

impl Summary {
    /// Takes `(parent, kind, name)` for each path, parents first. Also returns each path's new number.
    pub(crate) fn new(found: &[(PathId, Kind, NameId)], names: Vec<Name>) -> (Summary, Vec<PathId>) {
        let mut sizes = vec![0; found.len()];
        for (at, &(parent, ..)) in found.iter().enumerate().rev().filter(|(_, path)| path.0 != NONE) {
            sizes[parent as usize] += sizes[at] + 1;
        }
        let blank = Path {
            parent: NONE,
            name: UNNAMED,
            kind: Kind::Document,
            depth: 0,
            size: 0,
            has_namespace: false,
            key: NameKey::EMPTY,
        };
        let mut paths = vec![blank; found.len()];
        let mut numbers: Vec<PathId> = Vec::with_capacity(found.len());
        let mut next_below = vec![0; found.len()];
        let mut next_root = 0;
        for (at, &(parent, kind, name)) in found.iter().enumerate() {
            let next = next_below.get_mut(parent as usize).unwrap_or(&mut next_root);
            let number = std::mem::replace(next, *next + sizes[at] + 1);
            next_below[at] = number + 1;
            let parent = numbers.get(parent as usize).copied().unwrap_or(NONE);
            let depth = paths.get(parent as usize).map_or(0, |above| above.depth + 1);
            let Name { local, uri, .. } = &names[name as usize];
            paths[number as usize] = Path {
                parent,
                name,
                kind,
                depth,
                size: sizes[at],
                has_namespace: !uri.is_empty(),
                key: NameKey::of(local),
            };
            numbers.push(number);
        }
        static NEXT_SERIAL: AtomicU64 = AtomicU64::new(1);
        let serial = NEXT_SERIAL.fetch_add(1, Ordering::Relaxed);
        (Summary { paths, names, serial, tags: OnceLock::new() }, numbers)
    }

    /// About the bytes held, without the tags that writing adds.
    pub fn memory(&self) -> usize {
        size_of::<Summary>() + size_of_val(&*self.paths) + size_of_val(&*self.names)
    }

    /// All the paths of several summaries, and for each summary the ids that its paths have there.
    pub fn union<'a>(summaries: impl Iterator<Item = &'a Summary>) -> (Summary, Vec<Vec<PathId>>) {
        let mut union = Union::default();
        let mut ids: Vec<Vec<PathId>> = summaries.map(|summary| union.add(summary)).collect();
        let (union, numbers) = union.finish();
        ids.iter_mut().flatten().for_each(|id| *id = numbers[*id as usize]);
        (union, ids)
    }

    pub fn ids(&self) -> std::ops::Range<PathId> {
        0..self.paths.len() as PathId
    }

    #[inline]
    pub fn kind(&self, path: PathId) -> Kind {
        self.paths[path as usize].kind
    }

    /// The last name of the path; empty for documents, text and comments.
    #[inline]
    pub fn name(&self, path: PathId) -> &Name {
        &self.names[self.paths[path as usize].name as usize]
    }

    #[inline]
    pub fn parent(&self, path: PathId) -> Option<PathId> {
        Some(self.paths[path as usize].parent).filter(|&parent| parent != NONE)
    }

    /// The paths that extend `path`.
    pub fn below(&self, path: PathId) -> std::ops::Range<PathId> {
        path + 1..path + 1 + self.paths[path as usize].size
    }

    #[inline]
    pub fn depth(&self, path: PathId) -> u32 {
        self.paths[path as usize].depth
    }

    #[inline]
    pub fn passes(&self, path: PathId, test: &NodeTest) -> bool {
        let path = &self.paths[path as usize];
        let name = || &self.names[path.name as usize];
        test.kind.is_none_or(|kind| kind == path.kind)
            && test
                .local
                .as_ref()
                .is_none_or(|local| test.key == path.key && (path.key.is_whole() || *local == name().local))
            && test.uri.as_ref().is_none_or(|uri| if path.has_namespace { *uri == name().uri } else { uri.is_empty() })
    }

    /// Calls `found` with each path that a step from `from` leads to. Axes that go sideways lead to none.
    pub fn step(&self, from: PathId, axis: Axis, test: &NodeTest, mut found: impl FnMut(PathId)) {
        let mut offer = |path: PathId| {
            if self.passes(path, test) {
                found(path);
            }
        };
        if matches!(axis, Axis::Itself | Axis::DescendantOrSelf | Axis::AncestorOrSelf) {
            offer(from);
        }
        let end = self.below(from).end;
        match axis {
            Axis::Child | Axis::Attribute => {
                let mut path = from + 1;
                while path < end {
                    if (self.kind(path) == Kind::Attribute) == (axis == Axis::Attribute) {
                        offer(path);
                    }
                    path += 1 + self.paths[path as usize].size;
                }
            }
            Axis::Descendant | Axis::DescendantOrSelf => {
                (from + 1..end).filter(|&path| self.kind(path) != Kind::Attribute).for_each(offer);
            }
            Axis::Parent => self.parent(from).into_iter().for_each(offer),
            Axis::Ancestor | Axis::AncestorOrSelf => {
                std::iter::successors(self.parent(from), |&path| self.parent(path)).for_each(offer);
            }
            _ => {}
        }
    }
}

/// Gathers the paths of summaries that are not at hand together.
#[derive(Default)]
pub struct Union {
    found: Vec<(PathId, Kind, NameId)>,
    names: Vec<Name>,
    name_ids: foldhash::HashMap<Name, NameId>,
    known: foldhash::HashMap<(PathId, Kind, NameId), PathId>,
}

impl Union {
    /// Gives each of the summary's paths a number, which an equal path has too.
    pub fn add(&mut self, summary: &Summary) -> Vec<PathId> {
        let mut intern = |name: &Name| match self.name_ids.get(name) {
            Some(&id) => id,
            None => {
                self.name_ids.insert(name.clone(), self.names.len() as NameId);
                self.names.push(name.clone());
                self.names.len() as NameId - 1
            }
        };
        let name_ids = Vec::from_iter(summary.names.iter().map(&mut intern));
        let mut numbers: Vec<PathId> = Vec::with_capacity(summary.paths.len());
        for path in &summary.paths {
            let parent = numbers.get(path.parent as usize).copied().unwrap_or(NONE);
            let key = (parent, path.kind, name_ids[path.name as usize]);
            numbers.push(*self.known.entry(key).or_insert_with(|| {
                self.found.push(key);
                self.found.len() as PathId - 1
            }));
        }
        numbers
    }

    /// The number of each of the summary's paths that has been added.
    pub fn find(&self, summary: &Summary) -> Vec<Option<PathId>> {
        let mut numbers: Vec<Option<PathId>> = Vec::with_capacity(summary.paths.len());
        for path in &summary.paths {
            let parent = numbers.get(path.parent as usize).copied().unwrap_or(Some(NONE));
            let name = self.name_ids.get(&summary.names[path.name as usize]);
            numbers
                .push(parent.zip(name).and_then(|(parent, &name)| self.known.get(&(parent, path.kind, name)).copied()));
        }
        numbers
    }

    /// All the paths, and for each number the id of its path.
    pub fn finish(mut self) -> (Summary, Vec<PathId>) {
        drop((self.name_ids, self.known));
        self.names.shrink_to_fit();
        Summary::new(&self.found, self.names)
    }
}

/// A test of a node's kind and name. A part that is `None` takes anything.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeTest {
    kind: Option<Kind>,
    uri: Option<SmolStr>,
    local: Option<SmolStr>,
    key: NameKey,
}

impl NodeTest {
    pub const ANY: NodeTest = NodeTest { kind: None, uri: None, local: None, key: NameKey::EMPTY };

    pub fn new(kind: Option<Kind>, uri: Option<&str>, local: Option<&str>) -> NodeTest {
        NodeTest {
            kind,
            uri: uri.map(Into::into),
            local: local.map(Into::into),
            key: local.map_or(NameKey::EMPTY, NameKey::of),
        }
    }

    pub fn of_kind(kind: Kind) -> NodeTest {
        NodeTest::new(Some(kind), None, None)
    }

    pub fn named(kind: Kind, name: &Name) -> NodeTest {
        NodeTest::new(Some(kind), Some(&name.uri), Some(&name.local))
    }

    pub fn kind(&self) -> Option<Kind> {
        self.kind
    }

    pub fn uri(&self) -> Option<&str> {
        self.uri.as_deref()
    }

    pub fn local(&self) -> Option<&str> {
        self.local.as_deref()
    }

    /// Whether every node that passes `other` passes this test.
    pub fn includes(&self, other: &NodeTest) -> bool {
        (self.kind.is_none() || self.kind == other.kind)
            && (self.uri.is_none() || self.uri == other.uri)
            && (self.local.is_none() || self.local == other.local)
    }

    /// Whether some node could pass both tests.
    pub fn overlaps(&self, other: &NodeTest) -> bool {
        fn agree<T: PartialEq>(a: &Option<T>, b: &Option<T>) -> bool {
            a.is_none() || b.is_none() || a == b
        }
        agree(&self.kind, &other.kind) && agree(&self.uri, &other.uri) && agree(&self.local, &other.local)
    }
}
