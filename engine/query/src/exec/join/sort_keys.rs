//! The keys of one test of order. Numbers stand bare, since a search among many waits mostly for memory.

use std::cmp::Ordering;
use std::ops::Range;

use super::keys::{order, wants_greater};
use crate::atomic::{Atomic, Comparison};
use crate::parallel;

/// All keys of a test are read as one type, so only one of the lists is in use. No number is NaN.
#[derive(Default, PartialEq)]
pub(super) struct SortKeys {
    numbers: Vec<f64>,
    others: Vec<Atomic>,
}

/// A key passes if it stands in this relation to the value.
#[derive(Clone)]
pub(super) struct Bound(pub Comparison, pub Atomic);

impl SortKeys {
    pub fn push(&mut self, key: Atomic) {
        if let Atomic::Double(number) = key { self.numbers.push(number) } else { self.others.push(key) }
    }

    pub fn append(&mut self, mut more: SortKeys) {
        self.numbers.append(&mut more.numbers);
        self.others.append(&mut more.others);
    }

    pub fn count(&self) -> usize {
        self.numbers.len() + self.others.len()
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.numbers) + size_of_val(&*self.others)
    }

    pub fn order(&self, a: u32, b: u32) -> Ordering {
        match self.others.is_empty() {
            true => self.numbers[a as usize].partial_cmp(&self.numbers[b as usize]).unwrap_or(Ordering::Equal),
            false => order(&self.others[a as usize], &self.others[b as usize]),
        }
    }

    /// By their keys. Ties keep their order.
    pub fn sort(&self, places: &mut [u32]) {
        if !self.others.is_empty() {
            return parallel::sort(places, |&a, &b| self.order(a, b));
        }
        // Adding zero turns -0 into 0.
        let mut pairs: Vec<(f64, u32)> = places.iter().map(|&at| (self.numbers[at as usize] + 0.0, at)).collect();
        parallel::sort(&mut pairs, |a, b| a.0.total_cmp(&b.0));
        places.iter_mut().zip(pairs).for_each(|(place, pair)| *place = pair.1);
    }

    pub fn picked(&self, places: &[u32]) -> SortKeys {
        fn pick<T: Clone>(all: &[T], places: &[u32]) -> Vec<T> {
            places.iter().map_while(|&place| all.get(place as usize).cloned()).collect()
        }
        SortKeys { numbers: pick(&self.numbers, places), others: pick(&self.others, places) }
    }

    #[inline]
    pub fn passes(&self, at: usize, Bound(comparison, value): &Bound) -> bool {
        comparison.holds(match value {
            Atomic::Double(number) => self.numbers[at].partial_cmp(number),
            other => Some(order(&self.others[at], other)),
        })
    }

    /// The part of `sorted` that passes.
    #[inline]
    pub fn narrow(&self, sorted: Range<u32>, Bound(comparison, value): &Bound) -> Range<u32> {
        let (places, has_equal_below) =
            (sorted.start as usize..sorted.end as usize, matches!(comparison, Comparison::Gt | Comparison::Le));
        let below = match value {
            Atomic::Double(number) if has_equal_below => self.numbers[places].partition_point(|key| key <= number),
            Atomic::Double(number) => self.numbers[places].partition_point(|key| key < number),
            other => self.others[places].partition_point(|key| match order(key, other) {
                Ordering::Equal => has_equal_below,
                unequal => unequal.is_lt(),
            }),
        };
        let split = sorted.start + below as u32;
        if wants_greater(*comparison) { split..sorted.end } else { sorted.start..split }
    }
}
