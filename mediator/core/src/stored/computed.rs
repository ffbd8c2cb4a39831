//! Storing any sequence of items, and giving it back.
//!
//! Nodes go into fragments: those of a source keep their positions, and constructed ones their whole trees. A further
//! chunk lists the items in order.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use foldhash::HashMap;
use prost::Message;
use xweir_query::atomic::{Atomic, AtomicType};
use xweir_query::plan::Scan;
use xweir_query::value::{ItemRef, Items};
use xweir_query::{Error, ErrorKind, Result};
use xweir_store::{Chunk, Store};
use xweir_xml::{Fragment, Name, Origin};

use super::{Contents, Document, Label};
use crate::source::DocumentVersion;

const MOST_KEPT_VALUES: u64 = 1 << 18;

#[derive(Message)]
struct Order {
    /// For each item: 0 for the next atomic value, or one more than the number of its node's document.
    #[prost(uint32, repeated, tag = "1")]
    places: Vec<u32>,
    /// For each node, which of its fragment's selected nodes it is.
    #[prost(uint32, repeated, tag = "2")]
    nodes: Vec<u32>,
    #[prost(message, repeated, tag = "3")]
    atomics: Vec<StoredAtomic>,
}

#[derive(Message)]
struct StoredAtomic {
    /// The local name of its type.
    #[prost(string, tag = "1")]
    of: String,
    #[prost(string, tag = "2")]
    text: String,
    /// Of a QName.
    #[prost(string, tag = "3")]
    namespace: String,
}

impl StoredAtomic {
    fn new(value: &Atomic) -> StoredAtomic {
        let namespace = if let Atomic::QName(name) = value { name.uri.to_string() } else { String::new() };
        StoredAtomic { of: value.type_of().local_name().into(), text: value.to_string(), namespace }
    }

    fn value(&self) -> Option<Atomic> {
        match AtomicType::named(&self.of)? {
            AtomicType::QName => {
                let (prefix, local) = xweir_xml::chars::split_qname(&self.text)?;
                Some(Atomic::QName(Arc::new(Name::new(prefix, local, &self.namespace))))
            }
            of => Atomic::parse(&self.text, of).ok(),
        }
    }
}

/// The items of a computed view that come from one version of one document or range, or else all of them.
#[derive(Clone)]
pub struct Share {
    pub name: String,
    pub version: Bytes,
    pub range: Option<u64>,
    /// Has the order of the items, and their atomic values.
    pub(super) order: Arc<Chunk>,
    /// Those that its nodes lie in.
    pub(super) documents: Vec<Arc<Document>>,
    pub items: u64,
    /// Its items, if they are atomic and have been kept in memory.
    pub(super) values: Arc<OnceLock<Arc<Items>>>,
}

impl Share {
    /// The name of an aggregate view's totals.
    pub const TOTALS: &str = "/totals";
    /// What comes before the document in the name of an aggregate view's partial results.
    pub const PARTIAL: &str = "/partial/";

    /// Whether it has items of the view, and not rows of its aggregates.
    pub fn is_of_result(&self) -> bool {
        self.name != Share::TOTALS && !self.name.starts_with(Share::PARTIAL)
    }

    /// Whether the rows of an aggregate view are few enough to stay in memory, outside the hot tier.
    pub fn are_few(shares: &[Share]) -> bool {
        shares.iter().map(|share| share.items).sum::<u64>() <= MOST_KEPT_VALUES
    }

    /// Its items, which are atomic. With `keeps`, they stay in memory.
    pub fn values(&self, keeps: bool) -> Result<Arc<Items>> {
        if let Some(kept) = self.values.get() {
            return Ok(kept.clone());
        }
        let mut items = Items::default();
        add_items(self, &mut items)?;
        Ok(if keeps { self.values.get_or_init(|| Arc::new(items)).clone() } else { Arc::new(items) })
    }

    pub fn of_items(items: &Items, from: &DocumentVersion, store: &Arc<Store>) -> Result<Share> {
        let (mut sequence, mut fragments, mut numbers) = (Order::default(), Vec::<Fragment>::new(), HashMap::default());
        let all = || (0..items.count()).map(|index| items.get(index));
        for item in all() {
            sequence.places.push(match item {
                ItemRef::Atomic(value) => {
                    sequence.atomics.push(StoredAtomic::new(value));
                    0
                }
                ItemRef::Function(function) => {
                    let message =
                        format!("a view cannot store {}; serialize it, or use --virtual", function.describe());
                    return Err(xweir_query::Error::new(ErrorKind::BadDefinition, message));
                }
                ItemRef::Node(node) => {
                    let number = *numbers.entry(Arc::as_ptr(node.segment)).or_insert_with(|| {
                        fragments.push(Fragment { segment: node.segment.clone(), selected: Vec::new() });
                        fragments.len() - 1
                    });
                    fragments[number].selected.push(node.id);
                    number as u32 + 1
                }
            });
        }
        for fragment in &mut fragments {
            fragment.selected.sort();
            fragment.selected.dedup();
        }
        let among_selected = |node: xweir_query::value::NodeRef| {
            fragments[numbers[&Arc::as_ptr(node.segment)]].selected.partition_point(|&earlier| earlier < node.id) as u32
        };
        sequence.nodes = all().filter_map(ItemRef::node).map(among_selected).collect();

        let store_fragment = |fragment: &Fragment| {
            let origin = fragment.segment.origin().clone();
            let kept = fragment.project(if origin == Origin::Constructed { Scan::WHOLE_DOCUMENT } else { 0 }, &[])?;
            let mut document = Document::new(String::new(), Default::default(), origin);
            document.add(store.write_fragment(kept)?, Label::default());
            Ok(Arc::new(document))
        };
        Ok(Share {
            name: from.name.clone(),
            version: from.version.clone(),
            range: None,
            order: store.write_message(&sequence)?,
            documents: fragments.iter().map(store_fragment).collect::<Result<_>>()?,
            items: items.count().into(),
            values: Arc::default(),
        })
    }
}

impl Contents {
    /// Whether some items are nodes of a source, whose parents and siblings are not stored.
    pub fn has_source_nodes(&self) -> bool {
        self.documents().any(|document| document.origin != Origin::Constructed)
    }

    /// `None` unless these are of an aggregate view, and its rows could be worked out.
    pub fn totals(&self) -> Option<&Share> {
        self.shares().iter().find(|share| share.name == Share::TOTALS)
    }

    /// Constructed nodes come back as new ones, as they would from running the definition again.
    pub fn to_items(&self) -> Result<Items> {
        let mut items = Items::default();
        self.shares()
            .iter()
            .filter(|share| share.items > 0 && share.is_of_result())
            .try_for_each(|share| add_items(share, &mut items))?;
        Ok(items)
    }
}

fn add_items(share: &Share, items: &mut Items) -> Result<()> {
    let damaged = || Error::new(ErrorKind::Store, "the list of a view's items is damaged");
    let sequence = Order::decode(&share.order.read()?[..]).map_err(|_| damaged())?;
    let load = |document: &Arc<Document>| {
        document.chunks.first().ok_or_else(damaged)?;
        let held = document.load(0)?;
        let segment = if document.origin == Origin::Constructed {
            Arc::new(held.segment.duplicate())
        } else {
            held.segment.clone()
        };
        Ok((segment, held))
    };
    let fragments = share.documents.iter().map(load).collect::<Result<Vec<_>>>()?;
    let (mut nodes, mut atomics) = (sequence.nodes.iter(), sequence.atomics.iter());
    let mut push = |place: u32| {
        match place.checked_sub(1) {
            None => items.push_atomic(atomics.next()?.value()?),
            Some(number) => {
                let (segment, held) = fragments.get(number as usize)?;
                items.push_nodes(segment, &[*held.selected.get(*nodes.next()? as usize)?]);
            }
        }
        Some(())
    };
    sequence.places.iter().try_for_each(|&place| push(place)).ok_or_else(damaged)
}
