//! The paths that a source's files have, with their counts and what their values look like.

use foldhash::HashMap;
use xweir_proto::v1;
use xweir_query::atomic::{Atomic, AtomicType};
use xweir_xml::{Kind, NodeId, PathId, Segment, chars};

const MOST_PATHS: usize = 2000;
const SAMPLES: usize = 3;
const SAMPLE_CHARACTERS: usize = 30;

#[derive(Default)]
pub struct Survey {
    paths: Vec<Path>,
    /// By parent, whether it is an attribute, namespace and local name.
    places: HashMap<(Option<usize>, bool, String, String), usize>,
    is_cut: bool,
    documents: usize,
}

struct Path {
    parent: Option<usize>,
    info: v1::PathInfo,
    fit: Option<Fit>,
    /// The document and the ordinal of the last node's parent, and how many it has had on this path.
    siblings: ((usize, u32), u64),
}

/// Numbers stand from the narrowest to the widest.
#[derive(Clone, Copy, PartialEq, PartialOrd, Ord, Eq)]
enum Fit {
    Integer,
    Bigint,
    Numeric,
    Date,
    Text,
}

impl Fit {
    fn of(value: &str) -> Fit {
        let value = chars::trim(value);
        let is_digits = |text: &str, most| (1..=most).contains(&text.len()) && text.bytes().all(|b| b.is_ascii_digit());
        let unsigned = value.strip_prefix('-').unwrap_or(value);
        let (whole, fraction) = unsigned.split_once('.').map_or((unsigned, None), |(whole, rest)| (whole, Some(rest)));
        match fraction {
            _ if is_date(value) => Fit::Date,
            // Leading zeros mark a code, which a number would spoil.
            _ if !is_digits(whole, 18) || (whole.len() > 1 && whole.starts_with('0')) => Fit::Text,
            None if whole.len() <= 9 => Fit::Integer,
            None => Fit::Bigint,
            Some(fraction) if is_digits(fraction, 10) => Fit::Numeric,
            Some(_) => Fit::Text,
        }
    }

    fn with(self, other: Fit) -> Fit {
        if (self == Fit::Date) == (other == Fit::Date) { self.max(other) } else { Fit::Text }
    }

    fn name(self) -> &'static str {
        ["integer", "bigint", "numeric", "date", "text"][self as usize]
    }
}

fn is_date(value: &str) -> bool {
    value.len() == 10 && value.as_bytes()[4] == b'-' && Atomic::Untyped(value.into()).cast(AtomicType::Date).is_ok()
}

impl Survey {
    /// Takes a document or the next run of one, whose nodes before `first_own` have been in earlier runs.
    pub fn add(&mut self, segment: &Segment, first_own: NodeId) {
        self.documents += usize::from(first_own == 0);
        let summary = segment.summary();
        let mut places: Vec<Option<usize>> = Vec::new();
        for id in summary.ids() {
            let parent = summary.parent(id).and_then(|parent| places[parent as usize]);
            let is_listed = matches!(summary.kind(id), Kind::Element | Kind::Attribute)
                && (parent.is_some() || summary.depth(id) == 1);
            places.push(is_listed.then(|| self.place(parent, segment, id)).flatten());
            if let Some(place) = places[id as usize] {
                let nodes = segment.nodes_at(id);
                let own = &nodes[nodes.partition_point(|&node| node < first_own)..];
                self.paths[place].count(self.documents, segment, own);
                self.paths[place].sample(segment, own);
            }
        }
    }

    fn place(&mut self, parent: Option<usize>, segment: &Segment, id: PathId) -> Option<usize> {
        let (summary, name) = (segment.summary(), segment.summary().name(id));
        let key = (parent, summary.kind(id) == Kind::Attribute, name.uri.to_string(), name.local.to_string());
        if !self.places.contains_key(&key) && self.paths.len() < MOST_PATHS {
            let info = v1::PathInfo {
                depth: summary.depth(id),
                is_attribute: key.1,
                namespace: key.2.clone(),
                local_name: key.3.clone(),
                prefix: name.prefix.to_string(),
                ..Default::default()
            };
            self.places.insert(key.clone(), self.paths.len());
            self.paths.push(Path { parent, info, fit: None, siblings: Default::default() });
        }
        self.is_cut |= !self.places.contains_key(&key);
        self.places.get(&key).copied()
    }

    /// Each path after its parent, and whether some were left out.
    pub fn finish(self) -> (Vec<v1::PathInfo>, bool) {
        let below = |parent| {
            let mut places: Vec<usize> = (0..self.paths.len()).filter(|&at| self.paths[at].parent == parent).collect();
            places.sort_by_key(|&at| !self.paths[at].info.is_attribute);
            places.into_iter().rev()
        };
        let (mut listed, mut waiting) = (Vec::new(), Vec::from_iter(below(None)));
        while let Some(at) = waiting.pop() {
            let Path { info, fit, .. } = &self.paths[at];
            listed.push(v1::PathInfo { sql_type: fit.map_or("", Fit::name).into(), ..info.clone() });
            waiting.extend(below(Some(at)));
        }
        (listed, self.is_cut)
    }
}

impl Path {
    fn count(&mut self, document: usize, segment: &Segment, nodes: &[NodeId]) {
        self.info.count += nodes.len() as u64;
        for siblings in nodes.chunk_by(|&a, &b| segment.parent(a) == segment.parent(b)) {
            let parent = (document, segment.parent(siblings[0]).map_or(0, |parent| segment.position(parent).ordinal));
            let earlier = if self.siblings.0 == parent { self.siblings.1 } else { 0 };
            self.siblings = (parent, earlier + siblings.len() as u64);
            self.info.most_per_parent = self.info.most_per_parent.max(self.siblings.1);
        }
    }

    fn sample(&mut self, segment: &Segment, nodes: &[NodeId]) {
        let info = &mut self.info;
        for &node in nodes {
            if self.fit == Some(Fit::Text) && info.samples.len() == SAMPLES {
                return;
            }
            let is_text = |child| segment.kind(child) == Kind::Text && !chars::trim(&segment.value(child)).is_empty();
            let has_elements = segment.children(node).any(|child| segment.kind(child) == Kind::Element);
            if has_elements && !segment.children(node).any(is_text) {
                self.fit = self.fit.map(|_| Fit::Text);
                continue;
            }
            let value = segment.value(node);
            self.fit = Some(self.fit.map_or(Fit::of(&value), |fit| fit.with(Fit::of(&value))));
            if info.samples.len() < SAMPLES {
                let mut sample = chars::collapse(&value[..value.floor_char_boundary(64 * SAMPLE_CHARACTERS)]);
                if let Some((cut, _)) = sample.char_indices().nth(SAMPLE_CHARACTERS) {
                    sample.replace_range(cut.., "...");
                }
                if !sample.is_empty() && !info.samples.contains(&sample) {
                    info.samples.push(sample);
                }
            }
        }
    }
}
