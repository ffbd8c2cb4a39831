//! Caches that are bounded by the memory of their values.

use std::hash::Hash;
use std::sync::Arc;

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};

pub trait Weighed {
    /// About its bytes in memory.
    fn weight(&self) -> u64;
}

impl<T: Weighed> Weighed for Arc<T> {
    fn weight(&self) -> u64 {
        T::weight(self)
    }
}

#[derive(Clone)]
pub struct ByWeight;

impl<Key, Value: Weighed> Weighter<Key, Value> for ByWeight {
    fn weight(&self, _: &Key, value: &Value) -> u64 {
        value.weight()
    }
}

pub type Bounded<Key, Value> = Cache<Key, Value, ByWeight>;

/// One shard, since a shard takes no entry above its share of the budget.
pub fn bounded<Key: Eq + Hash, Value: Weighed + Clone>(bytes: u64) -> Bounded<Key, Value> {
    let options = OptionsBuilder::new().shards(1).estimated_items_capacity(10_000).weight_capacity(bytes).build();
    Cache::with_options(
        options.expect("both capacities are set"),
        ByWeight,
        DefaultHashBuilder::default(),
        DefaultLifecycle::default(),
    )
}
