//! What a view holds at one version, and how old that is.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use parking_lot::Mutex;
use xweir_query::plan::Scope;
use xweir_store::Chunk;

use super::{Share, Subtrees};
use crate::source::Warning;

/// For each scope that went into a result, the ordered digest of its listing.
pub type Inputs = BTreeMap<Scope, Bytes>;

#[derive(Default)]
pub struct Contents {
    pub held: Held,
    pub items: u64,
    /// When the refresh that made these contents began.
    pub refreshed: Option<SystemTime>,
    /// When the last query or refresh that found them current began.
    pub(super) verified_micros: AtomicU64,
    /// Set if a release that read sources by other rules made them. They may then hold what no query gives today, such
    /// as hidden files, however young they are.
    pub(super) has_other_rules: bool,
    /// Whether the last check found them out of date, or took too long to tell.
    pub has_lagged: AtomicBool,
    /// What their sources said when they were last found current. An answer that makes no check repeats it.
    pub(super) warnings: Mutex<Vec<Warning>>,
}

#[derive(Default)]
pub enum Held {
    /// Before the first fill.
    #[default]
    Nothing,
    Subtrees(Scope, Box<Subtrees>),
    /// The items of a computed view, in order.
    Items(Inputs, Vec<Share>),
}

impl Contents {
    pub fn new(held: Held, items: u64, refreshed: SystemTime, warnings: Vec<Warning>) -> Contents {
        Contents { held, items, refreshed: Some(refreshed), warnings: Mutex::new(warnings), ..Contents::default() }
    }

    pub fn is_filled(&self) -> bool {
        !matches!(self.held, Held::Nothing)
    }

    /// Empty unless these are the contents of a filled path view.
    pub fn subtrees(&self) -> &Subtrees {
        static EMPTY: LazyLock<Subtrees> = LazyLock::new(Subtrees::default);
        if let Held::Subtrees(_, subtrees) = &self.held { subtrees } else { &EMPTY }
    }

    /// Empty unless these are the contents of a filled computed view.
    pub fn shares(&self) -> &[Share] {
        if let Held::Items(_, shares) = &self.held { shares } else { &[] }
    }

    pub fn inputs(&self) -> Inputs {
        match &self.held {
            Held::Nothing => Inputs::new(),
            Held::Subtrees(scope, subtrees) => [(scope.clone(), subtrees.documents.ordered_digest().clone())].into(),
            Held::Items(inputs, _) => inputs.clone(),
        }
    }

    /// In the order in which a manifest names them.
    pub fn chunks(&self) -> impl Iterator<Item = &Arc<Chunk>> {
        let orders = self.shares().iter().map(|share| &share.order);
        self.documents().flat_map(|document| &document.chunks).chain(orders)
    }

    pub(super) fn documents(&self) -> impl Iterator<Item = &Arc<super::Document>> {
        self.subtrees().documents.iter().chain(self.shares().iter().flat_map(|share| &share.documents))
    }

    /// The bytes on disk, which are also what a source would send for all of it.
    pub fn stored_bytes(&self) -> u64 {
        match &self.held {
            Held::Subtrees(_, subtrees) => subtrees.stored_bytes,
            _ => self.chunks().map(|chunk| chunk.address.stored_bytes).sum(),
        }
    }

    /// The bytes in memory.
    pub fn plain_bytes(&self) -> u64 {
        match &self.held {
            Held::Subtrees(_, subtrees) => subtrees.plain_bytes,
            _ => self.chunks().map(|chunk| chunk.address.plain_bytes).sum(),
        }
    }

    /// Records that they were current at some moment after `time`.
    pub fn verify(&self, time: SystemTime, warnings: &[Warning]) {
        self.verified_micros.fetch_max(micros(time), Relaxed);
        self.has_lagged.store(false, Relaxed);
        let mut known = self.warnings.lock();
        if *known != warnings {
            *known = warnings.to_vec();
        }
    }

    pub fn warnings(&self) -> Vec<Warning> {
        self.warnings.lock().clone()
    }

    /// Those that bear on a scan of the scope. No file is skipped when it is asked for as a document.
    pub fn warnings_for(&self, scope: &Scope) -> Vec<Warning> {
        let is_one_file = !scope.is_collection && !scope.split().1.is_empty();
        if is_one_file { Vec::new() } else { self.warnings() }
    }

    /// The most by which they can lag. `None` before the first fill, or if the clock has been set back.
    pub fn age(&self) -> Option<Duration> {
        self.refreshed?.max(UNIX_EPOCH + Duration::from_micros(self.verified_micros.load(Relaxed))).elapsed().ok()
    }

    /// Whether they were current not longer ago than `bound`, so that a query which allows that needs no check.
    pub fn is_within(&self, bound: Duration) -> bool {
        let awaits_first_check = self.has_other_rules && self.verified_micros.load(Relaxed) == 0;
        !awaits_first_check && self.age().is_some_and(|age| age <= bound)
    }
}

pub(super) fn micros(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
}
