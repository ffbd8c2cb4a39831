//! The last listing of each scope, so that only what has changed in it needs to travel.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use quick_cache::sync::Cache;
use xweir_proto::listing::Listing;
use xweir_proto::v1;
use xweir_xml::Format;

use super::{Checked, DocumentVersion, SourceScope, Warning, origin_in};
use crate::overlay::{Bounds, Overlay, RowChanges};

const KEPT_SCOPES: usize = 1024;

pub struct Listings {
    latest: Cache<SourceScope, Known>,
    adapter_tells_changes: AtomicBool,
}

/// What a check has found.
#[derive(Clone, Default)]
pub struct Inventory {
    documents: Listing<DocumentVersion>,
    /// By the name of a table. Each ends at the listed version.
    overlays: BTreeMap<String, Overlay>,
    /// Whether the source has changed since, in rows that do not concern the queries which asked.
    pub holds_only_for_concerns: bool,
    /// How many changed rows this very check has brought.
    pub fetched_rows: usize,
    pub warnings: Vec<Warning>,
}

/// An inventory, with the digest by which its adapter knows its listing.
#[derive(Clone)]
pub struct Known {
    digest: Bytes,
    inventory: Arc<Inventory>,
}

impl Deref for Inventory {
    type Target = Listing<DocumentVersion>;

    fn deref(&self) -> &Listing<DocumentVersion> {
        &self.documents
    }
}

impl Inventory {
    pub fn new(documents: Listing<DocumentVersion>, warnings: Vec<Warning>) -> Inventory {
        Inventory { documents, warnings, ..Inventory::default() }
    }

    /// The rows in which the listed table differs from this version of it, if those are known.
    pub fn overlay_since(&self, table: &str, version: &[u8]) -> Option<Overlay> {
        self.overlays.get(table)?.since(version)
    }

    /// The inventory that follows this one. `None` unless the steps lead from the versions here to those of `documents`.
    pub fn followed_by(
        &self,
        documents: Listing<DocumentVersion>,
        steps: Vec<RowChanges>,
        source: &str,
    ) -> Option<Inventory> {
        let mut overlays = self.overlays.clone();
        let mut reached: BTreeMap<String, Bytes> = BTreeMap::new();
        for step in steps {
            let name = step.document.clone();
            let begins_at = reached.insert(name.clone(), step.version.clone());
            if begins_at.or_else(|| Some(self.get(&name)?.version.clone()))? != step.earlier_version {
                return None;
            }
            let overlay = overlays.remove(&name).unwrap_or_default().extended(step, origin_in(source, &name))?;
            overlays.insert(name, overlay);
        }
        overlays.retain(|name, _| {
            let ends_at = reached.get(name).or_else(|| Some(&self.get(name)?.version));
            documents.get(name).map(|listed| &listed.version) == ends_at
        });
        Some(Inventory { documents, overlays, ..Inventory::default() })
    }
}

impl From<v1::RowChanges> for RowChanges {
    fn from(sent: v1::RowChanges) -> RowChanges {
        // A slice would keep the whole message alive.
        let copy = |bytes: &Bytes| Bytes::copy_from_slice(bytes);
        let bounds = |range: &v1::RangeBounds| {
            let end = if range.end_key.is_empty() { None } else { Some(copy(&range.end_key)) };
            (range.id, Bounds { first: copy(&range.first_key), end })
        };
        RowChanges {
            document: sent.document,
            earlier_version: copy(&sent.earlier_version),
            version: sent.version,
            keys: sent.keys.iter().map(copy).collect(),
            fragment: sent.fragment,
            bounds: sent.ranges.iter().map(bounds).collect(),
        }
    }
}

impl Default for Listings {
    fn default() -> Listings {
        Listings { latest: Cache::new(KEPT_SCOPES), adapter_tells_changes: AtomicBool::new(false) }
    }
}

impl Listings {
    pub fn adapter_tells_changes(&self) -> bool {
        self.adapter_tells_changes.load(Relaxed)
    }

    /// The request for a scope's listing, and the listing that its answer may build on.
    pub fn request(&self, scope: &SourceScope, patience: Option<Duration>) -> (v1::ListRequest, Option<Known>) {
        let known = self.latest.get(scope);
        // Only a database has key ranges.
        let tables =
            known.iter().flat_map(|known| known.inventory.iter().take_while(|document| !document.ranges.is_empty()));
        let request = v1::ListRequest {
            known_versions: tables.map(|table| (table.name.clone(), table.version.clone())).collect(),
            scope: Some(scope.clone().into()),
            known_digest: known.as_ref().map(|known| known.digest.clone()).unwrap_or_default(),
            takes_changes: true,
            concerns: Vec::new(),
            moment: 0,
            fragment_format: Format::Columns as u32,
            patience: patience.and_then(|patience| patience.try_into().ok()),
        };
        (request, known)
    }

    /// Takes an adapter's answer. The error says how the answer breaks the contract.
    pub fn receive(
        &self,
        source: &str,
        scope: &SourceScope,
        known: Option<Known>,
        sent: Option<v1::Listing>,
        warnings: Vec<Warning>,
    ) -> Result<Checked, &'static str> {
        let sent = sent.ok_or("its adapter sent no listing")?;
        if let Some(v1::Deferral { expected, activity }) = sent.deferral {
            let expected = expected.and_then(|time| time.try_into().ok()).unwrap_or_default();
            return Ok(Checked::Deferred { expected, activity });
        }
        self.adapter_tells_changes.store(sent.tells_changes, Relaxed);
        let holds_only_for_concerns = sent.holds_only_for_concerns;
        let fetched_rows = sent.row_changes.iter().map(|step| step.keys.len()).sum();
        let checked = |mut inventory: Arc<Inventory>| {
            if holds_only_for_concerns || fetched_rows > 0 {
                inventory =
                    Arc::new(Inventory { holds_only_for_concerns, fetched_rows, ..Arc::unwrap_or_clone(inventory) });
            }
            Ok(Checked::Listed(inventory))
        };
        let documents = sent.documents;
        let listing = match &known {
            Some(known) if known.digest == sent.digest && known.inventory.warnings == warnings => {
                return checked(known.inventory.clone());
            }
            Some(known) if known.digest == sent.digest => Listing::clone(&known.inventory),
            Some(known) if sent.is_partial => {
                let mut listing = Listing::clone(&known.inventory);
                sent.removed.iter().for_each(|name| listing.remove(name));
                documents.into_iter().for_each(|document| listing.insert(Arc::new(document.into())));
                listing
            }
            _ if documents.is_sorted_by(|a, b| a.name < b.name) => {
                Listing::of_sorted(documents.into_iter().map(|document| Arc::new(document.into())))
            }
            _ => return Err("its adapter sent a listing that is out of order"),
        };
        if sent.tells_changes && listing.summed_digest() != sent.digest {
            self.latest.remove(scope);
            return Err("its adapter sent a listing that does not fit its digest");
        }
        let is_dead_end = sent
            .row_changes
            .chunk_by(|a, b| a.document == b.document)
            .flat_map(<[_]>::last)
            .any(|last| last.is_dead_end);
        let earlier = known.map(|known| known.inventory).unwrap_or_default();
        let inventory = earlier.followed_by(listing, sent.row_changes.into_iter().map(Into::into).collect(), source);
        let inventory = inventory.ok_or("its adapter sent changed rows that do not fit its listing")?;
        let inventory = Arc::new(Inventory { warnings, ..inventory });
        if !is_dead_end {
            self.latest.insert(scope.clone(), Known { digest: sent.digest, inventory: inventory.clone() });
        }
        checked(inventory)
    }
}
